"""What the filter modules share: checking inputs, padding, further frames of the feed, and the state of a stream."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_geic.functional import apply_weights, covariance, stack_frames
from torch_geic.functional._checks import (
    as_mask,
    as_real,
    check_batches,
    check_complex,
    check_forgetting,
    check_integer,
)
from torch_geic.functional.causal import Design, filter_causally
from torch_geic.functional.covariances import Average, start_average
from torch_geic.functional.feed import join, shifted_frames
from torch_geic.linalg.layout import on_planes


class FilterState(NamedTuple):
    """All that a filter remembers between the blocks of a stream. Its size is constant; its fields are not public."""

    averages: list[Average]
    feed: Tensor  # the past frames of the feed, then those of the waiting frames
    waiting: list[Tensor]  # frames of the microphones and the masks whose future feed has not yet come

    def detach(self) -> "FilterState":
        """The same state without its history of gradients, for truncated backpropagation."""
        averages = [Average([plane.detach() for plane in a.planes], a.weight.detach()) for a in self.averages]
        return FilterState(averages, self.feed.detach(), [x.detach() for x in self.waiting])


class Problem(NamedTuple):
    """A filter's design, and what it takes: one covariance for each mask, then the vectors, then the scalars."""

    design: Design
    masks: Mapping[str, Tensor]
    vectors: Mapping[str, Tensor]
    scalars: Mapping[str, Tensor]


def within(lengths: Tensor, batch: Sequence[int], size: int, unit: str, device: torch.device) -> Tensor:
    """Which of `size` steps lie within each item's length, as (..., 1, size)."""
    if not isinstance(lengths, Tensor) or lengths.is_floating_point() or lengths.is_complex():
        raise TypeError(f"lengths must be a tensor of integers, found {getattr(lengths, 'dtype', type(lengths))}")
    if tuple(check_batches({"the signals": batch, "lengths": lengths.shape})) != tuple(batch):
        raise ValueError(f"lengths: expected shape {tuple(batch)}, found {tuple(lengths.shape)}")
    torch._assert_async(((lengths >= 0) & (lengths <= size)).all(), f"lengths count {unit}, and must fit in the input")
    return torch.arange(size, device=device) < lengths.to(device).reshape(*lengths.shape, 1, 1)


def append(name: str, held: Tensor, new: Tensor) -> Tensor:
    """Add a block to what a stream has held back."""
    if held.shape[:-1] != new.shape[:-1] or held.dtype != new.dtype:
        expected, found = f"{tuple(held.shape[:-1])} of {held.dtype}", f"{tuple(new.shape[:-1])} of {new.dtype}"
        raise ValueError(f"{name}: expected blocks of leading shape {expected}, as the state has, found {found}")
    return torch.cat([held, new], -1)


