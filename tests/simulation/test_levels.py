"""Every scene is finite and at its levels, whatever the files hold and wherever the sources stand."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.signal import csd, welch
from torch.utils.data import DataLoader

import torch_geic as tg
from torch_geic.settings import SceneSettings
from torch_geic.simulation import SceneDataset, simulate
from torch_geic.simulation.acoustics import walking

RATE = 16000
TALK = {"pattern": "conversation", "duration": 2.0}


def decibels(signal, active=None):
    """The level of (scene, sample), over all of it or while something is active."""
    power = signal.double().square()
    return 10 * (power.mean(-1) if active is None else (power * active).sum(-1) / active.sum(-1)).log10()


def excess(scenes):
    """By how much the whole scene's noise exceeds what `snr_db` says."""
    return decibels(scenes.noise[:, scenes.settings.reference]) + scenes.settings.snr_db


def white(seconds, channels=None, seed=0):
    return 0.1 * np.random.default_rng(seed).normal(size=(int(seconds * RATE), channels or 1))


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    """A corpus as they come: short events in digital silence, in a faint floor or in rumble, and a silent file."""
    folder, time = tmp_path_factory.mktemp("events"), np.arange(5 * RATE)[:, None] / RATE
    burst = np.pad(white(0.3), ((RATE, 4 * RATE - 4800), (0, 0)))
    rumble = 0.05 * np.sin(2 * np.pi * 5 * time)
    files = {"burst": burst, "floor": burst + 1e-4 * white(5), "rumble": burst + rumble, "silent": 0 * burst}
    for name, samples in files.items():
        soundfile.write(folder / f"{name}.wav", samples, RATE, "FLOAT")
    return folder


@pytest.mark.parametrize(
    "changes",
    [
        {"activity": TALK},
        {"activity": {"duration": 2.0}},
        {"activity": TALK, "diffuse_share": 0.5, "array": {"mics": 3}},
        {"activity": TALK, "hardware": {"mic_highpass": 200}},
    ],
)
def test_noise_that_pauses_under_the_talker_is_drawn_again(events, changes):
    settings = SceneSettings(noise=str(events), loudspeakers=0, **changes)
    scenes = simulate(settings, range(24))
    assert excess(scenes).max() < 20
    np.testing.assert_allclose(decibels(scenes.noise[:, 0], scenes.speech_active), -5, atol=1e-3)
    torch.testing.assert_close(simulate(settings, [17]).noise[0], scenes.noise[17], atol=1e-3, rtol=1e-3)


def test_only_unsound_scenes_differ_from_the_first_version(events):
    old, new = [
        simulate(
            SceneSettings(noise=str(events / "floor.wav"), activity=TALK, loudspeakers=0, scene_version=k), range(24)
        )
        for k in (1, 2)
    ]
    same = (old.noise == new.noise).flatten(1).all(1)
    assert same[excess(old) < 12].all() and not same[excess(old) > 20].any()
    assert 0 < same.sum() < 24 and torch.equal(old.speech, new.speech)


def test_one_click_in_a_long_silence_is_found_and_a_silent_corpus_is_refused(tmp_path):
    for name in "ab":
        soundfile.write(tmp_path / f"{name}.wav", np.zeros(RATE), RATE)
    with pytest.raises(tg.InputError, match=r"noise=.*: it has no usable stretch; .*wav: the file is silent"):
        simulate(SceneSettings(noise=str(tmp_path), activity=TALK), [0])
    soundfile.write(tmp_path / "c.wav", np.pad(white(0.05), ((200 * RATE,) * 2, (0, 0))), RATE)
    assert excess(simulate(SceneSettings(noise=str(tmp_path), activity=TALK, loudspeakers=0), range(2))).max() < 20


def test_a_silent_file_among_a_talkers_is_passed_over(tmp_path):
    (tmp_path / "anna").mkdir()
    for name, samples in (("a", np.zeros(RATE)), ("b", white(0.5)), ("c", np.zeros(RATE))):
        soundfile.write(tmp_path / "anna" / f"{name}.wav", samples, RATE)
    scenes = simulate(SceneSettings(speech=str(tmp_path), activity=TALK, loudspeakers=0), range(6))
    np.testing.assert_allclose(decibels(scenes.speech[:, 0], scenes.speech_active), 0, atol=1e-3)


