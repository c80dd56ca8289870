"""Errors in the labels themselves: filters from the signals, beside what the paper's model predicts for them."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.catalog.metrics import PREDICTED, power_ratios
from torch_geic.catalog.vad_errors import FACTORS, FRAME_COUNTS, LABEL_ERRORS, RATES
from torch_geic.common.devices import upload
from torch_geic.experiments.evaluation.filters import Lineup
from torch_geic.experiments.evaluation.model_mode import ModelMode, model_masks
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.tracking import Tracked, Tracking
from torch_geic.experiments.evaluation.whole_signal import WholeSignal
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.kernels.runtime.subsets import Subsets
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.vad.labels import apply_errors

_STREAM = 0x1ABE1  # keeps these random numbers apart from the scenes' own
Labels = tuple[Tensor, Tensor]  # of speech and of echo


class Detectors(NamedTuple):
    """The labels before a point's errors are added, and how they become masks.

    Attributes:
        labels: for each echo path, each boolean (scene, 1, frame). Paths that have the same tuple share their work.
        joint: whether they tell only noise from activity.
        errors_in: as `detector` in `vad.corrupt_labels`.
    """

    labels: Mapping[str, Labels]
    joint: bool
    errors_in: str
    seed: int


class Decisions:
    """Labels with their errors, and what follows from them and the truth, all (scene, point or 1, 1, frame)."""

    def __init__(self, labels: Labels, truth: Labels, joint: bool) -> None:
        masks = vad.filter_masks(*labels, "joint" if joint else "separate")
        self.masks = torch.stack(masks[1:], 1).transpose(1, 2)  # of R_β and R_γ, (scene, point, 2, 1, frame)
        # How many frames of each label and each mask there are, and how many of them truly have speech, and echo.
        flags = torch.cat([*labels, *masks], 2).view(torch.uint8).float()
        true = torch.cat([torch.ones_like(truth[0]), *truth], 2).squeeze(1).float()
        counts = (flags.flatten(1, 2) @ true.mT).view(*flags.shape[:3], 3).double()
        (labelled, hits), (selected, with_source) = [x.split([1, 2], -1) for x in counts.split([2, 3], 2)]
        self.counts = selected.squeeze(-1).int()  # (scene, point, mask)
        self.factors = (with_source * safe_reciprocal(selected)).flatten(2)  # as `vad.realised_factors`
        hits, active = hits.diagonal(0, 2, 3), true.narrow(1, 1, 2).sum(-1).unsqueeze(1)
        # Where no frame could have an error, its rate is 0.
        misses = (active - hits) / active.clamp_min(1)
        false_alarms = (labelled.squeeze(-1) - hits) / (true.shape[-1] - active).clamp_min(1)
        self.rates = torch.stack([misses, false_alarms], -1).flatten(2)

    @cached_property
    def frames(self) -> Subsets:
        return Subsets(self.masks.transpose(1, 2).squeeze(3))


def _as_columns(x: Tensor) -> Tensor:
    """From (echo path, scene, point, column) to (column, scene, echo path, 1, point)."""
    return x.permute(3, 1, 0, 2).unsqueeze(3)


def _alike_side_by_side(points: np.ndarray) -> np.ndarray:
    """An order of (point, variable) in which each run of 2ᵏ points is a box of a k-d tree, and so has like masks."""
    order, varied = np.arange(len(points)), np.flatnonzero(np.ptp(points, axis=0))
    for level, shift in enumerate(range((len(points) - 1).bit_length(), 0, -1) if len(varied) else ()):
        values, boxes = points[order, varied[level % len(varied)]], np.arange(len(points)) >> shift
        order = order[np.lexsort((values, boxes))]
    return order


class LabelMode:
    """Evaluates points in the labels' errors on one batch of scenes."""

    def __init__(
        self, observation: Observation, detectors: Detectors, lineup: Lineup, tracking: Tracking | None
    ) -> None:
        o = self.observation = observation
        self.detectors, self.lineup, self.tracking = detectors, lineup, tracking
        counted = o.speech_active | o.echo_active
        self.components, of_model = o.components([counted] * 3, model_masks(o, tracking and tracking.forgetting))
        self.model = ModelMode(o, of_model, lineup, echo_may_be_absent=True)
        # One scene has the same random numbers at every point, so that points differ by their rates alone.
        shape = (3, 2, 1, 1, counted.shape[-1])
        self.draws = np.stack([np.random.default_rng([_STREAM, detectors.seed, k]).random(shape) for k in o.indices], 2)

    def decisions(self, points: np.ndarray) -> dict[str, Decisions]:
        """For each echo path, at points (point, error)."""
        o, detectors = self.observation, self.detectors
        # What depends on an error that all points share is worked out once.
        columns = [column if np.ptp(column) else column[:1] for column in points.T]
        draws, *values = upload(o.speech.device, self.draws, *[column[:, None, None] for column in columns])
        errors = dict(zip(LABEL_ERRORS, values, strict=True))
        truth = o.speech_active.unsqueeze(1), o.echo_active.unsqueeze(1)
        found: dict[int, Decisions] = {}
        for labels in detectors.labels.values():
            if id(labels) not in found:
                given = labels[0].unsqueeze(1), labels[1].unsqueeze(1)
                speech, echo = [
                    x.expand(-1, len(points), -1, -1) for x in apply_errors(given, draws, errors, detectors.errors_in)
                ]
                found[id(labels)] = Decisions((speech, echo), truth, detectors.joint)
        return {path: found[id(labels)] for path, labels in detectors.labels.items()}

    def route(self, echo_path: str) -> WholeSignal | Tracked:
        scene = self.components[echo_path], self.observation, echo_path, self.detectors.joint
        return WholeSignal(*scene) if self.tracking is None else Tracked(*scene, self.tracking)

    def __call__(self, points: np.ndarray, workspace: Workspace) -> dict[str, Tensor]:
        """Each column as (scene, echo path, algorithm or 1, point)."""
        # For a point, the labels take some 16 numbers a frame, and a tracker two matrices a bin.
        per_point = 16 * 8 * self.observation.speech_active.numel()
        if self.tracking is not None:
            per_point += 2 * 16 * next(iter(self.components.values())).echo.numel()
        order, width = _alike_side_by_side(points), workspace.fit(2 * per_point, large=True)
        pieces = [self._columns(points[order[k : k + width]], workspace) for k in range(0, len(points), width)]
        (places,) = upload(self.observation.speech.device, order.argsort())
        columns: dict[str, Tensor] = {}
        for names in pieces[0]:
            joined = torch.cat([piece[names] for piece in pieces], -1).index_select(-1, places)
            columns |= dict(zip(names, joined.unbind(), strict=True))
        return columns

    def _columns(self, points: np.ndarray, workspace: Workspace) -> dict[tuple[str, ...], Tensor]:
        """Groups of columns by their names, each (column, scene, echo path, algorithm or 1, point)."""
        decisions = self.decisions(points)
        measured = torch.stack([self._measure(path, made, workspace) for path, made in decisions.items()])
        factors = torch.stack([made.factors for made in decisions.values()])
        predicted = dict(zip(power_ratios(), self.model.metrics(factors, workspace).unbind(), strict=True))
        return {
            tuple(FACTORS): _as_columns(factors),
            FRAME_COUNTS: _as_columns(torch.stack([made.counts for made in decisions.values()])),
            tuple(power_ratios()): measured.permute(1, 3, 0, 2, 4),
            tuple(PREDICTED.values()): torch.stack([predicted[metric] for metric in PREDICTED]),
            tuple(RATES): _as_columns(torch.stack([made.rates for made in decisions.values()])),
        }

    def _measure(self, echo_path: str, decisions: Decisions, workspace: Workspace) -> Tensor:
        """(metric, algorithm, scene, point)"""
        route = self.route(echo_path)

        def measure(built_in: bool | None, lineup: Lineup) -> Tensor:
            if not built_in:
                return route.measure(lineup, decisions.masks, workspace).to(self.model.dtype)
            if isinstance(route, Tracked):
                return route.fused(lineup, decisions.masks).to(self.model.dtype)
            return route.fused(lineup, decisions.frames, decisions.counts.narrow(2, 1, 2), workspace)

        return self.lineup.in_groups(lambda algorithm: True, measure)