class SpectralFilter(nn.Module):
    """The base of the filters. A subclass states its `Problem`, and this class runs it."""

    forgetting: float | Tensor | None

    def __init__(
        self, reference: int, forgetting: float | Tensor | None, past_frames: int, future_frames: int, compiled: bool
    ) -> None:
        super().__init__()
        check_integer("reference", reference, 0)
        check_integer("past_frames", past_frames, 0)
        check_integer("future_frames", future_frames, 0)
        if forgetting is not None:
            check_forgetting(forgetting)
        self.reference, self.past_frames, self.future_frames = reference, past_frames, future_frames
        self.compiled = compiled
        self._keep("forgetting", forgetting)

    def _keep(self, name: str, value: float | Tensor | None) -> None:
        """A parameter is trained; a plain tensor becomes a buffer, so that it follows `.to()` and is saved."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def extra_repr(self) -> str:
        names = ("rank", "reference", "forgetting", "mu", "clamp", "method", "past_frames", "future_frames")
        values = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return ", ".join(
            f"{k}=tensor{tuple(v.shape)}" if isinstance(v, Tensor) else f"{k}={v!r}" for k, v in values.items()
        )

    def _prepare(
        self, problem: Problem, mic: Tensor, loudspeaker: Tensor | None
    ) -> tuple[Tensor, list[Tensor], torch.Size]:
        """The checked feed and masks, and the output's (..., freq)."""
        bins, frames = mic.shape[-2:]
        feed = mic.narrow(-3, 0, 0) if loudspeaker is None else loudspeaker
        check_complex("loudspeaker", feed, "loudspeaker", ("freq", bins), ("frame", frames), like=mic)
        masks = {name: as_mask(name, mask, mic) for name, mask in problem.masks.items()}
        shapes = {"mic": (*mic.shape[:-3], bins), "loudspeaker": (*feed.shape[:-3], bins)}
        shapes |= {name: tuple(x.shape[:-1]) for name, x in {**masks, **problem.vectors}.items()}
        shapes |= {name: tuple(x.shape) for name, x in problem.scalars.items()}
        if isinstance(self.forgetting, Tensor):
            shapes["forgetting"] = tuple(self.forgetting.shape)
        return feed, list(masks.values()), check_batches(shapes)

    def _start(
        self, mic: Tensor, feed: Tensor, lanes: Sequence[int], count: int, start: Sequence[Tensor] | None
    ) -> list[Average]:
        if start is not None and (isinstance(start, Tensor) or len(start) != count):
            raise ValueError(f"start: expected a tuple of {count} matrices, one for each mask")
        channels = mic.shape[-3] + feed.shape[-3]
        return [start_average(channels, mic, lanes, None if start is None else start[k]) for k in range(count)]

    def _track(
        self,
        problem: Problem,
        mic: Tensor,
        feed: Tensor,
        masks: list[Tensor],
        averages: list[Average],
        lanes: Sequence[int],
    ) -> tuple[Tensor, list[Average]]:
        assert self.forgetting is not None
        forgetting = as_real(self.forgetting, mic)
        vectors, scalars = list(problem.vectors.values()), list(problem.scalars.values())
        return filter_causally(
            problem.design, mic, feed, masks, averages, lanes, forgetting, vectors, scalars, self.compiled
        )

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
            mic, feed = [torch.where(valid.unsqueeze(-3), x, 0) for x in (mic, feed)]
            masks = [torch.where(valid, mask, 0) for mask in masks]
        feed = stack_frames(feed, self.past_frames, self.future_frames)
        if self.forgetting is not None:
            output, _ = self._track(problem, mic, feed, masks, self._start(mic, feed, lanes, len(masks), start), lanes)
        elif start is not None:
            raise ValueError("start is the first value of a tracked matrix, so it needs a forgetting factor")
        else:
            spectrum = join(mic, feed)
            # Stored bin by bin, once, as every covariance wants it.
            by_bin = spectrum.transpose(-3, -2).contiguous().transpose(-3, -2)
            matrices = [covariance(by_bin, mask) for mask in masks]
            weights = on_planes(problem.design, matrices, [*problem.vectors.values()], [*problem.scalars.values()])
            output = apply_weights(weights, spectrum)
        # Past frames of the feed reach into the padding.
        return output if lengths is None else torch.where(valid, output, 0)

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
            feed = pad(feed, (self.past_frames, 0))
        elif len(state.waiting) != len(blocks):
            raise ValueError(f"state: expected one for {len(masks)} masks, found one for {len(state.waiting) - 1}")
        else:
            feed = append("loudspeaker", state.feed, feed)
            blocks = [append(*parts) for parts in zip(("mic", *problem.masks), state.waiting, blocks, strict=True)]
        ready = max(0, blocks[0].shape[-1] - (0 if final else self.future_frames))
        taps = self.past_frames + 1 + self.future_frames
        mic, *masks = [x.narrow(-1, 0, ready) for x in blocks]
        stacked = shifted_frames(pad(feed, (0, ready + taps - 1 - feed.shape[-1])), taps)
        averages = self._start(mic, stacked, lanes, len(masks), start) if state is None else state.averages
        output, averages = self._track(problem, mic, stacked, masks, averages, lanes)
        feed, *waiting = [x.narrow(-1, ready, x.shape[-1] - ready).clone() for x in (feed, *blocks)]
        return output, FilterState(averages, feed, waiting)
