"""Diffuse noise, a walking talker, directivities, materials and steering errors, against independent references."""

import numpy as np
import pytest
import soundfile
import torch
from benchmarks import pyroom_rooms
from pyroomacoustics.experimental import measure_rt60
from scipy.signal import butter, csd, hilbert, sosfilt

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.simulation import simulate
from torch_geic.simulation.acoustics.rooms import make_rooms
from torch_geic.simulation.acoustics.walking import Walk
from torch_geic.simulation.sampling.draws import Batch

RATE, C = 16000, 343.0
SHORT = "activity.duration=1", "activity.onset=0"
EXACT = "room.randomisation=0", "room.highpass=null"
LINE = "sources.talker=[0.5,3,1.2]", "sources.talker_end=[4.5,3,1.2]"


def db(signal, reference):
    return 10 * np.log10(np.sum(abs(np.asarray(signal)) ** 2) / np.sum(abs(np.asarray(reference)) ** 2) + 1e-30)


def scene(*overrides, indices=(0,), **values):
    return simulate(tg.configure("scene", *overrides, **values), indices, dtype=torch.float64)


def band(signal, centre):
    return sosfilt(butter(3, [centre / 1.41, centre * 1.41], "band", fs=RATE, output="sos"), signal)


def coherence(x, y):
    (hertz, cross), (_, of_x), (_, of_y) = [csd(*pair, RATE, nperseg=256) for pair in ((y, x), (x, x), (y, y))]
    return hertz[2:-2], (cross / np.sqrt(of_x * of_y))[2:-2]


NOISE_ALONE = "loudspeakers=0", "sensor_noise_db=null", "activity.duration=20", "activity.onset=0"


@pytest.mark.parametrize("from_file", [False, True])
def test_diffuse_noise_has_the_coherence_of_a_spherically_isotropic_field(from_file, tmp_path):
    soundfile.write(file := tmp_path / "noise.wav", 0.1 * np.random.default_rng(0).normal(size=7 * RATE), RATE)
    scenes = scene(*NOISE_ALONE, "diffuse_share=1", "array=circular", "array.mics=4", noise=file if from_file else None)
    noise, mics = scenes.noise[0].numpy(), scenes.mic_positions[0].numpy()
    for m in (1, 2):
        hertz, found = coherence(noise[0], noise[m])
        assert np.abs(found - np.sinc(2 * hertz * np.linalg.norm(mics[0] - mics[m]) / C)).mean() < 0.04
        assert abs(db(noise[m], noise[0])) < 0.3


@pytest.mark.parametrize("facing", [None, [1, 2, 0]])
def test_directional_microphones_hear_diffuse_noise_as_plane_waves_from_all_sides(facing):
    array = "array=circular", "array.mics=3", "array.pattern=cardioid", f"array.facing={facing or 'null'}"
    scenes = scene(*NOISE_ALONE, "diffuse_share=1", *array)
    hertz, found = coherence(*scenes.noise[0, :2].numpy())
    mics = (scenes.mic_positions[0] - scenes.mic_positions[0].mean(0)).numpy()[:2]
    sides, axes = np.random.default_rng(0).normal(size=(20000, 3)), np.array([facing] * 2 if facing else mics)
    sides, axes = [x / np.linalg.norm(x, axis=1, keepdims=True) for x in (sides, axes)]
    waves = (1 + sides @ axes.T) * np.exp(2j * np.pi * hertz[:, None, None] * (sides @ mics.T) / C)
    expected = (waves[..., 0] * waves[..., 1].conj()).mean(1) / (abs(waves) ** 2).mean((1, 2))
    assert np.abs(found - expected).mean() < 0.04 and (np.abs(expected.imag).max() > 0.3) == bool(facing)


def test_the_diffuse_share_is_one_of_power_and_leaves_the_snr():
    point, mixed = [scene(*NOISE_ALONE, diffuse_share=share).noise[0, 0] for share in (0, 0.3)]
    assert (point @ mixed / (point @ point)) ** 2 == pytest.approx(0.7, abs=0.02) and abs(db(point, mixed)) < 1e-6


def heard_walking(signal, *overrides):
    settings = tg.configure("scene", "activity.onset=0", f"activity.duration={len(signal) / RATE}", *overrides)
    batch = Batch(settings, [settings], [0], torch.device("cpu"), torch.float64)
    return Walk(batch, make_rooms(batch).geometry).speech(torch.tensor(signal)[None, None])[0].numpy()


@pytest.mark.parametrize(
    "room",
    [
        ("room.t60=0.15",),
        ("room.material=carpet_hairy", "room.taps=1500", "array.pattern=cardioid", "sources.pattern=cardioid"),
    ],
)
def test_a_click_on_the_way_has_the_fixed_response_of_that_place(room):
    """At 0.2 m/s, the talker passes a waypoint every half second."""
    click, signal = np.sinc(0.5 * np.arange(-64, 65)) * np.hanning(129), np.zeros(3 * RATE)
    for second in (0.5, 2.5):
        signal[int(second * RATE) - 64 :][:129] = click
    heard = heard_walking(signal, *room, *LINE, "sources.talker_speed=0.2")
    for second in (0.5, 2.5):
        fixed = scene(*room, *SHORT, f"sources.talker=[{0.5 + 0.2 * second},3,1.2]").responses[0, 0].numpy()
        expected = np.array([np.convolve(x, click) for x in fixed])
        assert db(heard[:, int(second * RATE) - 64 :][:, : expected.shape[1]] - expected, expected) < -45


