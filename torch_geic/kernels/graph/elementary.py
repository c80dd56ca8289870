"""Factorisations from elementary tensor operations alone, for runtimes without linear algebra, such as ONNX's.

They replace LAPACK in the dense route. Their loops have fixed lengths, so tracing them gives a graph without branches.
Inside them a batch of matrices is (row, column, ...), since such runtimes are slow on short last dimensions.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.kernels.graph.dense import hermitian, pivot_root
from torch_geic.kernels.graph.operations import Op


def _batch_last(*tensors: Tensor) -> list[Tensor]:
    rank = max(x.ndim for x in tensors)
    return [x[(None,) * (rank - x.ndim)].movedim((-2, -1), (0, 1)) for x in tensors]


def _batch_first(x: Tensor) -> Tensor:
    return x.movedim((0, 1), (-2, -1))


def cholesky(a: Tensor, floors: Tensor) -> Tensor:
    """`Matrix.cholesky`. Each column is taken off the block that remains, so nothing is written in place."""
    (a, floors), columns = _batch_last(a, floors), []
    for j in range(len(a)):
        root = pivot_root(a[:1, :1], floors[j : j + 1])
        below = a[1:, :1] / root
        columns.append(pad(torch.cat([root.to(a.dtype), below]), (0, 0) * (a.ndim - 1) + (j, 0)))
        a = a[1:, 1:] - below * below.transpose(0, 1).conj()
    return _batch_first(torch.cat(columns, 1))


def solve(factor: Tensor, b: Tensor, upper: bool) -> Tensor:
    """L⁻¹B by forward substitution, or L⁻ᴴB by back substitution."""
    (matrix, b), size, rows = _batch_last(factor.mH if upper else factor, b), factor.shape[-1], []
    for j in reversed(range(size)) if upper else range(size):
        row, others = (b[j:], b[:j]) if upper else (b[:1], b[1:])
        rows.append(row / matrix.real[j : j + 1, j : j + 1])
        b = others - matrix[slice(j) if upper else slice(j + 1, size), j : j + 1] * rows[-1]
    return _batch_first(torch.cat(rows[::-1] if upper else rows))


def _partners(index: Tensor) -> list[Tensor]:
    """The rounds of a tournament in which each index meets each other once. One that sits out is its own partner."""
    size = len(index)
    odd, rounds = size - 1 + size % 2, []
    for k in range(odd):
        partner = (2 * k + odd - index) % odd
        rounds.append(partner if size == odd else torch.where(index == odd, k, torch.where(index == k, odd, partner)))
    return rounds


def eigh(lower: Tensor) -> Tensor:
    """The descending eigenvalues in the first row and the eigenvectors below them, by Jacobi's method.

    The rotations of one round share no index, so they form one unitary matrix J, and the round is A ← JᴴAJ. Column j of
    J has a cosine in row j, and a sine in the row of j's partner.
    """
    size, limits = lower.shape[-1], torch.finfo(lower.dtype)
    (a,) = _batch_last(hermitian(lower).reshape(-1, size, size))
    index = torch.arange(size, device=a.device)
    rounds = [(p, p * size + index, (p - index).sign().unsqueeze(1).to(a.dtype.to_real())) for p in _partners(index)]
    diagonal, vectors = index * (size + 1), (index == index.unsqueeze(1)).to(a.dtype).unsqueeze(-1)
    # The method converges quadratically, so double precision takes little longer.
    sweeps = 1 if size == 2 else math.ceil(math.log2(size)) + (5 if limits.bits == 64 else 3)
    for partner, off_diagonal, side in rounds * sweeps:
        entries = a.flatten(0, 1)
        values, coupled = entries.real.index_select(0, diagonal), entries.index_select(0, off_diagonal)
        gap = values - values.index_select(0, partner)
        coupled = coupled + coupled.index_select(0, partner).conj()
        coupled = coupled * side.abs() if size % 2 else coupled
        coupling = coupled.real.square() + coupled.imag.square() if a.is_complex() else coupled.square()
        leg = (gap * gap + coupling).sqrt() + gap.abs()
        leg = torch.where(coupling < limits.tiny / limits.eps, 1, leg)
        length = (leg * leg + coupling).sqrt()
        cosine, sine = leg / length, coupled * (torch.where(gap == 0, side, gap.sign()) / length)
        a, vectors = [x * cosine + x.index_select(1, partner) * sine for x in (a, vectors)]
        a = a * cosine.unsqueeze(1) + a.index_select(0, partner) * sine.unsqueeze(1).conj()
    values, order = a.flatten(0, 1).real.index_select(0, diagonal).T.unsqueeze(1).topk(size)
    vectors = _batch_first(vectors)
    both = torch.cat([values.to(a.dtype), vectors.gather(-1, order.expand_as(vectors))], -2)
    return both.reshape(*lower.shape[:-2], size + 1, size)


OPERATIONS: dict[Op, Callable[..., Tensor]] = {
    Op.CHOLESKY: lambda node, a, floors: cholesky(a, floors),
    Op.SOLVE: lambda node, factor, b: solve(factor, b, node.detail),
    Op.EIGH: lambda node, a: eigh(a),
    Op.MATMUL: lambda node, a, b: a * b if a.shape[-1] == 1 else _product(a, b),
}


def _product(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype) @ b.to(dtype)
