"""The short-time Fourier transform with a square-root Hann window, and its exact inverse."""

from typing import overload

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.functional._checks import check_complex, check_integer, check_shape


def check_framing(n_fft: int, hop: int) -> None:
    check_integer("n_fft", n_fft, 2)
    check_integer("hop", hop, 1, n_fft // 2, " (half of n_fft)")


def as_waveform(name: str, waveform: Tensor) -> Tensor:
    """Half precision has no complex type to go to, so it becomes single."""
    check_shape(name, waveform, "sample")
    if not waveform.is_floating_point():
        raise TypeError(f"{name} must be a real floating-point tensor, found {waveform.dtype}")
    return waveform if waveform.dtype == torch.float64 else waveform.float()


@overload
def num_frames(samples: int, n_fft: int = ..., hop: int = ...) -> int: ...
@overload
def num_frames(samples: Tensor, n_fft: int = ..., hop: int = ...) -> Tensor: ...
def num_frames(samples: int | Tensor, n_fft: int = 512, hop: int = 256) -> int | Tensor:
    """The number of frames that `stft` makes of so many samples: ⌈(samples + n_fft − hop) / hop⌉."""
    return (samples + n_fft - 1) // hop


def _window(n_fft: int, like: Tensor) -> Tensor:
    return torch.sin(torch.arange(n_fft, dtype=like.dtype, device=like.device) * (torch.pi / n_fft))


def analyse(samples: Tensor, n_fft: int, hop: int) -> Tensor:
    """The spectrum (..., freq, frame) of every whole frame in (..., sample), without padding."""
    if samples.shape[-1] < n_fft or samples.numel() == 0:  # FFT libraries refuse empty input
        shape = (*samples.shape[:-1], n_fft // 2 + 1, max(0, (samples.shape[-1] - n_fft) // hop + 1))
        return torch.view_as_complex(samples.new_zeros(*shape, 2))
    return torch.fft.rfft(samples.unfold(-1, n_fft, hop) * _window(n_fft, samples)).mT


def synthesise(spectrum: Tensor, n_fft: int, hop: int) -> Tensor:
    """Overlap-add (..., freq, frame) to (..., frame·hop + n_fft − hop) samples, including both unfinished edges."""
    count, parts = spectrum.shape[-1], -(-n_fft // hop)
    if spectrum.numel() == 0:
        return spectrum.real.new_zeros(*spectrum.shape[:-2], count * hop + n_fft - hop)
    frames = torch.fft.irfft(spectrum.mT, n_fft)
    window = pad(_window(n_fft, frames), (0, parts * hop - n_fft)).view(parts, hop)
    frames = pad(frames, (0, parts * hop - n_fft)).unflatten(-1, (parts, hop)) * (window / window.square().sum(0))
    result = frames.new_zeros(*frames.shape[:-3], count + parts - 1, hop)
    for k, part in enumerate(frames.unbind(-2)):
        result = result + pad(part, (0, 0, k, parts - 1 - k))
    return result.flatten(-2)[..., : count * hop + n_fft - hop]


def end_padding(samples: int, n_fft: int, hop: int) -> int:
    """The zeros that complete the last frame of a signal of so many samples."""
    return num_frames(samples, n_fft, hop) * hop - samples


def stft(waveform: Tensor, n_fft: int = 512, hop: int = 256) -> Tensor:
    """X[f, t] = Σ_n w[n]·x[(t + 1)·hop − n_fft + n]·exp(−2πi·fn/n_fft), with w[n] = sin(πn/n_fft).

    The signal is 0 outside its ends, and every frame that touches it is kept, so `istft` is exact at any length.

    Args:
        waveform: (..., sample), real. Half precision is transformed in single.
        n_fft: the length of a frame.
        hop: the step between frames, at most half of `n_fft`.

    Returns:
        (..., freq, frame), complex, with n_fft // 2 + 1 bins and `num_frames(sample)` frames.
    """
    check_framing(n_fft, hop)
    waveform = as_waveform("waveform", waveform)
    return analyse(pad(waveform, (n_fft - hop, end_padding(waveform.shape[-1], n_fft, hop))), n_fft, hop)


def istft(spectrum: Tensor, length: int | None = None, n_fft: int = 512, hop: int = 256) -> Tensor:
    """The inverse of `stft`, by weighted overlap-add.

    Args:
        spectrum: (..., freq, frame), complex.
        length: the number of samples to return; by default, all that the frames determine.
        n_fft, hop: as given to `stft`.

    Returns:
        (..., sample), real.
    """
    check_framing(n_fft, hop)
    check_complex("spectrum", spectrum, ("freq", n_fft // 2 + 1), "frame")
    available = max(0, spectrum.shape[-1] * hop - (n_fft - hop))
    if length is None:
        length = available
    check_integer("length", length, 0, available, " (what the frames cover)")
    return synthesise(spectrum, n_fft, hop)[..., n_fft - hop : n_fft - hop + length]
