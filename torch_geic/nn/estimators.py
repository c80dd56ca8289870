"""Calling a user's mask estimator: on whole signals with their lengths, and on a stream's blocks with its state."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn.functional import pad

Masks = Tensor | Sequence[Tensor]
Estimator = Callable[..., Masks]
_PARALLEL_WRAPPERS = nn.parallel.DistributedDataParallel, nn.DataParallel


def _listed(masks: Masks) -> list[Tensor]:
    return [masks] if isinstance(masks, Tensor) else list(masks)


def _accepts_lengths(estimator: Any) -> bool:
    """Whether it names a parameter `lengths`. Taking any keyword is not enough, since a wrapper may pass them on."""
    if isinstance(estimator, _PARALLEL_WRAPPERS):
        return _accepts_lengths(estimator.module)
    if hasattr(estimator, "_orig_mod"):  # from torch.compile
        return _accepts_lengths(estimator._orig_mod)
    function = estimator.forward if isinstance(estimator, nn.Module) else estimator
    if hasattr(function, "schema"):  # from TorchScript
        return any(argument.name == "lengths" for argument in function.schema.arguments)
    try:
        return "lengths" in inspect.signature(function).parameters
    except ValueError:  # a built-in function has no signature
        return False


def whole_masks(estimator: Estimator | None, spectra: Sequence[Tensor], frames: Tensor | None) -> list[Tensor]:
    """The masks of whole signals, of which each item has so many frames before its padding."""
    if estimator is None:
        return []
    keywords = {"lengths": frames} if frames is not None and _accepts_lengths(estimator) else {}
    return _listed(estimator(*spectra, **keywords))


def block_masks(estimator: Estimator | None, spectra: Sequence[Tensor], state: Any) -> tuple[list[Tensor], Any]:
    """The masks of a block's frames, and the estimator's next state, which is None if it has no method `stream`."""
    stream = getattr(estimator, "stream", None)
    if not callable(stream):
        return whole_masks(estimator, spectra, None), None
    if spectra[0].shape[-1] == 0:
        # Recurrent layers refuse an empty sequence. A frame of silence shows the masks' shapes, and is forgotten.
        masks, _ = stream(*[pad(x, (0, 1)) for x in spectra], state)
        return [mask.narrow(-1, 0, 0) for mask in _listed(masks)], state
    masks, state = stream(*spectra, state)
    return _listed(masks), state
