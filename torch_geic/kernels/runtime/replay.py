"""Running a small step again and again without the Python that first made it, as a CUDA graph does.

The step runs once while its operators are noted, and every tensor that it made is kept. A replay calls the operators
on those same tensors. Checks, views, constants and allocations then cost nothing, and they were most of the time.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.common.torch_internals import TorchDispatchMode, on_one_thread, tree_leaves, tree_map_only
from torch_geic.kernels.runtime.operators import call_of

Action = Callable[[], object]
# The commonest operators whose Python function takes the same arguments, and `out`.
_ELEMENTWISE = {"add": np.add, "div": np.divide, "mul": np.multiply, "sub": np.subtract, "tanh": np.tanh}
_WITH_OUT = ("addmm", "amax", "cat", "gather", "log", "max", "mean", "mm", "pow", "sigmoid", "stack", "sum")
_NUMPY_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def _tensors(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor) and x.numel()]


def _memory(tree: Any) -> set[int]:
    return {x.untyped_storage().data_ptr() for x in _tensors(tree)}


class _Operation(NamedTuple):
    operator: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Any

    @property
    def name(self) -> str:
        return self.operator.__name__.partition(".")[0]

    @property
    def read(self) -> set[int]:
        takes_only_a_shape = self.name.startswith("new_") or self.name.endswith("_like")
        return set() if takes_only_a_shape else _memory((self.arguments, self.keywords))

    @property
    def is_in_place(self) -> bool:
        return self.name.endswith("_") and torch.Tag.inplace_view not in self.operator.tags


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[_Operation] = []

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        if not _tensors(result) and _tensors(args) and not isinstance(result, Tensor):
            raise RuntimeError(f"{operator} reads a value, which a replay would freeze")
        # Aliases, because a later operator may change a tensor's shape in place.
        aliases = tree_map_only(Tensor, Tensor.detach, (args, kwargs or {}, result))
        self.operations.append(_Operation(operator, *aliases))
        return result


def _by_copying(operation: _Operation) -> Action:
    operator, arguments, keywords, result = operation
    if isinstance(result, Tensor):
        return lambda: result.copy_(operator(*arguments, **keywords))
    return lambda: [kept.copy_(new) for kept, new in zip(result, operator(*arguments, **keywords), strict=True)]


def _fft_by_numpy(x: np.ndarray, result: np.ndarray, dims: list[int], normalisation: int, last: int) -> Action | None:
    """PyTorch plans a real FFT anew in every call, which for one frame takes longer than the FFT itself."""
    is_inverse = np.iscomplexobj(x)
    if len(dims) > 1 or not last or normalisation != 2 * is_inverse:
        return None
    transform = functools.partial(np.fft.irfft, n=last) if is_inverse else np.fft.rfft
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":  # which has no `out`
        return lambda: np.copyto(result, transform(x, axis=dims[0]))
    return functools.partial(transform, x, axis=dims[0], out=result)


def _by_numpy(name: str, arguments: tuple[Any, ...], result: Tensor) -> Action | None:
    """On small arrays, NumPy's calls take half as long. None where it would not do the same."""
    tensors = [x for x in tree_leaves((arguments, result)) if isinstance(x, Tensor)]
    if not all(x.is_cpu and x.dtype in _NUMPY_TYPES and not x.is_conj() and not x.is_neg() for x in tensors):
        return None
    *given, out = arrays = [x.numpy() for x in tensors]
    if name in ("_fft_r2c", "_fft_c2r"):
        return _fft_by_numpy(given[0], out, *arguments[1:])
    if any(x.dtype != out.dtype for x in given):
        return None
    if name == "cat" and all(x.ndim == out.ndim for x in given):
        return functools.partial(np.concatenate, given, arguments[1] if arguments[1:] else 0, out)
    if name in ("clone", "copy_"):
        return functools.partial(np.copyto, out, given[-1])
    # Its broadcasting is slow to start, and it rounds a complex product otherwise.
    is_plain = all(x.size in (1, out.size) for x in given) and out.dtype.kind == "f"
    if is_plain and name.removesuffix("_") in _ELEMENTWISE:
        return functools.partial(_ELEMENTWISE[name.removesuffix("_")], *[x.squeeze() for x in arrays])
    return None


def _scales_complex(x: Tensor, factor: Any) -> bool:
    return isinstance(factor, Tensor) and x.is_complex() and factor.dtype == x.dtype.to_real() and not x.is_conj()


