"""The form that looks ahead: the detector on a whole block, whose echo is already cancelled.

Just before the talker begins, it also listens backwards in time, so that no first syllable is lost. On a device that is
cancelled by 30 dB or more, the talker's pauses show how little echo is left, and the mask takes away no more.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torch_geic import functional as F
from torch_geic.enhancement.cancellation.live import Cancellers, blend_corrections
from torch_geic.enhancement.detection.activity import talkers_share
from torch_geic.enhancement.detection.network import shipped_detector
from torch_geic.enhancement.grids import blur, framing, ratio
from torch_geic.functional.filtering import power

_WARM_UP_FRAMES = 320  # 4 s, in which the detector has usually heard both the talker and the noise
_ONSET_FRAMES = 24  # 0.3 s, by which the detector can be late for a word
_PAUSE_FRAMES = 48  # 0.6 s of silence, after which it can be so late
_MARGIN = 8.0  # by which what is left of the echo may exceed its mean power in the pauses
_DEEP = 1e-3  # a device counts as linear if the canceller removes 30 dB
_FEED_SHIFT = 3  # frames, so that the feed leads its echo backwards in time too


class Detected(NamedTuple):
    """On the detector's grid."""

    mics: Tensor  # the cancelled microphones with as much of the quick correction as helps, (M, freq, frame)
    mask: Tensor  # the talker's share of each bin's magnitude in the first of them, (freq, frame)


def _before_onsets(share: Tensor) -> Tensor:
    """Near 1 in the frames (1, frame) that the talker follows soon, and has not just preceded."""
    coming = max_pool1d(pad(share, (0, _ONSET_FRAMES)), _ONSET_FRAMES + 1, 1)
    going_on = avg_pool1d(pad(share, (_PAUSE_FRAMES, 0)), _PAUSE_FRAMES + 1, 1)
    return coming.square() * (1 - going_on).square()


def _least_mask(left: Tensor, echo: Tensor, share: Tensor) -> Tensor:
    """While the talker is on, no bin loses much more than what the talker's pauses show to be left, (freq, frame).

    The network has learnt what the live canceller leaves of the echo, and this canceller often leaves far less.
    """
    paused = (1 - max_pool1d(share, 2 * _ONSET_FRAMES + 1, 1, _ONSET_FRAMES)).pow(8)
    left, echo = power(left), blur(power(echo), 2, 2)
    in_pauses = blur((paused * left).sum(-1, keepdim=True), 4)
    # Without any pause, these two come out as if nothing had been cancelled.
    steady = ratio(in_pauses + left.mean(-1, keepdim=True) / 100, paused.sum() + 0.01)
    leak = ratio(in_pauses, blur((paused * echo).sum(-1, keepdim=True), 4))
    # A device that is not cancelled deeply distorts, and the pauses then say little of its worst moments.
    deep = 1 / (1 + (ratio((paused * left).sum(), (paused * echo).sum()) / _DEEP).square())
    return deep * blur(share, 0, 8) * ratio(left, left + _MARGIN * (steady + leak * echo))


def listen_again(combined: Tensor) -> Tensor:
    """A second mask, of an array filter's output (freq, frame). Either direction in time may find the talker."""
    both_ways = torch.stack([combined, combined.flip(-1)])
    no_feed = both_ways.new_zeros(2, 0, *combined.shape)
    forwards, backwards = shipped_detector(combined.device)(both_ways, both_ways, both_ways, no_feed).mask
    return forwards.maximum(backwards.flip(-1))


def detect(mic: Tensor, cancelled: Tensor, feed: Tensor, rate: int) -> Detected:
    """From waveforms: the microphones before and after the canceller, and the aligned feeds, if there are any."""
    n_fft, hop = framing(rate)
    # The network has learnt that the feed comes a frame before its echo.
    mic, cancelled, feed = [F.stft(x, n_fft, hop) for x in (mic, cancelled, pad(feed, (-hop, hop)))]
    corrected = Cancellers().correct(mic, cancelled)[0]
    inputs, detector = (mic[0], cancelled[0], corrected[0], feed), shipped_detector(mic.device)
    # Hearing the first seconds twice lets it know the levels and the noise from the first frame on.
    first = [x[..., :_WARM_UP_FRAMES] for x in inputs]
    _, state = detector.stream(first[0], first[1], first[2], first[3])
    (mask, blend), _ = detector.stream(*inputs, state)
    (mics,) = blend_corrections(cancelled, corrected, blend)
    # Backwards in time, a word's beginning is its end, by which the detector has long been sure of the talker.
    backwards = detector(*[x.flip(-1) for x in (*inputs[:3], pad(feed, (_FEED_SHIFT, -_FEED_SHIFT)))]).mask.flip(-1)
    share, _ = talkers_share(mask, mics[0])
    mask = mask.maximum(backwards * _before_onsets(share))
    return Detected(mics, mask.maximum(_least_mask(mics[0], mic[0] - mics[0], share)))
