"""The causal form: deciding by how many frames the echo lags the feed, and holding the feed back by as many."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.enhancement.delay.coherence import (
    LAGS,
    LEVEL_DECAY,
    REAL_CELLS,
    CoherenceState,
    lag_scores,
    phases,
    without_oldest,
)
from torch_geic.functional.checks import real_type
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import CELLS, FEED, SPECTRUM
from torch_geic.kernels import REAL_VECTOR, SCALAR, Formula, Matrix, Slot, stack, where
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.nn.base import append, keep_from

SLACK = 4  # the strongest echo may lie this many frames into the canceller
_LEAD = 1  # where it is put, since a frame's echo also spreads into the frame before
LATE_LAGS = 24  # frames (0.3 s) by which a feed can come after its echo, and still be recognised
EARLIEST_LAG = -0.5  # frames; an echo that comes sooner is ahead of its feed

# A peak's contrast is its score over the mean of all lags. Unrelated speech and music reach 1.8 in a quarter minute.
_LEAST_MEAN = 1.15  # when the feed begins, the longer lags are still empty, and chance would stand out from their mean
_CHANCE, _SURE = 1.75, 1.95  # contrasts between which an echo comes to be believed in
_HUNCH = 1.5  # the contrast that is enough while a new feed is on trial, when a wrong guess costs little
_LONG_SHOT = 0.01  # more for each frame of the lag: a feed that is held back too long blinds the detector
_JUMP = 2.1  # the quick contrast that shows a new delay
_ADVANTAGE = 2.0  # of a new delay's score over the mean within the canceller's reach, since a move costs it its path
# A jump too small to change the lag still spoils the path. It shows as an agreement far under a usually high one.
_BROKEN, _STEADY, _USUAL_RATE = 0.4, 0.5, 0.03
_NEARLY = 0.8  # of the best quick score, which the slow sums' choice must reach
_PATIENCE = 2  # frames in a row that must ask for a move
# Belief beyond 1 is a reserve. It runs out after 15 s of a loud feed that leaves no trace, as once headphones are on.
_MOST_BELIEF, _DISBELIEF = 3.0, 1 / 600
_LOUD = 0.03  # of the feed's loudest power of late
_TRIAL = 100  # loud frames of the feed that the microphone must hear before an echo is ruled out
_SETTLING = 0.97  # how fast a move or an unmuting stops being news, in about the 0.4 s that the canceller needs
_NEWS = 0.5  # which it is for the first 0.3 s
_ONSET = 4.0  # the rise of the feed's power within four frames at the beginning of a word
_FEWEST_PAUSES = 8  # frames in the last 2 s of a feed that holds speech
_MUTE_RATE = 0.03  # a mute counts once it has hidden about 0.4 s of the feed


class AlignedFeed(NamedTuple):
    """The feed as the canceller should get it, and for each frame, (..., 1, frame), what is known of its echo."""

    feed: Tensor  # (..., L, freq, frame)
    delay: Tensor  # the frames by which it was held back
    moved: Tensor  # 1 where that changed
    found: Tensor  # from 0 to 1, how surely the feed is heard in the microphone
    possible: Tensor  # the same, but also 1 while the feed is too new to be ruled out
    cues: Tensor  # for the detector, (..., cue, frame); all are 0 once the canceller has settled
    # 1 where a loud onset of the feed is about to reach the canceller, and 1 where the canceller has lost a loud echo.
    alarms: tuple[Tensor, Tensor]


class Knowledge(NamedTuple):
    """What the search carries from frame to frame. All zeros is the start."""

    delay: Matrix
    started: Matrix  # 1 once a delay has been chosen
    waited: Matrix  # frames in a row that have asked for a move
    belief: Matrix  # that there is an echo
    lag: Matrix  # of the strongest echo when it was last clear, in frames; below 0 if the feed comes after it
    usual: Matrix  # the agreement of the quick sum with the older ones; drift and movement lower it
    heard: Matrix  # the loud frames that it has heard, each times the loudest, so that a far louder feed is new again
    fresh: Matrix  # 1 when the canceller starts, and then falling
    missed: Matrix  # near 1 if the feed has played while the microphone was muted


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


def _share(x: Matrix, low: float = 0, high: float = 1) -> Matrix:
    """Rising from 0 at `low` to 1 at `high`."""
    return where(x > high, 1, (x - low) / (high - low)).at_least(0)


def _between(lags: Matrix, first: Matrix, last: Matrix) -> Matrix:
    return (lags > first - 0.5) * (lags < last + 0.5)


def _decide(
    scores: Matrix,
    peaks: Matrix,
    places: Matrix,
    backward_peak: Matrix,
    backward_place: Matrix,
    mic: Matrix,
    feed_powers: Matrix,
    loudest: Matrix,
    lags: Matrix,
    *state: Matrix,
) -> list[Matrix]:
    """The scores are (lag, 3) with the longest lag first, as `lags` says. The feed's powers begin with the newest."""
    old = Knowledge(*state)
    slow, quick, agreements = scores[:, 0], scores[:, 1], scores[:, 2]
    slow_peak, quick_peak = peaks[0], peaks[1]
    slow_lag, quick_lag = LAGS - 1 - places[0], LAGS - 1 - places[1]
    slow_mean = (slow.sum() / LAGS).at_least(_LEAST_MEAN)
    contrast = slow_peak / slow_mean
    quick_contrast = quick_peak / (quick.sum() / LAGS).at_least(_LEAST_MEAN)

    # Has the microphone heard enough of this feed to say that it has no echo?
    live, newest = mic.power().sum() > 0, feed_powers[0]
    heard = LEVEL_DECAY * old.heard + live * where(newest > _LOUD * loudest, loudest, newest / _LOUD)
    on_trial = 1 - _share(heard * safe_reciprocal(loudest), _TRIAL / 2, _TRIAL)
    ages = LAGS - 1 - lags
    aligned_power = (_between(ages, old.delay, old.delay) * feed_powers).sum()
    loud = aligned_power > _LOUD * loudest

    # Has the echo left the canceller's reach, or changed its path?
    guessing = on_trial * (old.belief < 1) > 0
    last = old.delay + where(guessing, 2 * _LEAD, SLACK)
    reach = _between(lags, old.delay, last) * old.started  # what it has learnt before the first echo is noise
    slow_within, quick_within = [(reach * x).sum() / (last - old.delay + 1) for x in (slow, quick)]
    slow_outside, quick_outside = [1 - _between(x, old.delay, last) * old.started for x in (slow_lag, quick_lag)]
    at_slow_lag, is_sharp = _between(lags, slow_lag, slow_lag), quick_contrast > _JUMP
    quick_there = (at_slow_lag * quick).sum()
    agreement = (at_slow_lag * agreements).sum() * quick_there / quick_peak
    broken = (old.usual > _STEADY) * (agreement < _BROKEN * old.usual)
    jumped = is_sharp * (broken + quick_outside * (quick_peak > _ADVANTAGE * quick_within) > 0)
    clear = (contrast > _SURE) * (slow_peak > _ADVANTAGE * slow_within)
    hunch = guessing * (contrast > _HUNCH + _LONG_SHOT * slow_lag) * (slow_peak > _HUNCH * slow_within)
    # After a jump, the slow sums still point to the old delay for a second.
    still_there = quick_there > _NEARLY * quick_peak
    waited = (old.waited + 1) * (jumped + slow_outside * (clear + hunch) * still_there > 0)
    moved = waited > _PATIENCE - 0.5
    delay = where(moved, (where(jumped, quick_lag, slow_lag) - _LEAD).at_least(0), old.delay)
    usual = (1 - moved) * (old.usual + _USUAL_RATE * is_sharp * loud * live * (agreement - old.usual))

    evidence = (contrast.at_least(quick_contrast - (_JUMP - _SURE)) - _CHANCE) / (_SURE - _CHANCE)
    belief = (_MOST_BELIEF * _share(evidence, 0, _MOST_BELIEF)).at_least(old.belief - _DISBELIEF * loud * live)
    found = _share(belief).at_least(on_trial * _share(contrast, _HUNCH, _SURE))
    # A faint copy of the microphone in the feed is only the echo of the far end's own room.
    feed_late = loud * (backward_peak > _JUMP * slow_mean) * (backward_peak > slow_peak)
    lag = where((contrast > _SURE) * (slow_peak > backward_peak), slow_lag, old.lag)
    lag = where(feed_late, backward_place - (LATE_LAGS - 1), lag)

    playing = feed_powers.sum() > _LOUD * loudest
    missed = where(live, _SETTLING * old.missed, old.missed + _MUTE_RATE * (playing - old.missed))
    fresh = (_SETTLING * old.fresh).at_least(moved).at_least(on_trial * (1 - _share(belief)))
    uncancelled = quick_contrast.at_least(1).log() * fresh.at_least(
        (quick_outside + broken > 0) * (quick_contrast > _HUNCH)
    )
    # If the delay has just fallen, a word's echo comes before the aligned feed does.
    coming = (_between(ages, old.delay - SLACK, old.delay) * feed_powers).sum() / (SLACK + 1)
    rise = ((coming - aligned_power) * safe_reciprocal(aligned_power + _LOUD**3 * loudest) + 1).at_least(1).log()
    cues = stack(on_trial * (1 - found), fresh, missed, uncancelled, rise / 4)

    onset = (coming > _ONSET * aligned_power) * (coming > _LOUD**2 * loudest) * (belief > 1) * (fresh < _NEWS)
    pauses = (feed_powers < _LOUD * loudest).sum()  # a feed that only hisses has none
    unmuted = (missed * fresh > _NEWS) * (pauses > _FEWEST_PAUSES)
    lost = unmuted + moved * (old.fresh < _NEWS) > 0
    new = Knowledge(delay, old.started.at_least(moved), waited * (1 - moved), belief, lag, usual, heard, fresh, missed)
    return [delay, moved, found, found.at_least(on_trial), onset, lost, cues, *new]


