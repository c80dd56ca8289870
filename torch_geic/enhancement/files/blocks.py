"""Enhancing a recording block by block, so that its length does not matter."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.common.devices import choose_device
from torch_geic.enhancement.delay.ahead import Alignment, align, find_alignment, margin
from torch_geic.enhancement.files.filtering import filter_block
from torch_geic.enhancement.files.masks import Masks
from torch_geic.enhancement.grids import MOST_MICS, Grid, split
from torch_geic.errors import InputError
from torch_geic.functional.fourier import frame_centres
from torch_geic.settings.enhance import MethodSettings

BLOCK_SECONDS = 20.0  # at most; a recording is cut into equal blocks
MIN_SECONDS = 1.0
MIN_RATE, MAX_RATE = 8000, 192000
_CONTEXT_SECONDS = 1.5  # heard on either side of a block
_FADE_SECONDS = 0.1  # from one block's output to the next, so that no seam clicks
_LEVEL_SECONDS, _TAIL_STEPS = 0.05, 4  # the feed's level is taken in such steps, and its echo rings on for so many
_RECENTRE_SECONDS = 0.5  # a delay that has drifted this far takes the search along


@dataclass(frozen=True)
class Source:
    """One or more channels. `read(start, stop)` gives (channel, sample), with zeros beyond the ends."""

    name: str
    channels: int
    length: int
    read: Callable[[int, int], Tensor]

    @classmethod
    def without_loudspeaker(cls, mic: "Source") -> "Source":
        """It counts no channel, and reads as one silent one, in which the search for an echo finds nothing."""
        return cls("loudspeaker=none", 0, mic.length, lambda start, stop: torch.zeros(1, stop - start))


@dataclass(frozen=True)
class Block:
    """A finished stretch of the recording, on the CPU. Its tensors are (sample,)."""

    start: int
    before: Tensor  # the reference microphone
    after: Tensor
    playing: Tensor  # true where the loudspeaker can be heard
    delays: Tensor | None  # in samples; None if this block showed no echo
    alignment: Alignment | None
    feed_silent: bool


def check_recording(mic: Source, feed: Source, rate: int, method: MethodSettings) -> None:
    """Refuse what lies beyond the limits."""
    for source in (mic, feed):
        if source.length < MIN_SECONDS * rate:
            raise InputError(f"{source.name}: too short, at {source.length / rate:.3g} s; {MIN_SECONDS:g} s is needed")
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"{mic.name}: the sample rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    if mic.channels > MOST_MICS:
        raise InputError(f"{mic.name}: {mic.channels} microphones exceed the limit of {MOST_MICS}; name fewer channels")
    try:
        method.check_feeds(feed.channels)
    except InputError as error:
        raise InputError(f"{feed.name}: {error}") from None
    choose_device(method.device)


def normalised(signal: Tensor, device: torch.device) -> tuple[Tensor, float]:
    """The signal in single precision with a peak of 1, which frees all that follows from its level, and that peak."""
    peak = float(signal.abs().max())
    return (signal.double() / (peak or 1)).to(device, torch.float32), peak


def _distinct(feeds: Tensor) -> Tensor:
    """Without silent and repeated channels, as in mono stored as stereo: they cost much and explain nothing."""
    kept = [x for k, x in enumerate(feeds) if x.any() and not any(x.equal(earlier) for earlier in feeds[:k])]
    return torch.stack(kept) if kept else feeds[:1]


def _is_playing(aligned: Tensor, rate: int) -> Tensor:
    """Where feeds (L, sample) are within 40 dB of their loudest, or were so 0.2 s before: (sample,), on the CPU.

    Neither the detector nor the output has a say, so echo that passes for the talker counts against the result.
    """
    step = round(_LEVEL_SECONDS * rate)
    levels = split(aligned.cpu(), step).square().sum((1, 2))
    loud = pad(levels > 1e-4 * levels.max(), (_TAIL_STEPS, 0)).unfold(0, _TAIL_STEPS + 1, 1).any(1)
    return loud.repeat_interleave(step)[: aligned.shape[-1]]


def block_edges(length: int, rate: int) -> Iterator[tuple[int, int]]:
    """Each block's first sample, and the one after its last."""
    count = -(-length // round(BLOCK_SECONDS * rate))
    return pairwise(k * length // count for k in range(count + 1))


def _own_masks(own: Masks, first: int, length: int, device: torch.device, n_fft: int, hop: int, frames: int) -> Tensor:
    """For a block that begins at the sample `first` of a recording of this length."""
    centres = first + frame_centres(frames, n_fft, hop)
    return own.at(centres.double() / length, n_fft // 2 + 1).to(device)


class FoundFeed(NamedTuple):
    """The feed for one stretch of the microphone."""

    aligned: Tensor  # (L, sample); L is 0 if there is no echo
    alignment: Alignment | None  # None if this stretch showed no echo, even if an earlier one did
    centre: int  # the delay from which `alignment` counts
    is_silent: bool
    rate: int

    def block(self, start: int, core: slice, before: Tensor, after: Tensor) -> Block:
        """The block that begins at the sample `start`, from the part `core` of the stretch."""
        samples = torch.arange(len(before))[core]
        delays = self.centre + self.alignment.at(samples) if self.alignment else None
        playing = _is_playing(self.aligned, self.rate)[core]
        return Block(start, before[core], after[core], playing, delays, self.alignment, self.is_silent)


class FeedFinder:
    """Aligns the feed with consecutive stretches. The search is centred on the last delay, and may so go anywhere."""

    def __init__(self, feed: Source, rate: int) -> None:
        self.feed, self.rate, self.centre = feed, rate, 0
        self.known: Alignment | None = None

    def _search(self, mic: Tensor, first: int) -> tuple[Tensor, float, Alignment | None]:
        start, reach = first - self.centre, margin(self.rate)
        feeds, level = normalised(self.feed.read(start - reach, start + len(mic) + reach), mic.device)
        feeds = _distinct(feeds)
        return feeds, level, find_alignment(mic, feeds, Grid(self.rate))

    def find(self, mic: Tensor, first: int, advance: int) -> FoundFeed:
        """For a stretch (sample,) that begins at the sample `first`. The next will begin `advance` samples later."""
        feeds, level, found = self._search(mic, first)
        if found and found.is_rough and found.delays[0] > _RECENTRE_SECONDS * self.rate:
            self.centre, self.known = self.centre + round(found.delays[0]), Alignment((0,), (0.0,))
            feeds, level, found = self._search(mic, first)
        alignment = found or self.known
        aligned = align(feeds, alignment, self.rate) if alignment and level else mic[None][:0]
        result = FoundFeed(aligned, found, self.centre, not level, self.rate)
        if alignment:
            delay = float(alignment.at(torch.tensor(advance)))
            shift = round(delay) if abs(delay) > _RECENTRE_SECONDS * self.rate else 0
            self.centre, self.known = self.centre + shift, Alignment((0,), (delay - shift,), alignment.drift)
        return result


def enhance_blocks(mic: Source, feed: Source, rate: int, method: MethodSettings, own: Masks | None) -> Iterator[Block]:
    """The enhanced recording, in consecutive blocks. Only the delay is carried from one to the next."""
    device, finder, tail = choose_device(method.device), FeedFinder(feed, rate), None
    context, fade = round(_CONTEXT_SECONDS * rate), round(_FADE_SECONDS * rate)
    for start, stop in block_edges(mic.length, rate):
        first, last = max(start - context, 0), min(stop + context, mic.length)
        core, heard = slice(start - first, stop - first), mic.read(first, last)
        mics, level = normalised(heard, device)
        found = finder.find(mics[0], first, core.stop - context)
        given = None if own is None else functools.partial(_own_masks, own, first, mic.length, device)
        output = filter_block(mics, found.aligned, given, Grid(rate), method)

        output = (output.cpu().double() * level).to(heard.dtype)
        if tail is not None:
            output[core][:fade] = torch.lerp(tail, output[core][:fade], torch.linspace(0, 1, fade, dtype=tail.dtype))
        tail = output[core.stop : core.stop + fade].clone()
        yield found.block(start, core, heard[0], output)
