"""Checks of shapes, types and options. None reads a tensor's values, which would stall a GPU and break compilation."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_geic.kernels.graph.slots import broadcast
from torch_geic.kernels.runtime.execution import are_plain

_INTEGERS = numbers.Integral, torch.SymInt  # a size is symbolic in an export
HALF_TYPES = (torch.float16, torch.bfloat16)
NO_TORCHSCRIPT = (
    "TorchScript cannot run torch_geic: use torch.export, or deployment.StreamStep for a stream or for ONNX"
)


def _found(x: Tensor) -> str:
    return str(tuple(x.shape))


def check_shape(name: str, x: Tensor, *dims: str | tuple[str, int]) -> None:
    """Require the shape (..., *dims), where a dimension is a name, or a name and its size."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, found {type(x).__name__}")
    shape = x.shape
    fits = len(shape) >= len(dims)
    for place, dim in enumerate(dims, -len(dims)):
        fits = fits and (isinstance(dim, str) or shape[place] == dim[1])
    if not fits:
        expected = ", ".join(dim if isinstance(dim, str) else f"{dim[0]}={dim[1]}" for dim in dims)
        raise ValueError(f"{name}: expected shape (..., {expected}), found {_found(x)}")


def check_complex(name: str, x: Tensor, *dims: str | tuple[str, int], like: Tensor | None = None) -> None:
    """Require a complex tensor of shape (..., *dims), with the precision and the device of `like`."""
    check_shape(name, x, *dims)
    if x.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be complex64 or complex128, found {x.dtype}")
    if like is not None and (x.dtype != like.dtype or x.device != like.device):
        raise TypeError(f"{name} is {x.dtype} on {x.device}, but the other inputs are {like.dtype} on {like.device}")


def check_batches(shapes: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """The shape to which the named leading shapes broadcast."""
    result = broadcast(shapes.values())
    if result is None:
        found = ", ".join(f"{tuple(shape)} in {name}" for name, shape in shapes.items())
        raise ValueError(f"expected leading dimensions that broadcast, found {found}")
    return result


def warn_of_missing_channels(batch: Sequence[int], feeds: Sequence[int]) -> None:
    """Warn if the feeds' (..., L) is just the microphones' batch shape, as when each item's one feed lacks its L."""
    if not torch.compiler.is_compiling() and tuple(feeds) == tuple(batch) and feeds[-1] > 1:
        warnings.warn(
            f"loudspeaker has one dimension fewer than the microphones' batch {tuple(batch)} calls for, so it counts "
            f"as {feeds[-1]} loudspeakers that all items share. If each item has a feed of its own, pass "
            f"loudspeaker.unsqueeze({len(batch)}). If they do share them, loudspeaker.unsqueeze(0) says so.",
            stacklevel=3,
        )


def warn_of_crossed_batches(shapes: Mapping[str, Sequence[int]]) -> None:
    """Warn if one of two leading shapes is the other with a 1 after it, as when it has kept a channel's dimension."""
    if torch.compiler.is_compiling():
        return
    (other, batch), (name, longer) = sorted(shapes.items(), key=lambda item: len(item[1]))
    if tuple(longer) == (*batch, 1) and any(size > 1 for size in batch):
        warnings.warn(
            f"{name} has the leading shape {tuple(longer)}, and {other} has {tuple(batch)}, so each item of one meets "
            f"every item of the other. If they belong together one by one, take squeeze({len(batch)}) of {name}. If "
            f"all pairs are meant, unsqueeze(0) of {other} says so.",
            stacklevel=4,
        )


def check_matrices(**matrices: Tensor) -> int:
    """Require square complex matrices of one size that broadcast, and return that size."""
    name, first = next(iter(matrices.items()))
    check_shape(name, first, "channel", "channel")
    size = first.shape[-1]
    for name, matrix in matrices.items():
        check_complex(name, matrix, ("channel", size), ("channel", size), like=first)
    if size == 0:
        raise ValueError(f"{name}: expected at least one channel, found shape {_found(first)}")
    check_batches({name: matrix.shape[:-2] for name, matrix in matrices.items()})
    return size


def check_integer(name: str, value: int, low: int, high: int | None = None, why: str = "") -> None:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, _INTEGERS)):
        if torch.jit.is_tracing():  # which turns sizes into tensors
            raise RuntimeError(NO_TORCHSCRIPT)
        raise TypeError(f"{name} must be an integer, found {value!r}")
    if value < low or (high is not None and value > high):
        bounds = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {bounds}{why}, found {value}")


