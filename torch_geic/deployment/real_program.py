"""Running an exported program with each complex tensor replaced by a pair of real ones."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from torch_geic.common.torch_internals import tree_leaves, tree_map
from torch_geic.deployment import pairs
from torch_geic.deployment.pairs import Pair

aten = torch.ops.aten
# PyTorch would decompose these into reading memory by strides, and a pair's strides are not the complex tensor's.
KEPT_WHOLE = {aten.unfold.default, aten.diagonal.default, aten.diagonal_copy.default, aten.unfold_copy.default}

_IDENTITY_IF_SAME_SHAPE = {
    aten.alias.default, aten.clone.default, aten.expand.default, aten.slice.Tensor, aten.squeeze.dims, aten.view.default
}  # fmt: skip

_TAKE_NUMBERS = {
    "add", "clamp", "clamp_max", "clamp_min", "div", "eq", "ge", "gt", "le", "lt", "mul", "ne", "pow", "sub", "where"
}  # fmt: skip

# These only move, choose or add entries, so they act on each part by itself.
_LINEAR = {
    "add", "alias", "cat", "clone", "constant_pad_nd", "copy", "cumsum", "detach", "diagonal", "expand", "flip", "full",
    "full_like", "gather", "index", "index_put", "index_select", "lift_fresh_copy", "mean", "neg", "permute", "repeat",
    "reshape", "scalar_tensor", "scatter", "scatter_add", "select", "select_scatter", "slice", "slice_scatter",
    "split_with_sizes", "squeeze", "sub", "sum", "unfold", "unsqueeze", "where",
}  # fmt: skip
# The places of the arguments that hold values, where it is not just the first. The others are sizes and indices.
_VALUES = {
    "add": (0, 1), "constant_pad_nd": (0, 2), "copy": (0, 1), "full": (1,), "full_like": (0, 1), "index_put": (0, 2),
    "scatter": (0, 3), "scatter_add": (0, 3), "select_scatter": (0, 1), "slice_scatter": (0, 1), "sub": (0, 1),
    "where": (1, 2),
}  # fmt: skip


def _pair(x: Any) -> Pair:
    return x if isinstance(x, Pair) else Pair(x, torch.zeros_like(x) if isinstance(x, Tensor) else 0)


def _transform(x: Any, dims: Sequence[int], normalisation: int, sign: int) -> Pair:
    """`normalisation` is PyTorch's code: the sum is divided by N to the power of half of it."""
    for dim in dims:
        last = operator.methodcaller("transpose", dim, -1)
        x = pairs.fourier_sum(x.map(last) if isinstance(x, Pair) else last(x), sign).map(last)
        x = pairs.product(x, x.re.shape[dim] ** (-normalisation / 2)) if normalisation else x
    return x


