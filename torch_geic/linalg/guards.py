"""What keeps the algebra finite: thresholds, balancing, and a Cholesky factorisation that cannot fail.

A division is guarded before it happens, since a `where` afterwards would leave NaN in the gradient.

There is no diagonal loading. Only a Cholesky pivot that falls below δ times its channel's power is raised to that
value, with δ = 5·10⁻⁷ in single and 2·10⁻¹³ in double precision. The gradient treats the amount added as a constant. A
channel whose power is near underflow (10⁻³¹ in single precision) is left out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_geic.kernels import Matrix, where

Real = TypeVar("Real", Matrix, Tensor)


def _limits(x: Matrix | Tensor) -> torch.finfo:
    return x.graph.precision if isinstance(x, Matrix) else torch.finfo(x.dtype)


def _unless_below(x: Real, threshold: float, value: float) -> Real:
    """NaN stays NaN."""
    return where(x < threshold, value, x) if isinstance(x, Matrix) else torch.threshold(x, threshold, value)


def unless_silent(power: Real, value: float) -> Real:
    """A power, or `value` where it is too near underflow to carry information."""
    return _unless_below(power, _limits(power).tiny / _limits(power).eps, value)


def is_silent(power: Matrix) -> Matrix:
    """1 where `unless_silent` would replace the power, else 0."""
    return power < _limits(power).tiny / _limits(power).eps


def safe_reciprocal(x: Real) -> Real:
    """1/x for x ≥ 0, and 0 where x is so small that the gradient −1/x² would overflow."""
    return 1 / _unless_below(x, _limits(x).tiny ** 0.5, math.inf)


def _relative_error(x: Matrix) -> float:
    """δ, which a computed covariance is taken to have. All regularisation is of this size."""
    limits = _limits(x)
    # Double precision can afford a margin, which leaves rounding less say in the result for a singular matrix.
    return limits.eps * (1024 if limits.bits == 64 else 4)


def rounding_errors(powers: Matrix) -> Matrix:
    """δ·power + δ²: what a diagonal entry of a balanced matrix cannot be told from 0 by."""
    delta = _relative_error(powers)
    return powers.detach() * delta + delta**2


class Balanced(NamedTuple):
    """Matrices D·R·D whose diagonals sum to 1, so that no later step depends on a channel's level."""

    matrices: list[Matrix]
    gains: Matrix  # the diagonal of D; 0 for a silent channel, which takes it out of the problem
    powers: Matrix  # each channel's power, 1/gain²


def balance(matrices: Sequence[Matrix]) -> Balanced:
    # No result depends on D, so it is a constant to the gradient.
    first, *others = [abs(r.diagonal().detach()) for r in matrices]
    powers = sum(others, first)
    gains = 1 / unless_silent(powers, math.inf).sqrt()
    return Balanced([(r * (gains @ gains.H)).hermitian() for r in matrices], gains, powers)


def cholesky(a: Matrix, errors: Matrix | None = None) -> Matrix:
    """L with LLᴴ = A, for a positive semi-definite A whose entries are of order 1 or less.

    A pivot is raised to its channel's rounding error where it falls below. Unlike loading the diagonal, that leaves
    every matrix that the precision can resolve exactly as it is.
    """
    return a.cholesky(rounding_errors(a.diagonal()) if errors is None else errors)


def unbalanced_cholesky(a: Matrix) -> Matrix:
    """The same for channels of any level. It needs the range of double precision, and its gradient may overflow."""
    return a.cholesky(a.diagonal() * _relative_error(a) + _limits(a).tiny / _limits(a).eps)


def solve(a: Matrix, b: Matrix, factorise: Callable[[Matrix], Matrix] = cholesky) -> Matrix:
    """A⁻¹B, for an A as in `cholesky`."""
    factor = factorise(a)
    return factor.H.solve(factor.solve(b))