def test_a_tone_has_the_doppler_shift_and_no_clicks():
    time, speed = np.arange(2 * RATE) / RATE, 2.0
    tone = np.sin(2 * np.pi * 2000 * time)
    heard = heard_walking(tone, *LINE, f"sources.talker_speed={speed}", "room.reflection=0", "room.taps=300")[0]
    found = np.diff(np.unwrap(np.angle(hilbert(heard)))) * RATE / (2 * np.pi)
    offset = np.array([0.5, 3, 1.2]) + np.outer(time, [speed, 0, 0]) - [2, 1.9, 1]
    distance = np.linalg.norm(offset, axis=1)
    expected = np.interp(time, time + distance / C, 2000 / (1 + speed * offset[:, 0] / distance / C))
    assert np.ptp(expected) > 18 and np.abs(found - expected[1:])[4000:-4000].reshape(-1, 233).mean(1).max() < 0.1
    # With reflections, and a turn at the path's end, nothing appears far from the tone.
    heard = heard_walking(tone, *LINE, "sources.talker_speed=3", "room.t60=0.1")[0, 4000:-1000]
    power = abs(np.fft.rfft(heard * np.hanning(len(heard))))
    assert db(power[abs(np.fft.rfftfreq(len(heard), 1 / RATE) - 2000) > 500], power) < -55


def test_the_oracle_knows_only_where_the_talker_set_out():
    still, walking = [scene(*SHORT, "room.t60=0.15", f"sources.talker_speed={speed}") for speed in (0, 1)]
    torch.testing.assert_close(walking.rtf(512), still.rtf(512))
    assert torch.equal(walking.steering(512), still.steering(512)) and torch.equal(walking.noise, still.noise)
    path = walking.talker_path[0]
    assert (
        torch.allclose(path[0], still.source_positions[0, 0]) and db(walking.speech - still.speech, still.speech) > -3
    )
    assert path.diff(dim=0).norm(dim=-1).sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("mics", "sources"), [("cardioid", "omni"), ("figure_eight", "hypercardioid")])
def test_directivities_agree_with_pyroomacoustics(mics, sources):
    scenes = scene(
        *SHORT, *EXACT, "room.t60=0.1", f"array.pattern={mics}", f"sources.pattern={sources}", "loudspeakers=1"
    )
    expected = pyroom_rooms.responses(
        scenes.settings, scenes.source_positions[0].numpy(), scenes.mic_positions[0].numpy()
    )
    assert db(scenes.responses[0].numpy() - expected, expected) < -40


def test_materials_agree_with_pyroomacoustics_in_the_direct_path_and_in_each_bands_decay():
    walls = "room.material=wooden_lining", "room.floor=carpet_cotton", "room.east=curtains_cotton_0.5"
    more = "room.north=curtains_velvet", "sources.pattern=subcardioid", "room.taps=4000", "loudspeakers=0"
    scenes = scene(*SHORT, *EXACT, *walls, *more)
    found = scenes.responses[0].numpy()
    expected = pyroom_rooms.responses(
        scenes.settings, scenes.source_positions[0].numpy(), scenes.mic_positions[0].numpy()
    )
    assert db((found - expected)[..., :70], expected[..., :70]) < -35 and db(found - expected, expected) < -30
    for centre in (125, 250, 500, 1000, 2000, 4000):
        ours, theirs = [(band(x, centre) ** 2).sum((0, 1))[::-1].cumsum()[::-1] for x in (found, expected)]
        assert np.abs(10 * np.log10(ours / theirs))[theirs > 1e-3 * theirs[0]].max() < 0.3, centre


def test_the_office_rings_for_about_0_4_s_and_brings_its_frames():
    response = scene(*SHORT, "room=office", "room.taps=9600", "sources.talker_speed=0", "loudspeakers=0").responses[
        0, 1, 0
    ]
    assert np.mean([measure_rt60(band(response, x), RATE, 20) for x in (500, 1000)]) == pytest.approx(0.4, abs=0.05)
    assert [tg.configure(x, "room=office").past_frames for x in ("sweep", "paper")] == [16, 16]
    assert tg.configure("sweep", "room=office", "past_frames=4", "diffuse_share=0.1").past_frames == 4


