"""The form that looks ahead: the paper's filters on the cancelled microphones, with covariances from both sides.

One filter is designed for each second, from the masked covariances of about 6 s before and after. MWF_ext also gets
neighbouring frames of the microphones, which hold the room's response, up to 16 channels in all. A further microphone
that drops out is left out of that block.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torch_geic import functional as F
from torch_geic.enhancement.array.shares import PAUSES_IN_MIXTURE
from torch_geic.enhancement.grids import bands, decay, join, pool, ratio, split, weighted_sums
from torch_geic.functional.filtering import power

_SEGMENT, _MEMORY = 64, 6.0  # the frames that share a filter, and its time constant in segments
# A room's response outlasts a frame, so MWF_ext gets the microphones again, delayed by so many frames. Fewer are used
# of a larger array, since more channels than these would need more seconds of noise to be estimated from.
_DELAYS, _MOST_CHANNELS = (0, 2, -2, 4, -4), 16
_FEWEST_MODES = 6  # in a real room, speech fills more than one mode
_MU = 2.0  # the speech-distortion weight, which can be higher than live because the covariances are better
_LOADING = {"mwf_ext": 1e-5, "geic_gevd": 1e-3}  # the GEIC would amplify the errors of its one mode
_PASSED = 0.05  # of the reference microphone, so that MWF_ext never shuts a bin altogether


def covariance_masks(talker: Tensor, mic: Tensor) -> tuple[Tensor, Tensor]:
    """The masks of the mixture and of the interference, from the detector's talker and its microphone, (freq, frame).

    They mostly choose whole frames, because masks on single bins would bias both matrices.
    """
    kept, heard = power(talker), power(mic)
    in_bins = ratio(kept, heard).clamp_max(1).sqrt()
    in_frames = ratio(kept.sum(0, keepdim=True), heard.sum(0, keepdim=True)).clamp_max(1).sqrt()
    mixture = in_frames + PAUSES_IN_MIXTURE * (1 - in_frames)
    in_a_pause = (1 - max_pool1d(in_frames, 3, 1, 1)) ** 4
    return mixture.expand_as(kept), (1 - in_bins) * in_a_pause


def _tracked(segments: Tensor, mask: Tensor, prior: Tensor) -> Tensor:
    """The covariance around each segment, (segment, freq, channel, channel). `prior` counts as one more frame."""
    kernel, weights = decay(len(segments), _MEMORY, segments), split(mask, _SEGMENT)
    count = (kernel @ weights.sum(-1).flatten(1))[..., None, None]
    return (pool(kernel, weighted_sums(segments, weights)) + prior) / (count + 1)


def _filter_band(x: Tensor, mixture: Tensor, interference: Tensor, algorithm: str) -> Tensor:
    channels, segments = len(x), split(x, _SEGMENT)
    background = _tracked(segments, interference, F.covariance(x, interference))
    background.diagonal(0, -2, -1).mul_(1 + _LOADING[algorithm])
    speech = _tracked(segments, mixture, background)
    if algorithm == "geic_gevd":
        weights = F.geic_gevd_weights(speech, background, channels, cov=background)
    else:
        rank = min(channels, max(_FEWEST_MODES, channels // 2))
        weights = (1 - _PASSED) * F.mwf_ext_weights(speech, background, channels, rank=rank, mu=_MU)
        weights[..., 0] += _PASSED
    return join(F.apply_weights(weights, segments), x.shape[-1])


def combine(cancelled: Tensor, mixture: Tensor, interference: Tensor, algorithm: str) -> Tensor:
    """The talker at the first microphone, (freq, frame), from Tᴴx (M, freq, frame) and two masks (freq, frame)."""
    mics = len(cancelled)
    # The GEIC's one mode cannot span several frames.
    delays = _DELAYS[: _MOST_CHANNELS // mics if algorithm == "mwf_ext" and mics > 1 else 1]
    parts = bands(2 * mics * len(delays), cancelled, mixture, interference)
    return torch.cat(
        [_filter_band(torch.cat([pad(x, (k, -k)) for k in delays]), beta, gamma, algorithm) for x, beta, gamma in parts]
    )