def _rfft(x: Tensor, dims: Sequence[int], normalisation: int, onesided: bool) -> Pair:
    size = x.shape[dims[-1]]
    return _transform(x, dims, normalisation, -1).map(lambda p: p.narrow(dims[-1], 0, size // 2 + 1) if onesided else p)


def _irfft(x: Pair, dims: Sequence[int], normalisation: int, size: int) -> Tensor:
    """Each bin with a mirror image counts twice, and the real part of the sum is the signal."""
    x = _transform(x, dims[:-1], normalisation, 1).map(lambda part: part.transpose(dims[-1], -1))
    bins = x.re.shape[-1]
    counts = torch.tensor([1 if 2 * k % size == 0 else 2 for k in range(bins)], dtype=x.re.dtype, device=x.re.device)
    whole = x.map(lambda part: pad(part * counts, (0, size - bins)))
    return _transform(whole, [-1], normalisation, 1).re.transpose(dims[-1], -1)


def _converted(x: Any, dtype: torch.dtype | None = None, **placement: Any) -> Any:
    if dtype is None or dtype.is_complex:
        return _pair(x).map(lambda part: part.to(dtype.to_real()) if dtype else part)
    return (x.re != 0) | (x.im != 0) if dtype == torch.bool else x.re.to(dtype)


def _differ(a: Any, b: Any) -> Tensor:
    return (_pair(a).re != _pair(b).re) | (_pair(a).im != _pair(b).im)


_RULES: dict[str, Callable[..., Any]] = {
    "_conj": Pair.conj,
    "_conj_copy": Pair.conj,
    "_conj_physical": Pair.conj,
    "_fft_c2c": lambda x, dims, normalisation, forward: _transform(x, dims, normalisation, -1 if forward else 1),
    "_fft_c2r": _irfft,
    "_fft_r2c": _rfft,
    "_to_copy": _converted,
    "abs": pairs.modulus,
    "angle": pairs.angle,
    "bmm": lambda a, b: pairs.product(a, b, torch.bmm),
    "complex": lambda re, im: Pair(*torch.broadcast_tensors(re, im)),
    "conj_physical": Pair.conj,
    "div": pairs.quotient,
    "eq": lambda a, b: ~_differ(a, b),
    "exp": lambda a: pairs.polar(a.re.exp(), a.im),
    "isnan": lambda a: a.re.isnan() | a.im.isnan(),
    "linalg_vector_norm": lambda a, *more, **keywords: torch.linalg.vector_norm(pairs.modulus(a), *more, **keywords),
    "log": lambda a: Pair(pairs.modulus(a).log(), pairs.angle(a)),
    "mm": lambda a, b: pairs.product(a, b, torch.mm),
    "mul": pairs.product,
    "ne": _differ,
    "polar": pairs.polar,
    "pow": pairs.raised,
    "reciprocal": lambda a: pairs.quotient(1, a),
    "sqrt": lambda a: pairs.raised(a, 0.5),
    "view_as_complex": lambda x: Pair(*x.unbind(-1)),
    "view_as_real": lambda a: torch.stack([a.re, a.im], -1),
}


def _by_parts(op: Any, name: str, args: Sequence[Any], keywords: dict[str, Any]) -> Any:
    if keywords.get("dtype") is not None:
        keywords = keywords | {"dtype": keywords["dtype"].to_real()}
    values = _VALUES.get(name, (0,))
    split = [tree_map(_pair, x) if place in values else x for place, x in enumerate(args)]
    re = op(*tree_map(lambda x: x.re if isinstance(x, Pair) else x, split), **keywords)
    im = op(*tree_map(lambda x: x.im if isinstance(x, Pair) else x, split), **keywords)
    return tree_map(Pair, re, im)


def _split(x: Any) -> Any:
    return Pair(x.real, x.imag) if isinstance(x, complex) else x


def _run(node: fx.Node, args: Sequence[Any], keywords: dict[str, Any]) -> Any:
    op, result = node.target, node.meta.get("val")
    assert callable(op)
    name = op.__name__.partition(".")[0]
    if op is operator.getitem:
        return args[0][args[1]]
    if name.startswith("_assert"):
        return None
    if name.startswith("as_strided"):
        raise NotImplementedError(f"{op} reads memory by strides, which ONNX does not have; use narrow or unfold")
    if isinstance(result, Tensor) and (result.numel() == 0 or name.startswith("empty")):
        zeros = torch.zeros(result.shape, dtype=result.dtype.to_real(), device=result.device)
        return Pair(zeros, zeros) if result.is_complex() else zeros
    if name == "view" and op is not aten.view.dtype:
        op, name = aten.reshape.default, "reshape"
    elif name == "cat":
        args = [[x for x in args[0] if (x.re if isinstance(x, Pair) else x).numel()], *args[1:]]
    elif name == "_neg_view":
        op, name = aten.neg.default, "neg"
    args = tree_map(_split, list(args))
    makes_complex = any(isinstance(x, Tensor) and x.is_complex() for x in tree_leaves(result))
    if not makes_complex and not any(isinstance(x, Pair) for x in tree_leaves(args)):
        return op(*args, **keywords)
    if name == "full_like" and not makes_complex:
        return op(args[0].re, *args[1:], **keywords)
    if name in _LINEAR and not isinstance(keywords.get("alpha"), complex):
        return _by_parts(op, name, args, keywords)
    if name in _RULES and not (name == "pow" and not isinstance(args[1], int | float)):
        return _RULES[name](*args, **keywords)
    raise NotImplementedError(f"{op} on complex tensors has no real form here; write it with .real and .imag")


def _value(node: fx.Node, values: dict[fx.Node, Any]) -> Any:
    """The node's value from those of its arguments. The exporter's time grows with each operator, so some are saved."""
    if node.op != "call_function":
        raise NotImplementedError(f"{node.name}: control flow cannot be exported; use torch.where")
    args, keywords = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
    source = node.args[0] if node.args else None
    if isinstance(source, fx.Node) and isinstance(given := source.meta.get("val"), Tensor):
        if node.target in _IDENTITY_IF_SAME_SHAPE and node.meta["val"].shape == given.shape:
            return args[0]
        is_part = node.target is aten.select.int and source.target is aten.view_as_real.default
        if is_part and args[1] in (-1, given.ndim - 1):
            whole = values[source.all_input_nodes[0]]
            return whole.im if args[2] else whole.re
    return _run(node, args, dict(keywords))


class _ExactNumbers(TorchFunctionMode):
    """Make a tensor of each number beside a tensor in double precision. The exporter would round it to single."""

    def __torch_function__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name = function.__name__.partition(".")[0].strip("_")
        double = next((x for x in args if isinstance(x, Tensor) and x.dtype == torch.float64), None)
        if name in _TAKE_NUMBERS and double is not None and any(isinstance(x, float) for x in args):
            # PyTorch chooses the overload again, for tensors.
            function = getattr(function, "overloadpacket", function)
            numbers = [
                torch.tensor(x, dtype=double.dtype, device=double.device) if type(x) in (int, float) else x
                for x in args
            ]
            return function(*numbers, **(kwargs or {}))
        return function(*args, **(kwargs or {}))


class RealProgram(nn.Module):
    """A program of PyTorch's core operators, with real inputs and outputs, run without any complex tensor.

    All that does not depend on the inputs, such as windows and weights, is computed once and kept in buffers.
    """

    def __init__(self, program: ExportedProgram) -> None:
        super().__init__()
        if changed := list(program.graph_signature.buffers_to_mutate.values()):
            raise ValueError(f"the model changes its buffer {changed[0]}; keep that in the state, or call eval()")
        stored, constants = program.state_dict | program.constants, dict[fx.Node, Any]()
        weights = {s.arg.name: stored[s.target].detach() for s in program.graph_signature.input_specs if s.target}
        *nodes, output = program.graph.nodes
        for node in nodes:
            is_random = torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())
            if (x := weights.get(node.name)) is not None:
                constants[node] = Pair(x.real, x.imag) if x.is_complex() else x
            elif node.op != "placeholder" and not is_random and all(arg in constants for arg in node.all_input_nodes):
                constants[node] = _value(node, constants)
        self._nodes, self._outputs = [node for node in nodes if node not in constants], output.args[0]
        self._constants = [node for node in constants if any(user not in constants for user in node.users)]
        for node in self._constants:
            x = constants[node]
            for part, value in ({"re": x.re, "im": x.im} if isinstance(x, Pair) else {"real": x}).items():
                self.register_buffer(f"{node.name}_{part}", value.clone(memory_format=torch.contiguous_format))

    def _constant(self, node: fx.Node) -> Tensor | Pair:
        if node.meta["val"].is_complex():
            return Pair(self.get_buffer(f"{node.name}_re"), self.get_buffer(f"{node.name}_im"))
        return self.get_buffer(f"{node.name}_real")

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        given = iter(inputs)
        values = dict[fx.Node, Any]((node, self._constant(node)) for node in self._constants)
        with _ExactNumbers():
            for node in self._nodes:
                values[node] = next(given) if node.op == "placeholder" else _value(node, values)
        # Each output needs a tensor of its own, to have a name of its own.
        return tuple(values[node].clone() for node in self._outputs)
