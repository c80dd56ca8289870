"""From the labels of speech and echo to the masks that select each covariance's frames."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_geic.functional._checks import check_batches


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


def _off(on: Tensor) -> Tensor:
    return ~on if on.dtype == torch.bool else 1 - on


def regimes(speech: Tensor, echo: Tensor) -> Regimes:
    """The masks of the four regimes: (1 − s)(1 − e), s(1 − e), (1 − s)e and s·e.

    Args:
        speech, echo: s and e, booleans or probabilities, of shapes that broadcast.
    """
    check_batches({"speech": speech.shape, "echo": echo.shape})
    return Regimes(_off(speech) * _off(echo), speech * _off(echo), _off(speech) * echo, speech * echo)


def filter_masks(speech: Tensor, echo: Tensor, detectors: Literal["separate", "joint"] = "separate") -> FilterMasks:
    """The frames that each matrix averages.

    Args:
        speech, echo: as in `regimes`.
        detectors: "separate" detectors give the mixture the double talk, and the other two the echo alone. A "joint"
            one tells only noise from activity, as in permanent double talk or with a detector on the microphones: the
            interference gets the noise alone, and the other two all the rest.
    """
    noise_only, _, echo_only, double_talk = regimes(speech, echo)
    if detectors == "separate":
        return FilterMasks(echo_only, double_talk, echo_only)
    if detectors == "joint":
        return FilterMasks(_off(noise_only), _off(noise_only), noise_only)
    raise ValueError(f"detectors must be 'separate' or 'joint', found {detectors!r}")
