"""Filters from matrices that are averaged over a whole scene, under many sets of labels at once.

The matrices and the filters need double precision, since a mask may select fewer frames than there are channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import PARTS, POWERS, Components, output_powers
from torch_geic.experiments.evaluation.filters import Filters, Given
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional.checks import as_real
from torch_geic.functional.steps import FEED, SPECTRUM
from torch_geic.kernels import HERMITIAN, MATRIX, SCALAR, VECTOR, Matrix, Slot, formula, stack
from torch_geic.kernels.runtime.subsets import Subsets
from torch_geic.linalg.guards import safe_reciprocal

_BINS_TOGETHER = 8  # a piece has a multiple of these, which fills a processor's vectors


def three_matrices(mixture: Matrix | Tensor, interference: Matrix | Tensor, joint: bool) -> list:
    """R_α, R_β and R_γ. With `vad.filter_masks`, the GEIC's mask is always one of the other two."""
    return [mixture if joint else interference, mixture, interference]


# A Hermitian matrix R is summed as the real matrix Re R + Im R, which holds all of it in half of the numbers.
# Formulas get 1 + i as an input, whose type also makes the products of single-precision spectra exact.
_REAL_FORM = Slot("rc.", real=True)


@formula(SPECTRUM, SPECTRUM, FEED, SCALAR, returns=Slot("trc.", real=True))
def _outer_products(near_end: Matrix, echo: Matrix, feed: Matrix, one_plus_i: Matrix) -> Matrix:
    x = stack(near_end + echo, feed)
    return (x * one_plus_i.conj() @ x.H).real


def _average(real_form: Matrix, scale: Matrix) -> Matrix:
    """The mean of xxᴴ from its sum in the real form, with `scale` = (1 + i) / (2·frames)."""
    half = real_form * scale
    return (half + half.H).hermitian()


@formula(_REAL_FORM, _REAL_FORM, SCALAR, SCALAR, returns=MATRIX)
def _both_averages(*inputs: Matrix) -> Matrix:
    return stack(*map(_average, inputs[:2], inputs[2:]))


@formula(_REAL_FORM, _REAL_FORM, SCALAR, SCALAR, *[HERMITIAN] * 4, VECTOR, VECTOR, SCALAR, returns=POWERS)
def _whole_signal_powers(*inputs: Matrix, joint: bool, chosen: int, reference: int, rank: int, clamp: bool) -> Matrix:
    sums, scales, (*components, rtf, steering, mu) = inputs[:2], inputs[2:4], inputs[4:]
    mixture, interference = map(_average, sums, scales)
    given = Given.of(three_matrices(mixture, interference, joint), rtf, steering, mu, reference, rank, clamp)
    return stack(*[output_powers(w, *components) for w in given.weights(chosen)])


class WholeSignal(NamedTuple):
    """The filters of one echo path.

    Attributes:
        echo: that path's spectra.
        frames: those of R_β and R_γ, as subsets of the shape (scene, 2, point, frame).
        counts: how many they are, (scene, 2, point).
    """

    observation: Observation
    echo: Tensor
    components: Components
    frames: Subsets
    counts: Tensor
    joint: bool
    filters: Filters

    def measure(self, workspace: Workspace) -> Tensor:
        """The metrics (metric, algorithm, scene, point)."""
        one_plus_i = self.components.echo.new_full((), 1 + 1j)
        scales = safe_reciprocal(2 * self.counts.double()).unsqueeze(-1) * one_plus_i
        built_in = self._built_in_metrics(one_plus_i, scales, workspace) if self.filters.built_in else None
        own = self._user_metrics(one_plus_i, scales, workspace).unbind() if self.filters.own else ()
        return self.filters.in_order(built_in, own)

    def _built_in_metrics(self, one_plus_i: Tensor, scales: Tensor, workspace: Workspace) -> Tensor:
        """The bins are independent, so they are taken as many at a time as fit."""
        o, c, (scenes, _, points) = self.observation, self.components, self.counts.shape
        bins, channels = c.echo.shape[2:4]
        mu, to_single = as_real(self.filters.mu, c.echo), self.echo.dtype == torch.complex64
        options = self.filters.options | {"joint": self.joint, "to_single": to_single}
        numbers = self.frames.stored * channels**2 + points * PARTS * len(self.filters.built_in)
        width = _BINS_TOGETHER * workspace.fit(8 * scenes * numbers * _BINS_TOGETHER)
        by_bin, band_powers = (o.near_end, self.echo, o.feed, *c.matrices, o.rtf, o.steering), []
        for first in range(0, bins, width):
            some = by_bin if width >= bins else [x.narrow(2, first, min(width, bins - first)) for x in by_bin]
            spectra, others = (*some[:3], one_plus_i), (*scales.unbind(1), *some[3:], mu)
            powers = self.frames.evaluate(_outer_products, spectra, _whole_signal_powers, others, **options)
            band_powers.append(c.bands.powers(powers, first))
        return c.metrics(sum(band_powers[1:], band_powers[0]))

    def _user_metrics(self, one_plus_i: Tensor, scales: Tensor, workspace: Workspace) -> Tensor:
        """(algorithm, metric, scene, point). A user's algorithm gets all bins, for a few points at a time."""
        o, c, filters = self.observation, self.components, self.filters
        spectra, width, pieces = (o.near_end, self.echo, o.feed, one_plus_i), workspace.matrices(c.echo), []
        for chosen, few_scales in zip(self.frames.chosen.split(width, 2), scales.split(width, 2), strict=True):
            both = Subsets(chosen).evaluate(_outer_products, spectra, _both_averages, few_scales.unbind(1))
            mixture, interference = [x.contiguous() for x in both.chunk(2, -2)]
            statistics = filters.statistics(three_matrices(mixture, interference, self.joint), o.rtf, o.steering)
            pieces.append(torch.stack([c.measure(filters.design(name, statistics)) for name in filters.own]))
        return torch.cat(pieces, -1)
