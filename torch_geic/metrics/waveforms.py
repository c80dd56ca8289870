"""SI-SDR, and the checks of any metric that compares two waveforms."""

import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.functional.checks import HALF_TYPES, check_batches, check_shape, warn_of_crossed_batches
from torch_geic.metrics.ratios import MAX_LOSS_DB


def check_pair(estimate: Tensor, target: Tensor) -> tuple[int, ...]:
    """Require waveforms of one length, and return the shape of their scores."""
    check_shape("target", target, "sample")
    check_shape("estimate", estimate, ("sample", target.shape[-1]))
    shapes = {"estimate": estimate.shape[:-1], "target": target.shape[:-1]}
    warn_of_crossed_batches(shapes)
    return check_batches(shapes)


@without_autocast
def si_sdr(estimate: Tensor, target: Tensor) -> Tensor:
    """The scale-invariant signal-to-distortion ratio 10·log10(‖αs‖² / ‖αs − ŝ‖²), with α = ŝᵀs / sᵀs.

    It lies within ±`MAX_LOSS_DB`; a silent estimate or target gets the lowest value.

    Args:
        estimate, target: ŝ and s, (..., sample).
    """
    check_pair(estimate, target)

    def unit(x: Tensor) -> Tensor:
        x = x.float() if x.dtype in HALF_TYPES else x
        norm = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        return x / torch.where(norm < torch.finfo(x.dtype).tiny ** 0.5, torch.inf, norm)

    estimate, target = unit(estimate), unit(target)
    match = (estimate * target).sum(-1, keepdim=True)
    floor = 10 ** (-MAX_LOSS_DB / 10)
    silent = 1 - estimate.square().sum(-1).detach().round()
    error = (estimate - match * target).square().sum(-1) + silent
    return 10 * (match.squeeze(-1).square().clamp_min(floor) / error.clamp_min(floor)).log10()
