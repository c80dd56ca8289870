"""Looking for echo where the enhancer cannot: seconds away from its feed, in the queue, and in its own output.

The last half second of the microphone is cross-correlated with the feed at about 4 kHz. A lag counts once it has been
found again in later audio: once if it is clear, and otherwise twice. Lags are in seconds, of the echo behind the feed.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from torch_geic.enhancement.call.queues import Queue

_HOPS, _STEP = 16, 800  # 0.2 s between two looks, in hops and in the samples that are compared
_WINDOW = 2000
_PAST, _AHEAD = 20000, 8000  # 5 s of the feed; 2 s of the queue's head and of its tail, or of the earlier microphone
_FOUND, _LIKELY, _CLEAR = 0.15, 0.2, 0.25  # correlations; unrelated speech often reaches the first, but not for long
_FLOOR = 0.1  # of the mean magnitude, under which a frequency is not whitened
_AUDIBLE = 0.01  # of the microphone's power; while the output has less, no echo passes
_LOUD, _LOUD_DECAY = 0.03, 0.99  # of the feed's loudest; a faint copy of the microphone is the far end's own echo
_SAME_LAG, _NEAR = 0.002, 0.0125
_FAVOUR = 1.5  # for lags that the enhancer reaches, so that a phrase that is played twice is not taken for a stall
_APART, _MEMORY = 3, 15  # looks: until the windows no longer overlap, and 3 s


class Sighting(NamedTuple):
    lag: float
    passes: bool  # the output holds this echo too
    age: int = 0  # in looks


def _slowed(signal: np.ndarray, count: int) -> np.ndarray:
    """The sums over `count` equal parts of the last dimension."""
    return np.add.reduceat(signal, np.arange(count) * signal.shape[-1] // max(count, 1), -1)


def _whitened(spectrum: np.ndarray) -> np.ndarray:
    magnitudes = np.abs(spectrum)
    return spectrum * (1 / (magnitudes + _FLOOR * magnitudes.mean() + 1e-30))


def _fits(window: np.ndarray, longer: np.ndarray) -> np.ndarray:
    """The correlation, after whitening, of the window with each stretch of the longer signal, last first."""
    from scipy import fft

    size = fft.next_fast_len(len(longer) + len(window), real=True)
    short, long = [_whitened(fft.rfft(x, size)) for x in (window, longer)]
    summed = np.square(fft.irfft(long, size)[: len(longer)]).cumsum(dtype=float)
    energies = (summed[len(window) :] - summed[: -len(window)]).astype(np.float32)
    energies = (energies + 0.01 * energies.max()) * (2 * np.vdot(short, short).real / size)
    products = fft.irfft(long * short.conj(), size)[1 : len(energies) + 1]
    return (np.abs(products) / np.sqrt(energies + 1e-30))[::-1]


class Lookout:
    """`queue` holds the feed that is still to come, at `queue_rate`. The output is `latency` samples late."""

    def __init__(self, hop: int, rate: int, latency: int, queue: Queue, queue_rate: int) -> None:
        self._rate, self._latency = _STEP * rate / (_HOPS * hop), latency / rate
        self._queue, self._given_rates = queue, (rate, queue_rate)
        self._newest = np.zeros((3, _HOPS, hop), np.float32)  # the microphone, the feed and the output
        self._history = np.zeros((3, _PAST), np.float32)
        self._lags: deque[tuple[int, float]] = deque(maxlen=_MEMORY)  # with the number of the look that found each
        self._hops, self._loudest = 0, 0.0
        self.sighting: Sighting | None = None
        if queue.channels:
            self._lag_in_mic()  # it imports SciPy, which must not stall the audio

    def note(self, mic: np.ndarray, feed: np.ndarray, output: np.ndarray) -> bool:
        """Keep one hop, each (sample,) but the feed (sample, L), and say whether it is time to `look`."""
        newest = self._newest[:, self._hops % _HOPS]
        newest[0], newest[1], newest[2] = mic, feed[:, 0] if feed.shape[1] == 1 else feed.sum(1), output
        self._hops += 1
        return self._hops % _HOPS == 0

    def forget(self) -> None:
        """The feed has been moved."""
        self._history[0], self.sighting = 0, None
        self._lags.clear()

    def look(self, expected: float | None, unused: np.ndarray, is_urgent: bool) -> None:
        """Renew `sighting`. To save time, only every third look searches unless it is urgent.

        Args:
            expected: the lag to try first.
            unused: the feed between the newest hop and the queue, (sample, L).
        """
        self._history[:, :-_STEP] = self._history[:, _STEP:]
        self._history[:, -_STEP:] = _slowed(self._newest.reshape(3, -1), _STEP)
        heard, played, passed = [float(x @ x) for x in self._history[:, -_WINDOW:]]
        self._loudest = max(played, _LOUD_DECAY * self._loudest)
        is_audible, old = passed > _AUDIBLE * heard, self.sighting
        self.sighting = Sighting(old.lag, old.passes and is_audible, old.age + 1) if old and old.age < _MEMORY else None
        if not is_audible or not (is_urgent or self._hops % (_APART * _HOPS) == 0):
            return
        is_playing = played > _LOUD * self._loudest
        if expected is not None and expected > _NEAR / 2 and self._fit_near(self._history[0], expected) > _LIKELY:
            self._sight(expected)
        elif is_urgent or is_playing or expected is None:
            is_confirmed = self._confirm(*self._lag_in_feed(unused))
            if is_playing and not is_confirmed:
                self._confirm(*self._lag_in_mic())

    def _sight(self, lag: float) -> None:
        in_output = lag + self._latency
        self.sighting = Sighting(lag, in_output < 0 or self._fit_near(self._history[2], in_output) > _CLEAR)

    def _confirm(self, lag: float, fit: float) -> bool:
        if fit < _FOUND:
            return False
        now = self._hops // _HOPS
        self._lags.append((now, lag))
        looks = {then for then, other in self._lags if abs(lag - other) < _SAME_LAG and now - then <= _MEMORY}
        span = now - min(looks)
        is_confirmed = (len(looks) >= 3 and span >= _APART) or (fit > _CLEAR and span >= _APART - 1)
        if is_confirmed:
            self._sight(lag)
        return is_confirmed

    def _lag_in_feed(self, unused: np.ndarray) -> tuple[float, float]:
        """The lag at which the newest microphone best fits the used or the queued feed, and that fit."""
        mic, feed, _ = self._history
        waiting = zip((unused.sum(1), self._queue.peek().sum(1)), self._given_rates, strict=True)
        queued = np.concatenate([_slowed(x, int(len(x) * self._rate / rate)) for x, rate in waiting])
        omitted = max(len(queued) - 2 * _AHEAD, 0)
        longer = np.concatenate([feed, queued[:_AHEAD], queued[_AHEAD + omitted :]])
        if not longer.any():
            return 0, 0
        fits, ahead = _fits(mic[-_WINDOW:], longer), len(longer) - _PAST
        likelihoods = fits.copy()
        likelihoods[ahead : ahead + _AHEAD] *= _FAVOUR
        best = int(likelihoods.argmax())
        lag = best - len(queued) + (omitted if best >= _AHEAD else 0)
        return lag / self._rate, fits[best]

    def _lag_in_mic(self) -> tuple[float, float]:
        """The same for the newest feed in the earlier microphone, in case it came too late."""
        mic, feed, _ = self._history
        fits = _fits(feed[-_WINDOW:], mic[-_AHEAD - _WINDOW :])
        return -int(fits.argmax()) / self._rate, fits.max()

    def _fit_near(self, signal: np.ndarray, lag: float) -> float:
        """The best fit of a signal's newest window with the used feed, at about this lag."""
        end, margin = _PAST - round(lag * self._rate), round(_NEAR * self._rate)
        around = self._history[1, max(end - _WINDOW - margin, 0) : max(end + margin, _WINDOW + margin)]
        return float(_fits(signal[-_WINDOW:], around).max())
