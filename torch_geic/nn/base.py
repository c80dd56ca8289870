"""What the filter modules share: checking inputs, padding, further frames of the feed, and the state of a stream."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_geic.functional import steps
from torch_geic.functional.checks import (
    HALF_TYPES,
    as_mask,
    as_real,
    check_batches,
    check_complex,
    check_forgetting,
    check_integer,
    warn_of_missing_channels,
    within,
)
from torch_geic.functional.covariances import masked_covariances, start_averages
from torch_geic.functional.feed import padded
from torch_geic.kernels import Formula
from torch_geic.nn.scripting import Unscriptable


class FilterState(NamedTuple):
    """All that a filter remembers between the blocks of a stream. Its size is constant; its fields are not public."""

    averages: list[Tensor]  # for each mask, a packed matrix and its weight; then, with the prior, its state
    feed: Tensor  # the past frames of the feed, then those of the waiting frames
    waiting: list[Tensor]  # frames of the microphones and the masks whose future feed has not yet come

    def detach(self) -> "FilterState":
        """The same state without its history of gradients, for truncated backpropagation."""
        return FilterState([x.detach() for x in self.averages], self.feed.detach(), [x.detach() for x in self.waiting])

    def recovered(self) -> "FilterState":
        """A state to go on with after a NaN or an infinity. Only the bins that it has reached begin again."""
        intact = torch.stack([x.isfinite().all(-1) if x.is_complex() else x.isfinite() for x in self.averages]).all(0)
        averages = [torch.where(intact.unsqueeze(-1) if x.is_complex() else intact, x, 0) for x in self.averages]
        return FilterState(averages, finite_part(self.feed), [finite_part(x) for x in self.waiting])


# In place of None, this begins a stream as if silence had come before it. The frames that wait for their future feed
# are then there from the first block on, so every block returns as many frames as it was given.
AFTER_SILENCE = FilterState([], torch.empty(0, device="cpu"), [])


def finite_part(x: Tensor) -> Tensor:
    """With 0 for each NaN and infinity."""
    return torch.where(x.isfinite(), x, torch.zeros_like(x))


class Problem(NamedTuple):
    """A filter's design, and what it takes: one covariance for each mask, then the vectors, then the scalars."""

    design: Formula
    options: Mapping[str, int]
    masks: Mapping[str, Tensor]
    vectors: Mapping[str, Tensor]
    scalars: Mapping[str, Tensor]


def append(name: str, held: Tensor, new: Tensor) -> Tensor:
    """Add a block to what a stream has held back."""
    if held.shape[:-1] != new.shape[:-1] or held.dtype != new.dtype:
        expected = f"{tuple(held.shape[:-1])} of {held.dtype}"
        found = f"{tuple(new.shape[:-1])} of {new.dtype}"
        raise ValueError(f"{name}: expected blocks of leading shape {expected}, as the state has, found {found}")
    return torch.cat([held, new], -1) if held.shape[-1] else new


def keep_from(x: Tensor, first: int) -> Tensor:
    """What a stream holds back of the last dimension. It is a copy, since a view would keep the whole block alive."""
    return x.narrow(-1, first, x.shape[-1] - first).clone() if first < x.shape[-1] else x.new_empty(*x.shape[:-1], 0)


