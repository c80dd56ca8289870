"""The two time-frequency grids, and local statistics on them. Times are in frames unless named seconds."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic import functional as F

MOST_MICS = 8
FRAME_RATE = 80  # of the live steps and of the detector
_LIVE_OVERLAP = 3  # as long a frame as a latency under 40 ms allows
HOP_SECONDS = 0.016
OVERLAP = 4  # at half overlap, the leakage between bins would limit the canceller


def framing(sample_rate: int) -> tuple[int, int]:
    """`n_fft` and `hop` of the live frames: 37.5 ms long and 12.5 ms apart, so bins are alike at any rate."""
    hop = round(sample_rate / FRAME_RATE)
    return _LIVE_OVERLAP * hop, hop


@dataclass(frozen=True)
class Grid:
    """The frames of the steps that look ahead: about 64 ms every 16 ms, so a bin is 16 Hz wide at any rate."""

    rate: int

    @property
    def hop(self) -> int:
        from scipy.fft import next_fast_len  # the live steps start without SciPy

        return next_fast_len(round(HOP_SECONDS * self.rate))

    @property
    def n_fft(self) -> int:
        return OVERLAP * self.hop

    def stft(self, waveform: Tensor) -> Tensor:
        return F.stft(waveform, self.n_fft, self.hop).contiguous()

    def istft(self, spectrum: Tensor, length: int) -> Tensor:
        return F.istft(spectrum, length, self.n_fft, self.hop)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """a/b for b ≥ 0, and 0 where b is too small to divide by."""
    return a * torch.where(b > 1e-30, b, torch.inf).reciprocal()


def blur(x: Tensor, bins: int = 0, frames: int = 0) -> Tensor:
    """The mean of (..., freq, frame) over so many bins and frames to either side, as far as there are any."""
    for dim, reach in ((-2, bins), (-1, frames)):
        size = x.shape[dim]
        total, count = x.clone(), x.new_ones(size)
        for shift in range(1, min(reach + 1, size)):
            for target, source in ((0, shift), (shift, 0)):
                total.narrow(dim, target, size - shift).add_(x.narrow(dim, source, size - shift))
                count[target : target + size - shift] += 1
        x = total / (count[:, None] if dim == -2 else count)
    return x


def decay(count: int, memory: float, like: Tensor) -> Tensor:
    """The matrix exp(−|s − s′|/memory), (count, count): forgetting that looks both ways."""
    steps = torch.arange(count, device=like.device, dtype=like.real.dtype)
    return (-(steps[:, None] - steps).abs() / memory).clamp_min(-40).exp()


def split(x: Tensor, length: int) -> Tensor:
    """(..., frame) to (segment, ..., length), with zeros after the end."""
    return pad(x, (0, -x.shape[-1] % length)).unflatten(-1, (-(-x.shape[-1] // length), length)).movedim(-2, 0)


def join(segments: Tensor, frames: int) -> Tensor:
    """The inverse of `split`."""
    return segments.movedim(0, -2).flatten(-2)[..., :frames]


def weighted_sums(segments: Tensor, weights: Tensor) -> Tensor:
    """Σ_t m_t·x_t x_tᴴ of (..., C, freq, frame) under weights (..., freq, frame): (..., freq, C, C)."""
    return F.covariance(segments, weights).mul_(weights.sum(-1)[..., None, None])


def pool(kernel: Tensor, sums: Tensor) -> Tensor:
    """Σ_s′ kernel[s, s′]·sums[s′], for a real kernel and complex (segment, ...)."""
    planes = torch.view_as_real(sums)
    return torch.view_as_complex((kernel @ planes.flatten(1)).view(planes.shape))


def bands(channels: int, *spectra: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The spectra (..., freq, frame) band by band, so that their covariances fit in memory at any rate and size."""
    count = -(-spectra[0].shape[-2] // min(260, max(64, 200_000 // channels**2)))
    return zip(*(x.tensor_split(count, -2) for x in spectra), strict=True)
