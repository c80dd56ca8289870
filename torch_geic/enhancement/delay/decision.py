"""One frame of the live search: from the scores of all lags to a delay, and to how far that is to be believed."""

from typing import NamedTuple

from torch_geic.enhancement.delay.coherence import LAGS, LEVEL_DECAY
from torch_geic.functional.steps import FEED, REAL_SERIES, REAL_SPECTRUM, SERIES, SPECTRUM
from torch_geic.kernels import REAL_VECTOR, SCALAR, Formula, Matrix, Slot, stack, where
from torch_geic.linalg.guards import safe_reciprocal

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


def _share(x: Matrix, low: float = 0, high: float = 1) -> Matrix:
    """Rising from 0 at `low` to 1 at `high`."""
    return where(x > high, 1, (x - low) / (high - low)).at_least(0)


def _any(first: Matrix, second: Matrix) -> Matrix:
    return first + second > 0


def _between(lags: Matrix, first: Matrix, last: Matrix) -> Matrix:
    return (lags > first - 0.5) * (lags < last + 0.5)


class _Scores(NamedTuple):
    """The slow or the quick scores."""

    by_lag: Matrix
    lags: Matrix
    peak: Matrix
    lag: Matrix  # of the peak

    @property
    def mean(self) -> Matrix:
        return (self.by_lag.sum() / LAGS).at_least(_LEAST_MEAN)

    @property
    def contrast(self) -> Matrix:
        return self.peak / self.mean

    def total(self, first: Matrix, last: Matrix) -> Matrix:
        return (_between(self.lags, first, last) * self.by_lag).sum()


class _Change(NamedTuple):
    """Whether the canceller should start again. All but `agreement` are 0 or 1."""

    jumped: Matrix  # the quick sums say so
    strayed: Matrix  # the slow ones do
    suspected: Matrix  # the quick ones begin to
    agreement: Matrix


def _change(old: Knowledge, slow: _Scores, quick: _Scores, agreements: Matrix, guessing: Matrix) -> _Change:
    """Has the echo left the canceller's reach, or changed its path? Before the first delay, nothing is in reach."""
    last = old.delay + where(guessing, 2 * _LEAD, SLACK)
    slow_within, quick_within = [old.started * x.total(old.delay, last) / (last - old.delay + 1) for x in (slow, quick)]
    slow_outside, quick_outside = [1 - old.started * _between(x.lag, old.delay, last) for x in (slow, quick)]
    # After a jump, the slow sums still point to the old delay for a second, where the quick ones have little left.
    still_there = quick.total(slow.lag, slow.lag) / quick.peak
    agreement = still_there * (_between(slow.lags, slow.lag, slow.lag) * agreements).sum()
    broken = (old.usual > _STEADY) * (agreement < _BROKEN * old.usual)
    elsewhere = quick_outside * (quick.peak > _ADVANTAGE * quick_within)
    clear = (slow.contrast > _SURE) * (slow.peak > _ADVANTAGE * slow_within)
    hunch = guessing * (slow.contrast > _HUNCH + _LONG_SHOT * slow.lag) * (slow.peak > _HUNCH * slow_within)
    return _Change(
        jumped=(quick.contrast > _JUMP) * _any(broken, elsewhere),
        strayed=slow_outside * _any(clear, hunch) * (still_there > _NEARLY),
        suspected=(quick.contrast > _HUNCH) * _any(broken, quick_outside),
        agreement=agreement,
    )


def _belief(old: Knowledge, slow: _Scores, quick: _Scores, is_tested: Matrix) -> Matrix:
    """It rises at once with the evidence, and falls slowly in the frames in which an echo should have shown."""
    contrast = slow.contrast.at_least(quick.contrast - (_JUMP - _SURE))
    evidence = _MOST_BELIEF * _share(contrast, _CHANCE, _CHANCE + _MOST_BELIEF * (_SURE - _CHANCE))
    return evidence.at_least(old.belief - _DISBELIEF * is_tested)