class SpectralFilter(Unscriptable):
    """The base of the filters. A subclass states its `Problem`, and this class runs it."""

    forgetting: float | Tensor | None

    def __init__(
        self,
        reference: int,
        forgetting: float | Tensor | None,
        past_frames: int,
        future_frames: int,
        prior: bool,
        compiled: bool,
    ) -> None:
        super().__init__()
        check_integer("reference", reference, 0)
        check_integer("past_frames", past_frames, 0)
        check_integer("future_frames", future_frames, 0)
        if forgetting is not None:
            check_forgetting(forgetting)
        self.reference, self.past_frames, self.future_frames = reference, past_frames, future_frames
        self.prior, self.compiled = prior, compiled
        self._keep("forgetting", forgetting)

    def _keep(self, name: str, value: float | Tensor | None) -> None:
        """A parameter is trained; a plain tensor becomes a buffer, so that it follows `.to()` and is saved."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast comes here. One to half precision stops at single, since λ = 0.999 would round to 1."""

        def at_least_single(x: Tensor) -> Tensor:
            cast = fn(x)
            return x.detach().to(cast.device, torch.float32) if cast.dtype in HALF_TYPES else cast

        return super()._apply(at_least_single, recurse)

    def extra_repr(self) -> str:
        names = ("rank", "reference", "forgetting", "mu", "clamp", "method", "past_frames", "future_frames", "prior")
        values = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return ", ".join(
            f"{k}=tensor{tuple(v.shape)}" if isinstance(v, Tensor) else f"{k}={v!r}" for k, v in values.items()
        )

    def _prepare(
        self, problem: Problem, mic: Tensor, loudspeaker: Tensor | None
    ) -> tuple[Tensor, list[Tensor], tuple[int, ...]]:
        """The checked feed and masks, and the output's (..., freq)."""
        bins, frames = mic.shape[-2:]
        feed = mic.narrow(-3, 0, 0) if loudspeaker is None else loudspeaker
        check_complex("loudspeaker", feed, "loudspeaker", ("freq", bins), ("frame", frames), like=mic)
        warn_of_missing_channels(mic.shape[:-3], feed.shape[:-2])
        masks = {name: as_mask(name, mask, mic) for name, mask in problem.masks.items()}
        shapes = {"mic": (*mic.shape[:-3], bins), "loudspeaker": (*feed.shape[:-3], bins)}
        shapes |= {name: tuple(x.shape[:-1]) for name, x in {**masks, **problem.vectors}.items()}
        shapes |= {name: tuple(x.shape) for name, x in problem.scalars.items()}
        if isinstance(self.forgetting, Tensor):
            shapes["forgetting"] = tuple(self.forgetting.shape)
        return feed, list(masks.values()), check_batches(shapes)

    def _channels(self, mic: Tensor, feed: Tensor) -> int:
        """C: the microphones, and each frame of each feed."""
        return mic.shape[-3] + feed.shape[-3] * (self.past_frames + 1 + self.future_frames)

    def _start(
        self, mic: Tensor, feed: Tensor, lanes: Sequence[int], count: int, start: Sequence[Tensor] | None
    ) -> list[Tensor]:
        if start is not None and (isinstance(start, Tensor) or len(start) != count):
            raise ValueError(f"start: expected a tuple of {count} matrices, one for each mask")
        averages = start_averages(self._channels(mic, feed), mic, lanes, [None] * count if start is None else start)
        has_further_taps = feed.shape[-3] > 0 and self.past_frames + self.future_frames > 0
        # The prior's state begins as the weights do, at 0.
        return averages + averages[1::2] if self.prior and has_further_taps and start is None else averages

    def _track(
        self, problem: Problem, mic: Tensor, feed: Tensor, masks: list[Tensor], averages: list[Tensor]
    ) -> Sequence[Tensor]:
        """The output, and then the new averages."""
        assert self.forgetting is not None
        others = [as_real(self.forgetting, mic), *problem.vectors.values(), *problem.scalars.values()]
        with_prior = len(averages) > 2 * len(masks)  # only the state tells whether a stream began from `start`
        options = dict(problem.options)
        if with_prior:
            options |= {"past": self.past_frames, "future": self.future_frames}
        return steps.TRACKED[problem.design.name, with_prior](mic, feed, *masks, *others, *averages, **options)

    def _filter(
        self,
        problem: Problem,
        mic: Tensor,
        loudspeaker: Tensor | None,
        lengths: Tensor | None,
        start: Sequence[Tensor] | None,
    ) -> Tensor:
        feed, masks, lanes = self._prepare(problem, mic, loudspeaker)
        if lengths is not None:
            valid = within(lengths, lanes[:-1], mic.shape[-1], "frames", mic.device)
            zero = as_real(0, mic)
            by_channel = valid.unsqueeze(-3)
            mic, feed = [torch.where(by_channel, x, zero) for x in (mic, feed)]
            masks = [torch.where(valid, mask, zero) for mask in masks]
        feed = padded(feed, self.past_frames, self.future_frames)
        if self.forgetting is not None:
            output = self._track(problem, mic, feed, masks, self._start(mic, feed, lanes, len(masks), start))[0]
        elif start is not None:
            raise ValueError("start is the first value of a tracked matrix, so it needs a forgetting factor")
        else:
            others = *problem.vectors.values(), *problem.scalars.values()
            (weights,) = problem.design(*masked_covariances(mic, feed, masks), *others, **problem.options)
            (output,) = steps.apply(weights, mic, feed)
        # Past frames of the feed reach into the padding.
        return output if lengths is None else torch.where(valid, output, zero)

    def _stream(
        self,
        problem: Problem,
        mic: Tensor,
        loudspeaker: Tensor | None,
        state: FilterState | None,
        final: bool,
        start: Sequence[Tensor] | None,
    ) -> tuple[Tensor, FilterState]:
        if self.forgetting is None:
            raise ValueError("a stream needs a forgetting factor: forgetting=None averages over the whole signal")
        feed, masks, lanes = self._prepare(problem, mic, loudspeaker)
        blocks = [mic, *[mask.expand(*lanes, mask.shape[-1]) for mask in masks]]
        if state is None:
            averages = self._start(mic, feed, lanes, len(masks), start)
            feed = padded(feed, self.past_frames, 0)
        elif not state.waiting:  # AFTER_SILENCE
            averages, state = self._start(mic, feed, lanes, len(masks), start), None
            feed = padded(feed, self.past_frames + self.future_frames, 0)
            blocks = [padded(x, self.future_frames, 0) for x in blocks]
        elif len(state.waiting) != len(blocks):
            raise ValueError(f"state: expected one for {len(masks)} masks, found one for {len(state.waiting) - 1}")
        else:
            averages, feed = state.averages, append("loudspeaker", state.feed, feed)
            blocks = [append(*parts) for parts in zip(("mic", *problem.masks), state.waiting, blocks, strict=True)]
            self._check_state(state)
        frames = blocks[0].shape[-1]
        ready = max(0, frames - (0 if final else self.future_frames))
        mic, *masks = blocks if ready == frames else [x.narrow(-1, 0, ready) for x in blocks]
        window = padded(feed, 0, ready + self.future_frames - frames)
        output, *averages = self._track(problem, mic, window, masks, averages)
        # Without future frames nothing ever waits, and the empty tensors only keep the stream's shapes.
        waiting = (
            state.waiting if state is not None and not self.future_frames else [keep_from(x, ready) for x in blocks]
        )
        return output, FilterState(averages, keep_from(feed, ready), waiting)

    def _check_state(self, state: FilterState) -> None:
        mic = state.waiting[0]
        channels = self._channels(mic, state.feed)
        fits = state.averages[0].shape[-1] == channels * (channels + 1) // 2
        if not fits or state.feed.shape[-1] != self.past_frames + mic.shape[-1]:
            raise ValueError("state: it comes from a filter with other past_frames or future_frames")
