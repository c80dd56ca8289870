"""The short-time Fourier transform with a square-root Hann window, and its exact inverse."""

import functools
from collections.abc import Callable
from typing import overload

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.functional.checks import check_complex, check_integer, check_shape, has_readable_values, real_type
from torch_geic.functional.steps import SERIES
from torch_geic.kernels import SCALAR, Matrix, formula, where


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


def frame_centres(frames: int, n_fft: int, hop: int, device: torch.device | None = None) -> Tensor:
    """The sample in the middle of each frame of `stft`."""
    return (torch.arange(frames, device=device) + 1) * hop - n_fft // 2


def _window(n_fft: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.sin(torch.arange(n_fft, dtype=dtype, device=device) * (torch.pi / n_fft))


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _cached(make: Callable[..., Tensor], *arguments: object) -> Tensor:
    return make(*arguments)


def _constant(make: Callable[..., Tensor], n_fft: int, like: Tensor) -> Tensor:
    """It is kept for ordinary tensors on the host, where making it is a tenth of a stream's step."""
    arguments = n_fft, real_type(like), like.device
    return _cached(make, *arguments) if has_readable_values(like) else make(*arguments)


def window_for(n_fft: int, like: Tensor) -> Tensor:
    return _constant(_window, n_fft, like)


def analyse(samples: Tensor, window: Tensor, hop: int) -> Tensor:
    """The spectrum (..., freq, frame) of every whole frame in (..., sample), without padding."""
    n_fft = window.shape[0]
    if samples.shape[-1] < n_fft or samples.numel() == 0:  # FFT libraries refuse empty input
        shape = (*samples.shape[:-1], n_fft // 2 + 1, max(0, (samples.shape[-1] - n_fft) // hop + 1))
        return torch.view_as_complex(samples.new_zeros(*shape, 2))
    return torch.fft.rfft(samples.unfold(-1, n_fft, hop) * window).mT


@formula(SERIES, SCALAR, returns=SERIES)
def _real_where(x: Matrix, chosen: Matrix) -> Matrix:
    return where(chosen, x.real, x)


def _end_bins(n_fft: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """1 for the bins at 0 Hz and at half the rate, and 0 for the others."""
    return pad(torch.zeros((n_fft - 1) // 2, dtype=dtype, device=device), (1, 1 - n_fft % 2), value=1)


def _windowed_frames(spectrum: Tensor, window: Tensor, hop: int) -> Tensor:
    """The pieces (..., frame, n_fft) that add up to the waveform of (..., freq, frame)."""
    n_fft = window.shape[0]
    if n_fft % hop == 0:  # the squared windows that overlap at a sample then have a constant sum
        inverse = window if n_fft == 2 * hop else window * (2 * hop / n_fft)
    else:
        parts = -(-n_fft // hop)
        inverse = window / pad(window.square(), (0, parts * hop - n_fft)).view(parts, hop).sum(0).repeat(parts)[:n_fft]
    # A real signal has no imaginary part in its end bins. A steered filter leaves one, which cuFFT may not ignore.
    (spectrum,) = _real_where(spectrum, _constant(_end_bins, n_fft, spectrum))
    return torch.fft.irfft(spectrum.mT, n_fft) * inverse


def synthesise(spectrum: Tensor, window: Tensor, hop: int) -> Tensor:
    """Overlap-add (..., freq, frame) to (..., frame·hop + n_fft − hop) samples, including both unfinished edges."""
    n_fft = window.shape[0]
    shape = [*spectrum.shape[:-2], spectrum.shape[-1] * hop + n_fft - hop]
    if spectrum.numel() == 0:
        return window.new_zeros(shape)
    frames = _windowed_frames(spectrum, window, hop)
    if spectrum.shape[-1] == 1:
        return frames.squeeze(-2)
    # Overlap-add is the adjoint of cutting into frames.
    return torch.ops.aten.unfold_backward(frames, shape, len(shape) - 1, n_fft, hop)


def whole_spectrum(waveform: Tensor, window: Tensor, hop: int) -> Tensor:
    """`stft` with a given window."""
    n_fft = window.shape[0]
    return analyse(pad(waveform, (n_fft - hop, end_padding(waveform.shape[-1], n_fft, hop))), window, hop)


def whole_waveform(spectrum: Tensor, length: int, window: Tensor, hop: int) -> Tensor:
    """`istft` with a given window."""
    n_fft = window.shape[0]
    if n_fft == 2 * hop and has_readable_values(spectrum) and spectrum.numel():  # several times quicker on a CPU
        frames = _windowed_frames(spectrum, window, hop)
        return (frames[..., 1:, :hop] + frames[..., :-1, hop:]).flatten(-2).narrow(-1, 0, length)
    if not isinstance(length, torch.SymInt):
        return synthesise(spectrum, window, hop).narrow(-1, n_fft - hop, length)
    # An export with a free length cannot prove that a reshape or a slice fits, so each sample gathers its terms.
    parts = -(-n_fft // hop)
    frames = pad(_windowed_frames(spectrum, window, hop), (0, parts * hop - n_fft))
    time = torch.arange(length, device=window.device) + (n_fft - hop)
    earlier = torch.arange(parts, device=window.device)
    return frames[..., time[:, None] // hop - earlier, time[:, None] % hop + earlier * hop].sum(-1)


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
    return whole_spectrum(waveform, window_for(n_fft, waveform), hop)


def istft(spectrum: Tensor, length: int | None = None, n_fft: int = 512, hop: int = 256) -> Tensor:
    """The inverse of `stft`, by weighted overlap-add.

    Args:
        spectrum: (..., freq, frame), complex. At 0 Hz and at half the rate, only its real part counts.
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
    return whole_waveform(spectrum, length, window_for(n_fft, spectrum), hop)
