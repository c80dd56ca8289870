"""Changing the sample rate, through torchaudio."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from torch_geic.errors import InputError
from torch_geic.versions import version_of

if TYPE_CHECKING:
    import torch

MAX_KERNEL = 1 << 26  # torchaudio's kernel has about p·q entries for a ratio of p/q in lowest terms


def resample(waveform: torch.Tensor, rate: int, new_rate: int) -> torch.Tensor:
    """Resample `(..., sample)` from `rate` to `new_rate` Hz with a Kaiser-windowed sinc, which adds no delay."""
    if rate < 1 or new_rate < 1:
        raise InputError(f"cannot resample from {rate} Hz to {new_rate} Hz: rates must be positive")
    if rate == new_rate:
        return waveform
    if rate * new_rate // math.gcd(rate, new_rate) ** 2 > MAX_KERNEL:
        raise InputError(f"cannot resample from {rate} Hz to {new_rate} Hz: the rates have too small a common divisor")
    try:
        import torchaudio.functional
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"resampling from {rate} Hz to {new_rate} Hz needs torchaudio ({version_of('torchaudio')}), which fails to "
            f"import beside torch ({version_of('torch')}); install matching builds of both from one index: {cause}"
        ) from error
    from torch_geic.precision import without_autocast

    return without_autocast(torchaudio.functional.resample)(
        waveform, rate, new_rate, lowpass_filter_width=64, rolloff=0.96, resampling_method="sinc_interp_kaiser", beta=9
    )
