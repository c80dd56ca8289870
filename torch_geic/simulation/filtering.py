"""Linear filtering by FFT."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

_OVERSAMPLING = 4


def fft_size(samples: int) -> int:
    """The least of 2ᵏ, 1.25·2ᵏ and 1.5·2ᵏ that holds `samples`.

    Stored sweeps depend on it, so it is not SciPy's `next_fast_len`: it sets the length of a random equaliser, and the
    period of the interpolation in `delayed`.
    """
    power = 1 << max(samples - 1, 7).bit_length()
    return next(size for size in (power * 5 // 8, power * 3 // 4, power) if size >= samples)


def convolve(signals: Tensor, responses: Tensor, *, looped: bool = False) -> Tensor:
    """y_m[n] = Σ_s Σ_k h_sm[k]·x_s[n − k] by overlap-save, from silence and for as long as the input lasts.

    Args:
        signals: `(..., source, sample)`, with at least one source.
        responses: `(..., source, mic, tap)`.
        looped: the sources were on before, and each signal's end stands in for its past.

    Returns:
        `(..., mic, sample)`.
    """
    *rows, samples = signals.shape
    responses = responses if looped else responses[..., :samples]
    overlap = responses.shape[-1] - 1
    size = fft_size(min(max(4 * overlap, 2048), samples + overlap))
    hop = size - overlap
    if looped:
        past = [signals[..., samples - overlap % samples :], *[signals] * (overlap // samples)]
    else:
        past = [signals.new_zeros(*rows, overlap)]
    padded = torch.cat([*past, signals, signals.new_zeros(*rows, -samples % hop)], -1)
    blocks = torch.fft.rfft(padded.unfold(-1, size, hop))
    transfers = torch.fft.rfft(responses, size, norm="forward")  # so that the long signals need no scaling
    pairs = zip(blocks.unsqueeze(-3).unbind(-4), transfers.unsqueeze(-2).unbind(-4), strict=True)
    total = torch.mul(*next(pairs))
    for block, transfer in pairs:
        total.addcmul_(block, transfer)
    valid = torch.fft.irfft(total, size, norm="forward")[..., overlap:]
    return valid.flatten(-2)[..., :samples]


def highpass(signal: Tensor, cutoff: float | Tensor, lowest: float | None = None) -> Tensor:
    """Filter `(..., sample)` with a causal second-order Butterworth high-pass.

    Args:
        cutoff: in cycles per sample. A tensor broadcasts to `(..., 1)`, and comes with its `lowest` value.
    """
    samples = signal.shape[-1]
    size = fft_size(samples + math.ceil(4 / (lowest or cutoff)))  # the filter rings down by 150 dB in four periods
    frequency = torch.arange(size // 2, device=signal.device, dtype=signal.dtype) / size
    warped = (math.pi * cutoff).tan() if isinstance(cutoff, Tensor) else math.tan(math.pi * cutoff)
    s = 1j * torch.tan(math.pi * frequency) / warped
    transfer = pad(s * s / (s * s + math.sqrt(2) * s + 1), (0, 1), value=1.0)
    return torch.fft.irfft(torch.fft.rfft(signal, size) * transfer, size)[..., :samples]


def minimum_phase(magnitudes: np.ndarray) -> np.ndarray:
    """The responses (..., 2·(freq − 1)) of least delay that have these magnitudes (..., freq), by the cepstrum."""
    cepstrum, half = np.fft.irfft(np.log(magnitudes)), magnitudes.shape[-1] - 1
    cepstrum[..., 1:half] *= 2
    cepstrum[..., half + 1 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))


def delayed(signal: Tensor, delay: Tensor) -> Tensor:
    """x(n − delay[n]) for x `(..., sample)`, which is 0 beyond its ends, and a delay in samples; the two broadcast.

    The signal is oversampled by FFT, and then read between its samples by a cubic polynomial.
    """
    samples, times = signal.shape[-1], _OVERSAMPLING
    size = fft_size(samples + 64)
    fine = torch.fft.irfft(torch.fft.rfft(signal, size)[..., :-1], times * size)[..., : times * samples] * times
    fine, whole = pad(fine, (1, 1)), (delay * times).ceil()
    u = whole - delay * times
    below = torch.arange(samples, device=signal.device) * times - whole.long()
    shape = torch.broadcast_tensors(signal, below)[0].shape
    fine, below = fine.expand(*shape[:-1], -1), below.expand(shape)
    a, b, c, d = [fine.gather(-1, (below + k).clamp(0, times * samples + 1)) for k in range(4)]
    return u * (u - 1) * (d * (u + 1) - a * (u - 2)) / 6 + (u + 1) * (u - 2) * (b * (u - 1) - c * u) / 2
