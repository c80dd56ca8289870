"""The causal form: deciding by how many frames the echo lags the feed, and holding the feed back by as many.

For each lag, the phase differences between the microphone and the feed are summed over about a second and over 0.15 s.
The long sum finds a faint echo. The short one notices a jump, after which the feed is moved and the canceller starts
again. If 1 to 2 s of loud feed leave no trace, as with headphones, the feed is ignored until an echo appears.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.enhancement.accidents import Accidents
from torch_geic.enhancement.delay.coherence import LAGS, CoherenceState, lag_scores, newest, phases
from torch_geic.enhancement.delay.decision import LATE_LAGS, Knowledge, follow_delay
from torch_geic.functional.checks import real_type
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import REAL_SERIES, SERIES
from torch_geic.kernels import Matrix, formula, where
from torch_geic.nn.base import append, keep_from

_BRIEF = 0.125  # of a whole alarm, which is 3 frames


class AlignedFeed(NamedTuple):
    """The feed as the canceller should get it, and for each frame, (..., 1, frame), what is known of its echo."""

    feed: Tensor  # (..., L, freq, frame)
    delay: Tensor  # the frames by which it was held back
    moved: Tensor  # 1 where that changed
    found: Tensor  # from 0 to 1, how surely the feed is heard in the microphone
    possible: Tensor  # the same, but also 1 while the feed is too new to be ruled out
    cues: Tensor  # for the detector, (..., cue, frame); all are 0 once the canceller has settled
    # 1 where a loud onset of the feed is about to reach the canceller, and up to 1 where that has lost a loud echo.
    alarms: tuple[Tensor, Tensor]


class DelayState(NamedTuple):
    """All zeros is the start."""

    feed: Tensor  # (..., L, frame, freq), so that a frame is copied in one piece
    feed_power: Tensor
    loudest: Tensor
    forward: CoherenceState
    backward: CoherenceState
    knowledge: list[Tensor]

    def findings(self) -> tuple[Tensor, Tensor]:
        """The echo's lag in frames, and the belief in that echo, which is sure from 1 on. Both are (..., 1)."""
        known = dict(zip(Knowledge._fields, self.knowledge, strict=True))
        return known["lag"], known["belief"]

    def lateness(self) -> tuple[object, ...]:
        """The parts that remember a feed that came after its echo."""
        return self.findings()[0], self.backward


def held_back(history: Tensor, delay: Tensor) -> Tensor:
    """Each frame's feed, (..., L, freq, frame), from (..., L, earlier + frame, freq) and the delays (..., 1, frame)."""
    frames, (feeds, length, bins) = delay.shape[-1], history.shape[-3:]
    sources = torch.arange(length - frames, length, device=delay.device) - delay.long()
    batch = sources.shape[:-2]
    return history.expand(*batch, -1, -1, -1).gather(-2, sources.unsqueeze(-1).expand(*batch, feeds, -1, bins)).mT


@formula(SERIES, SERIES, SERIES, SERIES, returns=REAL_SERIES)
def _echo_alarm(lost: Matrix, moved: Matrix, found: Matrix, doubted: Matrix) -> Matrix:
    """After a mute it is brief, and repeated only while the sound may be echo, so that a talker is soon heard."""
    return (lost * moved).at_least(_BRIEF * where(found > 0.5, lost, doubted))


def align(mic: Tensor, feed: Tensor, state: DelayState | None, accidents: Accidents) -> tuple[AlignedFeed, DelayState]:
    """Align the next frames of the feeds (..., L, freq, frame) with one microphone (..., freq, frame)."""
    frames, real = mic.shape[-1], real_type(mic)
    (heard, played, feed_power, levels), loudest = phases(mic.unsqueeze(-3), feed, state and state.loudest)
    if state is None:
        history, powers = padded(feed, LAGS - 1, 0).mT, padded(feed_power, LAGS - 1, 0)
        knowledge = [mic.new_zeros((), dtype=real)] * len(Knowledge._fields)
    else:
        powers, knowledge = append("loudspeaker", state.feed_power, feed_power), state.knowledge
        history = torch.cat([state.feed[..., 1:, :], feed.mT], -2)
    compared = heard * accidents.live.unsqueeze(-3)
    scores, of_forward = lag_scores(compared, played, LAGS, state and state.forward)
    backward, of_backward = lag_scores(played, compared, LATE_LAGS, state and state.backward)
    peaks, places = scores.max(-2, keepdim=True)
    backward_peak, backward_place = backward.select(-3, 0).max(-2, keepdim=True)
    lags = torch.arange(LAGS - 1, -1, -1, device=mic.device, dtype=real)
    of_peaks = peaks, places.to(real), backward_peak, backward_place.to(real)
    delay, moved, found, possible, onset, lost, cues, *knowledge = follow_delay(
        scores.unsqueeze(-2), *of_peaks, heard.transpose(-3, -2), powers.unsqueeze(-3), levels, lags, *knowledge
    )
    (alarm,) = _echo_alarm(lost, moved, found, accidents.doubted)
    aligned = AlignedFeed(held_back(history, delay), delay, moved, found, possible, cues.squeeze(-2), (onset, alarm))
    kept = newest(history, -2, LAGS)
    return aligned, DelayState(kept, keep_from(powers, frames), loudest, of_forward, of_backward, knowledge)
