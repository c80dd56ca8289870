"""The paper's model of VAD errors: filters and metrics from component covariances, mixed by the six factors."""

import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.experiments import kernel
from torch_geic.experiments.algorithms import design
from torch_geic.experiments.observation import Components, Observation
from torch_geic.experiments.resources import Budget
from torch_geic.metrics import Bands
from torch_geic.results.format import METRICS
from torch_geic.settings.sweep import PAPER_ALGORITHMS


def _recent(mask: Tensor, forgetting: float | None) -> Tensor:
    """The weights that a tracker gives the selected frames once the scene has ended."""
    if forgetting is None:
        return mask
    return mask * forgetting ** (mask.sum(-1, keepdim=True) - mask.cumsum(-1)).double()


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
        # To the kernel, the echo paths are only more scenes.
        each = self.components.values()
        bases = [kernel.change_basis(c, observation, self.dtype) for c in each]
        self.basis = kernel.Basis(*[torch.cat(fields, 1) for fields in zip(*bases, strict=True)])
        before = [torch.stack(c.band_powers(observation.bands, settings.reference)) for c in each]
        self.before = torch.cat(before, 1).to(self.dtype)
        self.bands = Bands(observation.speech.shape[-2], settings.sample_rate, self.before)

    def __call__(self, points: Tensor, budget: Budget) -> dict[str, Tensor]:
        """Each metric as (scene, echo path, algorithm, point), for points (point, 6)."""
        factors = points.expand(len(self.components), len(self.observation.indices), -1, -1)
        return dict(zip(METRICS, self.metrics(factors, budget), strict=True))

    def metrics(self, factors: Tensor, budget: Budget) -> Tensor:
        """(metric, scene, echo path, algorithm, point), for factors (echo path, scene, point, 6)."""
        results = {}
        if self.options.names:
            fused = self._fused(factors.flatten(0, 1), budget).unflatten(2, factors.shape[:2])
            results = dict(zip(self.options.names, fused.unbind(1), strict=True))
        if others := [name for name in self.settings.algorithm_names if name not in results]:
            results |= dict(zip(others, self._general(others, factors, budget).unbind(1), strict=True))
        return torch.stack([results[name].transpose(1, 2) for name in self.settings.algorithm_names], 3)

    def _fused(self, factors: Tensor, budget: Budget) -> Tensor:
        """(metric, algorithm, scene, point), for factors (scene, point, 6)."""
        scenes, points, _ = factors.shape
        bins = self.bands.matrix.shape[1]
        lanes = budget.lanes(self.settings.num_mics)
        width = min(points, max(1, lanes // bins))
        height = max(1, lanes // (bins * width))
        mu = self.before.new_full((), self.settings.mu)
        # The smallest positive factor still tells that there is echo in the matrix.
        factors = torch.where(factors > 0, factors.clamp_min(1e-30), 0).to(self.dtype).permute(2, 0, 1).unsqueeze(2)
        function = kernel.compiled_evaluate if self.compiled else kernel.evaluate
        rows = []
        for first in range(0, scenes, height):
            size = min(height, scenes - first)
            basis = kernel.Basis(*[x.narrow(1, first, size).contiguous() for x in self.basis])
            before = self.before.narrow(1, first, size).contiguous()
            pieces = factors.narrow(1, first, size).split(width, -1)
            rows.append(
                torch.cat([function(basis, x.contiguous(), mu, before, self.bands, self.options) for x in pieces], -1)
            )
        return torch.cat(rows, -2)

    def _general(self, names: list[str], factors: Tensor, budget: Budget) -> Tensor:
        """(metric, algorithm, echo path, scene, point), from the extended matrices in double precision."""
        o, by_path = self.observation, []
        for c, shares in zip(self.components.values(), factors.unbind(), strict=True):
            pieces = []
            for piece in shares.split(max(1, budget.lanes(c.echo.shape[-1]) // c.echo.shape[:3].numel()), 1):
                statistics = o.statistics(
                    vad.mixed_covariances(c.speech, c.noise, c.echo, vad.Factors(*piece.unbind(-1)))
                )
                weights = (design(name, statistics, self.settings) for name in names)
                pieces.append(torch.stack([c.measure(w, o.bands, self.settings.reference) for w in weights], 1))
            by_path.append(torch.cat(pieces, -1))
        return torch.stack(by_path, 2).to(self.dtype)
