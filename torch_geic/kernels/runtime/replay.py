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
_ARITHMETIC = {"add": np.add, "div": np.divide, "mul": np.multiply, "sub": np.subtract}
_WITH_OUT = ("addmm", "amax", "cat", "gather", "log", "max", "mean", "mm", "pow", "sigmoid", "stack", "sum", "tanh")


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


def _by_numpy(x: Tensor, dims: list[int], normalisation: int, last: int, *, result: Tensor) -> Action | None:
    """PyTorch plans a real FFT anew in every call, which for one frame takes longer than the FFT itself."""
    if not x.is_cpu or len(dims) > 1 or not last or x.is_conj() or normalisation != 2 * x.is_complex():
        return None
    transform = functools.partial(np.fft.irfft, n=last) if x.is_complex() else np.fft.rfft
    source, target = x.numpy(), result.numpy()
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":  # which has no `out`
        return lambda: np.copyto(target, transform(source, axis=dims[0]))
    return functools.partial(transform, source, axis=dims[0], out=target)


def _plain_arrays(*values: Any) -> list[np.ndarray] | None:
    """Views of real tensors on the CPU that have one type, and the last one's size or a single entry."""
    like = values[-1]
    if not all(isinstance(x, Tensor) and x.dtype == like.dtype and x.numel() in (1, like.numel()) for x in values):
        return None
    is_plain = like.is_cpu and like.dtype in (torch.float32, torch.float64) and not any(x.is_neg() for x in values)
    return [x.numpy().squeeze() for x in values] if is_plain else None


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
    if name in ("clone", "_to_copy"):
        return functools.partial(result.copy_, arguments[0])
    if name in ("_fft_r2c", "_fft_c2r") and (transform := _by_numpy(*arguments, result=result)):
        return transform
    if name == "_softmax":
        return functools.partial(torch.softmax, *arguments[:2], out=result)
    if name == "relu":
        return functools.partial(torch.maximum, arguments[0], result.new_zeros(()), out=result)
    if name == "mul" and _scales_complex(*arguments):  # the real factor would be made complex in every call
        planes = torch.view_as_real(arguments[0]), arguments[1].unsqueeze(-1)
        return functools.partial(torch.mul, *planes, out=torch.view_as_real(result))
    if name in _ARITHMETIC and result.is_floating_point():  # a number would be made a tensor in every call
        arguments = tuple(x if isinstance(x, Tensor) else result.new_tensor(x) for x in arguments)
    if name in _ARITHMETIC and not keywords and (arrays := _plain_arrays(*arguments, result)):
        return functools.partial(_ARITHMETIC[name], *arrays)  # on small arrays, NumPy's call takes half as long
    if operation.is_in_place:
        return functools.partial(getattr(Tensor, name), *arguments, **keywords)
    if name in (*_ARITHMETIC, *_WITH_OUT):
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
