import pickle
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.signal
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.data import DataLoader

import torch_geic as tg
from torch_geic.errors import InputError
from torch_geic.settings.nonlinearities import Sigmoid
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation import SceneDataset, batches, simulate
from torch_geic.simulation.sources import activity

TALK = {"pattern": "conversation", "duration": 2.0, "turn": 0.25}
VARIANTS = [
    {},
    {"activity": TALK, "path_change": 0.4, "room": {"t60": 0.1}, "array": {"mics": 3}, "reference": 2},
    {"array": {"mics": 1}, "loudspeakers": 1, "sample_rate": 8000, "sensor_noise_db": None, "feed_noise_db": None},
    {"room": {"backend": "pyroomacoustics"}, "nonlinearity": Sigmoid()},
]
DRAWN = [
    ["hardware=random"],
    ["vary.snr_db={low:-5,high:20}", "vary.feed_noise_db=[null,-10]", "vary.room.reflection={low:0.1,high:0.6}"],
    ["vary.nonlinearity.strength={low:0.1,high:1}", "vary.activity.turn={low:0.2,high:0.5}"],
]


def short(**changes):
    return SceneSettings(**{"activity": {"duration": 1.0}} | changes)


def signals(scenes):
    return torch.cat([scenes.speech, scenes.noise, scenes.loudspeaker, *scenes.echo.values()], dim=1)


def level(signal, active):
    return 10 * signal[active].square().mean().log10().item()


def same_but_for_a_gain(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    return np.allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=1e-6, rtol=0)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_levels_hold_at_the_reference_while_the_sources_are_on(device, variant):
    settings = short(snr_db=-3, ser_db=7, **variant)
    scenes = simulate(settings, [0, 1], device=device)
    for k, (near, far) in enumerate(zip(scenes.speech_active, scenes.echo_active, strict=True)):
        at = k, settings.reference
        assert level(scenes.speech[at], near) == pytest.approx(0, abs=1e-3)
        assert level(scenes.noise[at], near) == pytest.approx(3, abs=1e-3)
        assert [level(echo[at], far) for echo in scenes.echo.values()] == pytest.approx([-7, -7], abs=1e-3)
        assert level(scenes.loudspeaker[k, -1], far) == pytest.approx(0, abs=1e-3)
        assert not scenes.loudspeaker[k, :, ~far].any()


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_scene_depends_only_on_the_seed_and_its_index(device, variant, monkeypatch):
    def states():
        pyroom = pra.random.get_rng().bit_generator.state
        return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist(), pyroom))

    before = states()
    alone = signals(simulate(short(**variant), [7]))[0]
    assert states() == before
    monkeypatch.setattr(batches, "CPU_GROUP", 64000)
    torch.rand(1), np.random.rand()
    batch = signals(simulate(short(**variant), [3, 7, 10**12, 0, 7], device=device)).cpu()
    double = signals(simulate(short(**variant), [7], dtype=torch.float64))[0]
    assert double.dtype == torch.float64
    for same in (batch[1], batch[4], double):
        assert (same - alone).norm() < 1e-4 * alone.norm()
    for other in (batch[0], signals(simulate(short(seed=1, **variant), [7]))[0]):
        assert ((other - alone).norm(dim=-1) > 0.5 * alone.norm(dim=-1)).all()


@pytest.mark.parametrize(
    "change",
    [{"snr_db": 20}, {"loudspeakers": 0}, {"loudspeakers": 3}, {"nonlinearity": Sigmoid()}, {"path_change": 0.7}],
)
def test_other_settings_leave_the_talker_alone(change):
    torch.testing.assert_close(simulate(short(**change), [4]).speech, simulate(short(), [4]).speech)


@pytest.mark.parametrize(("path", "power"), [("linear", 1), ("hammerstein", 3)])
def test_the_echo_is_the_feed_through_the_old_and_then_the_new_path(path, power):
    scenes = simulate(short(path_change=0.75), [2], dtype=torch.float64)
    played = scenes.loudspeaker[0, :, None].numpy() ** power
    old, new = (
        scipy.signal.fftconvolve(played, responses, axes=-1).sum(0)[:, :16000]
        for responses in scenes.responses[0, 2:].split(2)
    )
    assert same_but_for_a_gain(scenes.echo[path][0], np.hstack([old[:, :12000], new[:, 12000:]]))
    moved = scenes.source_positions[0, 4:] - scenes.source_positions[0, 2:4]
    assert moved.norm(dim=-1).tolist() == pytest.approx([0.2, 0.2])