def _reported_lag(old: Knowledge, slow: _Scores, backward_peak: Matrix, backward_lag: Matrix, counts: Matrix) -> Matrix:
    """Only a loud feed that has played for a while `counts`: a faint copy of the microphone is the far end's echo."""
    forward = slow.peak > backward_peak
    feed_is_late = counts * (1 - forward) * (backward_peak > _JUMP * slow.mean)
    return where(feed_is_late, -backward_lag, where(forward * (slow.contrast > _SURE), slow.lag, old.lag))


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
    old, live, newest = Knowledge(*state), mic.power().sum() > 0, feed_powers[0]
    slow, quick = [_Scores(scores[:, k], lags, peaks[k], LAGS - 1 - places[k]) for k in (0, 1)]
    # The feed's power as the canceller gets it, and in the frames that it is about to get.
    aligned = (_between(LAGS - 1 - lags, old.delay, old.delay) * feed_powers).sum()
    coming = (_between(LAGS - 1 - lags, old.delay - SLACK, old.delay) * feed_powers).sum() / (SLACK + 1)
    loud = aligned > _LOUD * loudest

    heard = LEVEL_DECAY * old.heard + live * where(newest > _LOUD * loudest, loudest, newest / _LOUD)
    on_trial = 1 - _share(heard * safe_reciprocal(loudest), _TRIAL / 2, _TRIAL)
    belief = _belief(old, slow, quick, loud * live)
    found = _share(belief).at_least(on_trial * _share(slow.contrast, _HUNCH, _SURE))
    lag = _reported_lag(old, slow, backward_peak, LATE_LAGS - 1 - backward_place, loud * (on_trial < 1))

    change = _change(old, slow, quick, scores[:, 2], guessing=on_trial * (old.belief < 1) > 0)
    waited = (old.waited + 1) * _any(change.jumped, change.strayed)
    moved = waited > _PATIENCE - 0.5
    delay = where(moved, (where(change.jumped, quick.lag, slow.lag) - _LEAD).at_least(0), old.delay)
    usual = old.usual + _USUAL_RATE * (quick.contrast > _JUMP) * loud * live * (change.agreement - old.usual)

    playing = feed_powers.sum() > _LOUD * loudest
    missed = where(live, _SETTLING * old.missed, old.missed + _MUTE_RATE * (playing - old.missed))
    fresh = (_SETTLING * old.fresh).at_least(moved).at_least(on_trial * (1 - _share(belief)))
    uncancelled = quick.contrast.at_least(1).log() * fresh.at_least(change.suspected)
    rise = ((coming - aligned) * safe_reciprocal(aligned + _LOUD**3 * loudest) + 1).at_least(1).log()
    cues = stack(on_trial * (1 - found), fresh, missed, uncancelled, rise / 4)

    # If the delay has just fallen, a word's echo comes before the aligned feed does.
    onset = (coming > _ONSET * aligned) * (coming > _LOUD**2 * loudest) * (belief > 1) * (fresh < _NEWS)
    has_pauses = (feed_powers < _LOUD * loudest).sum() > _FEWEST_PAUSES  # a feed that only hisses has none
    lost = _any(has_pauses * (missed * fresh > _NEWS), moved * (old.fresh < _NEWS))
    stayed = 1 - moved
    new = Knowledge(delay, _any(old.started, moved), stayed * waited, belief, lag, stayed * usual, heard, fresh, missed)
    return [delay, moved, found, found.at_least(on_trial), onset, lost, cues, *new]


_KNOWLEDGE = [SCALAR] * len(Knowledge._fields)
_SCORES = [Slot("cr.t"), SPECTRUM, SPECTRUM, SERIES, SERIES]  # all, their peaks and places, and the backward ones
_SIGNALS = [SPECTRUM, FEED, SERIES]  # the microphone, the feed's powers, and their loudest
_INPUTS = [*_SCORES, *_SIGNALS, REAL_VECTOR]
_OUTPUTS = [REAL_SERIES] * 6 + [REAL_SPECTRUM]  # from `delay` to `lost`, and the cues
follow_delay = Formula("follow_delay", _decide, _INPUTS + _KNOWLEDGE, _OUTPUTS + _KNOWLEDGE, len(_KNOWLEDGE))
