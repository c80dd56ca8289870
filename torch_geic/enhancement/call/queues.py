"""Audio that waits: for its turn, and to be brought to another rate. All arrays are (sample, channel)."""

import math
import threading
from collections import deque

import numpy as np

_ZERO_CROSSINGS = 12  # of the resampler's sinc on either side, which delays the feed by under a millisecond at 16 kHz
_KAISER_BETA = 7.0  # images are 70 dB down, which is beyond what a canceller can remove


class Queue:
    """First in, first out. One thread may put while another takes."""

    def __init__(self, channels: int) -> None:
        self.channels, self.length = channels, 0
        self._pieces: deque[np.ndarray] = deque()
        self._lock = threading.Lock()

    def put(self, samples: np.ndarray) -> None:
        with self._lock:
            self._pieces.append(samples)
            self.length += len(samples)

    def take(self, count: int) -> np.ndarray:
        """The next samples, followed by zeros if there are too few."""
        taken, filled = np.zeros((count, self.channels), np.float32), 0
        with self._lock:
            while self._pieces and filled < count:
                piece = self._pieces.popleft()
                used = min(len(piece), count - filled)
                taken[filled : filled + used] = piece[:used]
                filled += used
                if used < len(piece):
                    self._pieces.appendleft(piece[used:])
            self.length -= filled
        return taken

    def skip(self, count: int) -> None:
        """Drop the next samples, counted at the rate at which they were put."""
        Queue.take(self, count)

    def peek(self) -> np.ndarray:
        """All that is queued, which stays so."""
        with self._lock:
            return np.concatenate([np.zeros((0, self.channels), np.float32), *self._pieces])

    def clear(self) -> None:
        with self._lock:
            self._pieces.clear()
            self.length = 0


class ResampledQueue(Queue):
    """Samples go in at `rate`, and come out at `new_rate`. The filter runs on through gaps, as a sound card's does."""

    def __init__(self, channels: int, rate: int, new_rate: int) -> None:
        super().__init__(channels)
        self._up, self._down = new_rate // math.gcd(rate, new_rate), rate // math.gcd(rate, new_rate)
        period = max(self._up, self._down)  # between the sinc's zeros, at the common multiple of the rates
        self._taps = -(-2 * _ZERO_CROSSINGS * period // self._up)
        times = np.arange(self._taps * self._up) - _ZERO_CROSSINGS * period
        window = np.i0(_KAISER_BETA * np.sqrt((1 - (times / times[0]) ** 2).clip(0))) / np.i0(_KAISER_BETA)
        lowpass = np.sinc(times / period) * window * (self._up / period)
        self._phases = lowpass.reshape(self._taps, self._up).T[:, ::-1].astype(np.float32)
        self._past = np.zeros((self._taps, channels), np.float32)
        self._time = 0  # of the next output after the newest input, at the common multiple

    def take(self, count: int) -> np.ndarray:
        times = self._time + self._down * np.arange(1, count + 1)
        newest, phases = np.divmod(times, self._up)
        samples = np.concatenate([self._past, super().take(int(newest[-1]) if count else 0)])
        if count:
            self._past, self._time = samples[-self._taps :], int(phases[-1])
        windows = np.lib.stride_tricks.sliding_window_view(samples, self._taps, 0)
        return np.einsum("nct,nt->nc", windows[newest], self._phases[phases])