def test_steering_errors_have_their_sizes():
    settings = "activity.duration=0.2", "array=circular", "array.mics=3", "loudspeakers=0"
    turned = scene(*settings, "steering_error.degrees=20", indices=range(8))
    offsets, sides = turned.source_positions[:, 0] - turned.mic_positions.mean(1), set()
    for told, offset, mics in zip(turned.with_errors(turned.steering(64)), offsets, turned.mic_positions, strict=True):
        angles = offset[1].atan2(offset[0]) + torch.tensor([-20, 20], dtype=torch.float64).deg2rad()
        expected = F.steering_vector(mics, torch.stack([angles.cos(), angles.sin(), 0 * angles], -1), n_fft=64)
        sides.add(tuple(torch.allclose(told, x) for x in expected))
    assert sides == {(True, False), (False, True)}
    faulty = scene(*settings, "steering_error.gain_db=2", "steering_error.phase=10", indices=range(300))
    factors = faulty.with_errors(torch.ones(300, 3, 3))[:, 1]
    assert (factors[:, 0] == 1).all()  # the others are against the reference, which has an error too
    assert 20 * factors[:, 1:].abs().log10().std() == pytest.approx(2 * 2**0.5, rel=0.1)
    assert factors[:, 1:].angle().rad2deg().std() == pytest.approx(10 * 2**0.5, rel=0.1)


def test_in_a_sweep_the_errors_reach_only_the_filters_that_are_told_something(tmp_path):
    overrides = (
        "vad=error_free",
        "scenes=2",
        "activity.duration=2",
        "steering_error.degrees=0,30",
        "echo_paths=[linear]",
    )
    rows = tg.run_sweep(tg.configure("sweep", *overrides, output=tmp_path), progress=False).load()
    by_error = rows.groupby(["algorithm", "steering_error.degrees"], observed=True)["sd_i"].mean().unstack()
    assert (by_error[30] - by_error[0])[["geic", "geic_gj"]].min() > 0.1
    assert (by_error[30] - by_error[0])[["geic_gevd", "mwf_ext"]].abs().max() < 1e-4


VARIED = {
    "diffuse_share": [0, 0.7],
    "sources.talker_speed": [0, 0.3, 0.8],
    "sources.pattern": ["omni", "cardioid"],
    "array.pattern": ["omni", "cardioid"],
    "room.floor": [None, "carpet_hairy"],
    "room.t60": [0.08, 0.1],
    "steering_error.degrees": [0, 5],
}


def test_all_can_vary_and_a_scene_is_the_same_in_a_batch_as_on_a_gpu(monkeypatch):
    settings = tg.configure("scene", *SHORT, "loudspeakers=1", vary=VARIED)
    alone = simulate(settings, range(6), dtype=torch.float64)
    monkeypatch.setattr(tg.simulation.batches, "_group_size", len)
    together = simulate(settings, range(6), dtype=torch.float64)
    assert all(len({drawn[key] for drawn in alone.drawn}) > 1 for key in VARIED)
    for x, y in zip(alone.mic("hammerstein"), together.mic("hammerstein"), strict=True):
        assert db(x - y, x) < -80
    torch.testing.assert_close(*[x.with_errors(x.steering(64)) for x in (alone, together)])


def test_each_can_be_an_axis():
    for key, values in VARIED.items():
        assert len(tg.configure("sweep", "room.taps=2000", axes={key: values}).conditions) == len(values)


def test_the_office_is_made_on_any_device():
    scenes = simulate(tg.configure("scene", *SHORT, "room=office", "room.taps=600"), range(2), device="meta")
    assert scenes.mic("linear").is_meta and scenes.with_errors(scenes.rtf(512)).is_meta


def test_the_floor_plan_shows_the_path_and_the_patterns():
    plan = (
        scene(*SHORT, "sources.talker_speed=1", "array.pattern=cardioid", "sources.pattern=cardioid")
        .plot_room()
        .axes[0]
    )
    assert len(plan.lines) == 1 + 2 + 3 and plan.lines[0].get_label() == "the talker's path"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([LINE[0], "sources.talker_end=[6,3,1]"], r"talker_end=\[6.0, 3.0, 1.0\]: a source can be outside room.size"),
        (["sources.talker=[4.5,3,1]", "sources.talker_speed=1"], "on the path round the array.*can be outside"),
        (["sources.talker=[1,1.9,1]", "sources.talker_end=[3,1.9,1]"], "the path to.*within 0.02 m of a microphone"),
        ([LINE[1]], "needs another point as sources.talker"),
        (["sources.talker_speed=5", "activity.duration=60"], "the path is 300 m long"),
        (["sources.talker_speed=-1"], "sources.talker_speed=-1"),
        (["diffuse_share=1.5"], "diffuse_share=1.5"),
        (["room.floor=carpet"], "room.floor=carpet: pyroomacoustics has no such material; did you mean carpet_"),
        (["room.material=carpet_thin", "room.t60=0.3"], "would have no effect, since every wall has a material"),
        (["room.material=ceramic_tiles"], "room.taps=auto: .* images per source"),
        (["array.facing=[0,0,0]"], "is no direction"),
        (["array.pattern=shotgun"], "array.pattern='?shotgun"),
        (["room.backend=pyroomacoustics", "sources.talker_speed=1"], "needs room.backend=torch"),
        (["room=measured", "room.responses=.", "vary.diffuse_share=[0,1]"], "a measured room has no walls"),
    ],
)
def test_what_is_impossible_is_refused_with_its_cause(overrides, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in range(4):
        soundfile.write(f"room_{k}.wav", np.eye(200, 2), RATE)
    with pytest.raises(tg.InputError, match=message):
        tg.configure("scene", *overrides)
