"""The covariances of a scene's speech, noise and echo, and the metrics of the powers that a filter leaves of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_geic.catalog.metrics import Losses, power_ratios
from torch_geic.functional.cancellation import path_and_residual
from torch_geic.functional.filtering import quadratic_form
from torch_geic.kernels import HERMITIAN, VECTOR, Matrix, Slot, formula, stack
from torch_geic.metrics.ratios import MAX_LOSS_DB, Bands

# What is measured at a filter's output: speech, noise, echo, and the echo's linear and residual part.
PARTS = 5
# The parts of one algorithm after those of another, (..., algorithm·part, freq).
POWERS = Slot("r.", real=True)


def ratios(losses: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """The `power_ratios` as (metric, ...), from each part's broadband and weighted loss."""
    broadband, weighted = [Losses(*parts) for parts in zip(*losses, strict=True)]
    return torch.stack(torch.broadcast_tensors(*[ratio(broadband, weighted) for ratio in power_ratios().values()]))


def output_powers(weights: Matrix, speech: Matrix, noise: Matrix, echo: Matrix, residual: Matrix) -> Matrix:
    """For a fixed filter, a part's output power is exactly a quadratic form in its covariance."""
    *others, of_residual = [quadratic_form(weights[: len(speech)], cov) for cov in (speech, noise, residual)]
    of_echo = quadratic_form(weights, echo)
    return stack(*others, of_echo, of_echo - of_residual, of_residual)


COMPONENTS = (HERMITIAN,) * 4  # the slots of `Components.matrices`
powers_of_weights = formula(VECTOR, *COMPONENTS, returns=POWERS)(output_powers)


@dataclass(frozen=True)
class Components:
    """Covariances in double precision: speech and noise (scene, 1, freq, M, M), echo (scene, 1, freq, C, C).

    The second dimension stands for the points.
    """

    speech: Tensor
    noise: Tensor
    echo: Tensor
    vectors: tuple[Tensor, Tensor]  # the talker's RTF and steering vector, as the GEIC is told them
    bands: Bands
    reference: int

    @cached_property
    def split(self) -> Sequence[Tensor]:
        """The echo path, and the residual echo (M×M). The rest of the echo is linear."""
        return path_and_residual(self.echo, self.speech.shape[-1])

    @property
    def matrices(self) -> list[Tensor]:
        """What `output_powers` takes."""
        return [self.speech, self.noise, self.echo, self.split[1]]

    @property
    def on_mics(self) -> list[Tensor]:
        """Speech, noise, and the linear and the residual echo, each M×M."""
        mics, residual = self.speech.shape[-1], self.split[1]
        return [self.speech, self.noise, self.echo.narrow(-1, 0, mics).narrow(-2, 0, mics) - residual, residual]

    @cached_property
    def before(self) -> Tensor:
        """The parts' band powers at the reference microphone, (part, scene, 1, band)."""
        covariances = (self.speech, self.noise, self.echo, *self.on_mics[2:])
        entries = [cov[..., self.reference, self.reference] for cov in covariances]
        return self.bands.powers(torch.stack(entries).real)

    def summed(self, powers: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """`POWERS` of the bins from `first` on in bands, and in how many of them the talker is silenced."""
        speech = powers.unflatten(2, (-1, PARTS)).select(3, 0)
        floor = self._silence.narrow(-1, first, powers.shape[-1]).to(powers.dtype)
        # Comparing in place keeps the type, which is several times as quick as counting booleans.
        return self.bands.powers(powers, first), speech.clone().lt_(floor).sum(-1)

    @cached_property
    def _silence(self) -> Tensor:
        """The talker's power at the cap of a loss, (scene, 1, 1, freq)."""
        before = self.speech.select(-1, self.reference).select(-1, self.reference).real
        return before.unsqueeze(2) * 10 ** (-MAX_LOSS_DB / 10)

    def metrics(self, band_powers: Tensor, silenced: Tensor) -> Tensor:
        """The `power_ratios` and then the silenced share, (metric, algorithm, scene, point), from what was `summed`."""
        after = band_powers.unflatten(2, (-1, PARTS))
        before = self.before.to(after.dtype).movedim(0, 2).unsqueeze(2)
        broadband, weighted = [x.permute(3, 2, 0, 1).unbind() for x in self.bands.like(after).loss(before, after)]
        share = silenced.permute(2, 0, 1).to(after.dtype) / self.speech.shape[2]
        return torch.cat([ratios(zip(broadband, weighted, strict=True)), share.unsqueeze(0)])
