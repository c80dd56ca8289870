"""The paper's model of VAD errors: filters and metrics from component covariances, mixed by the six factors."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.experiments import kernel
from torch_geic.experiments.algorithms import design
from torch_geic.experiments.observation import Components, Observation
from torch_geic.experiments.resources import Budget, compiled_tile
from torch_geic.metrics import Bands
from torch_geic.results.format import METRICS
from torch_geic.settings.sweep import PAPER_ALGORITHMS


def _recent(mask: Tensor, forgetting: float | None) -> Tensor:
    """The weights that a tracker gives the selected frames once the scene has ended."""
    if forgetting is None:
        return mask
    return mask * forgetting ** (mask.sum(-1, keepdim=True) - mask.cumsum(-1)).double()


def _tile(x: Tensor, dim: int, start: int, size: int) -> Tensor:
    """`size` entries from `start` on. Past the end the last is repeated, so that a kernel sees one shape."""
    return x.index_select(dim, torch.arange(start, start + size, device=x.device).clamp_max(x.shape[dim] - 1))


def model_components(observation: Observation) -> dict[str, Components]:
    """R_ss and R_ee from the frames in which each is on, and R_nn from all, for each echo path."""
    masks = (observation.speech_active, torch.ones_like(observation.speech_active), observation.echo_active)
    return observation.components(*[_recent(mask, observation.settings.forgetting) for mask in masks])


class ModelMode:
    """Evaluates points in the VAD factors on one batch of scenes."""

    def __init__(self, observation: Observation, echo_can_pass: bool, compiled: bool = False) -> None:
        self.observation, self.compiled = observation, compiled
        settings = self.settings = observation.settings
        self.components = model_components(observation)
        self.dtype = observation.speech.real.dtype
        fused = tuple(name for name in PAPER_ALGORITHMS if name in settings.algorithms)
        self.options = kernel.Options(fused, settings.rank, settings.clamp, echo_can_pass)
        each = list(self.components.values())
        self.basis = kernel.change_basis(each, observation, self.dtype)
        before = [torch.stack(c.band_powers(observation.bands, settings.reference)) for c in each]
        self.before = torch.cat(before, 1).to(self.dtype)
        self.bands = Bands(observation.speech.shape[-2], settings.sample_rate, self.before)

    def __call__(self, points: Tensor, budget: Budget) -> dict[str, Tensor]:
        """Each metric as (scene, echo path, algorithm, point), for points (point, 6)."""
        return dict(zip(METRICS, self.metrics(points.view(1, 1, *points.shape), budget), strict=True))

    def metrics(self, factors: Tensor, budget: Budget) -> Tensor:
        """(metric, scene, path, algorithm, point), for factors (path, scene, point, 6) or (1, 1, point, 6)."""
        shape = (len(self.components), len(self.observation.indices))
        results = {}
        if self.options.names:
            fused = self._fused(factors.flatten(0, 1), budget).unflatten(2, shape)
            results = dict(zip(self.options.names, fused.unbind(1), strict=True))
        if others := [name for name in self.settings.algorithm_names if name not in results]:
            results |= dict(
                zip(others, self._general(others, factors.expand(*shape, -1, -1), budget).unbind(1), strict=True)
            )
        return torch.stack([results[name].transpose(1, 2) for name in self.settings.algorithm_names], 3)

    def _fused(self, factors: Tensor, budget: Budget) -> Tensor:
        """(metric, algorithm, scene, point), for factors (scene or 1, point, 6)."""
        scenes, bins, points = *self.basis.speech[0].shape, factors.shape[1]
        function: Callable[..., Tensor]
        if self.compiled:
            function, (height, width) = kernel.compiled_evaluate, compiled_tile(self.settings, factors.device)
        else:
            room = max(1, budget.lanes(self.settings.num_mics) // bins)
            function, height, width = kernel.evaluate, min(scenes, max(1, room // points)), min(points, room)
        # The smallest positive factor still tells that there is echo in the matrix.
        factors = torch.where(factors > 0, factors.clamp_min(1e-30), 0).to(self.dtype).permute(2, 0, 1).unsqueeze(2)
        mu, rows = factors.new_full((), self.settings.mu), range(0, scenes, height)
        bases = [self.basis.map(functools.partial(_tile, dim=0, start=row, size=height)) for row in rows]
        befores = [_tile(self.before, 1, row, height) for row in rows]
        sums = kernel.BandSums(bins, self.settings.sample_rate, self.options.planes * height, factors)
        result = factors.new_empty(len(METRICS), len(self.options.names), scenes, points)
        for column in range(0, points, width):
            piece = _tile(factors, -1, column, width)
            for row, basis, before in zip(rows, bases, befores, strict=True):
                if row == 0 or len(factors[0]) > 1:
                    tile = _tile(piece, 1, row, height).expand(-1, -1, bins, -1).contiguous()
                found = function(basis, tile, mu, before, self.bands, sums, self.options)
                sizes = min(height, scenes - row), min(width, points - column)
                target = result.narrow(2, row, sizes[0]).narrow(3, column, sizes[1])
                target.copy_(found.narrow(2, 0, sizes[0]).narrow(3, 0, sizes[1]))
        return result

    def _general(self, names: list[str], factors: Tensor, budget: Budget) -> Tensor:
        """(metric, algorithm, echo path, scene, point), from the extended matrices in double precision."""
        o, by_path = self.observation, []
        for c, shares in zip(self.components.values(), factors.unbind(), strict=True):
            pieces = []
            for piece in shares.split(budget.points(c.echo), 1):
                statistics = o.statistics(
                    vad.mixed_covariances(c.speech, c.noise, c.echo, vad.Factors(*piece.unbind(-1)))
                )
                weights = (design(name, statistics, self.settings) for name in names)
                pieces.append(torch.stack([c.measure(w, o.bands, self.settings.reference) for w in weights], 1))
            by_path.append(torch.cat(pieces, -1))
        return torch.stack(by_path, 2).to(self.dtype)