def test_the_scenes_that_real_clips_once_ruined(data):
    paths = {"speech": data / "speech", "noise": data / "training" / "noise"}
    assert excess(simulate(tg.configure("scene", "activity=conversation", "activity.duration=5", **paths), [42])) < 20
    burst = tg.configure("scene", "activity.duration=4", noise=data / "field" / "burst.wav")
    assert excess(simulate(burst, range(12))).max() < 20


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "seconds"), [("conversation", 4), ("double_talk", 4), ("conversation", 10)])
def test_a_thousand_scenes_of_real_events_keep_their_level(data, pattern, seconds):
    paths = {"speech": data / "speech", "noise": data / "training" / "noise"}
    settings = tg.configure("scene", f"activity.duration={seconds}", activity=pattern, loudspeakers=0, **paths)
    assert max(excess(simulate(settings, range(k, k + 50))).max() for k in range(0, 1000, 50)) < 20


@pytest.mark.parametrize(
    ("source", "place"), [("talker", [1, 1.9, 1]), ("noise", [1, 1.9, 1]), ("loudspeakers", [[1, 1.9, 1]])]
)
def test_a_source_that_is_placed_in_the_references_null_is_refused(source, place):
    array = {"pattern": "cardioid", "facing": [1, 0, 0]}
    settings = SceneSettings(
        array=array, sources={source: place}, room={"reflection": 0}, activity=TALK, loudspeakers=1
    )
    with pytest.raises(tg.InputError, match=f"array.pattern=cardioid.*reference=0 hears nothing of the {source}"):
        simulate(settings, [0])


def test_a_source_that_is_drawn_into_the_null_is_drawn_again():
    changes = {"array": {"pattern": "cardioid"}, "room": {"reflection": 0}, "activity": {"duration": 0.2}}
    old, new = [simulate(SceneSettings(**changes, scene_version=k), range(60)) for k in (1, 2)]
    assert (
        decibels(old.speech[:, 1], old.speech_active).max()
        > 50
        > 42
        > decibels(new.speech[:, 1], new.speech_active).max()
    )
    assert 45 < (old.source_positions == new.source_positions).flatten(1).all(1).sum() < 60


def optional(strategy):
    return st.none() | strategy


LEVELS = st.floats(-30, 40)
PATTERNS = st.sampled_from(["omni", "cardioid", "hypercardioid", "figure_eight"])
LEGAL = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1000),
        "sample_rate": st.sampled_from([8000, 16000, 22050, 48000]),
        "snr_db": LEVELS,
        "ser_db": LEVELS,
        "sensor_noise_db": optional(st.floats(-80, 0)),
        "feed_noise_db": optional(LEVELS),
        "diffuse_share": st.sampled_from([0, 0.3, 1]),
        "loudspeakers": st.integers(0, 2),
        "reference": st.integers(0, 1),
        "room": st.sampled_from([{}, {"reflection": 0}, {"t60": 0.08}]),
        "array": st.fixed_dictionaries(
            {"mics": st.integers(2, 3), "pattern": PATTERNS, "facing": optional(st.just([1, 0, 0]))}
        ),
        "sources": st.fixed_dictionaries({"pattern": PATTERNS, "talker_speed": st.sampled_from([0, 0, 0.5])}),
        "activity": st.fixed_dictionaries(
            {"pattern": st.sampled_from(["double_talk", "conversation", "barge_in"]), "duration": st.floats(0.1, 1.5)}
        ),
        "hardware": st.fixed_dictionaries(
            {
                "mic_highpass": optional(st.floats(10, 2000)),
                "limiter_db": optional(LEVELS),
                "mic_eq_db": st.floats(0, 4),
            }
        ),
    }
)


@settings(max_examples=60)
@given(LEGAL, st.booleans())
def test_legal_settings_give_finite_scenes_at_their_levels(events, changes, from_files):
    try:
        settings = SceneSettings(**changes, noise=str(events) if from_files else None)
    except tg.InputError:
        assume(False)
    scenes, at = simulate(settings, range(2)), (slice(None), settings.reference)
    parts = [(scenes.speech, scenes.speech_active, 0), (scenes.noise, scenes.speech_active, -settings.snr_db)]
    parts += [(echo, scenes.echo_active, -settings.ser_db) for echo in scenes.echo.values() if settings.loudspeakers]
    for signal, active, level in parts:
        np.testing.assert_allclose(decibels(signal[at], active), level, atol=0.01)
        assert decibels(signal[at]).max() < level + 20 and decibels(signal).max() < level + 60
    assert scenes.rtf(512).isfinite().all()


@pytest.mark.parametrize("seconds", [0.1, 0.5, 1])
def test_diffuse_noise_from_a_short_file_has_the_fields_coherence_and_the_files_spectrum(seconds, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.convolve(white(seconds)[:, 0], [1, 1], "same"), RATE)
    alone = "loudspeakers=0", "sensor_noise_db=null", "activity.duration=20", "diffuse_share=1"
    for first, second in simulate(tg.configure("scene", *alone, noise=tmp_path), range(3)).noise.numpy():
        (hertz, cross), (_, power) = csd(first, second, RATE), welch(np.stack([first, second]), RATE)
        assert abs(cross / np.sqrt(power.prod(0)) - np.sinc(2 * hertz * 0.1 / 343))[2:-2].mean() < 0.04
        assert 10 * np.log10(power[0, 8:32].mean() / power[0, 96:120].mean()) == pytest.approx(11.6, abs=2)