_KNOWLEDGE = [SCALAR] * len(Knowledge._fields)
_follow_delay = Formula(
    "follow_delay",
    _decide,
    [Slot("cr.t"), SPECTRUM, SPECTRUM, CELLS, CELLS, SPECTRUM, FEED, CELLS, REAL_VECTOR, *_KNOWLEDGE],
    [*[REAL_CELLS] * 6, Slot("r.t", real=True), *_KNOWLEDGE],
    states=len(_KNOWLEDGE),
)


def held_back(history: Tensor, delay: Tensor) -> Tensor:
    """Each frame's feed, (..., L, freq, frame), from (..., L, earlier + frame, freq) and the delays (..., 1, frame)."""
    frames, (feeds, length, bins) = delay.shape[-1], history.shape[-3:]
    sources = torch.arange(length - frames, length, device=delay.device) - delay.long()
    batch = sources.shape[:-2]
    return history.expand(*batch, -1, -1, -1).gather(-2, sources.unsqueeze(-1).expand(*batch, feeds, -1, bins)).mT


def align(mic: Tensor, feed: Tensor, state: DelayState | None) -> tuple[AlignedFeed, DelayState]:
    """Align the next frames of the feeds (..., L, freq, frame) with one microphone (..., freq, frame)."""
    frames, real = mic.shape[-1], real_type(mic)
    (heard, played, feed_power, levels), loudest = phases(mic.unsqueeze(-3), feed, state and state.loudest)
    if state is None:
        history, powers = padded(feed, LAGS - 1, 0).mT, padded(feed_power, LAGS - 1, 0)
        knowledge = [mic.new_zeros((), dtype=real)] * len(_KNOWLEDGE)
    else:
        powers, knowledge = append("loudspeaker", state.feed_power, feed_power), state.knowledge
        history = torch.cat([state.feed, feed.mT], -2)
    scores, of_forward = lag_scores(heard, played, LAGS, state and state.forward)
    backward, of_backward = lag_scores(played, heard, LATE_LAGS, state and state.backward)
    peaks, places = scores.max(-2, keepdim=True)
    backward_peak, backward_place = backward.select(-3, 0).max(-2, keepdim=True)
    lags = torch.arange(LAGS - 1, -1, -1, device=mic.device, dtype=real)
    of_peaks = peaks, places.to(real), backward_peak, backward_place.to(real)
    delay, moved, found, possible, onset, lost, cues, *knowledge = _follow_delay(
        scores.unsqueeze(-2), *of_peaks, heard.transpose(-3, -2), powers.unsqueeze(-3), levels, lags, *knowledge
    )
    aligned = AlignedFeed(held_back(history, delay), delay, moved, found, possible, cues.squeeze(-2), (onset, lost))
    kept = without_oldest(history, -2, frames)
    return aligned, DelayState(kept, keep_from(powers, frames), loudest, of_forward, of_backward, knowledge)
