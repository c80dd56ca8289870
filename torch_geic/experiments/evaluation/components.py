"""The covariances of a scene's speech, noise and echo, and the metrics of the powers that a filter leaves of them."""

from collections.abc import Sequence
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


def table_metrics(bands: Bands, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
    """`results.METRICS` as (metric, ...), from the parts' band powers (..., band)."""
    speech, noise, echo, linear, residual = [bands.loss(*pair) for pair in zip(before, after, strict=True)]
    return torch.stack(torch.broadcast_tensors(*scores(speech, noise, echo), linear[1], residual[1]))


def output_powers(weights: Matrix, speech: Matrix, noise: Matrix, linear: Matrix, residual: Matrix) -> Matrix:
    """For a fixed filter, a part's output power is exactly a quadratic form in its covariance."""
    *others, of_residual = [quadratic_form(weights[: len(speech)], cov) for cov in (speech, noise, residual)]
    of_linear = quadratic_form(weights, linear)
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
        powers = [cov.select(-1, self.reference).select(-1, self.reference).real for cov in covariances]
        return self.bands.powers(torch.stack(powers))

    def metrics(self, powers: Tensor) -> Tensor:
        """(metric, algorithm, scene, point), from `POWERS` (scene, point, algorithm·part, freq)."""
        after = self.bands.powers(powers).unflatten(2, (-1, PARTS)).permute(3, 2, 0, 1, 4)
        return table_metrics(self.bands, self.before.unbind(), after.unbind())

    def measure(self, weights: Tensor) -> Tensor:
        """The metrics (metric, scene, point) of weights (scene, point, freq, C)."""
        return self.metrics(_output_powers(weights, *self.matrices)[0]).squeeze(1)
