"""Tracking, designing and filtering in one pass over time, which holds only a few frames' matrices at once."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_geic.functional.covariances import Average, channel_parts, frames_first, track
from torch_geic.linalg.compiler import Kernel
from torch_geic.linalg.hermitian import outer
from torch_geic.linalg.layout import flatten, lanes_at_once, pack, real_planes, unflatten
from torch_geic.linalg.planes import Vector, inner

# Takes one matrix for each mask, then the vectors, then the scalars, and returns the weights.
Design = Callable[..., Vector]
_FRAMES_PER_COMPILED_BLOCK = 8


def _step(
    design: Design,
    x: Tensor,
    masks: Tensor,
    averages: Sequence[Average],
    forgetting: Tensor,
    vectors: Sequence[Tensor],
    scalars: Sequence[Tensor],
) -> tuple[list[Tensor], list[Average]]:
    """Filter planes x (2C, frame, lane) under masks (mask, frame, lane); returns the output's two planes."""
    channels = unflatten(x.unbind())
    products = pack(outer(channels))
    tracked = [track(products, mask, forgetting, state) for mask, state in zip(masks.unbind(), averages, strict=True)]
    weights = design(*[matrix for matrix, _ in tracked], *[unflatten(v.unbind()) for v in vectors], *scalars)
    return flatten([inner(weights, channels)]), [state for _, state in tracked]


_compiled_step = Kernel(_step, dynamic=True)


def filter_causally(
    design: Design,
    mic: Tensor,
    feed: Tensor,
    masks: Sequence[Tensor],
    averages: Sequence[Average],
    lanes: Sequence[int],
    forgetting: Tensor,
    vectors: Sequence[Tensor],
    scalars: Sequence[Tensor],
    compiled: bool,
) -> tuple[Tensor, list[Average]]:
    """Filter each frame with weights designed from the matrices that include it.

    Spectra are (..., channel, freq, frame), masks (..., freq or 1, frame), vectors (..., freq, n), and `forgetting` and
    the scalars (..., freq). All broadcast to `lanes`, the output's (..., freq). Returns the output and the new state.
    """
    frames, count = mic.shape[-1], math.prod(lanes)
    if frames == 0:
        return mic.new_zeros(*lanes, 0), list(averages)
    forgetting, *scalars = [s.expand(*lanes).reshape(count) if s.ndim else s for s in (forgetting, *scalars)]
    vectors = [real_planes(v.expand(*lanes, -1).reshape(count, v.shape[-1])).contiguous() for v in vectors]
    inputs = [mic, feed, forgetting, *masks, *vectors, *scalars, *[state.planes[0] for state in averages]]
    training = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    compiled = compiled and not training and not torch.compiler.is_compiling()

    def block(state: list[Average], *pieces: Tensor) -> tuple[Tensor, list[Average]]:
        x, m = [frames_first(planes, lanes, int(compiled)) for planes in (channel_parts(*pieces[:2]), pieces[2:])]
        if compiled:
            outputs = []
            for frame, mask in zip(x, m, strict=True):
                # Detached, they are no longer views, whose offsets the compiler would guard on.
                frame, mask = frame[:, None].detach(), mask[:, None].detach()
                output, state = _compiled_step(design, frame, mask, state, forgetting, vectors, scalars)
                outputs.append(output)
            re, im = [torch.cat(planes) for planes in zip(*outputs, strict=True)]
        else:
            (re, im), state = _step(design, x, m, state, forgetting, vectors, scalars)
        return torch.complex(re, im).unflatten(1, lanes).movedim(0, -2), state

    if torch.compiler.is_compiling():
        length = frames  # a loop over blocks would be unrolled into the caller's graph
    elif compiled:
        length = _FRAMES_PER_COMPILED_BLOCK
    else:
        # Training keeps one state for each block and one block's steps, which is least at √frames.
        length = max(lanes_at_once(mic.device) // max(count, 1), math.isqrt(frames) if training else 1)
    state, results = list(averages), []
    for pieces in zip(*[x.split(length, -1) for x in (mic, feed, *masks)], strict=True):
        if training and length < frames:
            result, state = checkpoint(block, state, *pieces, use_reentrant=False, preserve_rng_state=False)
        else:
            result, state = block(state, *pieces)
        results.append(result)
    return torch.cat(results, -2).mT, state  # frame by frame in memory, as from an STFT
