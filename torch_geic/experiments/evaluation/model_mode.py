"""The paper's model of VAD errors: filters and metrics from component covariances, mixed by the six factors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.common.constants import PAPER_ALGORITHMS
from torch_geic.common.devices import upload
from torch_geic.experiments.evaluation.components import Components, table_metrics
from torch_geic.experiments.evaluation.filters import Filters
from torch_geic.experiments.evaluation.model_formula import band_powers, change_basis
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.results.store.format import METRICS


def _tracker_weights(mask: Tensor, forgetting: float | None) -> Tensor:
    """The weights that a tracker gives the selected frames once the scene has ended."""
    if forgetting is None:
        return mask
    return mask * forgetting ** (mask.sum(-1, keepdim=True) - mask.cumsum(-1)).double()


def model_masks(observation: Observation, forgetting: float | None) -> list[Tensor]:
    """R_ss and R_ee are from the frames in which each is on, and R_nn from all."""
    masks = (observation.speech_active, torch.ones_like(observation.speech_active), observation.echo_active)
    return [_tracker_weights(mask, forgetting) for mask in masks]


class ModelMode:
    """Evaluates points in the VAD factors on one batch of scenes. It keeps their covariances, and no spectrum.

    Args:
        components: under `model_masks`, for each echo path.
        echo_may_be_absent: whether some point gives a matrix no echo, so that its canceller has nothing to learn from.
    """

    def __init__(
        self, observation: Observation, components: Mapping[str, Components], filters: Filters, echo_may_be_absent: bool
    ) -> None:
        self.filters, self.echo_may_be_absent = filters, echo_may_be_absent
        self.dtype, self.components = observation.speech.dtype.to_real(), list(components.values())
        self.vectors = observation.rtf, observation.steering
        # To the formula, the echo paths are one more dimension: (path, scene, 1, freq, ...).
        matrices = [torch.stack(each) for each in zip(*[c.matrices for c in self.components], strict=True)]
        self.basis = change_basis(*matrices, *self.vectors, reference=filters.reference)
        self.before, self.bands = torch.stack([c.before for c in self.components], 1), observation.bands

    def __call__(self, points: np.ndarray, workspace: Workspace) -> dict[str, Tensor]:
        """Each metric as (scene, echo path, algorithm, point), for points (point, 6)."""
        (factors,) = upload(self.before.device, points[None, None])
        return dict(zip(METRICS, self.metrics(factors, workspace).unbind(), strict=True))

    def metrics(self, factors: Tensor, workspace: Workspace) -> Tensor:
        """(metric, scene, path, algorithm, point), for factors (path, scene, point, 6) or (1, 1, point, 6)."""
        built_in = None
        if self.filters.built_in:
            # Twice the band powers of four parts.
            per_point = 8 * len(self.filters.built_in) * self.before.shape[1:].numel() * self.dtype.itemsize
            pieces = factors.split(workspace.fit(per_point), 2)
            groups = [
                torch.cat(
                    [self._built_in_metrics(piece, replace(self.filters, names=names), dtype) for piece in pieces], -1
                )
                for names, dtype in self._by_precision()
            ]
            built_in = groups[0] if len(groups) == 1 else torch.cat(groups, 1)
        own = self._user_metrics(factors, workspace).unbind(1) if self.filters.own else ()
        return self.filters.in_order(built_in, own).permute(0, 3, 2, 1, 4)

    def _by_precision(self) -> list[tuple[tuple[str, ...], torch.dtype]]:
        """The built-in algorithms by precision. Baselines meet the linear echo, which can be too strong for single."""
        paper = tuple(name for name in self.filters.built_in if name in PAPER_ALGORITHMS)
        baselines = tuple(name for name in self.filters.built_in if name not in paper)
        return [group for group in ((paper, self.dtype), (baselines, torch.float64)) if group[0]]

    def _built_in_metrics(self, factors: Tensor, filters: Filters, dtype: torch.dtype) -> Tensor:
        """(metric, algorithm, path, scene, point)"""
        # The smallest positive factor still tells that there is echo in the matrix.
        factors = torch.where(factors > 0, factors.clamp_min(1e-30), 0).to(dtype).mT.contiguous().mT
        basis = [x.to(dtype.to_complex() if x.is_complex() else dtype) for x in self.basis]
        bands = self.bands.like(factors)
        before = self.before.to(dtype).unbind()
        mu = factors.new_full((), filters.mu)
        options = filters.options | {
            "echo_may_be_absent": self.echo_may_be_absent,
            "linear_passes": self.echo_may_be_absent or "mwf" in filters.names,
        }
        stretches = zip(*[bands.split(x, 3) for x in basis], bands.split(bands.matrix.select(0, 0), 0), strict=True)
        sums = [band_powers(*stretch, factors, mu, **options)[0] for stretch in stretches]
        # (part, algorithm, path, scene, point, band)
        after = bands.join(sums).unflatten(3, (len(filters.names), -1)).permute(4, 3, 1, 2, 5, 0)
        speech, noise, residual, *linear = after.unbind()
        echoes = [linear[0] + residual, linear[0]] if linear else [residual, torch.zeros_like(before[0])]
        return table_metrics(map(bands.loss, before, [speech, noise, *echoes, residual])).to(self.dtype)

    def _user_metrics(self, factors: Tensor, workspace: Workspace) -> Tensor:
        """(metric, algorithm, path, scene, point), from the extended matrices in double precision."""
        by_path, filters = [], self.filters
        for c, shares in zip(self.components, factors.expand(*self.before.shape[1:3], -1, -1).unbind(), strict=True):
            pieces = []
            for piece in shares.split(workspace.matrices(c.echo), 1):
                matrices = vad.mixed_covariances(c.speech, c.noise, c.echo, vad.Factors(*piece.unbind(-1)))
                statistics = filters.statistics(matrices, *self.vectors)
                pieces.append(torch.stack([c.measure(filters.design(name, statistics)) for name in filters.own], 1))
            by_path.append(torch.cat(pieces, -1))
        return torch.stack(by_path, 2).to(self.dtype)
