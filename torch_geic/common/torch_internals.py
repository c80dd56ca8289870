"""All that the package uses of PyTorch beyond its public interface. tests/test_torch_internals.py tests each name."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake, unset_fake_temporarily
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only, tree_unflatten

__all__ = [
    "TorchDispatchMode",
    "as_outside_an_operator",
    "in_dispatch_mode",
    "in_forward_mode",
    "in_transform",
    "in_transform_other_than_vmap",
    "is_batched_gradient",
    "is_fake",
    "is_view",
    "on_one_thread",
    "openmp_parallel",
    "tree_flatten",
    "tree_leaves",
    "tree_map",
    "tree_map_only",
    "tree_unflatten",
    "unset_fake_temporarily",
]


def in_dispatch_mode() -> bool:
    """Whether a mode, such as that of fake tensors, watches the operators that are called."""
    return torch._C._len_torch_dispatch_stack() > 0


def in_transform() -> bool:
    """Whether a transform of `torch.func` is running."""
    return torch._C._are_functorch_transforms_active()


def in_transform_other_than_vmap() -> bool:
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    return any(transform.key() != torch._C._functorch.TransformType.Vmap for transform in transforms)


def in_forward_mode() -> bool:
    """Whether forward-mode derivatives are being taken."""
    return forward_ad._current_level >= 0


def is_batched_gradient(x: Tensor) -> bool:
    """Whether this stands for several gradients, as with `is_grads_batched`."""
    return torch._C._functorch.is_legacy_batchedtensor(x)


def is_view(x: Tensor) -> bool:
    return x._base is not None


@contextlib.contextmanager
def as_outside_an_operator() -> Iterator[None]:
    """Switch autograd and lazy conjugation back on, which the dispatcher may have switched off inside an operator."""
    with contextlib.ExitStack() as stack:
        for name in ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, name), False))
        stack.enter_context(torch.no_grad())
        yield


@functools.cache
def _thread_setters() -> list[Callable[[int], object]]:
    library = ctypes.CDLL(torch._C.__file__)
    return [
        getattr(library, name)
        for name in ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
        if hasattr(library, name)
    ]


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep the calling thread's operators to itself. `torch.set_num_threads` would reach new threads too."""
    before = torch.get_num_threads()
    setters = _thread_setters() if before > 1 else []
    for setter in setters:
        setter(1)
    try:
        yield
    finally:
        for setter in setters:
            setter(before)


def openmp_parallel() -> Callable[[int, int, int, int], None] | None:
    """`GOMP_parallel(function, argument, threads, flags)`, where PyTorch's own threads are those of GNU's OpenMP."""
    parallel = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    if parallel is not None:
        parallel.argtypes, parallel.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel
