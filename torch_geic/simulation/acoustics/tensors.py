"""A geometry that is given as tensors: its values on the host, where rooms are checked and planned."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.precision import widest_real
from torch_geic.common.torch_internals import in_forward_mode
from torch_geic.errors import InputError


def first_tensor(value: Any) -> Tensor | None:
    """The value if it is a tensor, or the first one in its nested lists."""
    if isinstance(value, list | tuple):
        return next((x for x in map(first_tensor, value) if x is not None), None)
    return value if isinstance(value, Tensor) else None


def _stacked(value: Any, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(x, device) for x in value])
    return torch.as_tensor(value, dtype=widest_real(device), device=device)


def values_and_tensor(name: str, value: Any) -> tuple[np.ndarray, Tensor | None]:
    """Numbers in double precision on the host, and the same as one tensor if gradients are to reach them.

    Args:
        value: a tensor, an array, or nested lists that may hold tensors, such as `[width, 5, 3]`.
    """
    try:
        if (like := first_tensor(value)) is None:
            return np.asarray(value).astype(float), None
        tensor = _stacked(value, like.device)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name}: must be an array or a tensor of numbers; {error}") from None
    if tensor.is_complex():
        raise InputError(f"{name}: must be real, found {tensor.dtype}")
    may_be_derived = (tensor.requires_grad and torch.is_grad_enabled()) or in_forward_mode()
    return np.array(tensor.tolist(), float).reshape(tensor.shape), tensor if may_be_derived else None
