"""Errors in the labels themselves: filters from the signals, beside what the paper's model predicts for them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.constants import FACTORS, LABEL_ERRORS
from torch_geic.experiments.evaluation.filters import Filters
from torch_geic.experiments.evaluation.model_mode import ModelMode
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.tracking import Tracked, Tracking
from torch_geic.experiments.evaluation.whole_signal import measure_whole_signal
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.results.format import FRAME_COUNTS, METRICS, PREDICTED, RATES
from torch_geic.vad.labels import apply_errors
from torch_geic.vad.masks import FilterMasks

_STREAM = 0x1ABE1  # keeps these random numbers apart from the scenes' own


def _rates(labels: Tensor, truth: Tensor) -> Tensor:
    """The miss rate and the false-alarm rate, (2, scene, point). Where no frame could have the error, it is 0."""
    pairs = (truth & ~labels, truth), (~truth & labels, ~truth)
    return torch.stack([wrong.sum((-2, -1)).double() / among.sum((-2, -1)).clamp_min(1) for wrong, among in pairs])


class Detectors(NamedTuple):
    """The labels before a point's errors are added, and how they become masks.

    Attributes:
        labels: for each echo path, the labels of speech and echo, each boolean (scene, 1, frame).
        joint: whether they tell only noise from activity.
        errors_in: as `detector` in `vad.corrupt_labels`.
    """

    labels: Mapping[str, tuple[Tensor, Tensor]]
    joint: bool
    errors_in: str
    seed: int


class LabelMode:
    """Evaluates points in the labels' errors on one batch of scenes."""

    def __init__(
        self, observation: Observation, detectors: Detectors, filters: Filters, tracking: Tracking | None
    ) -> None:
        o = self.observation = observation
        self.detectors, self.filters, self.tracking = detectors, filters, tracking
        self.model = ModelMode(o, filters, tracking and tracking.forgetting, echo_may_be_absent=True)
        counted = o.speech_active | o.echo_active
        self.components = o.components(counted, counted, counted)
        # One scene has the same random numbers at every point, so that points differ by their rates alone.
        shape = (3, 2, 1, 1, counted.shape[-1])
        draws = [np.random.default_rng([_STREAM, detectors.seed, k]).random(shape) for k in o.indices]
        self.draws = torch.from_numpy(np.stack(draws, 2)).to(counted.device)

    def _with_errors(self, points: Tensor, echo_path: str) -> tuple[Tensor, Tensor]:
        """The labels of speech and echo, each (scene, point, 1, frame), for points (point, error)."""
        errors = {name: x.reshape(-1, 1, 1) for name, x in zip(LABEL_ERRORS, points.unbind(1), strict=True)}
        speech, echo = [x.unsqueeze(1) for x in self.detectors.labels[echo_path]]
        return apply_errors((speech, echo), self.draws, errors, self.detectors.errors_in)

    def _masks(self, speech: Tensor, echo: Tensor) -> FilterMasks:
        return vad.filter_masks(speech, echo, "joint" if self.detectors.joint else "separate")

    def _tracked(self, echo_path: str, masks: FilterMasks) -> Tracked:
        assert self.tracking is not None
        scene = self.observation, echo_path, self.components[echo_path]
        return Tracked(*scene, masks[1:], self.detectors.joint, self.filters, self.tracking)

    def tracked(self, points: Tensor, echo_path: str) -> Tracked:
        return self._tracked(echo_path, self._masks(*self._with_errors(points, echo_path)))

    def __call__(self, points: Tensor, workspace: Workspace) -> dict[str, Tensor]:
        """Each column as (scene, echo path, algorithm or 1, point)."""
        # For a point, the labels take some 16 numbers a frame, and a tracker two matrices a bin.
        per_point = 16 * 8 * self.observation.speech_active.numel()
        if self.tracking is not None:
            per_point += 2 * 16 * next(iter(self.components.values())).echo.numel()
        pieces = [self._columns(piece, workspace) for piece in points.split(workspace.fit(4 * per_point, large=True))]
        return {key: torch.cat([piece[key] for piece in pieces], -1) for key in pieces[0]}

    def _columns(self, points: Tensor, workspace: Workspace) -> dict[str, Tensor]:
        o = self.observation
        truth = o.speech_active.unsqueeze(1), o.echo_active.unsqueeze(1)
        measured, factors, counts, rates = [], [], [], []
        for path in o.echo:
            labels = self._with_errors(points, path)
            masks = self._masks(*labels)
            rates.append(torch.cat([_rates(*pair) for pair in zip(labels, truth, strict=True)]))
            measured.append(self._measure(path, masks, workspace))
            factors.append(torch.stack([torch.as_tensor(x) for x in vad.realised_factors(masks, *truth)], -1))
            counts.append(torch.stack([mask.sum((-2, -1), dtype=torch.int32) for mask in masks]))
        predicted = dict(zip(METRICS, self.model.metrics(torch.stack(factors), workspace), strict=True))
        return {
            **dict(zip(FACTORS, torch.stack(factors, 1).unsqueeze(2).unbind(-1), strict=True)),
            **dict(zip(FRAME_COUNTS, torch.stack(counts, 2).unsqueeze(3), strict=True)),
            **dict(zip(METRICS, torch.stack(measured).permute(1, 3, 0, 2, 4).to(self.model.dtype), strict=True)),
            **{column: predicted[metric] for metric, column in PREDICTED.items()},
            **dict(zip(RATES, torch.stack(rates, 2).unsqueeze(3), strict=True)),
        }

    def _measure(self, echo_path: str, masks: FilterMasks, workspace: Workspace) -> Tensor:
        """(metric, algorithm, scene, point)"""
        if self.tracking is not None:
            return self._tracked(echo_path, masks).measure(workspace)
        scene = self.observation, self.observation.mic(echo_path), self.components[echo_path]
        return measure_whole_signal(*scene, masks[1:], self.detectors.joint, self.filters, workspace)
