"""Every kernel that the package has, found by running all that a user can call."""

import functools
from unittest import mock

import numpy as np
import torch
from models import positive, randn, scene

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs.evaluators import evaluator
from torch_geic.kernels.runtime import execution
from torch_geic.nn.array_stage import combine
from torch_geic.nn.delay import align
from torch_geic.nn.features import extract
from torch_geic.nn.front_end import blended


def filters(mics, past, dtype):
    s = scene(mics, 1, bins=3, frames=12, dtype=dtype)
    mic, feed, on, rtf = (x.clone().requires_grad_() for x in (s.mic, s.loudspeaker, 0.1 + 0.8 * s.on, s.rtf))
    tracked = {"forgetting": 0.9, "past_frames": past, "prior": False}, {"forgetting": 0.9, "past_frames": max(past, 1)}
    for options in ({"past_frames": past}, *tracked):
        yield tg.MWFExt(**options)(mic, feed, on, 1 - on)
        yield tg.GEIC(**options)(mic, feed, on, rtf)
        yield tg.GEICGEVD(**options)(mic, feed, on, 1 - on)
        yield tg.GEICGEVD(**options)(mic, feed, on, 1 - on, mask=on / 2)
    a, b = (positive(mics + 1 + past, (3,), seed).to(dtype).requires_grad_() for seed in (1, 2))
    yield from (*F.gevd(a, b), *F.geic_parts(a, rtf), F.rtf_gevd(a, b, mics), F.speech_covariance(a, b, mics, rank=2))
    yield F.mwf_ext_weights(a, b, mics, rank=2, method="full")
    yield F.tracked_covariance(mic, on, 0.9)
    yield F.istft(mic, None, 4, 2)
    yield F.apply_tracked_weights(randn(12, 3, mics, dtype=dtype), mic)
    yield tg.EchoCanceller(past)(mic, feed)
    yield tg.metrics.from_covariances(F.geic_weights(a, rtf), a, a, b).erle_i


def enhancer(mics, dtype):
    """The formulas that only it has."""
    mic, feed = randn(301, 3, dtype=dtype), randn(1, 301, 3, dtype=dtype)
    align(mic, feed, None)
    extract(mic, mic, mic, feed, None)
    blended(feed, feed, feed, mic.real, mic.real)
    combine(randn(mics, 7, 3, dtype=dtype), mic.abs()[:7].tanh(), "mwf_ext", 0, None)


def sweeps(mics, past, dtype):
    common = "activity.duration=1", "n_fft=32", "hop=16", "loudspeakers=1", f"array.mics={mics}", f"past_frames={past}"
    own = "extra_algorithms.own={_target_:torch_geic.experiments.algorithms.aec}"
    precision = "double" if dtype == torch.complex128 else "single"
    for mode in ([], ["mode=labels"], ["mode=labels", "forgetting=0.9"]):
        settings = tg.configure("sweep", *common, *mode, own, "echo_paths=[linear]", precision=precision)
        points = np.full((2, len(settings.variables)), 0.3)
        evaluator(settings, [0], torch.device("cpu"))(points, Workspace(1e9, 1e9))


@functools.cache
def kernels(mics=2, past=0, dtype=torch.complex64):
    """Pairs of a recording and the inputs that get gradients: None for forward, and all of them for backward."""
    found, differentiable = {}, set()

    def note(job, needed, device):
        found[job.recording] = None

    with mock.patch.object(execution, "choose_kernel", note), mock.patch.object(execution, "_plans", {}):
        enhancer(mics, dtype)
        for _ in filters(mics, past, dtype):
            differentiable.update(found)
        with tg.use_route("dense"):  # so that subsets of frames are summed as on a GPU
            sweeps(mics, past, dtype)
    return [(r, None) for r in found] + [(r, (True,) * len(r.inputs)) for r in found if r in differentiable]


def named(name, *size):
    """The forward and the backward kernel of one formula."""
    pairs = [pair for pair in kernels(*size) if pair[0].definition.name == name]
    return [pair for pair in pairs if pair[0] is pairs[0][0]]
