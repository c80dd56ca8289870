"""Scoring waveforms against the talker at the reference microphone. What a metric cannot judge gets NaN."""

import functools
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch_geic import metrics
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.plugins import Plugin, as_tensor, found_instead
from torch_geic.metrics.intelligibility import Intelligibility

Scorer = Callable[[Tensor], Tensor]  # from estimates (scene, point, sample) to scores (scene, point)
Preparation = Callable[[Tensor, int], Scorer]  # from the targets (scene, 1, sample) and their rate
SPECTRA_PER_ROW = 16  # what scoring a row holds at once, in spectra of one channel


def si_sdr(target: Tensor, sample_rate: int) -> Scorer:
    return functools.partial(metrics.si_sdr, target=target)


def stoi(target: Tensor, sample_rate: int, extended: bool = False) -> Scorer:
    scorer = Intelligibility(target, sample_rate, extended)
    return lambda estimate: torch.where(scorer.judged, scorer(estimate), math.nan)


estoi = functools.partial(stoi, extended=True)


def _is_silent(waveform: Tensor) -> Tensor:
    return ~(torch.linalg.vector_norm(waveform, dim=-1) > torch.finfo(waveform.dtype).tiny ** 0.5)


def users_metric(plugin: Plugin, target: Tensor, sample_rate: int) -> Scorer:
    """It gets (row, sample). A silent estimate is replaced by its target, since its score will not count."""

    def score(estimate: Tensor) -> Tensor:
        rows = estimate.shape[:2]
        inputs = {
            "estimate": lambda: torch.where(_is_silent(estimate).unsqueeze(-1), target, estimate).flatten(0, 1),
            "target": lambda: target.repeat(1, rows[1], 1).flatten(0, 1),
        }
        result = plugin(inputs, {"sample_rate": lambda: sample_rate})
        if isinstance(result, list) and all(isinstance(x, int | float) for x in result):
            result = torch.tensor(result, dtype=estimate.dtype)
        result = as_tensor(result, estimate.device)
        if not isinstance(result, Tensor) or result.is_complex() or result.shape != (rows.numel(),):
            expected = f"a real score for each of {rows.numel()} rows of (row, sample)"
            raise InputError(f"{plugin.role}: expected {expected}, found {found_instead(result)}")
        return result.view(rows).to(estimate.dtype).nan_to_num(math.nan, math.nan, math.nan)

    return score


class Listener:
    """The metrics on waveforms for one batch of scenes, whose talkers are (scene, sample)."""

    def __init__(self, talkers: Tensor, sample_rate: int, preparations: Mapping[str, Preparation]) -> None:
        self.names, self.target = tuple(preparations), talkers.unsqueeze(1)
        self._scorers = [prepare(self.target, sample_rate) for prepare in preparations.values()]
        self._has_no_talker = _is_silent(self.target)

    def __call__(self, estimates: Tensor) -> Tensor:
        """From (scene, point, sample) to (metric, scene, point)."""
        scores = torch.stack([scorer(estimates) for scorer in self._scorers])
        return torch.where(_is_silent(estimates) | self._has_no_talker, math.nan, scores)
