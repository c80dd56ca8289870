"""Finding causally by how many frames the echo lags the feed, and holding the feed back by as many."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.checks import real_type
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import CELLS, FEED
from torch_geic.kernels import REAL_VECTOR, SCALAR, VECTOR, Formula, Matrix, Slot, where
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.nn.base import append, keep_from

LAGS = 48  # frames, which is 0.6 s on the enhancer's grid
_BINS = slice(8, 136, 2)  # about 200 to 3,600 Hz there; neighbouring bins would say much the same
_FORGETTING = 0.99
_CHANCE = 1 / (1 - _FORGETTING**2)  # the coherence of a bin whose phases are random
_LEAD, SLACK = 1, 4  # the strongest echo is put this many frames into the canceller, and may lie up to 4 in
_LEAST_PEAK, _PATIENCE = 2.0, 4  # a new delay must stand out from the mean by this factor, for so many frames
_CHANCE_PEAK = 1.6  # up to this factor, it can stand out without any echo
_HOLD = 1 - 2e-6  # an echo that was found is remembered for hours


class AlignedFeed(NamedTuple):
    """The feed as the canceller should get it."""

    feed: Tensor  # (..., L, freq, frame)
    delay: Tensor  # the frames by which it was held back, (..., 1, frame)
    moved: Tensor  # 1 where that changed, (..., 1, frame)
    found: Tensor  # from 0 to 1, how surely the feed has been heard in the microphone, (..., 1, frame)


class DelayState(NamedTuple):
    """All zeros is the start."""

    feed: Tensor
    cross: Tensor
    decision: list[Tensor]


def _phase(x: Matrix) -> Matrix:
    return x * safe_reciprocal(x.power()).sqrt()


def _coherence(mic: Matrix, feed: Matrix, cross: Matrix) -> list[Matrix]:
    """|C|² at each lag, where C sums the phase differences of microphone and feed, so that every cell counts alike."""
    cross = _FORGETTING * cross + _phase(feed) * _phase(mic).conj()
    return [cross.power(), cross]


def _decide(scores: Matrix, peak: Matrix, lag: Matrix, lags: Matrix, *state: Matrix) -> list[Matrix]:
    """A change costs the canceller its path, so the delay moves only once the echo has clearly left its reach."""
    delay, waited, found = state
    mean = scores.sum() / len(scores)
    # When the feed begins, the longer lags are still empty, and chance alone would stand out from their mean.
    evidence = (peak / mean.at_least(_CHANCE) - _CHANCE_PEAK) / (_LEAST_PEAK - _CHANCE_PEAK)
    found = where(evidence > 1, 1, evidence).at_least(_HOLD * found)
    covered = (lags > delay - 0.5) * (lags < delay + SLACK + 0.5)
    outside = (lag < delay - 0.5) + (lag > delay + SLACK + 0.5)
    better = (peak > _LEAST_PEAK * mean) * (peak > 0.4 * (covered * scores).sum())
    waited = (waited + 1) * outside * better
    moved = waited > _PATIENCE - 0.5
    delay = where(moved, (lag - _LEAD).at_least(0), delay)
    return [delay, moved, found, delay, waited * (1 - moved), found]


_REAL_CELLS, _BY_LAG = Slot("t", real=True), Slot("r.t", real=True)
coherence = Formula("lag_coherence", _coherence, [CELLS, FEED, VECTOR], [_BY_LAG, VECTOR], states=1)
decide = Formula(
    "decide_delay",
    _decide,
    [_BY_LAG, CELLS, CELLS, REAL_VECTOR, *[SCALAR] * 3],
    [*[_REAL_CELLS] * 3, *[SCALAR] * 3],
    states=3,
)


def lag_scores(mic: Tensor, history: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """How well the feed explains the microphone of late, (..., lag, 1, frame), and the next `cross`.

    Args:
        mic: (..., freq, frame).
        history: the feeds (..., L, freq, LAGS − 1 + frame), which begin that much earlier.
        cross: the sums C of `_coherence`. They begin as zeros (LAGS,).
    """
    # Each loudspeaker is compared on its own, since a sum of them could cancel.
    by_bin, cross = coherence(mic.detach()[..., None, _BINS, :], history.detach()[..., None, _BINS, :], cross)
    # The added share of chance keeps the first few frames from deciding.
    return by_bin.mean((-4, -2)).unsqueeze(-2) + 0.2 * _CHANCE, cross


def align(mic: Tensor, feed: Tensor, state: DelayState | None) -> tuple[AlignedFeed, DelayState]:
    """Align the next frames of the feeds (..., L, freq, frame) with one microphone (..., freq, frame)."""
    frames, real = mic.shape[-1], real_type(mic)
    if state is None:
        history = padded(feed, LAGS - 1, 0)
        cross = mic.new_zeros(LAGS)
        decision = [mic.new_zeros((), dtype=real)] * 3
    else:
        history, cross, decision = append("loudspeaker", state.feed, feed), state.cross, state.decision
    scores, cross = lag_scores(mic, history, cross)
    peak, lag = scores.max(-3)
    lags = torch.arange(LAGS, device=mic.device, dtype=real)
    delay, moved, found, *decision = decide(scores, peak, lag.to(real), lags, *decision)
    sources = torch.arange(LAGS - 1, LAGS - 1 + frames, device=mic.device) - delay.long()
    batch = sources.shape[:-2]
    by_frame = history.mT.expand(*batch, *history.mT.shape[-3:])
    aligned = by_frame.gather(-2, sources.unsqueeze(-1).expand(*batch, feed.shape[-3], frames, feed.shape[-2])).mT
    return AlignedFeed(aligned, delay, moved, found), DelayState(keep_from(history, frames), cross, decision)
