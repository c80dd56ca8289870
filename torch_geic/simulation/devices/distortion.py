"""The loudspeakers' nonlinearity, which may differ from scene to scene."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_geic.common.torch_internals import is_fake
from torch_geic.errors import InputError
from torch_geic.settings.nonlinearities import BUILT_IN, NEGLIGIBLE
from torch_geic.simulation.sampling.draws import Batch


def distort(batch: Batch, feed: Tensor) -> Tensor:
    """f(feed) for `(scene, L, sample)`, with a peak of 1, so that its power cannot overflow."""
    functions, played = batch.values("nonlinearity"), feed
    # Built-in functions that differ only in their strength are applied together.
    kinds = [(type(f), getattr(f, "coefficients", ())) if type(f) in BUILT_IN else None for f in functions]
    if None in kinds:
        # Scene by scene and on a copy, in case the user's function normalises its input or works in place.
        scenes = zip(functions, kinds, feed.unbind(), strict=True)
        played = torch.stack([x if kind else _check_output(f, x, f(x.clone())) for f, kind, x in scenes])
    for kind in dict.fromkeys(filter(None, kinds)):
        chosen, first = [own == kind for own in kinds], functions[kinds.index(kind)]
        strengths = [max((f if own else first).strength, NEGLIGIBLE) for f, own in zip(functions, chosen, strict=True)]
        distorted = first(feed) if len(set(strengths)) == 1 else first.at_strength(feed, batch.column(strengths))
        played = batch.where(chosen, distorted, played)
    return played / played.abs().amax((1, 2), keepdim=True)


def _check_output(nonlinearity: Callable[[Tensor], Tensor], feed: Tensor, output: object) -> Tensor:
    name = f"nonlinearity={getattr(nonlinearity, '__name__', type(nonlinearity).__name__)}"
    if not isinstance(output, Tensor) or output.is_complex():
        found = output.dtype if isinstance(output, Tensor) else type(output).__name__
        raise InputError(f"{name}: must return a real tensor, and returned {found}")
    if output.shape != feed.shape:
        raise InputError(f"{name}: must keep the shape {tuple(feed.shape)}, and returned {tuple(output.shape)}")
    output = output.to(feed)
    if is_fake(output):
        return output
    if not output.isfinite().all():
        raise InputError(f"{name}: returned NaN or infinite values")
    if not output.any():
        raise InputError(f"{name}: returned silence, which cannot be scaled to ser_db")
    return output
