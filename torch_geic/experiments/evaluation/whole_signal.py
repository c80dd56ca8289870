"""Filters from matrices that are averaged over a whole scene, under many sets of labels at once.

The matrices and the filters need double precision, since a mask may select fewer frames than there are channels.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import COMPONENTS, PARTS, POWERS, output_powers
from torch_geic.experiments.evaluation.decisions import Decisions
from torch_geic.experiments.evaluation.filters import KNOWN, Given, Lineup, Records, by_echo_path, formula_for
from torch_geic.experiments.evaluation.route import FromSignals
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional import steps
from torch_geic.functional.checks import as_real
from torch_geic.functional.covariances import masked_covariances
from torch_geic.functional.steps import FEED, SPECTRUM
from torch_geic.kernels import MATRIX, PACKED, SCALAR, Matrix, formula, stack
from torch_geic.kernels.runtime.subsets import Subsets, vectors_of
from torch_geic.linalg.guards import safe_reciprocal

_BINS_TOGETHER = 8  # a piece has a multiple of these, which fills a processor's vectors


def three_matrices(mixture: Any, interference: Any, joint: bool) -> list:
    """R_α, R_β and R_γ. With `vad.filter_masks`, the GEIC's mask is always one of the other two."""
    return [mixture if joint else interference, mixture, interference]


_SUMS = PACKED, PACKED, SCALAR, SCALAR  # those of R_β and R_γ, and then 1 over their numbers of frames


@vectors_of(SPECTRUM, SPECTRUM, FEED, SCALAR)
def _channels(near_end: Matrix, echoes: Matrix, feed: Matrix, in_double_precision: Matrix) -> Matrix:
    """The microphones under each echo path, and the feeds. The last input counts only by its type."""
    mics = len(near_end)
    return stack(*[near_end + echoes[k : k + mics] for k in range(0, len(echoes), mics)], feed)


@formula(*_SUMS, returns=MATRIX)
def _both_averages(mixture: Matrix, interference: Matrix, *scales: Matrix) -> Matrix:
    return stack((mixture * scales[0]).hermitian(), (interference * scales[1]).hermitian())


def _whole_signal_powers(algorithms: Records, *inputs: Matrix, joint: bool, **options: Any) -> Matrix:
    """It takes `_SUMS`, `KNOWN`, and the `COMPONENTS` of each echo path, and gives the `POWERS` of each."""
    sums, scales, known = inputs[:2], inputs[2:4], inputs[4:7]
    components = [inputs[k : k + len(COMPONENTS)] for k in range(7, len(inputs), len(COMPONENTS))]
    averages = [(r * scale).hermitian() for r, scale in zip(sums, scales, strict=True)]
    pairs = [by_echo_path(r, len(known[0]), len(components), keeps_scale=True) for r in averages]
    powers = []
    for mixture, interference, parts in zip(*pairs, components, strict=True):
        given = Given.of(three_matrices(mixture, interference, joint), *known, **options)
        powers += [output_powers(w, *parts) for w in given.weights(algorithms)]
    return stack(*powers)


def _scales(counts: Tensor) -> tuple[Tensor, ...]:
    """From the numbers of frames (scene, point, 2)."""
    return safe_reciprocal(counts.double()).unsqueeze(-1).unbind(2)


class WholeSignal(FromSignals):
    """The outputs that it keeps are the weights, which are small."""

    @cached_property
    def _signals(self) -> tuple[Tensor, Tensor]:
        return self.observation.mic(self.echo_path).unsqueeze(1), self.observation.feed.unsqueeze(1)

    def spectra(self, outputs: Tensor) -> Tensor:
        return steps.apply(outputs.to(self.observation.speech.dtype), *self._signals)[0]

    def matrices(self, errors: Tensor, workspace: Workspace) -> Iterator[list[Tensor]]:
        if errors.is_floating_point():
            mixture, interference = masked_covariances(*self._signals, errors.double().unbind(2))
            yield three_matrices(mixture, interference, self.joint)
            return
        o, chosen = self.observation, errors.squeeze(3)
        scales = _scales(chosen.sum(-1))
        spectra = o.near_end, o.echo[self.echo_path], o.feed, as_real(1, scales[0])
        both = Subsets(chosen.transpose(1, 2)).evaluate(_channels, spectra, _both_averages, scales)
        mixture, interference = [x.contiguous() for x in both.chunk(2, -2)]
        yield three_matrices(mixture, interference, self.joint)

    def fused(self, routes: Sequence[Any], lineup: Lineup, made: Decisions, workspace: Workspace) -> list[Tensor]:
        """It takes as many bins at a time as fit."""
        o, c, (scenes, points, _) = self.observation, self.components, made.counts.shape
        echoes, scales = o.echoes([route.echo_path for route in routes]), _scales(made.counts.narrow(2, 1, 2))
        use = formula_for(lineup.records, _whole_signal_powers, _SUMS + KNOWN + COMPONENTS * len(routes), (POWERS,))
        mu, to_single = as_real(lineup.mu, c.echo), o.speech.dtype == torch.complex64
        options = {**lineup.options, "joint": self.joint, "to_single": to_single}
        bins, channels = c.echo.shape[2], echoes.shape[1] + o.feed.shape[1] * o.taps
        numbers = made.frames.stored * channels * (channels + 1) + len(routes) * points * PARTS * len(lineup.records)
        width = _BINS_TOGETHER * workspace.fit(8 * scenes * numbers * _BINS_TOGETHER)
        by_bin = o.near_end, echoes, o.feed, *c.vectors, *[x for route in routes for x in route.components.matrices]
        pieces = []
        for first in range(0, bins, width):
            some = by_bin if width >= bins else [x.narrow(2, first, min(width, bins - first)) for x in by_bin]
            others = *scales, *some[3:5], mu, *some[5:]
            powers = made.frames.evaluate(_channels, (*some[:3], mu), use, others, **options)
            pieces.append(c.summed(powers, first))  # the paths share the talker and the bands
        bands, silenced = [sum(each[1:], each[0]).chunk(len(routes), 2) for each in zip(*pieces, strict=True)]
        return [route.components.metrics(*own) for route, *own in zip(routes, bands, silenced, strict=True)]
