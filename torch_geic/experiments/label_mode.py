"""Errors in the labels themselves: filters from the signals, beside what the paper's model predicts for them."""

import numpy as np
import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.constants import FACTORS, LABEL_ERRORS
from torch_geic.experiments.algorithms import design
from torch_geic.experiments.label_sources import base_labels
from torch_geic.experiments.model_mode import ModelMode
from torch_geic.experiments.observation import Observation
from torch_geic.experiments.resources import Budget
from torch_geic.experiments.tracking import measure_tracked
from torch_geic.functional.covariances import frame_covariances
from torch_geic.results.format import FRAME_COUNTS, METRICS, PREDICTED, RATES
from torch_geic.vad.labels import apply_errors
from torch_geic.vad.masks import FilterMasks

_STREAM = 0x1ABE1  # keeps these random numbers apart from the scenes' own


def _rates(labels: Tensor, truth: Tensor) -> Tensor:
    """The miss rate and the false-alarm rate, (2, scene, point). Where no frame could have the error, it is 0."""
    pairs = (truth & ~labels, truth), (~truth & labels, ~truth)
    return torch.stack([wrong.sum((-2, -1)).double() / among.sum((-2, -1)).clamp_min(1) for wrong, among in pairs])


class LabelMode:
    """Evaluates points in the labels' errors on one batch of scenes."""

    def __init__(self, observation: Observation) -> None:
        o = self.observation = observation
        self.settings = o.settings
        self.model = ModelMode(o, echo_can_pass=True)
        counted = o.speech_active | o.echo_active
        self.components = o.components(counted, counted, counted)
        self.labels = {path: base_labels(o, path) for path in o.echo}
        # One scene has the same random numbers at every point, so that points differ by their rates alone.
        shape = (3, 2, 1, 1, counted.shape[-1])
        draws = [np.random.default_rng([_STREAM, self.settings.seed, k]).random(shape) for k in o.indices]
        self.draws = torch.from_numpy(np.stack(draws, 2)).to(counted.device)

    def _with_errors(self, points: Tensor, echo_path: str) -> tuple[Tensor, Tensor]:
        """The labels of speech and echo, each (scene, point, 1, frame), for points (point, error)."""
        errors = {name: x.reshape(-1, 1, 1) for name, x in zip(LABEL_ERRORS, points.unbind(1), strict=True)}
        speech, echo = [x.unsqueeze(1) for x in self.labels[echo_path]]
        return apply_errors((speech, echo), self.draws, errors, self.settings.errors_in)

    def _masks(self, speech: Tensor, echo: Tensor) -> FilterMasks:
        return vad.filter_masks(speech, echo, "joint" if self.settings.joint_detector else "separate")

    def masks(self, points: Tensor, echo_path: str) -> FilterMasks:
        """Each (scene, point, 1, frame), for points (point, error)."""
        return self._masks(*self._with_errors(points, echo_path))

    def __call__(self, points: Tensor, budget: Budget) -> dict[str, Tensor]:
        """Each column as (scene, echo path, algorithm or 1, point)."""
        o = self.observation
        truth = o.speech_active.unsqueeze(1), o.echo_active.unsqueeze(1)
        measured, factors, counts, rates = [], [], [], []
        for path in self.settings.echo_paths:
            labels = self._with_errors(points, path)
            masks = self._masks(*labels)
            rates.append(torch.cat([_rates(*pair) for pair in zip(labels, truth, strict=True)]))
            measured.append(self._measure(path, masks, budget))
            factors.append(torch.stack([torch.as_tensor(x) for x in vad.realised_factors(masks, *truth)], -1))
            counts.append(torch.stack([mask.sum((-2, -1), dtype=torch.int32) for mask in masks]))
        predicted = dict(zip(METRICS, self.model.metrics(torch.stack(factors), budget), strict=True))
        return {
            **dict(zip(FACTORS, torch.stack(factors, 1).unsqueeze(2).unbind(-1), strict=True)),
            **dict(zip(FRAME_COUNTS, torch.stack(counts, 2).unsqueeze(3), strict=True)),
            **dict(zip(METRICS, torch.stack(measured).permute(1, 3, 0, 2, 4).to(self.model.dtype), strict=True)),
            **{column: predicted[metric] for metric, column in PREDICTED.items()},
            **dict(zip(RATES, torch.stack(rates, 2).unsqueeze(3), strict=True)),
        }

    def _measure(self, echo_path: str, masks: FilterMasks, budget: Budget) -> Tensor:
        """(metric, algorithm, scene, point)"""
        o, settings, components = self.observation, self.settings, self.components[echo_path]
        width = budget.points(components.echo)
        pieces = [FilterMasks(*piece) for piece in zip(*[mask.split(width, 1) for mask in masks], strict=True)]
        if settings.forgetting is not None:
            return torch.cat([measure_tracked(o, echo_path, components, piece, budget) for piece in pieces], -1)
        mixture, results = o.extended(o.mic(echo_path)).to(torch.complex128), []
        for piece in pieces:
            both = torch.cat([piece.mixture, piece.interference], 1).squeeze(2)
            beta, gamma = frame_covariances(mixture, both).chunk(2, 1)
            statistics = o.labelled_statistics(beta, gamma)
            weights = (design(name, statistics, settings) for name in settings.algorithm_names)
            # For a fixed filter, a component's output power is exactly a quadratic form in its covariance.
            results.append(torch.stack([components.measure(w, o.bands, settings.reference) for w in weights], 1))
        return torch.cat(results, -1)