def _action(operation: _Operation) -> Action:
    """The quickest way to write an operation's result into the tensors that it once made."""
    (_, arguments, keywords, result), name = operation, operation.name
    if name == "evaluate":
        launch = call_of(*arguments[:3]).plan(arguments[3])[1]
        is_resolved = not any(x.is_conj() or x.is_neg() for x in arguments[3])
        if launch and is_resolved and (prepared := launch.prepared([*arguments[3], *result])):
            return prepared
    if name == "mul" and _scales_complex(*arguments):  # the real factor would be made complex in every call
        arguments, result = (torch.view_as_real(arguments[0]), arguments[1].unsqueeze(-1)), torch.view_as_real(result)
    if name.removesuffix("_") in _ELEMENTWISE and result.is_floating_point():  # and a number would be made a tensor
        arguments = tuple(x if isinstance(x, Tensor) else result.new_tensor(x) for x in arguments)
    if isinstance(result, Tensor) and not keywords and (action := _by_numpy(name, arguments, result)):
        return action
    if name in ("clone", "_to_copy"):
        return functools.partial(result.copy_, arguments[0])
    if name == "_softmax":
        return functools.partial(torch.softmax, *arguments[:2], out=result)
    if name == "relu":
        return functools.partial(torch.maximum, arguments[0], result.new_zeros(()), out=result)
    if operation.is_in_place:
        return functools.partial(getattr(Tensor, name), *arguments, **keywords)
    if name in (*_ELEMENTWISE, *_WITH_OUT):
        return functools.partial(getattr(torch, name), *arguments, **keywords, out=result)
    return _by_copying(operation)


def _not_constant(operations: list[_Operation], changing: set[int]) -> list[_Operation]:
    """Those that depend on the memory that is `changing`, without the views."""
    overwritten = _memory([operation.result for operation in operations if operation.is_in_place])
    changing, kept = changing | overwritten, []
    for operation in operations:
        read, written = operation.read, _memory(operation.result)
        if operation.is_in_place or (not written <= read and (read | written) & changing):
            kept.append(operation)
            changing |= written
    return kept


def _lie_alike(old: Tensor, new: Tensor) -> bool:
    """Whether `new` fills its memory in the order in which `old` does."""
    strides = zip(old.shape, old.stride(), new.stride(), strict=True)
    return new.untyped_storage().nbytes() == old.nbytes and all(size == 1 or a == b for size, a, b in strides)


def _swapping(pairs: list[tuple[Tensor, Tensor]]) -> Callable[[Tensor], Tensor]:
    """From any view of one tensor of a pair to the same view of the other."""
    others = {a.untyped_storage().data_ptr(): b.untyped_storage() for pair in pairs for a, b in (pair, pair[::-1])}

    def swapped(x: Tensor) -> Tensor:
        other = others.get(x.untyped_storage().data_ptr()) if x.numel() else None
        if other is None:
            return x
        view = x.new_empty(0).set_(other, x.storage_offset(), x.shape, x.stride())
        return view.conj() if x.is_conj() else view

    return swapped


class Replay:
    """A function `step(*inputs, state) -> (output, state)` with fixed shapes, which now keeps its own state.

    Write into `inputs`, call it, and read `output` and `state` before the next call. Parameters may change only in
    place.

    Args:
        state: an example. The state begins as zeros.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, step: Callable[..., tuple[Tensor, Any]], inputs: list[Tensor], state: Any) -> None:
        self.inputs, self.state = tree_map_only(Tensor, torch.zeros_like, (inputs, state))
        with _Recorder() as recorder:
            self.output, after = step(*self.inputs, self.state)
        if _memory((self.output, after)) & _memory(self.state):
            raise RuntimeError("the step returns a part of its old state, which a replay would overwrite too soon")
        operations = _not_constant(recorder.operations, _memory((self.inputs, self.state)))
        # Where they can, the old and the new state trade places after each step. The rest is copied.
        traded, computed = [], _memory([operation.result for operation in operations]) - _memory(self.output)
        for old, new in zip(_tensors(self.state), _tensors(after), strict=True):
            if _memory(new) <= computed and _lie_alike(old, new):
                traded.append((old, new))
                computed -= _memory(new)
            else:
                operations.append(_Operation(torch.ops.aten.copy_.default, (old, new), {}, old))
        turn = operations, self.state
        self._turns = [turn, tree_map_only(Tensor, _swapping(traded), turn)]  # they own the memory
        self._next = itertools.cycle([(list(map(_action, self._turns[k][0])), self._turns[1 - k][1]) for k in (0, 1)])

    @without_autocast
    def __call__(self) -> None:
        actions, self.state = next(self._next)
        # The operators are too small to share, and on a busy machine each would wait for the slowest thread.
        with torch.inference_mode(), on_one_thread(), np.errstate(all="ignore"):
            for action in actions:
                action()

    def restart(self) -> None:
        for x in _tensors(self.state):
            x.zero_()
