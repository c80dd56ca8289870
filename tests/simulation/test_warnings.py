"""A setting takes effect or says why not, and settings that would mislead are warned of before the work."""

import dataclasses
import re

import numpy as np
import pytest
import soundfile
import torch
from pyroomacoustics.experimental import measure_rt60

import torch_geic as tg
from torch_geic.settings import SceneSettings, Sigmoid, SweepSettings
from torch_geic.settings.description import defaults_of
from torch_geic.settings.variation import changed_fields
from torch_geic.simulation import simulate

OTHER_VALUES = {
    "seed": 1,
    "sample_rate": 8000,
    "speech": "{files}",
    "noise": "{files}",
    "noise_layout": "a_0.wav",
    "noise_field": "recorded",
    "snr_db": 0,
    "ser_db": 0,
    "interferers": 1,
    "sir_db": 0,
    "sensor_noise_db": -20,
    "feed_noise_db": -10,
    "diffuse_share": 0.2,
    "reference": 1,
    "loudspeakers": 3,
    "path_change": 0.7,
    "room.size": [7, 6, 4],
    "room.reflection": 0.4,
    "room.t60": 0.1,
    "room.taps": 300,
    "room.randomisation": 0.05,
    "room.highpass": 100,
    "room.backend": "pyroomacoustics",
    "room.responses": "{files}/more",
    "room.layout": "a_{position}.wav",
    "room.sample_rate": 8000,
    **{f"room.{key}": "carpet_hairy" for key in ("material", "west", "east", "south", "north", "floor", "ceiling")},
    "array.mics": 3,
    "array.layout": "circular",
    "array.centre": [2.2, 2, 1.1],
    "array.spacing": 0.05,
    "array.positions": [[2, 2, 1], [2, 2.2, 1]],
    "array.pattern": "subcardioid",
    "array.facing": [1, 1, 0],
    "sources.distance": 0.8,
    "sources.talker": [2.5, 2.5, 1],
    "sources.noise": [1.5, 2.5, 1],
    "sources.loudspeakers": [[2.5, 1.5, 1], [1.5, 1.5, 1]],
    "sources.move": 0.1,
    "sources.pattern": "cardioid",
    "sources.talker_speed": 0.2,
    "sources.talker_end": [3, 2.5, 1],
    "activity.pattern": "barge_in",
    "activity.duration": 0.9,
    "activity.onset": 0.3,
    "activity.turn": 0.1,
    "nonlinearity": Sigmoid(strength=2),
    "nonlinearity.strength": 0.5,
    "hardware.delay": 0.01,
    "hardware.drift_ppm": 500,
    **{f"hardware.{key}_db": -3 for key in ("limiter", "movement", "rumble", "clip")},
    "hardware.gate_db": 0,
    **{f"hardware.{key}_highpass": 300 for key in ("loudspeaker", "mic")},
    **{f"hardware.{key}_eq_db": 3 for key in ("loudspeaker", "mic")},
    **{f"steering_error.{key}": 3 for key in ("degrees", "gain_db", "phase")},
}
PLACED = "sources.talker=[2.6,2.4,1] sources.noise=[1.4,2.4,1] sources.loudspeakers=[[2.4,1.4,1],[1.4,1.4,1]]"
QUICK = [
    "room=paper",
    "room=measured room.responses={files}",
]
SLOW = [
    "loudspeakers=0 activity=conversation array.mics=1",
    "room=office",
    "room=reverberant",
    "array=circular",
    "activity=conversation",
    "activity=barge_in",
    "hardware=random",
    *(f"nonlinearity={name}" for name in ("polynomial", "clipping", "sigmoid")),
    "noise={files} noise_field=recorded",
    "room.material=carpet_thin room.taps=128",
    "diffuse_share=1 array.positions=[[2,2,1],[2,1.9,1]]",
    PLACED,
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Files that pass for responses, for speech and for noise."""
    folder, rng = tmp_path_factory.mktemp("files"), np.random.default_rng(0)
    (folder / "more").mkdir()
    for name in [f"{room}_{k}.wav" for room in ("a", "b", "more/a") for k in range(6)]:
        decaying = rng.normal(size=(3000, 3)) * np.exp(-np.arange(3000) / 400)[:, None]
        soundfile.write(folder / name, 0.1 * decaying, 16000, "FLOAT")
    return folder


def heard(settings):
    """All that a filter gets of a few scenes."""
    scenes = simulate(settings, range(4 if settings.vary or settings.room.responses or settings.noise else 1))
    told = scenes.with_errors(torch.ones(len(scenes), 9, settings.num_mics))
    return torch.cat([x.flatten() for x in (scenes.mic("hammerstein"), scenes.loudspeaker, told.angle(), told.abs())])


def test_every_key_is_tried():
    keys = {"vary", "scene_version", *OTHER_VALUES}
    for name, value in defaults_of(SceneSettings).items():
        assert name in keys or {f"{name}.{field}" for field in value} <= keys


@pytest.mark.parametrize("preset", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_a_key_changes_the_scene_or_is_refused_or_is_warned_of(preset, files, notices, caplog):
    base = tg.configure("scene", "activity.duration=1", "snr_db=20", *preset.format(files=files).split())
    before, wrong = heard(base), []
    for key, value in OTHER_VALUES.items():
        caplog.clear()
        value = value.replace("{files}", str(files)) if isinstance(value, str) else value
        try:
            settings = dataclasses.replace(base, **changed_fields(base, {key: value}))
            after = heard(settings)
        except tg.InputError:
            continue
        is_warned_of = any(re.search(rf"(^|, ){key}(, \S+)* ha(s|ve) no effect, since ", line) for line in notices())
        # Any material splits the responses into bands, which are interpolated less exactly.
        tolerance = 0.02 if is_warned_of and value == "carpet_hairy" else 1e-6
        is_same = before.shape == after.shape and bool((after - before).norm() < tolerance * before.norm())
        wrong += [key] * (is_same != is_warned_of and settings != base)
    assert not wrong


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("room=office room.material=anechoic", "room.material has no effect, since room.west, room.east"),
        ("room=office room.reflection=0.5", "room.reflection has no effect, since room.west"),
        ("room.t60=0.2 room.reflection=0.5", "room.reflection has no effect, since room.t60 takes its place"),
        ("sources.talker=[1,3,1] sources.talker_end=[3,3,1]", "talker_end has no effect, since sources.talker_speed=0"),
        ("snr_db=0 vary.snr_db=[0,10]", "snr_db has no effect, since vary.snr_db replaces it"),
        ("loudspeakers=0 vary.ser_db=[0,10]", "vary.ser_db has no effect, since loudspeakers=0"),
        ("activity=conversation activity.turn=1.4", "activity.turn has no effect, since .* has 8 turns either way"),
        ("algorithms=[geic] mu=2 rank=2", "rank, mu have no effect, since algorithms has none of"),
        ("algorithms=[mwf_ext] steering_error.phase=2", "steering_error.phase has no effect, since algorithms"),
        ("echo_paths=[linear] nonlinearity=clipping", r"nonlinearity has no effect, since echo_paths=\[linear\]"),
        ("loudspeakers=0 past_frames=2", "past_frames has no effect, since loudspeakers=0"),
        ("mode=labels miss=0 burst=5", "burst has no effect, since miss"),
        ("room=office activity.duration=1", "36 channels.* about 31 frames.*activity.duration=4"),
        ("room=office mode=labels activity.duration=4,10", "36 channels.* about 62 frames.*activity.duration=7"),
        ("room=office forgetting=0.9", "about 19 frames.*forgetting=0.982"),
        ("room.t60=0.5 room.size=[30,20,10]", "room.t60=0.5 is not reached.* decays in about 0.2"),
        ("room.t60=0.5 room.taps=800", "room.t60=0.5 is not reached: room.taps=800 ends the responses after 6 dB"),
        ("room.size=[30,20,10] vary.room.t60=[0.5,3] room.taps=24000", "room.t60=0.5 is not reached"),
    ],
)
def test_a_warning_names_the_cause_once(words, message, notices):
    tg.configure("sweep", *words.split())
    (line,) = notices()
    assert re.search(message, line), line


@pytest.mark.parametrize(
    "words",
    [
        *(f"study={study}" for study in ("tolerance", "arrays", "factors", "detector")),
        "study=tolerance room=office array.mics=8",
        "room=office loudspeakers=0 algorithms=[mwf_ext]",
        "hardware=random loudspeakers=0",
        "room=office mode=labels activity.duration=7",
        "loudspeakers=0,1 ser_db=0,10",
        "sources.talker=[1,3,1] sources.talker_end=[3,3,1] sources.talker_speed=0,1",
    ],
)
def test_presets_and_keys_that_act_somewhere_get_no_warning(words, notices):
    tg.configure("sweep", *words.split())
    assert not notices()


def test_the_dataclasses_warn_too(notices):
    dataclasses.replace(SweepSettings(axes={"snr_db": (0, 10)}), sir_db=0)
    assert notices() == ["sir_db has no effect, since interferers=0."]


@pytest.mark.parametrize(
    "words",
    [
        "room=office room.material=hard_surface,anechoic",
        "room=measured room.responses={files} array.spacing=0.1,0.2",
        "room=measured room.responses={files} sources.distance=1,1.5",
        "sir_db=0,10",
        "loudspeakers=0 nonlinearity=cubic,clipping",
        "algorithms=[geic] mu=1,2",
    ],
)
def test_an_idle_axis_is_refused(words, files):
    key = words.split()[-1].partition("=")[0]
    with pytest.raises(tg.InputError, match=f"^{key}: as an axis it would repeat the same rows, since "):
        tg.configure("sweep", *words.format(files=files).split())


@pytest.mark.parametrize(
    ("size", "t60"), [([30, 20, 10], 0.3), ([20, 4, 3], 0.15), ([12, 9, 4], 0.15), ([5, 5, 3], 0.1)]
)
def test_a_t60_is_reached_or_warned_of(size, t60, notices):
    scenes = simulate(SceneSettings(room={"size": size, "t60": t60}, activity={"duration": 0.1}), range(2))
    found = np.mean([measure_rt60(x, 16000, 20) for x in scenes.responses.flatten(0, 2).numpy()])
    assert (abs(found / t60 - 1) > 0.2) == bool(notices())


@pytest.mark.parametrize(("room", "seconds"), [("paper", 0.008), ("office", 0.3)])
def test_responses_last_as_long_at_a_higher_rate(room, seconds):
    for rate in (16000, 44100, 48000):
        assert tg.configure("scene", room=room, sample_rate=rate).num_taps == pytest.approx(seconds * rate, abs=1)
    assert tg.configure("scene", "room.taps=500", room=room, sample_rate=48000).num_taps == 500


def test_a_scene_that_cannot_fit_is_refused_before_any_work(tmp_path):
    settings = tg.configure("sweep", "room=office", "activity.duration=10,3600", output=tmp_path / "a", device="cpu")
    with pytest.raises(tg.InputError, match=r"activity.duration=3600: one scene needs at least .* memory_gb=auto"):
        tg.run_sweep(settings)
    assert not (tmp_path / "a").exists()