def test_the_feed_is_half_white_noise_and_sensor_noise_is_40_db_down():
    noisy, clean = (simulate(short(**c), [0]) for c in ({}, {"feed_noise_db": None, "sensor_noise_db": None}))
    assert np.corrcoef(noisy.loudspeaker[0, 0], clean.loudspeaker[0, 0])[0, 1] ** 2 == pytest.approx(0.5, abs=0.03)
    assert abs(np.corrcoef(noisy.loudspeaker[0])[0, 1]) < 0.05
    sensor, on = (noisy.noise - clean.noise)[0], noisy.speech_active[0]
    assert level(sensor[1], on) - level(clean.noise[0, 0], on) == pytest.approx(-40, abs=0.3)
    assert abs(np.corrcoef(sensor)[0, 1]) < 0.05


def test_double_talk_follows_noise_alone():
    scenes = simulate(short(), [0])
    assert scenes.speech_active[0].tolist() == scenes.echo_active[0].tolist() == [False] * 8000 + [True] * 8000
    torch.testing.assert_close(scenes.mic("hammerstein")[..., :8000], scenes.noise[..., :8000], atol=0, rtol=0)


def test_a_conversation_gives_each_regime_a_quarter_and_is_silent_between_turns():
    scenes = simulate(short(activity=TALK), range(3))
    regimes = scenes.speech_active + 2 * scenes.echo_active
    assert [row.bincount().tolist() for row in regimes] == [[8000] * 4] * 3
    assert not torch.equal(regimes[0], regimes[1])
    ringing = scipy.signal.lfilter(np.ones(128), 1, scenes.speech_active) > 0
    assert scenes.speech[:, 0][~ringing].abs().max() < 1e-5


def test_no_loudspeakers_give_no_echo():
    scenes = simulate(short(loudspeakers=0), [0])
    assert scenes.loudspeaker.shape == (1, 0, 16000)
    assert not scenes.echo_active.any()
    assert torch.equal(scenes.mic("linear"), scenes.speech + scenes.noise)


def test_sources_stand_evenly_on_the_circle_unless_they_are_placed():
    offsets = simulate(short(), range(12)).source_positions - torch.tensor([2, 1.85, 1])
    turned = torch.complex(offsets[..., 0], offsets[..., 1])
    quarters = (turned / turned[:, :1]).angle() / (torch.pi / 2)
    np.testing.assert_allclose(turned.abs(), 1, atol=1e-5)
    np.testing.assert_allclose(quarters, quarters.round(), atol=1e-4)
    assert ((quarters.round() % 4).sort().values == torch.arange(4)).all()
    assert len((quarters[:, 1].round() % 4).unique()) == 3
    placed = short(sources={"talker": [3, 2, 1.5], "loudspeakers": [[2, 2, 1]]}, loudspeakers=1)
    assert simulate(placed, [0]).source_positions[0, ::2].tolist() == [[3, 2, 1.5], [2, 2, 1]]


@pytest.mark.parametrize("taps", [128, 600])
def test_the_rtf_predicts_the_speech_at_the_other_microphones(device, taps):
    scenes = simulate(short(room={"taps": taps}, array={"mics": 3}, reference=1), [0, 1], device=device)
    rtf = scenes.rtf(512).mT.numpy(force=True)
    spectra = scipy.signal.stft(scenes.speech.cpu(), window="cosine", nperseg=512)[2]
    assert (rtf[:, 1] == 1).all()
    assert np.linalg.norm(spectra - rtf[..., None] * spectra[:, 1:2]) < 0.07 * np.linalg.norm(spectra)


def test_the_steering_vector_is_the_rtf_of_a_far_source_in_free_field(device):
    settings = short(
        room={"size": [60, 60, 3], "reflection": 0, "taps": 2048, "highpass": None},
        array={"centre": [30, 30, 1], "mics": 3, "layout": "circular"},
        sources={"distance": 28},
        reference=1,
    )
    scenes = simulate(settings, range(3), device=device)
    torch.testing.assert_close(scenes.steering(2048)[:, :900], scenes.rtf(2048)[:, :900], atol=0.02, rtol=0)


