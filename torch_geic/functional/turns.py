"""When the talker is on: a Markov chain over the frames, and how far the labels can be trusted.

Evidence is a log-likelihood ratio of "on" against "off". All tensors are (..., 1, frame).
"""

import torch
from torch import Tensor

from torch_geic.functional.checks import as_real
from torch_geic.functional.steps import REAL_SERIES, SERIES
from torch_geic.kernels import SCALAR, Formula, Matrix

SWITCH = 0.01  # the probability that a turn begins or ends with a frame
LABEL_WEIGHT = 0.3  # a detector errs in runs, so each of its labels counts as less than one observation


def _chain_step(ratio: Matrix, before: Matrix) -> list[Matrix]:
    """The probability of "on" from the earlier frames, and then with this frame's likelihood ratio too."""
    expected = SWITCH + (1 - 2 * SWITCH) * before
    return [expected, expected * ratio / (expected * ratio + 1 - expected)]


_chain = Formula("turn_chain", _chain_step, [SERIES, SCALAR], [REAL_SERIES, SCALAR], states=1)


def log_odds_of_talking(evidence: Tensor) -> Tensor:
    """The forward-backward algorithm: a frame's own evidence, and what the frames before and after it say."""
    ratio = evidence.exp()
    from_before, from_after = _chain(torch.stack([ratio, ratio.flip(-1)]), as_real(0.5, ratio))[0].logit().unbind()
    return from_before + evidence + from_after.flip(-1)


def _label_evidence(labels: Tensor, hit: Tensor, false_alarm: Tensor) -> Tensor:
    if_on, if_off = (hit / false_alarm).log(), ((1 - hit) / (1 - false_alarm)).log()
    return LABEL_WEIGHT * torch.lerp(if_off, if_on, labels)


def _share(labels: Tensor, weights: Tensor, guess: float) -> Tensor:
    """The weighted mean over the frames, with one more frame that has the guess."""
    return ((labels * weights).sum(-1, keepdim=True) + guess) / (weights.sum(-1, keepdim=True) + 1)


def first_label_evidence(labels: Tensor, valid: Tensor) -> Tensor:
    """With guessed error rates. They expect many misses, since those cost a filter far more than false alarms."""
    share = _share(labels, valid, 0.5)
    hit = torch.minimum(1.5 * share, (1 + share) / 2)
    return _label_evidence(labels, hit, share / 10)


def label_evidence(labels: Tensor, talking: Tensor, pausing: Tensor) -> Tensor:
    """With the error rates that are counted against the present probabilities that the talker is on, and off."""
    return _label_evidence(labels, _share(labels, talking, 0.9), _share(labels, pausing, 0.1))
