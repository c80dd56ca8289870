"""How a recording dies away: whether it is a room response at all, and how long its room rings."""

import numpy as np

_PULSE = 0.005  # seconds; what is over as soon as this needs no further test
_LONGEST_HALF = 0.5  # seconds in which half of the energy arrives, at a T60 of 10 s
_EARLY_SHARE = 0.4  # of its span, in which a steady sound delivers less than half of its energy
_BLOCK = 0.01  # seconds
_FITTED_DB = 25


def decays(samples: np.ndarray, rate: int) -> bool:
    """Whether half of the energy of (channel, sample) arrives early, as in a response and not in noise or speech."""
    energy = np.square(samples, dtype=float).cumsum(-1)
    energy = energy[energy[:, -1] > 0] if energy.size else energy[:0]
    if not len(energy):
        return False
    start, half, end = np.array([np.searchsorted(x, x[-1] * np.array([0.01, 0.5, 0.99])) for x in energy]).T / rate
    allowed = np.clip(_EARLY_SHARE * (end - start), _PULSE, _LONGEST_HALF)
    return bool(np.mean(half - start <= allowed) >= 0.5)


def rough_t60(samples: np.ndarray, rate: int) -> float | None:
    """The reverberation time of (channel, sample), from the level's first 25 dB of fall after the direct sound.

    The level is not integrated, so a long noise floor does not count. None if the fall is too short to tell.
    """
    power, size = np.square(samples, dtype=float).sum(0), round(_BLOCK * rate)
    tail = power[power.argmax() + 2 * size :]
    if len(tail) < 3 * size:
        return None
    level = 10 * np.log10(tail[: len(tail) // size * size].reshape(-1, size).sum(1).clip(1e-300))
    count = int(np.argmax(level < level.max() - _FITTED_DB))
    slope = np.polyfit(_BLOCK * np.arange(count), level[:count], 1)[0] if count >= 3 else 0
    return float(-60 / slope) if slope < 0 else None
