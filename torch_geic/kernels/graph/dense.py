"""Running a graph as batched PyTorch calls. This is the dense route, which works on any device and for any size."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.kernels.graph.gradients import cholesky_gradient, eigh_gradient
from torch_geic.kernels.graph.matrix import Graph, Matrix, ancestors
from torch_geic.kernels.graph.operations import Op

# Up to this inner dimension, a sum of broadcast products beats a batched `@`.
_LONGEST_BROADCAST_PRODUCT = 4
# cuSOLVER's batched eigensolver is reported to fail from about twice this number of matrices.
_MOST_EIGENPROBLEMS = 16384


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    # Autocast would round a real `@` to half precision.
    if a.shape[-1] > _LONGEST_BROADCAST_PRODUCT and a.is_complex() and b.is_complex():
        return a @ b
    products = [column * row for column, row in zip(a.split(1, -1), b.split(1, -2), strict=True)]
    return sum(products[1:], products[0])


def triangle(a: Tensor) -> Tensor:
    """`Matrix.lower` of tensors."""
    return a.real if a.shape[-1] == 1 else a.tril(-1) + torch.diag_embed(a.diagonal(0, -2, -1).real)


def hermitian(a: Tensor) -> Tensor:
    return a + a.tril(-1).mH


def pivot_root(pivot: Tensor, floor: Tensor) -> Tensor:
    """A diagonal entry of the factor; see `Matrix.cholesky`."""
    return pivot.real.abs().maximum(floor).sqrt()


def _cholesky(a: Tensor, floors: Tensor) -> Tensor:
    """Column by column, since LAPACK's factorisation stops at a pivot that it cannot use."""
    factor = torch.zeros_like(a + floors)
    for j in range(a.shape[-1]):
        column = a[..., j:, j] - (factor[..., j:, :j] * factor[..., j, None, :j].conj()).sum(-1)
        root = pivot_root(column[..., :1], floors[..., j, :])
        factor[..., j:, j] = torch.cat([root.to(a.dtype), column[..., 1:] / root], -1)
    return factor


def _eigh(a: Tensor) -> Tensor:
    # One matrix that is not finite would raise for the whole batch. It gets NaN instead.
    finite = a.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    flat = torch.where(finite, hermitian(a), 0).reshape(-1, *a.shape[-2:])
    parts = [torch.linalg.eigh(part) for part in flat.split(_MOST_EIGENPROBLEMS)]
    both = torch.cat([torch.cat([values.unsqueeze(-2).to(a.dtype), vectors], -2) for values, vectors in parts])
    return torch.where(finite, both.flip(-1).reshape(*a.shape[:-2], *both.shape[1:]), torch.nan)


@functools.cache
def _record_rule(rule: Callable[..., Matrix], shape: tuple[int, int], dtype: torch.dtype) -> list[Matrix]:
    graph = Graph(dtype.to_real(), dtype.to_real())
    inputs = [graph.input(name, shape, dtype.is_complex) for name in ("result", "gradient")]
    return [*inputs, rule(*inputs)]


