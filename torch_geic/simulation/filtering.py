"""Linear filtering by FFT."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.kernels import SCALAR, Matrix, formula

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


def _oversampled(signal: Tensor) -> Tensor:
    """By FFT. Each phase has its own transform, since a single long one is several times slower on a CPU."""
    samples = signal.shape[-1]
    size = fft_size(samples + 64)
    phases, bins = [torch.arange(n, device=signal.device, dtype=signal.dtype) for n in (_OVERSAMPLING, size // 2)]
    angles = torch.outer(phases, bins * (2 * math.pi / (_OVERSAMPLING * size)))
    advanced = torch.fft.rfft(signal, size)[..., None, :-1] * torch.complex(angles.cos(), angles.sin())
    return torch.stack(torch.fft.irfft(advanced, size)[..., :samples].unbind(-2), -1).flatten(-2)


@formula(*[SCALAR] * 5, returns=SCALAR)
def _cubic(a: Matrix, b: Matrix, c: Matrix, d: Matrix, u: Matrix) -> Matrix:
    """The polynomial with these values at −1, 0, 1 and 2, at u."""
    outer = u * (u - 1) * (d * (u + 1) - a * (u - 2)) / 6
    inner = (u + 1) * (u - 2) * (b * (u - 1) - c * u) / 2
    return outer + inner


def delayed(signal: Tensor, delay: Tensor) -> Tensor:
    """x(n − delay[n]) for x `(..., sample)`, which is 0 beyond its ends, and a delay in samples; the two broadcast.

    The signal is oversampled by FFT, and then read between its samples by a cubic polynomial.
    """
    samples, fine_delay = signal.shape[-1], delay * _OVERSAMPLING
    fine, whole = pad(_oversampled(signal), (4, 4)), fine_delay.ceil()
    places = torch.arange(3, 3 + samples * _OVERSAMPLING, _OVERSAMPLING, device=signal.device)
    first = (places - whole.long()).clamp_(0, fine.shape[-1] - 4)  # of the four that are read
    shape = torch.broadcast_tensors(signal, first)[0].shape
    fine, first = fine.expand(*shape[:-1], -1), first.expand(shape)
    return _cubic(*[fine[..., k:].gather(-1, first) for k in range(4)], whole - fine_delay)[0]
