"""Reading a file of any length through a window that moves forward, in bounded memory."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

from torch_geic.audio.reading import read_blocks
from torch_geic.audio.resampling import resample

if TYPE_CHECKING:
    import torch

_GUARD = 80  # the resampler's kernel reaches 67 samples of the lower rate to either side


class AudioStream:
    """A file that has been read through once, so that its faults are known before any work, and its true length too.

    Attributes:
        rate, channels, length: the file's own, in Hz, channels and samples.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        import torch

        self.path, self.length = path, 0
        for block, rate in read_blocks(path):
            self.rate, self.channels, self.length = rate, len(block), self.length + block.shape[1]
        self._blocks = read_blocks(path)
        self._held, self._first = torch.zeros(self.channels, 0), 0

    def close(self) -> None:
        self._blocks.close()

    def read(self, start: int, stop: int, rate: int) -> torch.Tensor:
        """Samples `start` to `stop` of the file resampled to `rate`, `(channel, sample)`, with zeros beyond its ends.

        `start` must not decrease from call to call.
        """
        if rate == self.rate:
            return self._window(start, stop)
        # The two rates' samples coincide once a period, so a stretch of whole periods resamples as the whole file does.
        common = math.gcd(rate, self.rate)
        old, new = self.rate // common, rate // common
        guard = math.ceil(_GUARD / min(old, new))
        first, last = start // new - guard, -(-stop // new) + guard
        resampled = resample(self._window(first * old, last * old), self.rate, rate)
        return resampled[:, start - first * new : stop - first * new]

    def _window(self, start: int, stop: int) -> torch.Tensor:
        import torch

        if max(start, 0) < self._first:
            raise ValueError(f"start={start}: the samples before {self._first} are no longer held")
        parts, end = [self._held], self._first + self._held.shape[1]
        while end < min(stop, self.length):
            parts.append(next(self._blocks)[0])
            end += parts[-1].shape[1]
        first = min(max(start, 0), end)
        self._held, self._first = torch.cat(parts, 1)[:, first - self._first :], first
        return window(self._held, start - first, stop - first)


def window(signal: torch.Tensor, start: int, stop: int) -> torch.Tensor:
    """signal[..., start:stop], with zeros beyond both ends."""
    result = signal.new_zeros(*signal.shape[:-1], stop - start)
    low, high = max(start, 0), min(stop, signal.shape[-1])
    if low < high:
        result[..., low - start : high - start] = signal[..., low:high]
    return result
