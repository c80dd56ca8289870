"""Filters from matrices that are tracked frame by frame, and what they leave of each part of a scene.

It is all in double precision: in single, rounding would decide the first frames, in which the matrices are singular.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import POWERS, Components
from torch_geic.experiments.evaluation.filters import Filters, Given
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.whole_signal import three_matrices
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional.checks import as_real
from torch_geic.functional.covariances import CovarianceTracker, start_averages
from torch_geic.functional.steps import AVERAGE, FEED, SERIES, SPECTRUM, track
from torch_geic.kernels import MATRIX, SCALAR, VECTOR, Formula, Matrix, Slot, formula, stack


class Tracking(NamedTuple):
    forgetting: float
    start: float | None

    def starts(self, mics: int, like: Tensor) -> list[Tensor | None]:
        """The first R_β and R_γ, like these matrices. As in the paper's experiment, R_γ holds no feed even then."""
        if self.start is None:
            return [None, None]
        everywhere = self.start * torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        return [everywhere, everywhere * (torch.arange(len(everywhere), device=like.device) < mics)]


# Speech, noise, echo, the feeds, each frame's share in the mean, and the echo path.
_SIGNALS = SPECTRUM, SPECTRUM, SPECTRUM, FEED, SERIES, MATRIX


def _frame_powers(
    weights: Matrix, speech: Matrix, noise: Matrix, echo: Matrix, feed: Matrix, share: Matrix, path: Matrix
) -> Matrix:
    """What `components.output_powers` gives, for one frame."""
    linear = path.H @ feed if len(feed) else 0 * echo
    on_mics = weights[: len(speech)].H
    of_linear, of_residual = weights.H @ stack(linear, feed), on_mics @ (echo - linear)
    return stack(on_mics @ speech, on_mics @ noise, of_linear + of_residual, of_linear, of_residual).power() * share


_given_weights_powers = formula(Slot("t.r"), *_SIGNALS, returns=POWERS)(_frame_powers)


def _tracked_step(*inputs: Matrix, joint: bool, chosen: int, reference: int, rank: int, clamp: bool) -> list[Matrix]:
    signals = inputs[: len(_SIGNALS)]
    (mic, *masks, forgetting, rtf, steering, mu) = inputs[len(_SIGNALS) : -4]
    averages = track(stack(mic, signals[3]), masks, forgetting, inputs[-4:])
    given = Given.of(three_matrices(averages[0], averages[2], joint), rtf, steering, mu, reference, rank, clamp)
    return [stack(*[_frame_powers(w, *signals) for w in given.weights(chosen)]), *averages]


_tracked_powers = Formula(
    "tracked_powers",
    _tracked_step,
    [*_SIGNALS, SPECTRUM, SERIES, SERIES, SCALAR, VECTOR, VECTOR, SCALAR, *AVERAGE * 2],
    [POWERS, *AVERAGE * 2],
    states=4,
)


class Tracked(NamedTuple):
    """The tracked filters of one echo path, under the masks of R_β and R_γ, each (scene, point, 1, frame)."""

    observation: Observation
    echo_path: str
    components: Components
    masks: Sequence[Tensor]
    joint: bool
    filters: Filters
    tracking: Tracking

    def _starts(self) -> list[Tensor | None]:
        return self.tracking.starts(self.observation.speech.shape[1], self.components.echo)

    def weights(self, names: Sequence[str], workspace: Workspace) -> Iterator[Tensor]:
        """Weights (algorithm, scene, point, frame, freq, C) for block after block of frames."""
        o, filters = self.observation, self.filters
        trackers = [CovarianceTracker(self.tracking.forgetting, start) for start in self._starts()]
        length = workspace.matrices(self.components.echo.expand(-1, self.masks[0].shape[1], -1, -1, -1))
        blocks = zip(*[x.split(length, -1) for x in (o.mic(self.echo_path), *self.masks)], strict=True)
        for k, (mic, *masks) in enumerate(blocks):
            x = o.extended(mic, k * length).unsqueeze(1)
            mixture, interference = [tracker(x, mask) for tracker, mask in zip(trackers, masks, strict=True)]
            statistics = filters.statistics(three_matrices(mixture, interference, self.joint), o.rtf, o.steering)
            yield torch.stack([filters.design(name, statistics) for name in names])

    def _signals(self, first: int, count: int) -> list[Tensor]:
        """`_SIGNALS`. The frames that count are those in which the talker or the loudspeakers are on."""
        o = self.observation
        counted = (o.speech_active | o.echo_active).double()
        speech, noise, echo, shares = [
            x.narrow(-1, first, count).unsqueeze(1)
            for x in (o.speech, o.noise, o.echo[self.echo_path], counted / counted.sum(-1, keepdim=True))
        ]
        return [speech, noise, echo, o.frames(first, count).unsqueeze(1), shares, self.components.split[0]]

    def measure(self, workspace: Workspace) -> Tensor:
        """The metrics (metric, algorithm, scene, point)."""
        o, filters, like = self.observation, self.filters, self.components.echo
        built_in, own = None, []
        if filters.built_in:
            mic, masks = o.mic(self.echo_path).unsqueeze(1), [mask.float() for mask in self.masks]
            others = as_real(self.tracking.forgetting, like), o.rtf, o.steering, as_real(filters.mu, like)
            averages = start_averages(like.shape[-1], like, (), self._starts())
            inputs = *self._signals(0, mic.shape[-1]), mic, *masks, *others, *averages
            powers, *_ = _tracked_powers(*inputs, joint=self.joint, **filters.options)
            built_in = self.components.metrics(o.bands.powers(powers))
        if filters.own:
            powers, first = like.real.new_zeros(()), 0
            for weights in self.weights(filters.own, workspace):
                powers = powers + _given_weights_powers(weights, *self._signals(first, weights.shape[-3]))[0]
                first += weights.shape[-3]
            own = [self.components.metrics(each).squeeze(1) for each in o.bands.powers(powers).unbind()]
        return filters.in_order(built_in, own)
