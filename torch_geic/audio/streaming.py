"""Reading stretches of a file of any length, in bounded memory."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch_geic.audio.reading import UNKNOWN_LENGTH, check_finite, open_audio, read_blocks
from torch_geic.audio.resampling import resample
from torch_geic.errors import InputError

if TYPE_CHECKING:
    import torch

_GUARD = 80  # the resampler's kernel reaches 67 samples of the lower rate to either side
_WINDOWS_AT_ONCE = 512
_MP3_RUN_UP = 1 << 16  # samples; a frame of an MP3 draws on the bits of earlier ones


class _Stretches:
    """A file at any rate. `rate`, `channels` and `length` are its own, in Hz, channels and samples."""

    rate: int
    channels: int
    length: int

    def _window(self, start: int, stop: int) -> torch.Tensor:
        raise NotImplementedError

    def _source(self, start: int, stop: int, rate: int) -> tuple[torch.Tensor, int]:
        """The file's own samples that a stretch at `rate` is made from, and the place of `start` once resampled."""
        if rate == self.rate:
            return self._window(start, stop), 0
        # The two rates' samples coincide once a period, so a stretch of whole periods resamples as the whole file does.
        common = math.gcd(rate, self.rate)
        old, new = self.rate // common, rate // common
        guard = math.ceil(_GUARD / min(old, new))
        first, last = start // new - guard, -(-stop // new) + guard
        return self._window(first * old, last * old), start - first * new

    def read(self, start: int, stop: int, rate: int) -> torch.Tensor:
        """Samples `start` to `stop` of the file resampled to `rate`, `(channel, sample)`, and zeros past its ends."""
        source, place = self._source(start, stop, rate)
        return resample(source, self.rate, rate)[:, place : place + stop - start]


class SeekableAudio(_Stretches):
    """A file of which only the stretches that are asked for are read, in any order."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with open_audio(path) as sound:
            self.path, self.rate, self.channels, self.length = path, sound.samplerate, sound.channels, sound.frames
            self._is_mp3 = sound.format == "MP3"
        if self.length == UNKNOWN_LENGTH or self._is_mp3:  # which only estimates it
            self.length = sum(block.shape[1] for block, _ in read_blocks(path))

    def length_at(self, rate: int) -> int:
        return -(-self.length * rate // self.rate)

    def _window(self, start: int, stop: int) -> torch.Tensor:
        import torch

        first, count = max(start, 0), max(0, min(stop, self.length) - max(start, 0))
        # It is opened anew each time: in an Ogg file that has been read from, libsndfile can seek to the wrong sample.
        with open_audio(self.path) as sound:
            early = first - sound.seek(min(max(0, first - _MP3_RUN_UP * self._is_mp3), self.length - 1))
            block = sound.read(early + count, "float32", always_2d=True)[early:]
        if len(block) < count:
            raise InputError(f"{self.path}: the file is cut short, before sample {first + count} of {self.length}")
        check_finite(self.path, block)
        return window(torch.from_numpy(block.T), start - first, stop - first)

    def samples_at(self, positions: Sequence[int], rate: int) -> torch.Tensor:
        """Single samples of the file resampled to `rate`, `(channel, position)`, at ascending positions."""
        import torch

        # Each seek in an MP3 would go through the file from its start.
        found, source = [], (AudioStream(self.path) if self._is_mp3 else self)._source
        for first in range(0, len(positions), _WINDOWS_AT_ONCE):
            sources, places = zip(*[source(k, k + 1, rate) for k in positions[first:][:_WINDOWS_AT_ONCE]], strict=True)
            found.append(resample(torch.stack(sources), self.rate, rate)[range(len(places)), :, list(places)])
        return torch.cat(found).T


class AudioStream(_Stretches):
    """A file that has been read through once, so that its faults are known before any work, and its true length too.

    The start of what is read must not decrease from call to call, but for `lookback` seconds.
    """

    def __init__(self, path: str | os.PathLike[str], lookback: float = 0.0) -> None:
        import torch

        self.path, self.length = path, 0
        for block, rate in read_blocks(path):
            self.rate, self.channels, self.length = rate, len(block), self.length + block.shape[1]
        self._blocks, self._lookback = read_blocks(path), round(lookback * self.rate)
        self._held, self._first = torch.zeros(self.channels, 0), 0

    def close(self) -> None:
        self._blocks.close()

    def _window(self, start: int, stop: int) -> torch.Tensor:
        import torch

        if max(start, 0) < self._first:
            raise ValueError(f"start={start}: the samples before {self._first} are no longer held")
        parts, end = [self._held], self._first + self._held.shape[1]
        while end < min(stop, self.length):
            parts.append(next(self._blocks)[0])
            end += parts[-1].shape[1]
        first = min(max(start - self._lookback, self._first), end)
        self._held, self._first = torch.cat(parts, 1)[:, first - self._first :], first
        return window(self._held, start - first, stop - first)


def window(signal: torch.Tensor, start: int, stop: int) -> torch.Tensor:
    """signal[..., start:stop], with zeros beyond both ends."""
    result = signal.new_zeros(*signal.shape[:-1], stop - start)
    low, high = max(start, 0), min(stop, signal.shape[-1])
    if low < high:
        result[..., low - start : high - start] = signal[..., low:high]
    return result
