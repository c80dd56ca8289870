"""The live steps as the first release had them, where they have changed since.

Weights that were trained on them still run on them, so that they give the results that they gave. Exported programs
call these formulas by name, and pickled modules name the classes by their old places. Nothing here may change.
"""

import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.enhancement.array.live import filter_cell, novelty_of_cell
from torch_geic.enhancement.cancellation.live import Cancellation, Cancellers, as_far_as_found
from torch_geic.enhancement.delay.coherence import BINS, unit_phase
from torch_geic.enhancement.delay.decision import SLACK
from torch_geic.enhancement.delay.live import held_back
from torch_geic.enhancement.detection.features import echo_powers, loudest_of_late
from torch_geic.enhancement.detection.network import Detector
from torch_geic.enhancement.front_end import FrontEnd, FrontEndState, run_front_end
from torch_geic.functional.checks import real_type
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import AVERAGE, FEED, SERIES, SPECTRUM
from torch_geic.kernels import REAL_VECTOR, SCALAR, VECTOR, Formula, Matrix, Slot, stack, where
from torch_geic.nn.base import append, keep_from

_LAGS = 48  # frames, which is 0.6 s
_FORGETTING = 0.99
_CHANCE = 1 / (1 - _FORGETTING**2)  # the coherence of a bin whose phases are random
_LEAST_PEAK, _PATIENCE = 2.0, 4  # a new delay must stand out from the mean by this factor, for so many frames
_CHANCE_PEAK = 1.6  # up to this factor, it can stand out without any echo
_HOLD = 1 - 2e-6  # an echo that was found is remembered for hours


class DelayState(NamedTuple):
    """All zeros is the start."""

    feed: Tensor
    cross: Tensor
    decision: list[Tensor]

    def findings(self) -> tuple[Tensor, Tensor]:
        delay, _, found = self.decision
        return delay + 1, found


def _coherence(mic: Matrix, feed: Matrix, cross: Matrix) -> list[Matrix]:
    cross = _FORGETTING * cross + unit_phase(feed) * unit_phase(mic).conj()
    return [cross.power(), cross]


def _decide(scores: Matrix, peak: Matrix, lag: Matrix, lags: Matrix, *state: Matrix) -> list[Matrix]:
    delay, waited, found = state
    mean = scores.sum() / len(scores)
    evidence = (peak / mean.at_least(_CHANCE) - _CHANCE_PEAK) / (_LEAST_PEAK - _CHANCE_PEAK)
    found = where(evidence > 1, 1, evidence).at_least(_HOLD * found)
    covered = (lags > delay - 0.5) * (lags < delay + SLACK + 0.5)
    outside = (lag < delay - 0.5) + (lag > delay + SLACK + 0.5)
    better = (peak > _LEAST_PEAK * mean) * (peak > 0.4 * (covered * scores).sum())
    waited = (waited + 1) * outside * better
    moved = waited > _PATIENCE - 0.5
    delay = where(moved, (lag - 1).at_least(0), delay)
    return [delay, moved, found, delay, waited * (1 - moved), found]


def _blended(mic: Matrix, cancelled: Matrix, corrected: Matrix, blend: Matrix, found: Matrix) -> Matrix:
    return mic + found * (cancelled + blend * (corrected - cancelled) - mic)


def _cell_powers(mic: Matrix, cancelled: Matrix, corrected: Matrix, feed_power: Matrix, *state: Matrix) -> list[Matrix]:
    powers, *after = echo_powers(mic, cancelled, corrected, *state)
    return [stack(powers, feed_power), *after]


def _loudest(now: Matrix, level: Matrix) -> list[Matrix]:
    return [loudest_of_late(now, level)] * 2


_BY_LAG, _THREE = Slot("r.t", real=True), [SCALAR] * 3
_lag_coherence = Formula("lag_coherence", _coherence, [SERIES, FEED, VECTOR], [_BY_LAG, VECTOR], states=1)
_decide_delay = Formula(
    "decide_delay", _decide, [_BY_LAG, SERIES, SERIES, REAL_VECTOR, *_THREE], [Slot("t", real=True)] * 3 + _THREE, 3
)
# Only exported programs call these.
EXPORTED = (
    Formula("blended", _blended, [SPECTRUM, SPECTRUM, SPECTRUM, SERIES, SERIES], [SPECTRUM]),
    Formula("cell_powers", _cell_powers, [SERIES] * 4 + _THREE, [Slot("tr.", real=True), *_THREE], states=3),
    Formula("loudest_of_late", _loudest, [Slot("tr"), REAL_VECTOR], [Slot("tr", real=True), REAL_VECTOR], states=1),
    Formula("novelty", novelty_of_cell, [SPECTRUM, SERIES, *AVERAGE], [Slot("t", real=True), *AVERAGE], states=2),
    Formula("filter_array", filter_cell, [FEED, *[SERIES] * 3, *AVERAGE * 2], [SERIES, *AVERAGE * 2], states=4),
)


def _first_front_end(
    cancellers: Cancellers, mic: Tensor, feed: Tensor, reference: int = 0, state: FrontEndState | None = None
) -> tuple[FrontEnd, FrontEndState]:
    """As in `front_end`, with a search of 0.6 s. The detector is shown the cancellers' work even without an echo."""
    real, heard = real_type(mic), mic.detach()[..., reference, None, BINS, :]
    if state is None:
        history, cross = padded(feed, _LAGS - 1, 0), mic.new_zeros(_LAGS)
        decision = [mic.new_zeros((), dtype=real)] * 3
    else:
        earlier, cross, decision = state.delay
        history = append("loudspeaker", earlier, feed)
    by_bin, cross = _lag_coherence(heard, history.detach()[..., None, BINS, :], cross)
    scores = by_bin.mean((-4, -2)).unsqueeze(-2) + 0.2 * _CHANCE
    peak, lag = scores.max(-3)
    lags = torch.arange(_LAGS, device=mic.device, dtype=real)
    delay, moved, found, *decision = _decide_delay(scores, peak, lag.to(real), lags, *decision)
    aligned = held_back(history.mT, delay)
    shown, of_cancellers = cancellers(mic, aligned, moved, state and state.cancellers, fading=False)
    kept = Cancellation(*as_far_as_found(mic, *shown, found))
    of_delay = DelayState(keep_from(history, mic.shape[-1]), cross, decision)
    return FrontEnd(kept, shown, aligned), FrontEndState(of_delay, of_cancellers)


def front_end_for(detector: Detector, feed: Tensor) -> Callable[..., tuple[FrontEnd, FrontEndState | None]]:
    """The steps that this detector's weights were trained on. Without a loudspeaker, they have not changed."""
    return _first_front_end if detector.has_first_layout and feed.shape[-3] else run_front_end


def keep_old_places(**modules: dict[str, type]) -> None:
    """Let `pickle` find classes in the modules of `torch_geic.nn` that once held them."""
    for name, classes in modules.items():
        module = sys.modules[f"torch_geic.nn.{name}"] = types.ModuleType(f"torch_geic.nn.{name}")
        vars(module).update(classes)
        vars(sys.modules["torch_geic.nn"]).update(classes)
