"""Masked covariance matrices, over a whole signal and tracked frame by frame."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional._checks import as_mask, as_real, check_batches, check_complex, check_forgetting
from torch_geic.linalg.hermitian import outer
from torch_geic.linalg.layout import from_matrix, pack, to_hermitian, unflatten, unpack
from torch_geic.linalg.planes import Matrix, safe_reciprocal
from torch_geic.linalg.recurrence import smooth

_BINS_AT_ONCE = 4


def _shares(mask: Tensor) -> Tensor:
    return mask * safe_reciprocal(mask.sum(-1, keepdim=True))


def covariance(spectrum: Tensor, mask: Tensor | None = None) -> Tensor:
    """R = Σ_t m_t·x_t x_tᴴ / Σ_t m_t in each bin, and 0 where the mask selects nothing.

    Args:
        spectrum: (..., channel, freq, frame), complex.
        mask: (..., freq, frame) or (..., 1, frame), boolean or in [0, 1]. By default every frame counts.

    Returns:
        (..., freq, channel, channel)
    """
    check_complex("spectrum", spectrum, "channel", "freq", "frame")
    x = spectrum.transpose(-3, -2).contiguous()
    if mask is None:
        return x @ x.mH / max(x.shape[-1], 1)
    return (x * _shares(as_mask("mask", mask, spectrum)).unsqueeze(-2)) @ x.mH


def frame_covariances(spectrum: Tensor, masks: Tensor) -> Tensor:
    """`covariance` under many frame masks (..., mask, frame) at once, as (..., mask, freq, channel, channel).

    Each outer product is formed once, and all the averages are one real matrix product.
    """
    shares = _shares(masks.to(spectrum.real.dtype))
    results = []
    for x in spectrum.movedim(-3, -1).transpose(-3, -2).split(_BINS_AT_ONCE, -2):
        products = torch.view_as_real((x.unsqueeze(-1) * x.conj().unsqueeze(-2)).contiguous())
        results.append((shares @ products.flatten(-4)).unflatten(-1, products.shape[-4:]))
    return torch.view_as_complex(torch.cat(results, -4))


class Average(NamedTuple):
    """The state of one tracked covariance. Every plane is (lane,): the batch and the bins, flattened."""

    planes: list[Tensor]  # the packed matrix, already divided by `weight`
    weight: Tensor  # the same recursion run on the constant 1


def start_average(channels: int, spectrum: Tensor, lanes: Sequence[int], start: Tensor | None) -> Average:
    """Nothing seen yet, or the start matrix at full weight, which turns the normalised recursion into the plain one."""
    count = math.prod(lanes)
    if start is None:
        return Average([spectrum.real.new_zeros(count) for _ in range(channels**2)], spectrum.real.new_zeros(count))
    check_complex("start", start, ("channel", channels), ("channel", channels), like=spectrum)
    if check_batches({"the bins": lanes, "start": start.shape[:-2]}) != tuple(lanes):
        raise ValueError(
            f"start: expected a shape that broadcasts to {(*lanes, channels, channels)}, found {tuple(start.shape)}"
        )
    matrix = to_hermitian(start.expand(*lanes, channels, channels).reshape(count, channels, channels))
    return Average(
        [plane.clone(memory_format=torch.contiguous_format) for plane in pack(matrix)], spectrum.real.new_ones(count)
    )


def frames_first(planes: Sequence[Tensor], lanes: Sequence[int], dim: int = 0) -> Tensor:
    """Stack real (..., freq, frame) along `dim`, each as (frame, lane) with (..., freq) broadcast to `lanes`."""
    return torch.stack([x.expand(*lanes, x.shape[-1]).movedim(-1, 0) for x in planes], dim).flatten(2)


def channel_parts(*spectra: Tensor) -> list[Tensor]:
    """The real and the imaginary part of each channel of each (..., channel, freq, frame) in turn, as views."""
    return [
        part
        for x in spectra
        for channel in torch.view_as_real(x.resolve_conj()).unbind(-4)
        for part in channel.unbind(-1)
    ]


def track(products: Sequence[Tensor], mask: Tensor, forgetting: Tensor, average: Average) -> tuple[Matrix, Average]:
    """Average packed outer products (frame, lane) under a mask. Returns each frame's matrix, and the new state.

    With W ← W + (1−λ)·m·(1 − W), the quotient R = A/W itself obeys R ← R + ((1−λ)·m/W)·(xxᴴ − R).
    """
    rate = (1 - forgetting) * mask
    (weight,), (last_weight,) = smooth([torch.ones_like(rate)], rate, [average.weight])
    planes, last = smooth(products, (rate * safe_reciprocal(weight)), average.planes)
    return unpack(planes), Average(last, last_weight)


class CovarianceTracker:
    """Covariances tracked through consecutive blocks of one spectrum; see `tracked_covariance`."""

    def __init__(self, forgetting: float | Tensor, start: Tensor | None = None) -> None:
        check_forgetting(forgetting)
        self.forgetting, self.start = forgetting, start
        self.average: Average | None = None

    def __call__(self, spectrum: Tensor, mask: Tensor | None) -> Tensor:
        check_complex("spectrum", spectrum, "channel", "freq", "frame")
        bins, frames = spectrum.shape[-2:]
        if frames == 0:
            raise ValueError(f"spectrum: expected at least one frame, found shape {tuple(spectrum.shape)}")
        mask = spectrum.real.new_ones(1, frames) if mask is None else as_mask("mask", mask, spectrum)
        forgetting = as_real(self.forgetting, spectrum)
        lanes = check_batches(
            {"spectrum": (*spectrum.shape[:-3], bins), "mask": mask.shape[:-1], "forgetting": forgetting.shape}
        )
        matrix, self.average = track(
            pack(outer(unflatten(frames_first(channel_parts(spectrum), lanes).unbind()))),
            frames_first([mask], lanes).squeeze(0),
            forgetting.expand(lanes).reshape(-1),
            self.average or start_average(spectrum.shape[-3], spectrum, lanes, self.start),
        )
        return from_matrix(matrix).unflatten(1, lanes).movedim(0, -4)


def tracked_covariance(
    spectrum: Tensor, mask: Tensor | None, forgetting: float | Tensor, *, start: Tensor | None = None
) -> Tensor:
    """A ← A + (1−λ)·m·(xxᴴ − A) from 0, divided by the same recursion run on the constant 1.

    The division keeps a regime that was seen for few frames from being underrated. Each frame's matrix includes that
    frame. The modules filter with these matrices without storing them all.

    Args:
        spectrum: (..., channel, freq, frame), complex.
        mask: (..., freq, frame) or (..., 1, frame), boolean or in [0, 1], or None for every frame.
        forgetting: λ in [0, 1), a number or a tensor that broadcasts to (..., freq).
        start: (..., channel, channel), broadcast over the bins. If given, the recursion starts from it and nothing is
            divided, as in the paper.

    Returns:
        (..., frame, freq, channel, channel): the frames are one more leading dimension.
    """
    return CovarianceTracker(forgetting, start)(spectrum, mask)
