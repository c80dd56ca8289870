"""The paper's filters on the cancelled microphones, with covariances that look both ways in time."""

import torch
from torch import Tensor

from torch_geic import functional as F
from torch_geic.recordings.cells import bands, decay, join, pool, split, weighted_sums

_SEGMENT, _MEMORY = 32, 4.0  # the frames that share a filter, and its time constant in segments
_LOADING = 1e-3
_PASSED = 0.05  # of the reference microphone, so that MWF_ext never shuts a bin altogether


def _tracked(segments: Tensor, mask: Tensor, prior: Tensor) -> Tensor:
    """The covariance around each segment, (segment, freq, M, M). `prior` counts as one more frame."""
    kernel, weights = decay(len(segments), _MEMORY, segments), split(mask, _SEGMENT)
    count = (kernel @ weights.sum(-1).flatten(1))[..., None, None]
    return (pool(kernel, weighted_sums(segments, weights)) + prior) / (count + 1)


def _design_band(cancelled: Tensor, mixture: Tensor, interference: Tensor, algorithm: str) -> Tensor:
    mics, segments = len(cancelled), split(cancelled, _SEGMENT)
    background = _tracked(segments, interference, F.covariance(cancelled, interference))
    background.diagonal(0, -2, -1).mul_(1 + _LOADING)
    speech = _tracked(segments, mixture, background)
    if algorithm == "geic_gevd":
        return F.geic_gevd_weights(speech, background, mics, cov=background)
    # In a real room, speech fills more than one mode.
    weights = (1 - _PASSED) * F.mwf_ext_weights(speech, background, mics, rank=mics)
    weights[..., 0] += _PASSED
    return weights


def design(cancelled: Tensor, mixture: Tensor, interference: Tensor, algorithm: str) -> Tensor:
    """The M×M part of MWF_ext or the GEIC, (segment, freq, M), for Tᴴx (M, freq, frame) and masks (freq, frame)."""
    parts = bands(4 * len(cancelled), cancelled, mixture, interference)
    return torch.cat([_design_band(x, beta, gamma, algorithm) for x, beta, gamma in parts], -2)


def apply(weights: Tensor, spectrum: Tensor) -> Tensor:
    """wᴴx, (freq, frame), with the weights of `design`."""
    return join(F.apply_weights(weights, split(spectrum, _SEGMENT)), spectrum.shape[-1])
