"""Test signals, times and differences, for the sections of the check."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


class Spectra(NamedTuple):
    """Noise and echo throughout, and a talker in every other run of 10 frames."""

    mic: Tensor  # (clip, M, freq, frame)
    feed: Tensor  # (clip, L, freq, frame)
    mask: Tensor  # (clip, freq, frame), of the talker
    rtf: Tensor  # (freq, M)


def spectra(mics: int, feeds: int, shape: tuple[int, int, int], dtype: torch.dtype, device: torch.device) -> Spectra:
    """The same on every device, for the shape (clip, freq, frame). In memory they lie as an STFT leaves them."""
    (clips, bins, frames), generator = shape, torch.Generator().manual_seed(0)

    def random(*sizes: int) -> Tensor:
        return torch.randn(sizes, dtype=dtype, generator=generator)

    talking = torch.arange(frames) // 10 % 2
    feed, rtf = random(clips, feeds, bins, frames), random(bins, mics).sgn()
    speech = rtf.T[..., None] * random(clips, 1, bins, frames) * (3 * talking)
    mic = speech + feed.sum(1, keepdim=True) + random(clips, mics, bins, frames)
    mask = (0.05 + 0.9 * talking).to(dtype.to_real()).repeat(clips, bins, 1)
    return Spectra(*[x.mT.contiguous().mT.to(device) for x in (mic, feed, mask, rtf)])


def timed(work: Callable[[], Result], device: torch.device, tries: int) -> tuple[Result, float]:
    """The result, and the least time in seconds. The first try may have to compile."""
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        result = work()
        torch.get_device_module(device).synchronize(device)
        times.append(time.perf_counter() - start)
    return result, min(times)


def decibels(ratio: float) -> float:
    return 20 * math.log10(ratio) if ratio else -math.inf


def difference_db(found: Tensor, expected: Tensor) -> float:
    """The size of the difference, relative to what is expected."""
    return decibels(float((found.cpu() - expected.cpu()).norm() / expected.cpu().norm()))
