"""Factorisations from elementary tensor operations alone, for runtimes without linear algebra, such as ONNX's.

They replace LAPACK in the dense route. Their loops have fixed lengths, so tracing them gives a graph without branches.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.kernels.dense import hermitian, pivot_root


def cholesky(a: Tensor, floors: Tensor) -> Tensor:
    """`Matrix.cholesky`. Each column is taken off the block that remains, so nothing is written in place."""
    columns = []
    for j in range(a.shape[-1]):
        root = pivot_root(a[..., :1, :1], floors[..., j : j + 1, :])
        below = a[..., 1:, :1] / root
        columns.append(pad(torch.cat([root.to(a.dtype), below], -2), (0, 0, j, 0)))
        a = a[..., 1:, 1:] - below * below.mH
    return torch.cat(columns, -1)


def solve(factor: Tensor, b: Tensor, upper: bool) -> Tensor:
    """L⁻¹B by forward substitution, or L⁻ᴴB by back substitution."""
    size, rows = factor.shape[-1], []
    diagonal, matrix = factor.real.diagonal(0, -2, -1).unsqueeze(-1), factor.mH if upper else factor
    for j in reversed(range(size)) if upper else range(size):
        row, others = (b[..., j:, :], b[..., :j, :]) if upper else (b[..., :1, :], b[..., 1:, :])
        rows.append(row / diagonal[..., j : j + 1, :])
        b = others - matrix[..., slice(j) if upper else slice(j + 1, size), j : j + 1] * rows[-1]
    return torch.cat(rows[::-1] if upper else rows, -2)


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

    The rotations of one round share no index, so they form one unitary matrix J, and the round is A ← JᴴAJ.
    """
    a, size, limits = hermitian(lower), lower.shape[-1], torch.finfo(lower.dtype)
    index = torch.arange(size, device=a.device)
    eye = (index == index.unsqueeze(1)).to(a.dtype.to_real())
    rounds = [(p, eye.index_select(0, p) * (1 - eye), torch.where(index < p, 1.0, -1.0)) for p in _partners(index)]
    # The method converges quadratically, so double precision takes little longer.
    sweeps = 1 if size == 2 else math.ceil(math.log2(size)) + (5 if limits.bits == 64 else 3)
    vectors = None
    for partner, pairs, tie_break in rounds * sweeps:
        values = (a.real * eye).sum(-2, keepdim=True)
        gap, coupled = values - values.index_select(-1, partner), (a + a.mH) * pairs
        coupling = (coupled * coupled.conj()).real.sum(-2, keepdim=True)
        leg = (gap * gap + coupling).sqrt() + gap.abs()
        leg = torch.where(coupling < limits.tiny / limits.eps, 1, leg)
        sign = torch.where(gap == 0, tie_break, gap.sign())
        rotation = (eye * leg + coupled * sign) / (leg * leg + coupling).sqrt()
        a, vectors = rotation.mH @ (a @ rotation), rotation if vectors is None else vectors @ rotation
    assert vectors is not None
    values, order = (a.real * eye).sum(-2, keepdim=True).topk(size)
    return torch.cat([values.to(a.dtype), vectors.gather(-1, order.expand_as(vectors))], -2)


OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "cholesky": lambda node, a, floors: cholesky(a, floors),
    "solve": lambda node, factor, b: solve(factor, b, node.detail),
    "eigh": lambda node, a: eigh(a),
    "matmul": lambda node, a, b: a * b if a.shape[-1] == 1 else _product(a, b),
}


def _product(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype) @ b.to(dtype)
