"""`enhance live=true`: a recording through `Enhancer`, as if it were arriving now."""

from collections.abc import Iterator

import torch

from torch_geic.common.devices import choose_device
from torch_geic.enhancement.cancellation.live import PAST_FRAMES
from torch_geic.enhancement.delay.ahead import align, find_alignment, margin
from torch_geic.enhancement.delay.live import SLACK
from torch_geic.enhancement.enhancer import Enhancer
from torch_geic.enhancement.files.blocks import Block, Source, block_edges, is_playing, normalised
from torch_geic.enhancement.grids import Grid
from torch_geic.settings.enhance import MethodSettings


def live_blocks(mic: Source, feed: Source, rate: int, method: MethodSettings) -> Iterator[Block]:
    """The enhanced recording, in consecutive blocks. What the report says of a block is found apart from the output."""
    device, reach = choose_device(method.device), margin(rate)
    # The key's default gives the enhancer's own, with which its scores were measured.
    past_frames = max(SLACK, round(PAST_FRAMES * method.past_frames / MethodSettings.past_frames))
    enhancer = Enhancer(rate, algorithm=method.algorithm, postfilter=method.postfilter, past_frames=past_frames)
    enhancer.requires_grad_(False).to(device)
    state, given, finished = None, 0, torch.zeros(0)
    for start, stop in block_edges(mic.length, rate):
        heard, played = mic.read(start, stop + reach), feed.read(start - reach, stop + reach)
        # The stream runs a frame ahead of the blocks, since its output is late.
        end = min(stop + enhancer.n_fft, mic.length)
        new = [x[:, given - start : end - start].to(device, torch.float32) for x in (heard, played[:, reach:])]
        output, state = enhancer.stream(new[0], new[1][: feed.channels], state=state, final=end == mic.length)
        finished, before = torch.cat([finished, output.cpu()]), heard[0, : stop - start]

        (first, _), (feeds, feed_level) = normalised(before, device), normalised(played, device)
        found = find_alignment(first, feeds, Grid(rate))
        yield Block(
            start=start,
            before=before,
            after=finished[: stop - start].to(before.dtype),
            playing=is_playing(align(feeds, found, rate) if found else first[None][:0], rate),
            delays=found.at(torch.arange(stop - start)) if found else None,
            alignment=found,
            feed_silent=not feed_level,
        )
        given, finished = end, finished[stop - start :]
