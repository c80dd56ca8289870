"""Complex numbers held as real planes, and the sums of products that all the algebra is made of."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Complex:
    """The batch of numbers re + i·sign·im, where `im=None` means real.

    The sign makes conjugation free. There are no operators, since one that meets a tensor breaks a compiled graph.
    """

    __slots__ = ("im", "re", "sign")

    def __init__(self, re: Tensor, im: Tensor | None = None, sign: int = 1) -> None:
        self.re, self.im, self.sign = re, im, sign

    def conj(self) -> "Complex":
        return Complex(self.re, self.im, -self.sign)

    def neg(self) -> "Complex":
        return Complex(-self.re, self.im, -self.sign)

    def imag(self) -> Tensor:
        if self.im is None:
            return torch.zeros_like(self.re)
        return self.im if self.sign > 0 else -self.im

    def scale(self, factor: Tensor) -> "Complex":
        return Complex(self.re * factor, None if self.im is None else self.im * factor, self.sign)

    def add_scaled(self, other: "Complex", factor: Tensor) -> "Complex":
        return dot([other], [Complex(factor)], start=self)

    def detach(self) -> "Complex":
        return Complex(self.re.detach(), None if self.im is None else self.im.detach(), self.sign)


Vector = list[Complex]
Matrix = list[Vector]  # a list of rows, unless a name or a docstring says columns


def _accumulate(total: Tensor | None, a: Tensor | None, b: Tensor | None, sign: int) -> Tensor | None:
    if a is None or b is None:
        return total
    if total is None:
        return a * b if sign > 0 else -(a * b)
    return torch.addcmul(total, a, b, value=sign)


def dot(
    x: Sequence[Complex], y: Sequence[Complex], *, start: Complex | None = None, sign: int = 1, real: bool = False
) -> Complex:
    """start + sign·Σ x_k y_k. `real` says that the result is known to be real, which halves the work."""
    re = None if start is None else start.re
    im, im_sign = (None, 1) if start is None or real else (start.im, start.sign)
    for a, b in zip(x, y, strict=True):
        re = _accumulate(re, a.re, b.re, sign)
        re = _accumulate(re, a.im, b.im, -sign * a.sign * b.sign)
        if real:
            continue
        for u, v, term_sign in ((a.re, b.im, sign * b.sign), (a.im, b.re, sign * a.sign)):
            if im is None:
                im_sign = term_sign  # the first term sets the sign, which saves a negation
            im = _accumulate(im, u, v, term_sign * im_sign)
    assert re is not None, "an empty sum needs a start"
    return Complex(re, im, im_sign)


def conj(x: Sequence[Complex]) -> Vector:
    return [entry.conj() for entry in x]


def inner(
    x: Sequence[Complex], y: Sequence[Complex], *, start: Complex | None = None, sign: int = 1, real: bool = False
) -> Complex:
    """start + sign·xᴴy."""
    return dot(conj(x), y, start=start, sign=sign, real=real)


def squared_norm(x: Sequence[Complex]) -> Tensor:
    return inner(x, x, real=True).re


def scale(x: Sequence[Complex], factor: Tensor) -> Vector:
    return [entry.scale(factor) for entry in x]


def scale_each(x: Sequence[Complex], factors: Sequence[Tensor]) -> Vector:
    return [entry.scale(factor) for entry, factor in zip(x, factors, strict=True)]


def transpose(matrix: Matrix) -> Matrix:
    return [[row[j] for row in matrix] for j in range(len(matrix[0]))]


def combine(vectors: Sequence[Vector], coefficients: Sequence[Complex]) -> Vector:
    """Σ_k coefficients_k · vectors_k."""
    return [dot(row, coefficients) for row in transpose(list(vectors))]


def select(condition: Tensor, a: Complex, b: Complex) -> Complex:
    """`a` where the condition holds, else `b`."""
    re = torch.where(condition, a.re, b.re)
    if b.im is None:
        return Complex(re, None if a.im is None else torch.where(condition, a.im, 0), a.sign)
    other = 0 if a.im is None else a.im if a.sign == b.sign else -a.im
    return Complex(re, torch.where(condition, other, b.im), b.sign)


def total(planes: Sequence[Tensor]) -> Tensor:
    result = planes[0]
    for plane in planes[1:]:
        result = result + plane
    return result


def safe_reciprocal(x: Tensor) -> Tensor:
    """1/x for x ≥ 0, and 0 where x is so small that the gradient −1/x² would overflow."""
    return torch.where(x < torch.finfo(x.dtype).tiny ** 0.5, torch.inf, x).reciprocal()