def test_microphones_in_one_place_act_as_one(tmp_path, notices):
    errors = "steering_error.gain_db=1", "steering_error.phase=5", "sensor_noise_db=null", "algorithms=[geic,geic_gj]"
    common = *errors, "diffuse_share=0.5", "vad=error_free", "scenes=2", "activity.duration=2"
    one, two = [
        tg.run_sweep(tg.configure("sweep", *common, *array, output=tmp_path / array[0]), progress=False).load()
        for array in (
            ["array.mics=1", "array.positions=[[2,2,1]]"],
            ["array.mics=2", "array.positions=[[2,2,1],[2,2,1]]"],
        )
    ]
    assert any("Microphones 0 and 1 are in one place" in line for line in notices())
    np.testing.assert_allclose(two["sd_i"], one["sd_i"], atol=0.05)


def test_a_walk_costs_in_proportion_to_its_length(monkeypatch):
    def convolved(seconds):
        samples, convolve = [], walking.convolve
        with monkeypatch.context() as patch:
            patch.setattr(walking, "convolve", lambda x, h: samples.append(x.numel()) or convolve(x, h))
            simulate(
                tg.configure("scene", "sources.talker_speed=2", f"activity.duration={seconds}", loudspeakers=0), [0]
            )
        return sum(samples)

    assert convolved(16) < 4.4 * convolved(4)


@pytest.mark.parametrize("count", [1, 5])
def test_interferers_are_other_voices_at_other_places_and_count_as_noise(count):
    alone, beside = [simulate(SceneSettings(activity=TALK, interferers=k, sir_db=3), range(3)) for k in (0, count)]
    assert torch.equal(alone.speech, beside.speech) and torch.equal(alone.echo["linear"], beside.echo["linear"])
    others = (beside.noise - alone.noise)[:, 0]
    np.testing.assert_allclose(decibels(others, beside.speech_active), -3, atol=1e-3)
    assert decibels(others, ~beside.speech_active).min() > -12
    assert torch.cosine_similarity(others, beside.speech[:, 0]).abs().max() < 0.1
    apart = torch.cdist(beside.source_positions, beside.source_positions) + torch.eye(4 + count)
    assert apart.min() > 0.5
    assert beside.plot_room().axes[0].collections[-1].get_label() == "interferers"


def test_an_interferer_is_a_talker_of_its_own_and_both_keys_are_axes(tmp_path):
    for name, hertz in (("a", 500), ("b", 1500)):
        soundfile.write(tmp_path / f"{name}.wav", 0.1 * np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE), RATE)
    scenes = simulate(
        SceneSettings(speech=str(tmp_path), activity=TALK, loudspeakers=0, interferers=1, snr_db=40), range(4)
    )
    heard = torch.fft.rfft(torch.stack([scenes.speech, scenes.noise], 1)[:, :, 0]).abs().argmax(-1) / 2
    assert (heard.sort().values / 100).round().tolist() == [[5, 15]] * 4
    with pytest.raises(tg.InputError, match=r"holds 2 talker.*interferers=2 need 3"):
        SceneSettings(speech=str(tmp_path), loudspeakers=0, interferers=2)
    assert len(tg.configure("sweep", "interferers=0,1", "sir_db=0,10").conditions) == 4


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_each_epoch_has_its_own_scenes_also_in_persistent_workers(context):
    settings = SceneSettings(activity={"duration": 0.2})
    dataset = SceneDataset(settings, 2, start=3)
    loader = DataLoader(dataset, batch_size=2, num_workers=1, persistent_workers=True, multiprocessing_context=context)
    for epoch in (0, 1, 7, 0):
        dataset.set_epoch(epoch)
        (batch,) = loader
        torch.testing.assert_close(batch["speech"], simulate(settings, [epoch * 2**32 + k for k in (3, 4)]).speech)
    with pytest.raises(tg.InputError, match="epoch=-1"):
        dataset.set_epoch(-1)


@pytest.mark.slow
def test_the_manuals_training_example_stays_finite_on_real_events(data, capsys):
    manual = (Path(__file__).parents[2] / "docs" / "training.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    assert "loudspeakers=1)" in example
    exec(example.replace("loudspeakers=1)", f"loudspeakers=1, noise={str(data / 'training' / 'noise')!r})"), {})
    scores = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert len(scores) == 100 and np.isfinite(scores).all() and np.mean(scores[-20:]) > np.mean(scores[:20])
