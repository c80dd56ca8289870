"""Calling the user's code: with what its signature names, on the sweep's device, and with one line for its faults."""

import contextlib
import copy
import functools
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_geic.common.devices import is_out_of_memory
from torch_geic.errors import InputError, RunError

Offer = Callable[[], Any]  # an input, which is made only if it is taken
LABELS = ("speech_labels", "echo_labels")
_UNLESS_IT_HAS_ITS_OWN = ("n_fft", "hop", "reference", "clean_speech")  # a default for these is not replaced


@contextlib.contextmanager
def blaming(role: str) -> Iterator[None]:
    """Turn an exception of the user's code into a `RunError` with the setting that names that code."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | RunError) or is_out_of_memory(error):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not {"torch_geic", "site-packages"} & {*Path(frame.filename).parts}]
        place = (own or frames)[-1]
        cause = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
        raise RunError(f"{role}: raised {cause}: {next(iter(str(error).splitlines()), '')}") from error


@contextlib.contextmanager
def in_eval_mode(*functions: Any) -> Iterator[None]:
    """Switch off dropout and the like in those that are modules, and then leave each layer as it was."""
    modules = [function for function in functions if isinstance(function, nn.Module)]
    before = {layer: layer.training for module in modules for layer in module.modules()}
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for layer, training in before.items():
            layer.training = training


def on_device(function: Any, device: torch.device) -> Any:
    """A module whose weights lie elsewhere is copied, so that the user's own stays where it is."""
    tensors = [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []
    if all(x.device == device for x in tensors):
        return function
    if isinstance(function, torch.jit.ScriptModule):
        return copy.deepcopy(function).to(device)
    # The copy gets each tensor straight on the device, so there is no second one on the host.
    moved = {id(x): x.detach().to(device) for x in tensors}
    moved |= {id(x): nn.Parameter(moved[id(x)], requires_grad=False) for x in function.parameters()}
    result = copy.deepcopy(function, moved)
    for layer in result.modules():
        if isinstance(layer, nn.RNNBase):
            layer.flatten_parameters()  # as `to` would, for cuDNN
    return result


def as_tensor(value: Any, device: torch.device) -> Any:
    """An array or a tensor as a tensor on the device. Anything else stays, for the caller to refuse."""
    value = torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
    return value.to(device) if isinstance(value, Tensor) else value


def found_instead(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(found_instead, value))}]"
    return f"({value.dtype}, {tuple(value.shape)})" if isinstance(value, Tensor) else type(value).__name__


class Plugin:
    """A function or a module, and the setting that names it.

    Args:
        as_network: run a module in evaluation mode, on inputs in the precision of its weights.
    """

    def __init__(self, role: str, function: Callable[..., Any], as_network: bool = True) -> None:
        self.role, self.function, self._as_network = role, function, as_network and isinstance(function, nn.Module)
        inner = getattr(function, "_orig_mod", function)  # from torch.compile
        try:
            self._signature: inspect.Signature | None = inspect.signature(getattr(inner, "forward", inner))
        except (TypeError, ValueError):  # compiled code may have no signature
            self._signature = None

    def takes(self, *names: str) -> bool:
        """Whether it gets any of these inputs by name."""
        parameters = self._signature.parameters if self._signature else {}
        configured = self.function.keywords if isinstance(self.function, functools.partial) else {}
        return any(
            name not in _UNLESS_IT_HAS_ITS_OWN or parameters[name].default is inspect.Parameter.empty
            for name in names
            if name in parameters and name not in configured
        )

    def _cast(self, x: Any) -> Any:
        weight = next(self.function.parameters(), None) if self._as_network else None  # type: ignore[attr-defined]
        if weight is None or not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        real = torch.promote_types(weight.real.dtype, torch.float32)
        return x.to(real.to_complex() if x.is_complex() else real)

    def __call__(self, first: Mapping[str, Offer], by_name: Mapping[str, Offer]) -> Any:
        """It gets the `first` inputs, unless its parameters begin with one of those that are offered `by_name`."""
        keywords = {name: self._cast(make()) for name, make in by_name.items() if self.takes(name)}
        starts_by_name = self._signature and next(iter(self._signature.parameters), None) in by_name
        arguments = [] if starts_by_name else [self._cast(make()) for make in first.values()]
        try:
            _ = self._signature and self._signature.bind(*arguments, **keywords)
        except TypeError as error:
            offer = f"it may take ({', '.join(first)}) first, and {', '.join(by_name)} by name"
            raise InputError(f"{self.role}: cannot be called ({error}); {offer}") from None
        with blaming(self.role), in_eval_mode(*[self.function] * self._as_network):
            return self.function(*arguments, **keywords)
