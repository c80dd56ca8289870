"""What follows the canceller: the paper's filters on the cancelled microphones, and the postfilter."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torch_geic import functional as F
from torch_geic.functional.filtering import power
from torch_geic.recordings.cells import bands, blur, decay, join, pool, ratio, split, weighted_sums
from torch_geic.recordings.presence import Presence

_SEGMENT, _MEMORY = 32, 4.0  # the frames that share a filter, and its time constant in segments
_LOADING = 1e-3
_PASSED = 0.05  # of the reference microphone, so that MWF_ext never shuts a bin altogether
_WITH_TALKER, _WITHOUT_TALKER = 2.0, 30.0  # how much worse residual echo is taken to be than lost speech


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


def postfilter(signal: Tensor, presence: Presence, strength: float) -> Tensor:
    """The gain (freq, frame) S/(S + strength·μ·λ_echo), where S is the power of speech and noise.

    μ is larger in frames without the talker, and the gain is at least −40·strength dB.
    """
    talking = blur(max_pool1d(presence.frames, 9, 1, 4), 0, 2)  # widened, to spare onsets and endings
    mu = _WITHOUT_TALKER + (_WITH_TALKER - _WITHOUT_TALKER) * talking
    wanted = (blur(power(signal), 1, 1) - presence.echo).clamp_min(0) * presence.cells + presence.noise
    unwanted = strength * mu * presence.echo
    return (1 - ratio(unwanted, wanted + unwanted)).clamp_min(0.01**strength)
