"""Hermitian matrices of planes: products, balancing, and a Cholesky factorisation that cannot fail."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.linalg.planes import Complex, Matrix, Vector, conj, dot, inner, total, transpose


def rounding(dtype: torch.dtype) -> float:
    """δ, the relative error that a computed covariance is taken to have. All regularisation is of this size."""
    # Double precision can afford a margin, which keeps rounding from deciding the result for a singular matrix.
    return torch.finfo(dtype).eps * (1024 if dtype == torch.float64 else 4)


def unless_silent(power: Tensor, value: float) -> Tensor:
    """A power, or `value` where it is too near underflow to carry information. NaN stays NaN."""
    info = torch.finfo(power.dtype)
    return torch.threshold(power, info.tiny / info.eps, value)


def hermitian(size: int, entry: Callable[[int, int], Complex]) -> Matrix:
    """The Hermitian matrix whose lower triangle is `entry(row, column)`."""
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return [[lower[i][j] if j <= i else lower[j][i].conj() for j in range(size)] for i in range(size)]


def diagonal(a: Matrix) -> list[Tensor]:
    return [a[i][i].re for i in range(len(a))]


def gram(x: Sequence[Vector], y: Sequence[Vector], *, start: Matrix | None = None, sign: int = 1) -> Matrix:
    """start + sign·XᴴY for X and Y given by their columns, where that product is known to be Hermitian."""
    return hermitian(
        len(x), lambda i, j: inner(x[i], y[j], start=None if start is None else start[i][j], sign=sign, real=i == j)
    )


def outer(x: Vector) -> Matrix:
    """xxᴴ."""
    return hermitian(len(x), lambda i, j: dot([x[i]], [x[j].conj()], real=i == j))


def multiply(a: Matrix, x: Vector) -> Vector:
    return [dot(row, x) for row in a]


def quadratic_form(a: Matrix, x: Vector) -> Tensor:
    """xᴴAx = Σ_i A_ii|x_i|² + 2 Re Σ_{j<i} x_i* A_ij x_j."""
    result = dot([inner([entry], [entry], real=True) for entry in x], [a[i][i] for i in range(len(x))], real=True)
    below = [dot(a[i][:i], x[:i]) for i in range(1, len(x))]
    return inner(x[1:], below, start=result, sign=2, real=True).re


class Balanced(NamedTuple):
    """Matrices D·R·D whose diagonals sum to 1, so that no later step depends on a channel's level."""

    matrices: list[Matrix]
    gains: list[Tensor]  # the diagonal of D; 0 for a silent channel, which takes it out of the problem
    levels: list[Tensor]  # each channel's power, 1/gain²


def balance(matrices: Sequence[Matrix], definite: bool = True) -> Balanced:
    # No result depends on D, so it is a constant to autograd.
    size = len(matrices[0])
    diagonals = [[plane.detach() if definite else plane.detach().abs() for plane in diagonal(a)] for a in matrices]
    levels = [total([planes[i] for planes in diagonals]) for i in range(size)]
    gains = [unless_silent(level, torch.inf).rsqrt() for level in levels]
    products = [[gains[i] * gains[j] for j in range(i + 1)] for i in range(size)]

    def scaled(a: Matrix) -> Matrix:
        return hermitian(size, lambda i, j: a[i][j].scale(products[i][j]))

    return Balanced([scaled(a) for a in matrices], gains, levels)


def rounding_errors(levels: Sequence[Tensor], dtype: torch.dtype | None = None) -> list[Tensor]:
    """δ·level + δ²: what a diagonal entry of a balanced matrix cannot be told from 0 by."""
    delta = rounding(dtype or levels[0].dtype)
    return [(level.detach() * delta).add_(delta**2) for level in levels]


class Cholesky:
    """L with LLᴴ = A, for a positive semi-definite A whose entries are of order 1 or less.

    A pivot is raised to its channel's rounding error where it falls below. Unlike loading the diagonal, that leaves
    every matrix that the precision can resolve exactly as it is.
    """

    def __init__(self, a: Matrix, errors: Sequence[Tensor] | None = None) -> None:
        self.below: Matrix = []
        self.pivots: list[Tensor] = []
        self.inverse_diagonal: list[Tensor] = []
        for i in range(len(a)):
            row = conj(self.solve_lower([a[j][i] for j in range(i)]))
            pivot = inner(row, row, start=a[i][i], sign=-1, real=True).re
            if errors is None and i == 0:
                pivot = pivot.clamp_min(rounding(pivot.dtype) ** 2)  # nothing was subtracted from it
            else:
                # Rounding can leave a pivot negative. The floor alone would then let later rows grow without bound.
                pivot = pivot.abs().clamp_min(rounding_errors([a[i][i].re])[0] if errors is None else errors[i])
            self.below.append(row)
            self.pivots.append(pivot)
            self.inverse_diagonal.append(pivot.rsqrt())

    def solve_lower(self, b: Vector) -> Vector:
        """L⁻¹b. A shorter b gives the leading entries."""
        x: Vector = []
        for i in range(len(b)):
            x.append(dot(self.below[i], x, start=b[i], sign=-1, times=self.inverse_diagonal[i]))
        return x

    def solve_upper(self, b: Vector) -> Vector:
        """L⁻ᴴb."""
        x: Vector = []
        for i in reversed(range(len(b))):
            column = [row[i] for row in self.below[i + 1 :]]
            x.insert(0, dot(conj(column), x, start=b[i], sign=-1, times=self.inverse_diagonal[i]))
        return x

    def solve(self, b: Vector) -> Vector:
        """A⁻¹b."""
        return self.solve_upper(self.solve_lower(b))

    def row(self, i: int) -> Vector:
        """A row of L, up to its diagonal entry."""
        return [*self.below[i], Complex(self.pivots[i] * self.inverse_diagonal[i])]

    def whiten(self, a: Matrix) -> Matrix:
        """L⁻¹AL⁻ᴴ."""
        half = transpose([self.solve_lower(column) for column in transpose(a)])
        upper_columns = [self.solve_lower(conj(half[i][: i + 1])) for i in range(len(a))]
        return hermitian(len(a), lambda i, j: Complex(upper_columns[i][i].re) if i == j else upper_columns[i][j].conj())
