"""The first detector's weights, and the steps around them where today's differ.

These weights, and any that were fine-tuned from them, give the results that they gave. tests/compat holds those
results, and so also guards the steps that are shared with today's.
"""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_geic.enhancement.cancellation.live import Cancellation, Cancellers, as_far_as_found
from torch_geic.enhancement.delay.live import held_back
from torch_geic.enhancement.detection.stages import Stages, octave_mean
from torch_geic.enhancement.front_end import FrontEnd, FrontEndState
from torch_geic.functional.checks import real_type
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import FEED, REAL_SERIES, REAL_SPECTRUM, SERIES
from torch_geic.kernels import REAL_VECTOR, SCALAR, VECTOR, Formula, Matrix, where
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.nn.base import append, keep_from

FIRST_WEIGHTS = Path(__file__).with_name("first_detector.safetensors")
# The layers whose (outputs, inputs) differ, since the first detector read 11 features of bands and 8 of bins.
_FIRST_SHAPES = {"across": (192, 440), "along": (32, 39), "head": (10, 64)}
_TODAYS_SHAPES = {"across": (192, 680), "along": (32, 57), "head": (14, 64)}
_BINS, _SLACK = slice(8, 136, 2), 4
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

    def lateness(self) -> tuple[object, ...]:
        return ()


def _coherence(mic: Matrix, feed: Matrix, cross: Matrix) -> list[Matrix]:
    played, heard = [x * safe_reciprocal(x.power()).sqrt() for x in (feed, mic)]
    cross = _FORGETTING * cross + played * heard.conj()
    return [cross.power(), cross]


def _decide(scores: Matrix, peak: Matrix, lag: Matrix, lags: Matrix, *state: Matrix) -> list[Matrix]:
    delay, waited, found = state
    mean = scores.sum() / len(scores)
    evidence = (peak / mean.at_least(_CHANCE) - _CHANCE_PEAK) / (_LEAST_PEAK - _CHANCE_PEAK)
    found = where(evidence > 1, 1, evidence).at_least(_HOLD * found)
    covered = (lags > delay - 0.5) * (lags < delay + _SLACK + 0.5)
    outside = (lag < delay - 0.5) + (lag > delay + _SLACK + 0.5)
    better = (peak > _LEAST_PEAK * mean) * (peak > 0.4 * (covered * scores).sum())
    waited = (waited + 1) * outside * better
    moved = waited > _PATIENCE - 0.5
    delay = where(moved, (lag - 1).at_least(0), delay)
    return [delay, moved, found, delay, waited * (1 - moved), found]


_lag_coherence = Formula("lag_coherence", _coherence, [SERIES, FEED, VECTOR], [REAL_SPECTRUM, VECTOR], states=1)
_DECISION = [SCALAR, SCALAR, SCALAR]
_INPUTS, _OUTPUTS = [REAL_SPECTRUM, SERIES, SERIES, REAL_VECTOR], [REAL_SERIES, REAL_SERIES, REAL_SERIES]
_decide_delay = Formula("decide_delay", _decide, _INPUTS + _DECISION, _OUTPUTS + _DECISION, states=3)


def _front_end(
    cancellers: Cancellers, mic: Tensor, feed: Tensor, reference: int, state: Any, accidents: Any
) -> tuple[FrontEnd, Any]:
    """It searches 0.6 s, and the detector is shown the cancellers' work even without an echo."""
    real, heard = real_type(mic), mic.detach()[..., reference, None, _BINS, :]
    if state is None:
        history, cross = padded(feed, _LAGS - 1, 0), mic.new_zeros(_LAGS)
        decision = [mic.new_zeros((), dtype=real)] * 3
    else:
        earlier, cross, decision = state.delay
        history = append("loudspeaker", earlier, feed)
    by_bin, cross = _lag_coherence(heard, history.detach()[..., None, _BINS, :], cross)
    scores = by_bin.mean((-4, -2)).unsqueeze(-2) + 0.2 * _CHANCE
    peak, lag = scores.max(-3)
    lags = torch.arange(_LAGS, device=mic.device, dtype=real)
    delay, moved, found, *decision = _decide_delay(scores, peak, lag.to(real), lags, *decision)
    aligned = held_back(history.mT, delay)
    shown, of_cancellers = cancellers(mic, aligned, moved, state and state.cancellers, fading=False)
    kept = Cancellation(*as_far_as_found(mic, *shown, found))
    of_delay = DelayState(keep_from(history, mic.shape[-1]), cross, decision)
    return FrontEnd(kept, shown, aligned), FrontEndState(of_delay, of_cancellers)


class FirstStages(Stages):
    front_end = staticmethod(_front_end)
    notices_accidents = listens_again = False

    def mask_below_8_khz(self, mask: Tensor) -> Tensor:
        return mask

    def mask_above_8_khz(self, mask: Tensor, weights: Tensor) -> Tensor:
        return octave_mean(mask, weights)


def stages_for(inputs: int) -> Stages:
    """Those of a detector whose first layer has so many inputs."""
    return FirstStages() if inputs == _FIRST_SHAPES["across"][1] else Stages()


def refit(detector: nn.Module, inputs: int) -> None:
    """Size a detector for weights of the other layout. The parameters stay those that an optimiser may hold."""
    stages = stages_for(inputs)
    for name, shape in (_FIRST_SHAPES if isinstance(stages, FirstStages) else _TODAYS_SHAPES).items():
        layer = getattr(detector, name)
        layer.out_features, layer.in_features = shape
        for parameter, size in ((layer.weight, shape), (layer.bias, shape[:1])):
            parameter.data, parameter.grad = parameter.new_zeros(size), None
    vars(detector)["stages"] = stages
