"""Filters from matrices that are averaged over a whole scene, under many sets of labels at once.

The matrices and the filters need double precision, since a mask may select fewer frames than there are channels.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import COMPONENTS, PARTS, POWERS, output_powers
from torch_geic.experiments.evaluation.filters import KNOWN, Given, Lineup, Records, formula_for
from torch_geic.experiments.evaluation.route import FromSignals
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional import steps
from torch_geic.functional.checks import as_real
from torch_geic.functional.covariances import masked_covariances
from torch_geic.functional.steps import FEED, SPECTRUM
from torch_geic.kernels import MATRIX, SCALAR, Matrix, Slot, formula, stack
from torch_geic.kernels.runtime.subsets import Subsets
from torch_geic.linalg.guards import safe_reciprocal

_BINS_TOGETHER = 8  # a piece has a multiple of these, which fills a processor's vectors


def three_matrices(mixture: Matrix | Tensor, interference: Matrix | Tensor, joint: bool) -> list:
    """R_α, R_β and R_γ. With `vad.filter_masks`, the GEIC's mask is always one of the other two."""
    return [mixture if joint else interference, mixture, interference]


# A Hermitian matrix R is summed as the real matrix Re R + Im R, which holds all of it in half of the numbers.
# Formulas get 1 + i as an input, whose type also makes the products of single-precision spectra exact.
_REAL_FORM = Slot("rc.", real=True)
_SUMS = _REAL_FORM, _REAL_FORM, SCALAR, SCALAR  # those of R_β and R_γ, and then their scales


@formula(SPECTRUM, SPECTRUM, FEED, SCALAR, returns=Slot("trc.", real=True))
def _outer_products(near_end: Matrix, echo: Matrix, feed: Matrix, one_plus_i: Matrix) -> Matrix:
    x = stack(near_end + echo, feed)
    return (x * one_plus_i.conj() @ x.H).real


def _average(real_form: Matrix, scale: Matrix) -> Matrix:
    """The mean of xxᴴ from its sum in the real form, with `scale` = (1 + i) / (2·frames)."""
    half = real_form * scale
    return (half + half.H).hermitian()


@formula(*_SUMS, returns=MATRIX)
def _both_averages(*inputs: Matrix) -> Matrix:
    return stack(*map(_average, inputs[:2], inputs[2:]))


def _whole_signal_powers(algorithms: Records, *inputs: Matrix, joint: bool, **options: Any) -> Matrix:
    sums, scales, components, known = inputs[:2], inputs[2:4], inputs[4:8], inputs[8:]
    mixture, interference = map(_average, sums, scales)
    given = Given.of(three_matrices(mixture, interference, joint), *known, **options)
    return stack(*[output_powers(w, *components) for w in given.weights(algorithms)])


class WholeSignal(FromSignals):
    """The outputs that it keeps are the weights, which are small."""

    @cached_property
    def _signals(self) -> tuple[Tensor, Tensor]:
        return self.observation.mic(self.echo_path).unsqueeze(1), self.observation.feed.unsqueeze(1)

    def spectra(self, outputs: Tensor) -> Tensor:
        return steps.apply(outputs.to(self.observation.speech.dtype), *self._signals)[0]

    def _scales(self, counts: Tensor) -> tuple[Tensor, ...]:
        """1 + i, and the scale of each sum, from the numbers of frames (scene, point, 2)."""
        one_plus_i = self.components.echo.new_full((), 1 + 1j)
        return one_plus_i, *(safe_reciprocal(2 * counts.double()).unsqueeze(-1) * one_plus_i).unbind(2)

    def matrices(self, errors: Tensor, workspace: Workspace) -> Iterator[list[Tensor]]:
        if errors.is_floating_point():
            mixture, interference = masked_covariances(*self._signals, errors.double().unbind(2))
            yield three_matrices(mixture, interference, self.joint)
            return
        o, chosen = self.observation, errors.squeeze(3)
        one_plus_i, *scales = self._scales(chosen.sum(-1))
        spectra = o.near_end, o.echo[self.echo_path], o.feed, one_plus_i
        both = Subsets(chosen.transpose(1, 2)).evaluate(_outer_products, spectra, _both_averages, scales)
        mixture, interference = [x.contiguous() for x in both.chunk(2, -2)]
        yield three_matrices(mixture, interference, self.joint)

    def fused(self, lineup: Lineup, frames: Subsets, counts: Tensor, workspace: Workspace) -> Tensor:
        """`measure` in one kernel, for whole frames and no listener. It takes as many bins at a time as fit."""
        o, c, (scenes, points, _) = self.observation, self.components, counts.shape
        bins, channels = c.echo.shape[2:4]
        one_plus_i, *scales = self._scales(counts)
        use = formula_for(lineup.records, _whole_signal_powers, _SUMS + COMPONENTS + KNOWN, (POWERS,))
        mu, to_single = as_real(lineup.mu, c.echo), o.speech.dtype == torch.complex64
        options = {**lineup.options, "joint": self.joint, "to_single": to_single}
        numbers = frames.stored * channels**2 + points * PARTS * len(lineup.records)
        width = _BINS_TOGETHER * workspace.fit(8 * scenes * numbers * _BINS_TOGETHER)
        by_bin, sums = (o.near_end, o.echo[self.echo_path], o.feed, *c.matrices, *c.vectors), []
        for first in range(0, bins, width):
            some = by_bin if width >= bins else [x.narrow(2, first, min(width, bins - first)) for x in by_bin]
            powers = frames.evaluate(_outer_products, (*some[:3], one_plus_i), use, (*scales, *some[3:], mu), **options)
            sums.append(c.summed(powers, first))
        return c.metrics(*[sum(each[1:], each[0]) for each in zip(*sums, strict=True)])
