"""The paper's model of VAD errors: filters and metrics from component covariances, mixed by the six factors."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_geic import vad
from torch_geic.catalog.metrics import power_ratios
from torch_geic.common.devices import upload
from torch_geic.experiments.evaluation.components import POWERS, Components, ratios
from torch_geic.experiments.evaluation.filters import Lineup, formula_for
from torch_geic.experiments.evaluation.model_formula import BAND_INPUTS, band_powers, change_basis
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.route import Route
from torch_geic.experiments.evaluation.workspace import Workspace


def model_masks(observation: Observation, forgetting: float | None) -> list[Tensor]:
    """R_ss and R_ee are from the frames in which each is on, and R_nn from all, as a tracker finally has them."""
    masks = [observation.speech_active, torch.ones_like(observation.speech_active), observation.echo_active]
    if forgetting is None:
        return masks
    return [mask * forgetting ** (mask.sum(-1, keepdim=True) - mask.cumsum(-1)).double() for mask in masks]


class Mixed(Route):
    """Its errors are the factors, (scene, point, 6)."""

    def matrices(self, errors: Tensor, workspace: Workspace) -> Iterator[Sequence[Tensor]]:
        c = self.components
        yield vad.mixed_covariances(c.speech, c.noise, c.echo, vad.Factors(*errors.unbind(-1)))


class ModelMode:
    """Evaluates points in the VAD factors on one batch of scenes. It keeps their covariances, and no spectrum.

    Args:
        components: under `model_masks`, for each echo path.
        echo_may_be_absent: whether some point gives a matrix no echo, so that its canceller has nothing to learn from.
    """

    def __init__(
        self, observation: Observation, components: Mapping[str, Components], lineup: Lineup, echo_may_be_absent: bool
    ) -> None:
        self.lineup, self.echo_may_be_absent = lineup, echo_may_be_absent
        self.dtype, self.components = observation.speech.dtype.to_real(), list(components.values())
        # To the formula, the echo paths are one more dimension: (path, scene, 1, freq, ...).
        matrices = [torch.stack(each) for each in zip(*[c.on_mics for c in self.components], strict=True)]
        self.basis = change_basis(*matrices, *observation.vectors, reference=observation.reference)
        self.before, self.bands = torch.stack([c.before for c in self.components], 1), observation.bands

    def __call__(self, points: np.ndarray, workspace: Workspace) -> dict[str, Tensor]:
        """Each metric as (scene, echo path, algorithm, point), for points (point, 6)."""
        (factors,) = upload(self.before.device, points[None, None])
        return dict(zip(power_ratios(), self.metrics(factors, workspace).unbind(), strict=True))

    def metrics(self, factors: Tensor, workspace: Workspace) -> Tensor:
        """(metric, scene, path, algorithm, point), for factors (path, scene, point, 6) or (1, 1, point, 6)."""

        def measure(cancels_first: bool | None, lineup: Lineup) -> Tensor:
            if cancels_first is None:
                by_path = zip(self.components, factors.expand(*self.before.shape[1:3], -1, -1).unbind(), strict=True)
                found = torch.stack([Mixed(c).measure(lineup, x, workspace) for c, x in by_path], 2)
                return found.narrow(0, 0, len(power_ratios())).to(self.dtype)
            # Twice the band powers of four parts.
            per_point = 8 * len(self.lineup.records) * self.before.shape[1:].numel() * self.dtype.itemsize
            pieces = [self._fused(lineup, x, cancels_first) for x in factors.split(workspace.fit(per_point), 2)]
            return torch.cat(pieces, -1)

        return self.lineup.in_groups(lambda algorithm: algorithm.cancels_first, measure).permute(0, 3, 2, 1, 4)

    def _fused(self, lineup: Lineup, factors: Tensor, cancels_first: bool) -> Tensor:
        """(metric, algorithm, path, scene, point). The linear echo can be too strong for single precision."""
        dtype = self.dtype if cancels_first else torch.float64
        # The smallest positive factor still tells that there is echo in the matrix.
        factors = torch.where(factors > 0, factors.clamp_min(1e-30), 0).to(dtype).mT.contiguous().mT
        basis = [x.to(dtype.to_complex() if x.is_complex() else dtype) for x in self.basis]
        bands, before, mu = self.bands.like(factors), self.before.to(dtype).unbind(), factors.new_full((), lineup.mu)
        absent, powers = self.echo_may_be_absent, formula_for(lineup.records, band_powers, BAND_INPUTS, (POWERS,))
        options = {**lineup.options, "echo_may_be_absent": absent, "linear_passes": absent or not cancels_first}
        stretches = zip(*[bands.split(x, 3) for x in basis], bands.split(bands.matrix.select(0, 0), 0), strict=True)
        sums = [powers(*stretch, factors, mu, **options)[0] for stretch in stretches]
        # (part, algorithm, path, scene, point, band)
        after = bands.join(sums).unflatten(3, (len(lineup.records), -1)).permute(4, 3, 1, 2, 5, 0)
        speech, noise, residual, *linear = after.unbind()
        echoes = [linear[0] + residual, linear[0]] if linear else [residual, torch.zeros_like(before[0])]
        return ratios(map(bands.loss, before, [speech, noise, *echoes, residual])).to(self.dtype)
