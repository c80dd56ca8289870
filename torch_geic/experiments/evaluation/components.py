"""The covariances of a scene's speech, noise and echo, and the metrics of the powers that a filter leaves of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.functional.filtering import quadratic_form
from torch_geic.kernels import HERMITIAN, VECTOR, Matrix, Slot, formula, stack
from torch_geic.metrics import Bands, scores

# What is measured at a filter's output: speech, noise, echo, and the echo's linear and residual part.
PARTS = 5
# The parts of one algorithm after those of another, (..., algorithm·part, freq).
POWERS = Slot("r.", real=True)
_MOST_SHARED_ROWS = 6


def table_metrics(losses: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """`results.METRICS` as (metric, ...), from each part's broadband and weighted loss."""
    speech, noise, echo, linear, residual = losses
    return torch.stack(torch.broadcast_tensors(*scores(speech, noise, echo), linear[1], residual[1]))


def _output_power(weights: Matrix, cov: Matrix) -> Matrix:
    """wᴴRw. For small matrices it is summed over the lower triangle of wwᴴ, which several parts can share."""
    if len(cov) > _MOST_SHARED_ROWS:
        return quadratic_form(weights, cov)
    counted = cov.lower() * (2 - cov.graph.eye(len(cov)))
    return (counted.conj() * (weights @ weights.H).lower()).real.sum()


def output_powers(weights: Matrix, speech: Matrix, noise: Matrix, linear: Matrix, residual: Matrix) -> Matrix:
    """For a fixed filter, a part's output power is exactly a quadratic form in its covariance."""
    *others, of_residual = [_output_power(weights[: len(speech)], cov) for cov in (speech, noise, residual)]
    of_linear = _output_power(weights, linear)
    return stack(*others, of_linear + of_residual, of_linear, of_residual)


_output_powers = formula(VECTOR, *[HERMITIAN] * 4, returns=POWERS)(output_powers)


@dataclass(frozen=True)
class Components:
    """Covariances in double precision: speech and noise (scene, 1, freq, M, M), echo (scene, 1, freq, C, C).

    The second dimension stands for the points.
    """

    speech: Tensor
    noise: Tensor
    echo: Tensor
    bands: Bands
    reference: int

    @cached_property
    def split(self) -> tuple[Tensor, Tensor, Tensor]:
        """The echo path, the linear echo (C×C) and the residual echo (M×M)."""
        mics = self.speech.shape[-1]
        path, linear, residual = F.bussgang(self.echo, mics)
        return path, linear, residual.narrow(-1, 0, mics).narrow(-2, 0, mics)

    @property
    def matrices(self) -> list[Tensor]:
        """What `output_powers` takes."""
        return [self.speech, self.noise, *self.split[1:]]

    @cached_property
    def before(self) -> Tensor:
        """The parts' band powers at the reference microphone, (part, scene, 1, band)."""
        covariances = (self.speech, self.noise, self.echo, *self.split[1:])
        entries = [cov[..., self.reference, self.reference] for cov in covariances]
        return self.bands.powers(torch.stack(entries).real)

    def metrics(self, band_powers: Tensor) -> Tensor:
        """(metric, algorithm, scene, point), from `POWERS` in bands, (scene, point, algorithm·part, band)."""
        after = band_powers.unflatten(2, (-1, PARTS))
        before = self.before.to(after.dtype).movedim(0, 2).unsqueeze(2)
        broadband, weighted = [x.permute(3, 2, 0, 1).unbind() for x in self.bands.like(after).loss(before, after)]
        return table_metrics(zip(broadband, weighted, strict=True))

    def measure(self, weights: Tensor) -> Tensor:
        """The metrics (metric, scene, point) of weights (scene, point, freq, C)."""
        (powers,) = _output_powers(weights, *self.matrices)
        return self.metrics(self.bands.powers(powers)).squeeze(1)
