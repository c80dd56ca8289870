"""Enhancing a recording block by block, so that its length does not matter."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic import functional as F
from torch_geic.devices import choose_device
from torch_geic.errors import InputError
from torch_geic.functional.filtering import power
from torch_geic.recordings import suppression
from torch_geic.recordings.alignment import Alignment, align, find_alignment, margin
from torch_geic.recordings.canceller import cancel
from torch_geic.recordings.cells import Grid, ratio
from torch_geic.recordings.masks import Masks
from torch_geic.recordings.presence import estimate_presence, masks
from torch_geic.settings.enhance import MAX_MICS, MethodSettings

BLOCK_SECONDS = 20.0  # at most; a recording is cut into equal blocks
MIN_SECONDS = 1.0
MIN_RATE, MAX_RATE = 8000, 192000
_CONTEXT_SECONDS = 1.5  # heard on either side of a block
_FADE_SECONDS = 0.1
_RECENTRE_SECONDS = 0.5  # a delay that has drifted this far takes the search along


@dataclass(frozen=True)
class Source:
    """One or more channels. `read(start, stop)` gives (channel, sample), with zeros beyond the ends."""

    name: str
    channels: int
    length: int
    read: Callable[[int, int], Tensor]


@dataclass(frozen=True)
class Block:
    """A finished stretch of the recording, on the CPU. Its tensors are (sample,)."""

    start: int
    before: Tensor  # the reference microphone
    after: Tensor
    echo_alone: Tensor  # where there is echo and, as far as can be told, no talker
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
    if mic.channels > MAX_MICS:
        raise InputError(f"{mic.name}: {mic.channels} microphones exceed the limit of {MAX_MICS}; name fewer channels")
    try:
        method.check_feeds(feed.channels)
    except InputError as error:
        raise InputError(f"{feed.name}: {error}") from None
    choose_device(method.device)


def _normalised(signal: Tensor, device: torch.device) -> tuple[Tensor, float]:
    """The signal in single precision with a peak of 1, which frees all that follows from its level, and that peak."""
    peak = float(signal.abs().max())
    return (signal.double() / (peak or 1)).to(device, torch.float32), peak


def _distinct(feeds: Tensor) -> Tensor:
    """Without silent and repeated channels, as in mono stored as stereo: they cost much and explain nothing."""
    kept = [x for k, x in enumerate(feeds) if x.any() and not any(x.equal(earlier) for earlier in feeds[:k])]
    return torch.stack(kept) if kept else feeds[:1]


def _unmuted(mic: Tensor, run: int) -> Tensor:
    """False within each run of at least so many zeros, (channel, sample)."""
    muted_from = pad(mic != 0, (run - 1, run - 1), value=True).unfold(-1, run, 1).any(-1).logical_not()
    return muted_from.unfold(-1, run, 1).any(-1).logical_not()


def _filter(
    mic: Tensor, feed: Tensor | None, given: Tensor | None, grid: Grid, method: MethodSettings
) -> tuple[Tensor, Tensor]:
    """The output (sample,), and the frames with echo alone, from microphones and an aligned feed (channel, sample)."""
    live = _unmuted(mic, grid.hop // 4)
    offset = ratio(mic.sum(-1, keepdim=True), live.sum(-1, keepdim=True).float())
    cancelled = spectrum = grid.stft((mic - offset) * live)
    if feed is not None:
        feeds = grid.stft(F.expand_feed(feed, sorted(method.expansion))).unflatten(0, (-1, len(feed)))
        cancelled = cancel(spectrum, feeds, method.past_frames, method.future_frames)
        # Only what the waveform keeps counts: echo predicted past the end, or while muted, would pass for speech.
        cancelled = grid.stft(grid.istft(cancelled, mic.shape[-1]) * live)
    echo = spectrum - cancelled
    presence = estimate_presence(cancelled[0], echo[0], given)
    echo_alone = (presence.frames[0] < 0.5) & (power(echo[0]).sum(0) > presence.noise.sum())
    mixture, interference = masks(presence.cells, presence.frames) if given is None else given.unbind()
    weights = suppression.design(cancelled, mixture, interference, method.algorithm)
    output = suppression.apply(weights, cancelled)
    if method.postfilter and feed is not None:
        # The filter has changed how much echo is left, so it is estimated anew.
        presence = estimate_presence(output, suppression.apply(weights, echo), given)
        output = output * suppression.postfilter(output, presence, method.postfilter)
    return grid.istft(output, mic.shape[-1]), echo_alone


def enhance_blocks(mic: Source, feed: Source, rate: int, method: MethodSettings, own: Masks | None) -> Iterator[Block]:
    """The enhanced recording, in consecutive blocks. Only the delay is carried from one to the next."""
    device = choose_device(method.device)
    grid, reach = Grid(rate), margin(rate)
    context, fade = round(_CONTEXT_SECONDS * rate), round(_FADE_SECONDS * rate)
    count = -(-mic.length // round(BLOCK_SECONDS * rate))
    centre, known, tail = 0, None, None
    for start, stop in pairwise(k * mic.length // count for k in range(count + 1)):
        first, last = max(start - context, 0), min(stop + context, mic.length)
        core, heard = slice(start - first, stop - first), mic.read(first, last)
        mics, level = _normalised(heard, device)
        feeds, feed_level = _normalised(feed.read(first - centre - reach, last - centre + reach), device)
        feeds = _distinct(feeds)
        found = find_alignment(mics[0], feeds, grid)
        alignment = found or known
        given = None
        if own is not None:
            times = (first + grid.centres(F.num_frames(last - first, grid.n_fft, grid.hop))).double() / mic.length
            given = own.at(times, grid.n_fft // 2 + 1).to(device)
        aligned = align(feeds, alignment, rate) if alignment and feed_level else None
        output, echo_alone = _filter(mics, aligned, given, grid, method)

        output = (output.cpu().double() * level).to(heard.dtype)
        if tail is not None:
            output[core][:fade] = torch.lerp(tail, output[core][:fade], torch.linspace(0, 1, fade, dtype=tail.dtype))
        tail = output[core.stop : core.stop + fade].clone()
        samples = torch.arange(core.start, core.stop)
        yield Block(
            start=start,
            before=heard[0, core],
            after=output[core],
            echo_alone=echo_alone.cpu()[(samples + grid.n_fft // 2) // grid.hop - 1],
            delays=centre + found.at(samples) if found else None,
            alignment=found,
            feed_silent=not feed_level,
        )
        if alignment:
            delay = float(alignment.at(torch.tensor(core.stop - context)))  # where the next block begins
            shift = round(delay) if abs(delay) > _RECENTRE_SECONDS * rate else 0
            centre, known = centre + shift, Alignment((0,), (delay - shift,), alignment.drift)
