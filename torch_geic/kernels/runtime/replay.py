"""Running a small step again and again without the Python that first made it, as a CUDA graph does.

The step runs once while its operators are noted, and every tensor that it made is kept. A replay calls the operators
on those same tensors. Checks, views, constants and allocations then cost nothing, and they were most of the time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.common.torch_internals import TorchDispatchMode, on_one_thread, tree_leaves, tree_map_only
from torch_geic.kernels.runtime.operators import call_of

Action = Callable[[], object]
# The commonest operators whose Python function takes the same arguments, and `out`.
_ARITHMETIC = ("add", "div", "mul", "sub")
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
        return _memory((self.arguments, self.keywords))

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


def _action(operation: _Operation) -> Action:
    """The quickest way to write an operation's result into the tensors that it once made."""
    (_, arguments, keywords, result), name = operation, operation.name
    if name == "evaluate":
        launch = call_of(*arguments[:3]).plan(arguments[3])[1]
        if launch is not None and launch.writes_its_results and not any(x.is_conj() for x in arguments[3]):
            return functools.partial(launch.run, [*arguments[3], *result])
    if name in ("clone", "_to_copy"):
        return functools.partial(result.copy_, arguments[0])
    if name in _ARITHMETIC and result.is_floating_point():  # a number would be made a tensor in every call
        arguments = tuple(x if isinstance(x, Tensor) else result.new_tensor(x) for x in arguments)
    if operation.is_in_place:
        return functools.partial(getattr(Tensor, name), *arguments, **keywords)
    if name in _ARITHMETIC + _WITH_OUT:
        return functools.partial(getattr(torch, name), *arguments, **keywords, out=result)
    return _by_copying(operation)


def _not_constant(operations: list[_Operation], changing: set[int]) -> list[_Operation]:
    """Those that depend on the memory that is `changing`, without the views."""
    changing = changing | _memory([operation.result for operation in operations if operation.is_in_place])
    kept = []
    for operation in operations:
        read, written = operation.read, _memory(operation.result)
        if operation.is_in_place or (not written <= read and (read | written) & changing):
            kept.append(operation)
            changing |= written
    return kept


class Replay:
    """A function `step(*inputs, state) -> (output, state)` with fixed shapes, which now keeps its own state.

    Write into `inputs`, call it, and read `output` before the next call. Parameters may change only in place.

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
        pairs = zip(_tensors(self.state), _tensors(after), strict=True)
        copies = [functools.partial(old.copy_, new) for old, new in pairs]
        self._actions = [*map(_action, operations), *copies]

    @without_autocast
    def __call__(self) -> None:
        # The operators are too small to share, and on a busy machine each would wait for the slowest thread.
        with torch.inference_mode(), on_one_thread():
            for action in self._actions:
                action()

    def restart(self) -> None:
        for x in _tensors(self.state):
            x.zero_()
