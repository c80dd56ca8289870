"""Changing the sample rate with torchaudio. It is imported only here, so that all else works beside a broken one."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

from torch_geic.errors import InputError, RunError

if TYPE_CHECKING:
    import torch

_MOST_TAPS = 1 << 26  # a ratio of p/q in lowest terms takes about p·q of them
# Stored sweeps resume on audio that is resampled with these values, so they must not change.
_FILTER = {"resampling_method": "sinc_interp_kaiser", "lowpass_filter_width": 64, "rolloff": 0.96, "beta": 9.0}


@functools.lru_cache(maxsize=2)  # a file is read in many stretches, and the filter for an odd rate takes long to make
def _transform(rate: int, new_rate: int, dtype: torch.dtype, device: torch.device) -> torch.nn.Module:
    import torch

    try:
        from torchaudio.transforms import Resample
    except (ImportError, OSError, RuntimeError) as error:
        raise RunError(f"resampling needs the torchaudio that matches torch {torch.__version__}: {error}") from error
    with torch.inference_mode(False), torch.device("cpu"):  # not every device has double precision
        return Resample(rate, new_rate, **_FILTER, dtype=torch.float64).to(device, dtype)


def resample(waveform: torch.Tensor, rate: int, new_rate: int) -> torch.Tensor:
    """Resample `(..., sample)` from `rate` to `new_rate` Hz with a Kaiser-windowed sinc, which adds no delay.

    y[m] = Σ_n x[n]·c·sinc(c·d)·kaiser(c·d/64), where d = n − m·rate/new_rate and c = 0.96·min(1, new_rate/rate).
    """
    if rate < 1 or new_rate < 1:
        raise InputError(f"cannot resample from {rate} Hz to {new_rate} Hz: rates must be positive")
    if rate == new_rate:
        return waveform
    if rate * new_rate // math.gcd(rate, new_rate) ** 2 > _MOST_TAPS:
        raise InputError(f"cannot resample from {rate} Hz to {new_rate} Hz: the rates have too small a common divisor")
    if not waveform.is_floating_point():
        raise TypeError(f"waveform must be a real floating-point tensor, found {waveform.dtype}")
    from torch.nn.functional import pad

    from torch_geic.common.precision import without_autocast
    from torch_geic.common.torch_internals import in_dispatch_mode

    *batch, samples = waveform.shape
    length = -(-samples * new_rate // rate)
    if waveform.numel() == 0:
        return waveform.new_zeros(*batch, length)
    make = _transform.__wrapped__ if in_dispatch_mode() else _transform  # a fake filter must not be kept
    # torchaudio rounds the output's length to single precision, so it gets zeros to spare.
    padded = pad(waveform, (0, 1 + (samples >> 20))).contiguous()
    return without_autocast(make(rate, new_rate, waveform.dtype, waveform.device))(padded)[..., :length]
