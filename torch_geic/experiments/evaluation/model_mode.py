"""The paper's model of VAD errors: filters and metrics from component covariances, mixed by the six factors."""

import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.experiments.evaluation.filters import Filters
from torch_geic.experiments.evaluation.components import Components, table_metrics
from torch_geic.experiments.evaluation.model_formula import band_powers, change_basis
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.results.format import METRICS


def _recent(mask: Tensor, forgetting: float | None) -> Tensor:
    """The weights that a tracker gives the selected frames once the scene has ended."""
    if forgetting is None:
        return mask
    return mask * forgetting ** (mask.sum(-1, keepdim=True) - mask.cumsum(-1)).double()


def model_components(observation: Observation, forgetting: float | None) -> dict[str, Components]:
    """R_ss and R_ee from the frames in which each is on, and R_nn from all, for each echo path."""
    masks = (observation.speech_active, torch.ones_like(observation.speech_active), observation.echo_active)
    return observation.components(*[_recent(mask, forgetting) for mask in masks])


class ModelMode:
    """Evaluates points in the VAD factors on one batch of scenes. It keeps their covariances, and no spectrum.

    Args:
        unheard: whether a point may have a matrix with no echo in it.
    """

    def __init__(self, observation: Observation, filters: Filters, forgetting: float | None, unheard: bool) -> None:
        self.filters, self.unheard, self.dtype = filters, unheard, observation.speech.dtype.to_real()
        self.components = list(model_components(observation, forgetting).values())
        self.vectors = observation.rtf, observation.steering
        # To the formula, the echo paths are one more dimension: (path, scene, 1, freq, ...).
        matrices = [torch.stack(each) for each in zip(*[c.matrices for c in self.components], strict=True)]
        basis = change_basis(*matrices, *self.vectors, reference=filters.reference)
        self.basis = [x.to(self.dtype.to_complex() if x.is_complex() else self.dtype) for x in basis]
        self.before = torch.stack([c.before for c in self.components], 1).to(self.dtype)
        self.bands = observation.bands.like(self.before)

    def __call__(self, points: Tensor, workspace: Workspace) -> dict[str, Tensor]:
        """Each metric as (scene, echo path, algorithm, point), for points (point, 6)."""
        return dict(zip(METRICS, self.metrics(points.view(1, 1, *points.shape), workspace), strict=True))

    def metrics(self, factors: Tensor, workspace: Workspace) -> Tensor:
        """(metric, scene, path, algorithm, point), for factors (path, scene, point, 6) or (1, 1, point, 6)."""
        built_in = None
        if self.filters.built_in:
            # Twice the band powers of four parts.
            per_point = 8 * len(self.filters.built_in) * self.before.select(0, 0).numel() * self.dtype.itemsize
            built_in = torch.cat([self._built_in(piece) for piece in factors.split(workspace.fit(per_point), 2)], -1)
        own = self._own(factors, workspace).unbind(1) if self.filters.own else ()
        return self.filters.in_order(built_in, own).permute(0, 3, 2, 1, 4)

    def _built_in(self, factors: Tensor) -> Tensor:
        """(metric, algorithm, path, scene, point)"""
        # The smallest positive factor still tells that there is echo in the matrix.
        factors = torch.where(factors > 0, factors.clamp_min(1e-30), 0).to(self.dtype).mT.contiguous().mT
        linear_passes = self.unheard or "mwf" in self.filters.names
        options = self.filters.options | {"unheard": self.unheard, "linear_passes": linear_passes}
        mu, weights, sums = factors.new_full((), self.filters.mu), self.bands.matrix.select(0, 0), []
        for bins in self.bands.stretches:
            basis = [x.narrow(3, bins.start, len(bins)) for x in self.basis]
            sums += band_powers(*basis, weights.narrow(0, bins.start, len(bins)), factors, mu, **options)
        # (part, algorithm, path, scene, point, band)
        after = self.bands.join(sums).unflatten(3, (len(self.filters.built_in), -1)).permute(4, 3, 1, 2, 5, 0)
        speech, noise, residual, *linear = after.unbind()
        echoes = [linear[0] + residual, linear[0]] if linear else [residual, torch.zeros_like(self.before.select(0, 0))]
        return table_metrics(self.bands, self.before.unbind(), [speech, noise, *echoes, residual])

    def _own(self, factors: Tensor, workspace: Workspace) -> Tensor:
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
