"""No result depends on autocast, and no double precision reaches a device that lacks it."""

import inspect
from dataclasses import replace

import pytest
import torch
from models import positive, rand, randn, scene
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_geic as tg
import torch_geic.functional as F
from torch_geic import audio, metrics, simulation, vad
from torch_geic.common import precision

S, WAVE = scene(bins=9, frames=24, dtype=torch.complex64), randn(2, 600, dtype=torch.float32)
A, B = (positive(4, (9,), seed).to(torch.complex64) for seed in (1, 2))
WEIGHTS, LABELS = A[..., 0], (S.on > 0, S.on.roll(3) > 0)
SMALL = "activity.duration=0.5", "room.taps=400"
CALLS = {
    F.apply_tracked_weights: (S.mic.permute(2, 1, 0), S.mic),
    F.apply_weights: (S.rtf, S.mic),
    F.bussgang: (A, 2),
    F.covariance: (S.mic, S.on),
    F.expand_feed: (WAVE,),
    F.geic_gevd_weights: (A, B, 2),
    F.geic_parts: (A, S.rtf),
    F.geic_weights: (A, S.rtf),
    F.gevd: (A, B),
    F.griffiths_jim: (S.rtf,),
    F.istft: (S.mic, None, 16, 8),
    F.mwf_ext_parts: (A, B, 2),
    F.mwf_ext_weights: (A, B, 2),
    F.num_frames: (torch.tensor([99999]),),
    F.output_power: (WEIGHTS, A),
    F.refine_masks: (S.mic, S.loudspeaker, S.on),
    F.rtf_gevd: (A, B, 2),
    F.speech_covariance: (A, B, 2),
    F.stack_frames: (S.loudspeaker, 2),
    F.steering_vector: (WAVE[:, :3], WAVE[0, 3:6]),
    F.stft: (WAVE,),
    F.tracked_covariance: (S.mic, S.on, 0.9),
    metrics.from_covariances: (WEIGHTS, A, B, A),
    metrics.from_powers: [rand(2, 9, seed=k, dtype=torch.float32).unbind() for k in range(3)],
    metrics.from_signals: [WAVE.unbind()] * 3,
    metrics.si_sdr: WAVE.unbind(),
    metrics.stoi: (*WAVE.tile(1 + 8000 // WAVE.shape[-1]), 16000),
    vad.corrupt_labels: LABELS,
    vad.detector_labels: (WAVE[0], WAVE[1:], 16000),
    vad.energy_labels: (S.mic[0], S.loudspeaker),
    vad.energy_vad: (S.mic,),
    vad.filter_masks: LABELS,
    vad.frame_activity: (WAVE > 2,),
    vad.mixed_covariances: (A, B, A, "error_free"),
    vad.realised_factors: (vad.filter_masks(*LABELS), *LABELS),
    vad.regimes: LABELS,
    audio.resample: (WAVE, 16000, 8000),
    tg.MWFExt(forgetting=0.9, past_frames=1): (S.mic, S.loudspeaker, S.on, S.off),
    tg.EchoCanceller(2): (S.mic, S.loudspeaker),
    tg.GEIC(): (S.mic, S.loudspeaker, S.off, S.rtf),
    tg.GEICGEVD(): (S.mic, S.loudspeaker, S.on, S.off),
    tg.WaveformFilter(tg.MWFExt(forgetting=0.9)): (WAVE, None, *rand(2, 1, 4, dtype=torch.float32)),
}


def assert_same_under_autocast(function):
    expected = tree_leaves(function())
    with torch.autocast("cpu", torch.bfloat16):
        found = tree_leaves(function())
        assert torch.is_autocast_enabled("cpu")
    assert found
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_every_public_function_on_tensors_is_listed():
    public = {getattr(module, name) for module in (F, metrics, vad) for name in module.__all__ if name[0].islower()}
    assert {function for function in public if inspect.isfunction(function)} <= set(CALLS)


@pytest.mark.parametrize("function", CALLS, ids=lambda f: getattr(f, "__name__", type(f).__name__))
def test_autocast_changes_no_function(function):
    with tg.use_route("dense"):  # a kernel is beyond autocast's reach
        assert_same_under_autocast(lambda: function(*CALLS[function]))


def test_autocast_changes_no_file_and_no_scene(tmp_path):
    audio.write_audio(tmp_path / "a.wav", WAVE, 8000)
    assert_same_under_autocast(lambda: audio.read_audio(tmp_path / "a.wav", 16000))
    settings = replace(tg.configure("scene", *SMALL), nonlinearity=lambda x: (torch.eye(2) @ x).tanh())

    def signals():
        scenes = simulation.simulate(settings, [0])
        room = simulation.room_responses([3, 4, 3], [[1, 1, 1]], [[2, 2, 2]], reflection=0.5, taps=200)
        return scenes.mic("hammerstein"), scenes.rtf(64), scenes.steering(64), room

    assert_same_under_autocast(signals)


def halved(statistics):
    """An algorithm with a real matrix product, which autocast would round."""
    return tg.experiments.ALGORITHMS["geic"](statistics) * (torch.ones(1, 1) @ torch.full((1, 1), 0.501))[0].float()


def test_autocast_changes_no_sweep(tmp_path):
    def rows():
        own = "extra_algorithms.own={_target_:test_precision.halved}", "algorithms=[geic]", "echo_paths=[linear]"
        output = tmp_path / str(len(list(tmp_path.iterdir())))
        settings = tg.configure("sweep", *SMALL, *own, scenes=1, points=2, compile=False, output=output)
        return torch.tensor(tg.run_sweep(settings, progress=False).load()["erle_i"].to_numpy())

    assert_same_under_autocast(rows)


class NoDoubleOnMeta(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        on_meta = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor) and x.is_meta]
        assert not any(x.dtype in (torch.float64, torch.complex128) for x in on_meta), function
        return result


def test_layers_and_scenes_keep_double_precision_off_a_device_without_it(monkeypatch):
    """The meta device stands in for Apple's MPS."""
    monkeypatch.setattr(precision, "DEVICES_WITHOUT_DOUBLE", {"meta"})
    with NoDoubleOnMeta():
        scenes = simulation.simulate(tg.configure("scene", *SMALL), [0], device="meta")
        mic, feed = scenes.mic("hammerstein")[..., :512].requires_grad_(), scenes.loudspeaker[..., :512]
        labels = vad.energy_labels(F.stft(mic[:, 0]), F.stft(feed))
        masks = vad.filter_masks(*vad.corrupt_labels(*labels, miss=0.1))
        results = [*vad.realised_factors(masks, *labels), scenes.steering(512)]
        for layer, inputs in (
            (tg.MWFExt(forgetting=0.9, past_frames=1), masks[1:]),
            (tg.GEIC(), (masks[0], scenes.rtf(512))),
            (tg.GEICGEVD(), masks[1:]),
        ):
            score = metrics.si_sdr(tg.WaveformFilter(layer)(mic, feed, *inputs), mic[:, 0])
            results += torch.autograd.grad(score.sum(), mic)
        assert all(x.is_meta for x in results)
        with pytest.raises(ValueError, match="method='full' needs double precision, which meta lacks"):
            tg.WaveformFilter(tg.MWFExt(method="full"))(mic, feed, *masks[1:])
