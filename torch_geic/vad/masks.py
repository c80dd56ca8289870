"""From the labels of speech and echo to the masks that select each covariance's frames."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.checks import check_batches
from torch_geic.functional.refinement import refine_masks


class Regimes(NamedTuple):
    """The result of `regimes`: four masks that sum to 1."""

    noise_only: Tensor
    speech_only: Tensor
    echo_only: Tensor
    double_talk: Tensor


class FilterMasks(NamedTuple):
    """The masks of the paper's three matrices: α for the GEIC, β and γ for MWF_ext and the GEVD."""

    geic: Tensor
    mixture: Tensor
    interference: Tensor


def _complement(on: Tensor) -> Tensor:
    return ~on if on.dtype == torch.bool else 1 - on


def regimes(speech: Tensor, echo: Tensor) -> Regimes:
    """The masks of noise alone, speech alone, echo alone and double talk: (1 − s)(1 − e), s(1 − e), (1 − s)e and s·e.

    Args:
        speech, echo: s and e, booleans or probabilities, of shapes that broadcast.
    """
    check_batches({"speech": speech.shape, "echo": echo.shape})
    return Regimes(
        _complement(speech) * _complement(echo), speech * _complement(echo), _complement(speech) * echo, speech * echo
    )


def filter_masks(speech: Tensor, echo: Tensor, detectors: Literal["separate", "joint"] = "separate") -> FilterMasks:
    """The masks `geic`, `mixture` and `interference`, which select the frames that R_α, R_β and R_γ average.

    Args:
        speech, echo: as in `regimes`.
        detectors: with "separate" detectors for speech and echo, R_β averages the frames of double talk, and R_α and
            R_γ those of echo without speech. A "joint" detector only tells noise from any activity, as in permanent
            double talk or with a detector on the microphones. R_γ then averages the frames of noise alone, and R_α
            and R_β all others.
    """
    noise_only, _, echo_only, double_talk = regimes(speech, echo)
    if detectors == "separate":
        return FilterMasks(echo_only, double_talk, echo_only)
    if detectors == "joint":
        return FilterMasks(_complement(noise_only), _complement(noise_only), noise_only)
    raise ValueError(f"detectors must be 'separate' or 'joint', found {detectors!r}")


def refined_masks(mic: Tensor, loudspeaker: Tensor, speech_labels: Tensor, past_frames: int) -> list[Tensor]:
    """`functional.refine_masks` as a sweep calls it. One bin stands for all, since they are alike."""
    return [mask.narrow(-2, 0, 1) for mask in refine_masks(mic, loudspeaker, speech_labels, past_frames=past_frames)]
