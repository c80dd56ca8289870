"""`enhance live=true`: a recording through `Enhancer`, as if it were arriving now."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_geic.devices import choose_device
from torch_geic.nn.delay import SLACK
from torch_geic.nn.enhancer import Enhancer
from torch_geic.nn.front_end import framing
from torch_geic.recordings.alignment import align, find_alignment, margin
from torch_geic.recordings.blocks import Block, Source, block_edges, is_playing, normalised
from torch_geic.recordings.cells import HOP_SECONDS, Grid
from torch_geic.settings.enhance import MethodSettings


def _outputs(mic: Source, feed: Source, rate: int, method: MethodSettings, device: torch.device) -> Iterator[Tensor]:
    """The stream's output, cut at the blocks' edges."""
    past_frames = max(SLACK, round(method.past_frames * HOP_SECONDS * rate / framing(rate)[1]))
    enhancer = Enhancer(rate, algorithm=method.algorithm, postfilter=method.postfilter, past_frames=past_frames)
    enhancer.requires_grad_(False).to(device)
    state, given, finished = None, 0, torch.zeros(0)
    for start, stop in block_edges(mic.length, rate):
        end = min(stop + enhancer.n_fft, mic.length)
        signals = [source.read(given, end).to(device, torch.float32) for source in (mic, feed)]
        output, state = enhancer.stream(*signals, state=state, final=end == mic.length)
        finished = torch.cat([finished, output.cpu()])
        yield finished[: stop - start]
        given, finished = end, finished[stop - start :]


def live_blocks(mic: Source, feed: Source, rate: int, method: MethodSettings) -> Iterator[Block]:
    """The enhanced recording, in consecutive blocks. What the report says of a block is found apart from the output."""
    device, reach = choose_device(method.device), margin(rate)
    outputs = _outputs(mic, feed, rate, method, device)
    for (start, stop), output in zip(block_edges(mic.length, rate), outputs, strict=True):
        heard = mic.read(start, stop)[:1]
        first, _ = normalised(heard, device)
        feeds, feed_level = normalised(feed.read(start - reach, stop + reach), device)
        found = find_alignment(first[0], feeds, Grid(rate))
        yield Block(
            start=start,
            before=heard[0],
            after=output.to(heard.dtype),
            playing=is_playing(align(feeds, found, rate) if found else first[:0], rate),
            delays=found.at(torch.arange(stop - start)) if found else None,
            alignment=found,
            feed_silent=not feed_level,
        )
