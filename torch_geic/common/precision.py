"""Keeping a computation in the precision that it needs: away from autocast, and within what a device has."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
DEVICES_WITHOUT_DOUBLE = frozenset({"mps"})


def without_autocast(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function with autocast off, which would round real products and convolutions to half precision.

    A generator's body runs after the call has returned, so decorate what it calls, or what consumes it.
    """

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        active = [kind for kind in _AUTOCAST_DEVICES if torch.is_autocast_enabled(kind)]
        if not active:
            return function(*arguments, **keywords)
        with contextlib.ExitStack() as stack:
            for kind in active:
                stack.enter_context(torch.autocast(kind, enabled=False))
            return function(*arguments, **keywords)

    return guarded


def has_double(device: torch.device) -> bool:
    return device.type not in DEVICES_WITHOUT_DOUBLE


def widest_real(device: torch.device) -> torch.dtype:
    """Double precision where the device has it, and otherwise single."""
    return torch.float64 if has_double(device) else torch.float32