def check_mics(num_mics: int, channels: int, reference: int = 0, rank: int = 1) -> None:
    check_integer("num_mics", num_mics, 1, channels, " (the number of channels)")
    check_integer("reference", reference, 0, num_mics - 1, " (the index of a microphone)")
    check_integer("rank", rank, 1, num_mics, " (the number of microphones)")


def has_readable_values(x: Tensor) -> bool:
    """Whether looking at a tensor's values is free: it is in the host's memory, and nothing is tracing the program."""
    return not torch.compiler.is_compiling() and x.is_cpu and are_plain([x])


class InvalidLengthsError(ValueError, RuntimeError):
    """Lengths beyond the input. Programs catch it as either kind."""


def within(lengths: Tensor, batch: Sequence[int], size: int, unit: str, device: torch.device) -> Tensor:
    """Which of `size` steps lie within each item's length, as (..., 1, size)."""
    if not isinstance(lengths, Tensor) or lengths.is_floating_point() or lengths.is_complex():
        raise TypeError(f"lengths must be a tensor of integers, found {getattr(lengths, 'dtype', type(lengths))}")
    if check_batches({"the signals": batch, "lengths": lengths.shape}) != tuple(batch):
        raise ValueError(f"lengths: expected shape {tuple(batch)}, found {tuple(lengths.shape)}")
    # Reading them anywhere else would stall a GPU or break a graph. There, a length that is too long counts as `size`.
    if has_readable_values(lengths) and ((lengths < 0) | (lengths > size)).any():
        raise InvalidLengthsError(f"lengths count {unit}, and must fit in the input's {size}; found {lengths.tolist()}")
    return torch.arange(size, device=device) < lengths.to(device).reshape(*lengths.shape, 1, 1)


def real_type(x: Tensor) -> torch.dtype:
    """`x.real.dtype`, without calling an operator."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(x.dtype, x.dtype)


def as_mask(name: str, mask: Tensor, spectrum: Tensor) -> Tensor:
    """A mask for `spectrum`, in its real precision, whether it came as booleans or from a half-precision network."""
    bins, frames = spectrum.shape[-2:]
    check_shape(name, mask)
    if mask.ndim < 2 or mask.shape[-1] != frames or mask.shape[-2] not in (1, bins):
        expected = f"(..., freq={bins}, frame={frames}) or (..., 1, frame={frames})"
        raise ValueError(f"{name}: expected shape {expected}, found {_found(mask)}")
    if mask.is_complex():
        raise TypeError(f"{name} must be boolean or real, found {mask.dtype}")
    shapes = {"the spectrum": spectrum.shape[:-3], name: mask.shape[:-2]}
    check_batches(shapes)
    warn_of_crossed_batches(shapes)
    return mask if mask.dtype == real_type(spectrum) else mask.to(real_type(spectrum))


def as_real(value: float | Tensor, like: Tensor) -> Tensor:
    """A number or a real tensor, in the real precision and on the device of `like`."""
    if isinstance(value, Tensor):
        return value.to(device=like.device, dtype=real_type(like))
    return torch.full((), value, device=like.device, dtype=real_type(like))


def check_mu(mu: float | Tensor) -> None:
    if not isinstance(mu, Tensor) and not 0 <= mu < math.inf:
        raise ValueError(f"mu must be finite and at least 0, found {mu}")


def check_forgetting(forgetting: float | Tensor) -> None:
    if not isinstance(forgetting, Tensor) and not 0 <= forgetting < 1:
        raise ValueError(f"forgetting must be at least 0 and below 1, found {forgetting}")
    if isinstance(forgetting, Tensor) and forgetting.dtype in HALF_TYPES and not torch.compiler.is_compiling():
        warnings.warn(
            f"forgetting is {forgetting.dtype}, in which a value near 1 rounds to 1 and stops the tracking; "
            "make it in torch.float32",
            stacklevel=3,
        )
