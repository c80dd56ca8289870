"""PESQ, from the package `pesq`. Its C code takes one core and can crash on a long clip, so other processes run it."""

import math
import multiprocessing
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor

import loky
import numpy as np
import torch
from torch import Tensor

from torch_geic.metrics.intelligibility import Resampler

_NARROW, _WIDE = 8000, 16000  # the rates that it takes
_IDLE_SECONDS = 5  # after which the processes end
_lock = threading.Lock()  # a crash would also take another thread's clips


def _scores(rate: int, clips: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[float]:
    """For pairs of a target and an estimate. A clip that cannot be judged gets a score below 0, or NaN."""
    import pesq

    calls = [(rate, *clip, "nb" if rate == _NARROW else "wb", pesq.PesqError.RETURN_VALUES) for clip in clips]
    if multiprocessing.current_process().daemon:  # a pool's worker may not start processes
        return [pesq.pesq(*call) for call in calls]
    try:
        pool = loky.get_reusable_executor(loky.cpu_count(), timeout=_IDLE_SECONDS)
        return [future.result() for future in [pool.submit(pesq.pesq, *call) for call in calls]]
    except BrokenExecutor:
        return [math.nan] if len(clips) == 1 else [score for clip in clips for score in _scores(rate, [clip])]


def pesq(target: Tensor, sample_rate: int) -> Callable[[Tensor], Tensor]:
    """A `listening.Preparation`. It is the wideband score of ITU-T P.862.2, and at 8 kHz the narrowband one."""
    rate = _NARROW if sample_rate == _NARROW else _WIDE
    resample = Resampler(sample_rate, rate, target)
    targets = resample(target).squeeze(1).cpu().numpy()

    def score(estimate: Tensor) -> Tensor:
        estimates, scores = resample(estimate).cpu().numpy(), np.full(estimate.shape[:2], math.nan)
        usable = np.isfinite(estimates).all(-1) & estimates.any(-1) & targets.any(-1, keepdims=True)
        with _lock:
            scores[usable] = _scores(rate, [(targets[scene], estimates[scene, k]) for scene, k in np.argwhere(usable)])
        return torch.from_numpy(np.where(scores > 0, scores, math.nan)).to(estimate)

    return score
