"""Errors in the labels themselves: filters from the signals, beside what the paper's model predicts for them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic import vad
from torch_geic.catalog.metrics import PREDICTED, SILENCED, power_ratios
from torch_geic.catalog.vad_errors import FACTORS, FRAME_COUNTS, LABEL_ERRORS, RATES
from torch_geic.common.devices import upload
from torch_geic.experiments.evaluation.decisions import Decisions, Detectors
from torch_geic.experiments.evaluation.filters import Lineup
from torch_geic.experiments.evaluation.listening import Listener
from torch_geic.experiments.evaluation.model_mode import ModelMode, model_masks
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.player import Labels, Player
from torch_geic.experiments.evaluation.plugins import LABELS, Plugin
from torch_geic.experiments.evaluation.tracking import Tracked, Tracking
from torch_geic.experiments.evaluation.whole_signal import WholeSignal, three_matrices
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.vad.labels import apply_errors
from torch_geic.vad.masks import FilterMasks

_STREAM = 0x1ABE1  # keeps these random numbers apart from the scenes' own
FAULT = "fault: "  # begins the name of a column that is not stored. The rest is the message where it is true


class Plugins(NamedTuple):
    """What a sweep has beside its lineup.

    Attributes:
        masks: their estimator, unless the labels are the masks.
        heard: for each system, its scores by echo path and scene as far as they are known. The run's batches share it.
    """

    player: Player
    listener: Listener | None
    masks: Plugin | None
    systems: Mapping[str, Plugin]
    heard: Mapping[str, dict[tuple[str, int], Tensor]]


class _Measured(NamedTuple):
    """Each has the points as its last dimension."""

    scores: Tensor  # (metric, algorithm, scene, point)
    factors: Tensor  # (factor, scene, point)
    counts: Tensor  # the frames of each matrix, (matrix, scene, point)


def _as_columns(by_path: Sequence[Tensor]) -> Tensor:
    """From (column, scene, point) for each echo path to (column, scene, echo path, 1, point)."""
    return torch.stack(list(by_path), 2).unsqueeze(3)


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
        self,
        observation: Observation,
        detectors: Detectors,
        lineup: Lineup,
        tracking: Tracking | None,
        plugins: Plugins,
    ) -> None:
        o = self.observation = observation
        self.detectors, self.lineup, self.tracking = detectors, lineup, tracking
        self.plugins, self._once = plugins, dict[tuple[str, str], Any]()  # what no point changes
        self.names = (*power_ratios(), SILENCED, *(plugins.listener.names if plugins.listener else ()))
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
        scales = [detectors.hops_per_frame if error.unit == "frames" else 1 for error in LABEL_ERRORS.values()]
        columns = [column if np.ptp(column) else column[:1] for column in (points * scales).T]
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
        scene = self.components[echo_path], self.observation, echo_path, self.detectors.joint, self.plugins.listener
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
        return columns | {FAULT + message: x for message, x in self.plugins.player.faults.items()}

    def _columns(self, points: np.ndarray, workspace: Workspace) -> dict[tuple[str, ...], Tensor]:
        """Groups of columns by their names, each (column, scene, echo path, algorithm or 1, point)."""
        decisions = self.decisions(points)
        filtered = [self._filtered(path, made, workspace) for path, made in decisions.items()]
        scores = [
            torch.cat([found.scores, *[self._heard(name, path, made) for name in self.plugins.systems]], 1)
            for found, (path, made) in zip(filtered, decisions.items(), strict=True)
        ]
        measured, factors = torch.stack(scores, 2).transpose(1, 3), _as_columns([found.factors for found in filtered])
        return {
            tuple(FACTORS): factors,
            FRAME_COUNTS: _as_columns([found.counts for found in filtered]),
            self.names: measured,
            tuple(PREDICTED.values()): self._predicted(factors, measured.shape[1:], workspace),
            tuple(RATES): _as_columns([made.rates.movedim(2, 0) for made in decisions.values()]),
        }

    def _predicted(self, factors: Tensor, shape: torch.Size, workspace: Workspace) -> Tensor:
        """The model knows only masks of whole frames, and no system."""
        if self.plugins.masks is not None or not self.lineup.algorithms:
            return factors.new_full((len(PREDICTED), *shape), math.nan, dtype=self.model.dtype)
        found = self.model.metrics(factors.squeeze(3).permute(2, 1, 3, 0), workspace)
        by_name = dict(zip(power_ratios(), found.unbind(), strict=True))
        predicted = torch.stack([by_name[metric] for metric in PREDICTED])
        return pad(predicted, (0, 0, 0, len(self.plugins.systems)), value=math.nan)

    def _just_once(self, what: str, echo_path: str, work: Callable[[], Any]) -> Any:
        if (what, echo_path) not in self._once:
            self._once[what, echo_path] = work()
        return self._once[what, echo_path]

    def _filtered(self, echo_path: str, decisions: Decisions, workspace: Workspace) -> _Measured:
        estimator, points = self.plugins.masks, decisions.masks.shape[1]
        if estimator is None:
            scores = self._scores(echo_path, decisions.masks, workspace, decisions)
            return _Measured(scores, decisions.factors.movedim(2, 0), decisions.counts.movedim(2, 0))

        def under(labels: Labels | None) -> _Measured:
            masks, o = self.plugins.player.masks(estimator, echo_path, labels), self.observation
            # A frame counts by the mean of its bins' masks.
            mixture, interference = masks.mean(3, keepdim=True).double().unbind(2)
            frames = FilterMasks(*three_matrices(mixture, interference, self.detectors.joint))
            factors = vad.realised_factors(frames, o.speech_active.unsqueeze(1), o.echo_active.unsqueeze(1))
            counts = torch.stack(list(frames)).sum((-2, -1)).ceil().int()
            return _Measured(self._scores(echo_path, masks, workspace), torch.stack(list(factors)), counts)  # type: ignore[arg-type]

        if estimator.takes(*LABELS):
            by_point = [under(decisions.of_point(k)) for k in range(points)]
            return _Measured(*[torch.cat(each, -1) for each in zip(*by_point, strict=True)])
        found = self._just_once("masks", echo_path, lambda: under(None))
        return _Measured(*[x.expand(*x.shape[:-1], points) for x in found])

    def _scores(self, echo_path: str, masks: Tensor, workspace: Workspace, made: Decisions | None = None) -> Tensor:
        """(metric, algorithm, scene, point). The masks are those that were `made` from labels, if that is given."""
        route, listener, dtype = self.route(echo_path), self.plugins.listener, self.model.dtype
        if not self.lineup.algorithms:
            return masks.new_zeros(len(self.names), 0, *masks.shape[:2], dtype=dtype)

        def measure(at_each_point: bool | None, lineup: Lineup) -> Tensor:
            if at_each_point is False:
                first = masks.narrow(1, 0, 1)
                found = self._just_once("fixed", echo_path, lambda: route.measure(lineup, first, workspace))
                return found.to(dtype).expand(-1, -1, -1, masks.shape[1])
            if at_each_point and made and not listener:
                return self._fused(echo_path, lineup, made, workspace).to(dtype)
            return route.measure(lineup, masks, workspace).to(dtype)

        # Without a listener, a fixed filter costs next to nothing beside the others.
        return self.lineup.in_groups(lambda algorithm: algorithm.adapts or not listener, measure)

    def _fused(self, echo_path: str, lineup: Lineup, made: Decisions, workspace: Workspace) -> Tensor:
        if echo_path not in made.scores:
            labels = self.detectors.labels
            for paths in self.observation.groups([path for path in labels if labels[path] is labels[echo_path]]):
                routes = [self.route(path) for path in paths]
                made.scores |= zip(paths, routes[0].fused(routes, lineup, made, workspace), strict=True)
        return made.scores[echo_path]

    def _heard(self, name: str, echo_path: str, decisions: Decisions) -> Tensor:
        """A system's scores, (metric, 1, scene, point). Those that need weights are NaN."""
        player, listener, _, systems, heard = self.plugins
        assert listener is not None
        system, points = systems[name], decisions.masks.shape[1]
        if system.takes(*LABELS):
            outputs = (player.output(system, echo_path, decisions.of_point(k)) for k in range(points))
            scores = torch.cat([listener(output) for output in outputs], -1)
        else:
            known, keys = heard[name], [(echo_path, scene) for scene in self.observation.indices]
            if not all(key in known for key in keys):
                known |= zip(keys, listener(player.output(system, echo_path, None)).unbind(1), strict=True)
            scores = torch.stack([known[key] for key in keys], 1).expand(-1, -1, points)
        return pad(scores.unsqueeze(1), (0, 0) * 3 + (len(self.names) - len(scores), 0), value=math.nan)
