"""Masked covariance matrices, over a whole signal and tracked frame by frame."""

from collections.abc import Sequence

from torch import Tensor

from torch_geic.functional import steps
from torch_geic.functional.checks import as_mask, as_real, check_batches, check_complex, check_forgetting, real_type
from torch_geic.kernels.graph.dense import pack


def _mask_or_all(mask: Tensor | None, spectrum: Tensor) -> Tensor:
    if mask is None:
        return spectrum.new_ones(1, spectrum.shape[-1], dtype=real_type(spectrum))
    return as_mask("mask", mask, spectrum)


def masked_covariances(mic: Tensor, feed: Tensor, masks: Sequence[Tensor]) -> list[Tensor]:
    """`covariance` of [mic; feed] under one to three masks, in one pass. The feed is as `feed.padded` gives it."""
    sums = steps.MASKED_SUMS[len(masks)](mic, feed, *masks)
    return [steps.mean(sums[2 * k], sums[2 * k + 1])[0] for k in range(len(masks))]


def covariance(spectrum: Tensor, mask: Tensor | None = None) -> Tensor:
    """R = Σ_t m_t·x_t x_tᴴ / Σ_t m_t in each bin, and 0 where the mask selects nothing.

    Args:
        spectrum: (..., channel, freq, frame), complex.
        mask: (..., freq, frame) or (..., 1, frame), boolean or in [0, 1]. By default every frame counts.

    Returns:
        (..., freq, channel, channel)
    """
    check_complex("spectrum", spectrum, "channel", "freq", "frame")
    return masked_covariances(spectrum, spectrum.narrow(-3, 0, 0), [_mask_or_all(mask, spectrum)])[0]


def start_averages(channels: int, like: Tensor, lanes: Sequence[int], starts: Sequence[Tensor | None]) -> list[Tensor]:
    """The first state of tracked covariances: for each, its packed matrix and its weight, which broadcast to `lanes`.

    Without a start, nothing has been seen yet. A start has full weight, which turns the normalised recursion into the
    plain one.
    """
    nothing = [like.new_zeros(channels * (channels + 1) // 2), like.new_zeros((), dtype=real_type(like))]
    result = []
    for start in starts:
        if start is not None:
            check_complex("start", start, ("channel", channels), ("channel", channels), like=like)
            if check_batches({"the bins": lanes, "start": start.shape[:-2]}) != tuple(lanes):
                expected, found = (*lanes, channels, channels), tuple(start.shape)
                raise ValueError(f"start: expected a shape that broadcasts to {expected}, found {found}")
        result += nothing if start is None else [pack(start), nothing[1] + 1]
    return result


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
    check_forgetting(forgetting)
    check_complex("spectrum", spectrum, "channel", "freq", "frame")
    *batch, channels, bins, frames = spectrum.shape
    if frames == 0:
        raise ValueError(f"spectrum: expected at least one frame, found shape {tuple(spectrum.shape)}")
    mask, forgetting = _mask_or_all(mask, spectrum), as_real(forgetting, spectrum)
    lanes = check_batches({"spectrum": (*batch, bins), "mask": mask.shape[:-1], "forgetting": forgetting.shape})
    return steps.tracked_matrix(spectrum, mask, forgetting, *start_averages(channels, spectrum, lanes, [start]))[0]