class _Factorisation(torch.autograd.Function):
    """A function of a matrix whose gradient follows from its result, by the same rule that the kernels use."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Tensor], rule: Callable[..., Matrix], *tensors: Tensor) -> Tensor:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.rule, ctx.others = inputs[1], len(inputs) - 3
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (result,) = ctx.saved_tensors
        *inputs, output = _record_rule(ctx.rule, tuple(result.shape[-2:]), result.dtype)
        (found,) = evaluate([output], dict(zip(inputs, (result, grad), strict=True)))
        return None, None, found, *[None] * ctx.others


def _factorise(function: Callable[..., Tensor], rule: Callable[..., Matrix], *tensors: Tensor) -> Tensor:
    return _Factorisation.apply(function, rule, *tensors) if tensors[0].requires_grad else function(*tensors)


def _solve(node: Matrix, factor: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(factor.dtype, b.dtype)
    return torch.linalg.solve_triangular(
        (factor.mH if node.detail else factor).to(dtype), b.to(dtype), upper=node.detail
    )


def _where(node: Matrix, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(a.dtype, b.dtype)
    return torch.where(condition != 0, a.to(dtype), b.to(dtype))


def _place(node: Matrix, a: Tensor) -> Tensor:
    (top, left), (rows, columns) = node.detail, node.shape
    return pad(a, (left, columns - left - a.shape[-1], top, rows - top - a.shape[-2]))


# From a node and its arguments' tensors (..., row, column), to its own.
_OPERATIONS: dict[Op, Callable[..., Tensor]] = {
    Op.ADD: lambda node, a, b: a + b,
    Op.MULTIPLY: lambda node, a, b: a * b,
    Op.NEGATE: lambda node, a: -a,
    Op.RECIPROCAL: lambda node, a: a.reciprocal(),
    Op.SQRT: lambda node, a: a.sqrt(),
    Op.LOG: lambda node, a: a.log(),
    Op.CONJ: lambda node, a: a.conj(),
    Op.REAL: lambda node, a: a.real,
    Op.DETACH: lambda node, a: a.detach(),
    Op.GRADIENT_ONLY: lambda node, a: a - a.detach(),
    Op.WITH_GRADIENT_OF: lambda node, a: a,
    Op.HELD: lambda node, a: a,
    Op.LESS: lambda node, a, b: (a < b).to(a.dtype),
    Op.WHERE: _where,
    Op.ADJOINT: lambda node, a: a.mH,
    Op.SLICE: lambda node, a: a.narrow(-2, node.detail[0], node.shape[0]).narrow(-1, node.detail[1], node.shape[1]),
    Op.PLACE: _place,
    Op.LOWER: lambda node, a: triangle(a),
    Op.HERMITIAN: lambda node, a: hermitian(a),
    Op.DIAGONAL: lambda node, a: a.diagonal(0, -2, -1).real.unsqueeze(-1),
    Op.SUM: lambda node, a: a.sum(node.detail - 2, keepdim=True),
    Op.MATMUL: lambda node, a, b: _matmul(a, b),
    Op.CHOLESKY: lambda node, a, floors: _factorise(_cholesky, cholesky_gradient, a, floors),
    Op.SOLVE: _solve,
    Op.EIGH: lambda node, a: _factorise(_eigh, eigh_gradient, a),
}
_operations = ContextVar("operations", default=_OPERATIONS)


@contextlib.contextmanager
def replacing(operations: Mapping[Op, Callable[..., Tensor]]) -> Iterator[None]:
    """Within the block, `evaluate` uses these operations in place of its own."""
    token = _operations.set({**_OPERATIONS, **operations})
    try:
        yield
    finally:
        _operations.reset(token)


@functools.lru_cache(maxsize=1024)
def _schedule(outputs: tuple[Matrix, ...], known: tuple[Matrix, ...]) -> list[tuple[Matrix, set[Matrix]]]:
    """The nodes between the known ones and the outputs in order, each with the arguments that nothing later needs."""
    wanted, result = set(outputs), []
    for node in reversed(ancestors(outputs)):
        if node in wanted and node not in known:
            result.append((node, set(node.operands) - wanted))
            wanted.update(node.operands)
    return result[::-1]


def evaluate(outputs: Sequence[Matrix], known: dict[Matrix, Tensor]) -> list[Tensor]:
    """The outputs' tensors, from those of the known nodes."""
    values, like = dict(known), next(iter(known.values()))
    options: dict[str, Any] = {"dtype": like.dtype.to_real(), "device": like.device}
    for node, finished in _schedule(tuple(outputs), tuple(known)):
        if node.op is Op.CONSTANT:
            values[node] = torch.full(node.shape, node.detail, **options)
        elif node.op is Op.EYE:
            values[node] = torch.eye(len(node), **options)
        else:
            values[node] = _operations.get()[node.op](node, *[values[arg] for arg in node.operands])
        for arg in finished:
            del values[arg]
    return [values[node] for node in outputs]


def pack(a: Tensor) -> Tensor:
    """The lower triangles of (..., n, n) row by row, as (..., n(n + 1)/2)."""
    rows, columns = torch.tril_indices(*a.shape[-2:], device=a.device)
    return a.flatten(-2).index_select(-1, rows * a.shape[-1] + columns)


def unpack(packed: Tensor, size: int) -> Tensor:
    """The inverse of `pack`, with zeros above the diagonal."""
    index = torch.arange(size, device=packed.device)
    places = (index * (index + 1) // 2).unsqueeze(1) + index.minimum(index.unsqueeze(1))
    return packed.index_select(-1, places.flatten()).unflatten(-1, (size, size)).tril()