def test_a_users_nonlinearity_may_work_in_place():
    ours, theirs = (simulate(short(**c), [0, 1]) for c in ({}, {"nonlinearity": lambda x: x.pow_(3).div_(x.max())}))
    torch.testing.assert_close(signals(theirs), signals(ours), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("function", "cause"),
    [(torch.log, "log: .*NaN"), (torch.sum, r"sum: .*returned \(\)"), (torch.zeros_like, "silence"), (len, "int")],
)
def test_a_users_faulty_nonlinearity_is_named(function, cause):
    with pytest.raises(InputError, match=f"nonlinearity=.*{cause}"):
        simulate(short(nonlinearity=function), [0])


@pytest.mark.parametrize("indices", [[], [-1], [0.5], 3])
def test_wrong_indices_are_refused(indices):
    with pytest.raises(InputError, match="indices"):
        simulate(short(), indices)


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need the CUDA build of torch")
@pytest.mark.parametrize("variant", VARIANTS[:2])
def test_the_simulation_stays_on_the_device(variant, indexable_fake_cuda):
    settings = short(seed=99, **variant)
    with FakeTensorMode():
        scenes = simulate(settings, [0, 1], device="cuda")
        results = [signals(scenes), scenes.rtf(512), scenes.steering(512), scenes.speech_active, scenes.mic_positions]
    assert {result.device.type for result in results} == {"cuda"}
    assert simulate(settings, [0]).noise.std() > 0.1  # nothing fake was cached


@pytest.mark.parametrize("drawn", DRAWN, ids=" ".join)
def test_a_whole_batch_gives_the_scenes_that_are_made_alone(drawn, monkeypatch):
    """As on a GPU, where every scene passes through the faults that any of them has drawn."""
    settings = tg.configure("scene", "activity=conversation", "activity.duration=2", *drawn)
    alone = simulate(settings, range(8))
    monkeypatch.setattr(batches, "_group_size", len)
    monkeypatch.setattr(activity, "has_readable_values", lambda x: False)
    together = simulate(settings, range(8))
    assert torch.equal(together.echo_active, alone.echo_active)
    assert ((signals(together) - signals(alone)).norm(dim=-1) < 1e-4 * signals(alone).norm(dim=-1)).all()


def test_a_dataset_gives_the_same_scenes_with_several_workers():
    dataset = pickle.loads(pickle.dumps(SceneDataset(short(), 5, start=3, echo_path="linear")))
    expected = simulate(short(), range(3, 8))
    loaded = list(DataLoader(dataset, batch_size=2, num_workers=2))
    torch.testing.assert_close(torch.cat([b["mic"] for b in loaded]), expected.mic("linear"), atol=1e-4, rtol=0)
    torch.testing.assert_close(dataset[-1]["loudspeaker"], expected.loudspeaker[-1])
    with pytest.raises(IndexError):
        dataset[5]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_scene_bytes_bounds_the_measured_memory_closely():
    code = """
import pathlib, re
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation import batches
def peak(): return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
settings = SceneSettings(activity={"pattern": "conversation"}, path_change=0.5)
batches.CPU_GROUP = 1 << 40  # the whole batch at once, as on a GPU
batches.simulate(settings, [0])
before = peak()
batches.simulate(settings, range(24))
print((peak() - before) / 24 / batches.scene_bytes(settings))
"""
    assert 0.3 < float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout) < 1


def test_a_scene_describes_and_draws_itself():
    scenes = simulate(short(path_change=0.8), [5, 9])
    assert "indices=[5, 9], mics=2, loudspeakers=2" in repr(scenes)
    room, waves = scenes.plot_room(1), scenes.plot_signals(1, "linear")
    np.testing.assert_allclose(room.axes[0].collections[1].get_offsets(), scenes.source_positions[1, :1, :2])
    np.testing.assert_array_equal(waves.axes[-1].lines[0].get_ydata(), scenes.mic("linear")[1, 0])
    assert room._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="index=5"):
        scenes.plot_room(5)
    with pytest.raises(InputError, match="echo_path=cubic"):
        scenes.mic("cubic")


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "simulation.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, {})
