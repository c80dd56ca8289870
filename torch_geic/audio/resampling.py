"""Changing the sample rate.

torchaudio would do the same, but it demands a recent PyTorch, which pip then installs over the user's.
SciPy's resampler works neither on a GPU nor with gradients.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from torch_geic.errors import InputError

if TYPE_CHECKING:
    import torch

_MOST_TAPS = 1 << 26  # a ratio of p/q in lowest terms takes about p·q of them
# Stored sweeps resume on audio that is resampled with these values, so they must not change.
_BANDWIDTH, _ZERO_CROSSINGS, _KAISER_BETA = 0.96, 64, 9.0


def _taps(old: int, new: int, like: torch.Tensor) -> tuple[torch.Tensor, int]:
    """A filter for each of a period's `new` outputs, (new, 1, old + 2·reach), and that reach in input samples."""
    import torch

    cutoff = _BANDWIDTH * min(1, new / old)
    reach = math.ceil(_ZERO_CROSSINGS / cutoff)
    times = torch.arange(new, dtype=torch.float64, device="cpu").unsqueeze(1) * old / new
    neighbours = times.floor() + torch.arange(-reach, reach + 1, device="cpu")
    phase = (cutoff * (neighbours - times)).clamp(-_ZERO_CROSSINGS, _ZERO_CROSSINGS)
    kaiser = (_KAISER_BETA * (1 - (phase / _ZERO_CROSSINGS).square()).sqrt()).i0()
    values = cutoff * phase.sinc() * kaiser / times.new_tensor(_KAISER_BETA).i0()
    taps = torch.zeros(new, old + 2 * reach, dtype=like.dtype, device="cpu")
    return taps.scatter_(1, neighbours.long() + reach, values.to(like.dtype)).to(like.device).unsqueeze(1), reach


def resample(waveform: torch.Tensor, rate: int, new_rate: int) -> torch.Tensor:
    """Resample `(..., sample)` from `rate` to `new_rate` Hz with a Kaiser-windowed sinc, which adds no delay.

    y[m] = Σ_n x[n]·c·sinc(c·d)·kaiser(c·d/64), where d = n − m·rate/new_rate and c = 0.96·min(1, new_rate/rate).
    """
    if rate < 1 or new_rate < 1:
        raise InputError(f"cannot resample from {rate} Hz to {new_rate} Hz: rates must be positive")
    if rate == new_rate:
        return waveform
    old, new = rate // math.gcd(rate, new_rate), new_rate // math.gcd(rate, new_rate)
    if old * new > _MOST_TAPS:
        raise InputError(f"cannot resample from {rate} Hz to {new_rate} Hz: the rates have too small a common divisor")
    if not waveform.is_floating_point():
        raise TypeError(f"waveform must be a real floating-point tensor, found {waveform.dtype}")
    from torch.nn.functional import conv1d, pad

    from torch_geic.common.precision import without_autocast

    (*batch, samples), (taps, reach) = waveform.shape, _taps(old, new, waveform)
    padded = pad(waveform.reshape(math.prod(batch), 1, samples), (reach, reach + old))
    by_period = without_autocast(conv1d)(padded, taps, stride=old).mT
    length = -(-samples * new // old)
    return by_period.flatten(1)[:, :length].reshape(*batch, length)
