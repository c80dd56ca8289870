"""`enhance live=true`: a recording through `Enhancer`, as if it were arriving now."""

import warnings
from collections.abc import Iterator

import torch

from torch_geic.common.devices import choose_device
from torch_geic.enhancement.cancellation.live import PAST_FRAMES
from torch_geic.enhancement.delay.decision import SLACK
from torch_geic.enhancement.enhancer import Enhancer
from torch_geic.enhancement.files.blocks import Block, FeedFinder, Source, block_edges, normalised
from torch_geic.settings.enhance import MethodSettings


def _enhancer(rate: int, method: MethodSettings) -> Enhancer:
    # The key `past_frames` serves both forms, and its default stands for the default of either.
    past_frames = max(SLACK, round(PAST_FRAMES * method.past_frames / MethodSettings.past_frames))
    return Enhancer(
        rate,
        algorithm=method.algorithm,
        postfilter=method.postfilter,
        past_frames=past_frames,
        mic_delay=method.mic_delay,
    )


def live_blocks(mic: Source, feed: Source, rate: int, method: MethodSettings) -> Iterator[Block]:
    """The enhanced recording, in consecutive blocks. What the report says of a block is found apart from the output."""
    device = choose_device(method.device)
    enhancer, finder = _enhancer(rate, method).requires_grad_(False).to(device), FeedFinder(feed, rate)
    state, given, finished = None, 0, torch.zeros(0)
    for start, stop in block_edges(mic.length, rate):
        before = mic.read(start, stop)[0]
        found = finder.find(normalised(before, device)[0], start, stop - start)
        end = min(stop + enhancer.latency + enhancer.hop, mic.length)  # the output is late
        if given < end:
            heard, played = [x.read(given, end)[: x.channels].to(device, torch.float32) for x in (mic, feed)]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "the feed comes about")  # the report says so more exactly
                output, state = enhancer.stream(heard, played, state=state, final=end == mic.length)
            given, finished = end, torch.cat([finished, output.cpu()])
        yield found.block(start, slice(None), before, finished[: stop - start].to(before.dtype))
        finished = finished[stop - start :]
