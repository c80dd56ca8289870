"""Declaring the operators `torch.ops.torch_geic.*` to PyTorch, which a saved program needs before it can load.

`import torch_geic` must not import torch, so the operators are declared as soon as both are imported, in either order.
That may happen while any module of this package is half imported. So this one imports none of them, and the operators
look up their implementations, in `kernels.operators`, when they are called.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A formula's name, the names of its options joined by commas, their values, and its inputs.
_ARGUMENTS = "str name, str keys, int[] values, Tensor[] tensors"


def _implementation(name: str) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        return getattr(importlib.import_module("torch_geic.kernels.runtime.operators"), name)(*arguments, **keywords)

    return call


@functools.cache  # which also keeps the library alive
def declare_operators() -> object:
    import torch

    library = torch.library.Library("torch_geic", "DEF")
    for name, more in (("evaluate", ""), ("gradients", ", Tensor[] grads, bool[] needed")):
        library.define(f"{name}({_ARGUMENTS}{more}) -> Tensor[]", tags=torch.Tag.pt2_compliant_tag)
        library.impl(name, _implementation(name), "CompositeExplicitAutograd")
        torch.library.register_fake(f"torch_geic::{name}", _implementation(f"{name}_fake"), lib=library)
    backward, save, vmap = [_implementation(f"evaluate_{part}") for part in ("backward", "save", "vmap")]
    torch.library.register_autograd("torch_geic::evaluate", backward, setup_context=save, lib=library)
    torch.library.register_vmap("torch_geic::evaluate", vmap, lib=library)
    return library


class _TorchLoader:
    """Torch's own loader, followed by the declaration."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        sys.meta_path = [finder for finder in sys.meta_path if not isinstance(finder, _TorchFinder)]
        declare_operators()


class _TorchFinder:
    """Finds torch as the other finders would, and leaves every other import alone."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "torch":
            return None
        # Only the later finders are asked, since an earlier one may be asking this one in the same way.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)) is not None:
                spec.loader = spec.loader and _TorchLoader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


def declare_operators_with_torch() -> None:
    """Declare the operators now if torch is imported, and otherwise when it is."""
    if sys.modules.get("torch") is not None:
        declare_operators()
    else:
        sys.meta_path.insert(0, _TorchFinder())
