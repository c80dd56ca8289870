"""Filters from matrices that are tracked frame by frame, and what they leave of each part of a scene.

It is all in double precision, since the matrices are singular in the first frames. Even so, rounding has a say there,
and rows stay the same only while the design keeps the order of its operations.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import POWERS
from torch_geic.experiments.evaluation.decisions import Decisions
from torch_geic.experiments.evaluation.filters import KNOWN, Given, Lineup, Records, by_echo_path
from torch_geic.experiments.evaluation.route import Filtered, FromSignals, as_powers
from torch_geic.experiments.evaluation.whole_signal import three_matrices
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional.checks import as_real
from torch_geic.functional.covariances import start_averages
from torch_geic.functional.steps import FEED, SERIES, SPECTRUM, tracking
from torch_geic.kernels import HERMITIAN, MATRIX, Formula, Matrix, Slot, formula, stack

_PAIR = HERMITIAN, HERMITIAN  # R_β and R_γ
_SIGNALS = SPECTRUM, SPECTRUM, SPECTRUM, SERIES, MATRIX  # speech, noise, echo, each frame's share, and the echo path


class Tracking(NamedTuple):
    forgetting: float
    start: float | None
    prior: bool


def _frame_powers(
    weights: Matrix, feed: Matrix, speech: Matrix, noise: Matrix, echo: Matrix, share: Matrix, path: Matrix
) -> Matrix:
    """What `components.output_powers` gives, for one frame."""
    linear = path.H @ feed if len(feed) else 0 * echo
    on_mics = weights[: len(speech)].H
    of_linear, of_residual = weights.H @ stack(linear, feed), on_mics @ (echo - linear)
    return stack(on_mics @ speech, on_mics @ noise, of_linear + of_residual, of_linear, of_residual).power() * share


_given_weights_powers = formula(Slot("t.r"), FEED, *_SIGNALS, returns=POWERS)(_frame_powers)


@formula(Slot("t.r"), SPECTRUM, FEED, returns=SERIES)
def _given_weights_output(weights: Matrix, mic: Matrix, feed: Matrix) -> Matrix:
    return weights.H @ stack(mic, feed)


@functools.cache
def _tracked_matrix(with_prior: bool) -> Formula:
    return tracking("covariance of one mask", lambda x, feed, matrix: [matrix], [HERMITIAN], [Slot("t.rc")], with_prior)


@functools.cache
def _tracked_powers(algorithms: Records, paths: int, with_prior: bool, with_outputs: bool) -> Formula:
    """It takes the microphones under each echo path as one spectrum, and the `_SIGNALS` of each."""

    def powers(
        x: Matrix, feed: Matrix, *inputs: Matrix, masks: Sequence[Matrix], joint: bool, **options: Any
    ) -> list[Matrix]:
        known, rows, is_selected = inputs[2:5], [], masks[0] + masks[1]
        pairs = [by_echo_path(r, len(known[0]), paths) for r in inputs[:2]]
        for mixture, interference, k in zip(*pairs, range(5, len(inputs), len(_SIGNALS)), strict=True):
            weights = Given.of(three_matrices(mixture, interference, joint), *known, **options).weights(algorithms)
            weights = [w.held_unless(is_selected) for w in weights]  # a frame that no mask selects changes nothing
            rows += [_frame_powers(w, feed, *inputs[k : k + len(_SIGNALS)]) for w in weights]
        return [stack(*rows), stack(*[w.H @ x for w in weights])] if with_outputs else [stack(*rows)]

    name = f"{'outputs' if with_outputs else 'powers'} of {', '.join(algorithm.label for algorithm in algorithms)}"
    inputs, outputs = _PAIR + KNOWN + _SIGNALS * paths, [POWERS, SPECTRUM][: 1 + with_outputs]
    return tracking(f"{name} on {paths} echo paths", powers, inputs, outputs, with_prior, with_masks=True)


@dataclass
class Tracked(FromSignals):
    """The outputs that it keeps are the spectra, and only for a listener."""

    tracking: Tracking

    @property
    def _has_prior(self) -> bool:
        return self.tracking.prior and self.observation.taps > 1 and self.observation.feed.shape[1] > 0

    def _first_state(self, *matrices: int, paths: int = 1) -> list[Tensor]:
        """For R_β (0), R_γ (1) or both. As in the paper's experiment, R_γ holds no feed even where it has a start."""
        like, starts = self.components.echo, list[Tensor | None]([None, None])
        mics = self.observation.speech.shape[1]
        channels = like.shape[-1] + (paths - 1) * mics
        if self.tracking.start is not None:
            everywhere = self.tracking.start * torch.eye(channels, dtype=like.dtype, device=like.device)
            starts = [everywhere, everywhere * (torch.arange(channels, device=like.device) < paths * mics)]
        averages = start_averages(channels, like, (), [starts[k] for k in matrices])
        return averages + averages[1::2] * self._has_prior

    def _spectra(self, first: int, count: int) -> list[Tensor]:
        o = self.observation
        return [x.unsqueeze(1) for x in (o.mic(self.echo_path, first, count), o.frames(first, count))]

    def _track(self, step: Formula, spectra: list[Tensor], masks: Tensor, *inputs: Tensor, **options: int) -> Sequence:
        transform, forgetting = self.observation.transform, as_real(self.tracking.forgetting, self.components.echo)
        masks = masks if masks.is_floating_point() else masks.float()
        options |= {"past": transform.past_frames, "future": transform.future_frames}
        return step(*spectra, *masks.unbind(2), forgetting, *inputs, **options)

    def _signals(self, first: int, count: int) -> list[Tensor]:
        """`_SIGNALS`. The frames that count are those in which the talker or the loudspeakers are on."""
        o = self.observation
        counted = (o.speech_active | o.echo_active).double()
        by_frame = o.speech, o.noise, o.echo[self.echo_path], counted / counted.sum(-1, keepdim=True)
        return [*[x.narrow(-1, first, count).unsqueeze(1) for x in by_frame], self.components.split[0]]

    def matrices(self, errors: Tensor, workspace: Workspace) -> Iterator[list[Tensor]]:
        length = workspace.matrices(self.components.echo.expand(-1, errors.shape[1], -1, -1, -1))

        def blocks(which: int) -> Iterator[Tensor]:
            state = self._first_state(which)
            for k, mask in enumerate(errors.narrow(2, which, 1).split(length, -1)):
                spectra = self._spectra(k * length, mask.shape[-1])
                matrix, *state = self._track(_tracked_matrix(self._has_prior), spectra, mask, *state)
                yield matrix

        return (three_matrices(beta, gamma, self.joint) for beta, gamma in zip(blocks(0), blocks(1), strict=True))

    def apply(self, weights: Iterable[Tensor]) -> Filtered:
        total, first, outputs = self.components.echo.real.new_zeros(()), 0, list[Tensor]()
        for block in weights:
            span = first, block.shape[-3]
            mic, feed = self._spectra(*span)
            total, first = total + _given_weights_powers(block, feed, *self._signals(*span))[0], sum(span)
            outputs += _given_weights_output(block, mic, feed) if self.listener else ()
        return Filtered(as_powers(total), torch.cat(outputs, -1) if outputs else total)

    def spectra(self, outputs: Tensor) -> Tensor:
        return outputs.to(self.observation.speech.dtype)

    def _in_one_kernel(self, routes: Sequence["Tracked"], lineup: Lineup, masks: Tensor) -> Sequence[Tensor]:
        """The powers under each route's echo path, and for a listener the outputs. It stores no matrix."""
        c, frames = self.components, masks.shape[-1]
        mics, feeds = zip(*[route._spectra(0, frames) for route in routes], strict=True)
        spectra = [torch.cat([x.mT for x in mics], 2).mT if mics[1:] else mics[0], feeds[0]]
        signals = [x for route in routes for x in route._signals(0, frames)]
        inputs = *c.vectors, as_real(lineup.mu, c.echo), *signals, *self._first_state(0, 1, paths=len(routes))
        step = _tracked_powers(lineup.records, len(routes), self._has_prior, self.listener is not None)
        return self._track(step, spectra, masks, *inputs, joint=self.joint, **lineup.options)

    def fused(self, routes: Sequence[Any], lineup: Lineup, made: Decisions, workspace: Workspace) -> list[Tensor]:
        each = self._in_one_kernel(routes, lineup, made.masks)[0].chunk(len(routes), 2)
        return [route.score(Filtered(powers, powers), workspace) for route, powers in zip(routes, each, strict=True)]

    def run(self, lineup: Lineup, errors: Tensor, workspace: Workspace) -> Iterator[Filtered]:
        is_heard = self.listener is not None
        width = workspace.fit(4 * len(lineup.algorithms) * self.observation.channel_bytes, large=True)
        for masks in errors.split(width, 1) if is_heard else [errors]:
            if len(lineup.records) < len(lineup.algorithms):
                yield from super().run(lineup, masks, workspace)
                continue
            powers, spectra, *_ = self._in_one_kernel([self], lineup, masks)
            yield Filtered(powers, spectra.movedim(2, 0) if is_heard else powers)
