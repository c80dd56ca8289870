"""The faults of devices, each against a measurement of its own, and settings that are drawn for each scene."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.signal
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_geic as tg
from torch_geic.errors import InputError
from torch_geic.settings import Clipping, Cubic, Interval, SceneSettings
from torch_geic.simulation import simulate
from torch_geic.simulation.filtering import delayed

RATE = 16000
BASE = {"activity": {"duration": 2.0, "onset": 0.0}, "loudspeakers": 1, "nonlinearity": Cubic(strength=0)}
ALL = {
    **{"delay": 0.03, "drift_ppm": 100, "limiter_db": 0, "loudspeaker_highpass": 300, "loudspeaker_eq_db": 4},
    **{"movement_db": -10, "rumble_db": 0, "mic_highpass": 100, "mic_eq_db": 3, "gate_db": -5, "clip_db": -6},
}


def scene(base=None, **hardware):
    return simulate(SceneSettings(**BASE | (base or {}), hardware=hardware), [0], dtype=torch.float64)


def echo(scenes, path="linear"):
    return scenes.echo[path][0, 0].numpy()


def db(signal, reference):
    return 10 * np.log10(np.sum(np.abs(signal) ** 2) / np.sum(np.abs(reference) ** 2))


def response_db(before, after):
    """At each multiple of 15.625 Hz."""
    cross, power = scipy.signal.csd(before, after, nperseg=1024)[1], scipy.signal.welch(before, nperseg=1024)[1]
    return 20 * np.log10(np.abs(cross / power))


@pytest.fixture(scope="module")
def ideal():
    return scene()


def test_a_wandering_delay_is_that_of_the_sines_themselves():
    time = torch.arange(4000, dtype=torch.float64)
    delay = 20 + 15 * torch.sin(time / 300)

    def signal(t):
        return sum(torch.sin(w * t) for w in (0.1, 0.7, 1.5)) * torch.exp(-(((t - 2000) / 450) ** 2))

    assert db((delayed(signal(time), delay) - signal(time - delay)).numpy(), signal(time).numpy()) < -65


def test_a_delay_moves_the_echo_and_its_labels_and_nothing_else():
    talk = {"activity": {"pattern": "conversation", "duration": 2.0, "turn": 0.25}}
    before, after = scene(talk), scene(talk, delay=0.05)
    assert np.array_equal(echo(after)[800:], echo(before)[:-800]) and not echo(after)[:800].any()
    assert torch.equal(after.echo_active[:, 800:], before.echo_active[:, :-800])
    assert torch.equal(after.speech, before.speech) and torch.equal(after.loudspeaker, before.loudspeaker)


def test_drift_is_a_resampling():
    speech_only = {"feed_noise_db": None}
    expected = scipy.signal.resample(np.pad(echo(scene(speech_only)), (0, 8000)), 40020)[:32000]
    assert db(echo(scene(speech_only, drift_ppm=500)) - expected, expected) < -35


def test_a_highpass_is_a_butterworth_filter(ideal):
    expected = scipy.signal.lfilter(*scipy.signal.butter(2, 400, "high", fs=RATE), echo(ideal))
    for key in ("loudspeaker_highpass", "mic_highpass"):
        found = echo(scene(**{key: 400}))
        assert db(found / found.std() - expected / expected.std(), found / found.std()) < -80


def test_a_microphones_response_is_on_every_component_and_a_loudspeakers_on_the_echo_alone(ideal):
    changed = scene(mic_eq_db=5)
    of_echo = response_db(echo(ideal), echo(changed))[8:400]
    of_noise = response_db(ideal.noise[0, 1].numpy(), changed.noise[0, 1].numpy())[8:400]
    assert 2 < of_echo.std() < 8 and (of_echo - of_noise).std() < 0.3
    changed = scene(loudspeaker_eq_db=5)
    assert 2 < response_db(echo(ideal), echo(changed))[8:400].std() < 8 and torch.equal(changed.speech, ideal.speech)


def test_a_limiter_evens_out_the_distorted_echo_alone():
    before, after = scene({"feed_noise_db": -20}), scene({"feed_noise_db": -20}, limiter_db=-10)

    def spread(signal):
        return (10 * np.log10(np.square(signal).reshape(-1, 800).mean(1))).std()

    assert np.array_equal(echo(after), echo(before))
    assert spread(echo(after, "hammerstein")) < spread(echo(before, "hammerstein")) - 1


def test_movement_leaves_echo_that_no_fixed_path_explains(ideal):
    def unexplained(scenes):
        _, coherence = scipy.signal.coherence(scenes.loudspeaker[0, 0].numpy(), echo(scenes), nperseg=2048)
        return 10 * np.log10(1 - coherence[400:].mean())

    assert unexplained(ideal) < -22 and unexplained(scene(movement_db=-12)) == pytest.approx(-12, abs=2)


def test_rumble_has_its_level_and_lies_below_100_hz(ideal):
    added = (scene(rumble_db=10).noise - ideal.noise)[0, 0].numpy()
    assert db(added, ideal.noise[0, 0].numpy()) == pytest.approx(10, abs=1e-6)
    assert db(np.fft.rfft(added)[200:], np.fft.rfft(added)) < -25


def test_clipping_acts_on_the_sum(ideal):
    heard = ideal.mic("hammerstein")
    ceiling = float(heard.abs().max()) / 10
    torch.testing.assert_close(scene(clip_db=-20).mic("hammerstein"), heard.clamp(-ceiling, ceiling))


def test_a_gate_shuts_on_the_noise_and_opens_for_the_talk():
    late = {"activity": {"duration": 2.0}, "snr_db": 35}
    before, after = (x.mic("hammerstein")[0, 0].numpy() for x in (scene(late), scene(late, gate_db=-5)))
    assert db(after[:15000], before[:15000]) < -25 and db(after[17000:], before[17000:]) > -0.01


def test_in_barge_in_the_far_end_never_stops():
    scenes = scene({"activity": {"pattern": "barge_in", "duration": 2.0, "turn": 0.25}})
    assert scenes.echo_active.all() and scenes.speech_active.float().mean() == 0.5
    assert scenes.loudspeaker.square().mean() == pytest.approx(1)


def test_the_faults_keep_to_the_device(indexable_fake_cuda):
    settings = SceneSettings(**BASE, hardware=ALL, vary={"snr_db": [0, 10]})
    with FakeTensorMode():
        assert simulate(settings, [0, 1], device="cuda").mic("hammerstein").device.type == "cuda"


def test_a_scene_is_that_of_its_drawn_values_in_any_batch():
    vary = {"snr_db": {"low": 0, "high": 20}, "room": {"t60": [0.08, 0.12]}, "nonlinearity": [Cubic(), Clipping()]}
    settings = SceneSettings(
        **BASE, hardware=ALL | {"clip_db": None}, vary=vary | {"hardware.clip_db": [None, Interval(low=-9, high=0)]}
    )
    scenes = simulate(pickle.loads(pickle.dumps(settings)), range(6))
    assert [len({drawn[key] for drawn in scenes.drawn}) for key in ("snr_db", "room.t60", "nonlinearity")] == [6, 2, 2]
    assert 0 < sum(drawn["hardware.clip_db"] is None for drawn in scenes.drawn) < 6
    drawn, alone = scenes.drawn[4], simulate(settings, [4])
    assert alone.drawn == (drawn,) and torch.equal(alone.responses[0], scenes.responses[4])
    fixed = SceneSettings(
        **BASE | {"nonlinearity": drawn["nonlinearity"], "snr_db": drawn["snr_db"], "room": {"t60": drawn["room.t60"]}},
        hardware=ALL | {"clip_db": drawn["hardware.clip_db"]},
    )
    assert torch.equal(simulate(fixed, [4]).mic("hammerstein")[0], scenes.mic("hammerstein")[4])
    fewer = dataclasses.replace(settings, vary={"snr_db": vary["snr_db"]})
    assert simulate(fewer, [4]).drawn[0]["snr_db"] == drawn["snr_db"]


def test_every_spelling_of_vary_means_the_same():
    expected = SceneSettings(vary={"room.t60": Interval(low=0.1, high=0.2), "snr_db": (0, 10)})
    assert tg.configure("scene", "vary.room.t60=interval(0.1,0.2)", "vary.snr_db=0,10") == expected
    assert tg.configure("scene", vary={"room.t60": {"low": 0.1, "high": 0.2}, "snr_db": [0, 10]}) == expected
    assert hash(dataclasses.replace(expected)) == hash(expected)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("vary.array.mics=[1,2]", "vary.array.mics: cannot differ from scene to scene"),
        ("vary.snr_db=interval(5,0)", "vary.snr_db=.*the lower bound must come first"),
        ("vary.snr_db=[]", "vary.snr_db=.*must not be empty"),
        ("vary.snr_db=[loud]", "vary.snr_db can be loud, and then snr_db='loud'"),
        ("vary.snr_db={low:1}", "vary.snr_db.*high"),
        ("vary.sources.distance=interval(1,9)", "vary.sources.distance can be 9.0, and then .*outside"),
        ("hardware=random hardware.delay=0.1", "hardware.delay=0.1: .*set vary.hardware.delay=0.1"),
        ("hardware.clip_db=3", "hardware.clip_db=3: .*less than or equal to 0"),
        ("hardware.delay=1.5 activity.duration=2", "hardware.delay=1.5: the scene could end before its echo begins"),
    ],
)
def test_a_mistake_is_named(override, message):
    with pytest.raises(InputError, match=f"^{message}"):
        tg.configure("scene", *override.split())


def test_a_sweep_on_random_devices_stores_them_and_refuses_to_mix_them_with_others(tmp_path):
    common = "scenes=2", "activity.duration=2", "vad=error_free", "algorithms=[geic]"
    results = tg.run_sweep(tg.configure("sweep", *common, "hardware=random", output=tmp_path / "a"), progress=False)
    again = tg.configure("sweep", config_name=results.folder / "config.yaml", output=tmp_path / "b")
    assert tg.run_sweep(again, progress=False).load().equals(results.load())
    with pytest.raises(InputError, match="vary is"):
        tg.run_sweep(tg.configure("sweep", *common, output=tmp_path / "a"), progress=False)
    late = tg.run_sweep(tg.configure("sweep", *common, "hardware.delay=0,0.1", output=tmp_path / "c"), progress=False)
    means = late.load().query("echo_path == 'linear'").groupby("hardware.delay").mean(numeric_only=True)
    # An echo three frames late is all residual, so only the beamformer removes any. With its 4.1 dB against the 13.5
    # of a prompt echo, the gap in these two scenes is 9.4 dB, and a bound of 10 cannot hold.
    assert means["erle_i"][0.1] == pytest.approx(means["erle_residual_i"][0.1], abs=0.3)
    assert means["erle_i"][0] > means["erle_i"][0.1] + 9
