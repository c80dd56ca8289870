"""Complex numbers held as real planes, and the sums of products that all the algebra is made of."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_geic.linalg.products import Sum, evaluate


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


Vector = list[Complex]
Matrix = list[Vector]  # a list of rows, unless a name or a docstring says columns


def _times(plane: Tensor, factor: Tensor, own: bool) -> Tensor:
    in_place = own and not torch.compiler.is_compiling() and not (plane.requires_grad or factor.requires_grad)
    return plane.mul_(factor) if in_place and plane.shape == factor.shape else plane * factor


def dot(
    x: Sequence[Complex],
    y: Sequence[Complex],
    *,
    start: Complex | None = None,
    sign: int = 1,
    real: bool = False,
    times: Tensor | None = None,
) -> Complex:
    """(start + sign·Σ x_k y_k)·times. `real` says that the result is known to be real, which halves the work."""
    planes: list[Tensor] = []

    def place(plane: Tensor | None) -> int | None:
        if plane is None:
            return None
        planes.append(plane)
        return len(planes) - 1

    re, im = (None, None) if start is None else (start.re, None if real else start.im)
    sums: list[Sum] = [(place(re), []), (place(im), [])]
    im_sign = 0 if start is None or im is None else start.sign
    for a, b in zip(x, y, strict=True):
        a_re, a_im = place(a.re), place(a.im)
        b_re, b_im = (a_re, a_im) if a.re is b.re and a.im is b.im else (place(b.re), place(b.im))
        products = [(0, a_re, b_re, sign), (0, a_im, b_im, -sign * a.sign * b.sign)]
        products += [] if real else [(1, a_re, b_im, sign * b.sign), (1, a_im, b_re, sign * a.sign)]
        for part, i, j, term_sign in products:
            if i is not None and j is not None:
                if part and not im_sign:
                    im_sign = 1 if term_sign > 0 else -1  # the first term sets the sign, which saves a negation
                sums[part][1].append((i, j, term_sign * im_sign if part else term_sign))
    results = evaluate(planes, [each for each in sums if each[1]])
    own_re, own_im = len(results) > 0, len(results) > 1
    re, im = results[0] if own_re else re, results[1] if own_im else im
    assert re is not None, "an empty sum needs a start"
    if times is not None:
        re, im = _times(re, times, own_re), None if im is None else _times(im, times, own_im)
    return Complex(re, im, im_sign or 1)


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


def positive(x: Tensor) -> Tensor:
    """1 where x > 0, else 0. Conditions are planes like any other: on a CPU, booleans and `where` are far slower."""
    return x.detach().relu().sign()


def blend(condition: Tensor, a: Sequence[Complex], b: Sequence[Complex]) -> Vector:
    """`a` where the condition is 1, and `b` where it is 0. Both must be finite."""
    shares = [Complex(condition), Complex(1 - condition)]
    return [dot(pair, shares) for pair in zip(a, b, strict=True)]


def total(planes: Sequence[Tensor]) -> Tensor:
    result = planes[0]
    for plane in planes[1:]:
        result = result + plane
    return result


def safe_reciprocal(x: Tensor) -> Tensor:
    """1/x for x ≥ 0, and 0 where x is so small that the gradient −1/x² would overflow."""
    return torch.threshold(x, torch.finfo(x.dtype).tiny ** 0.5, torch.inf).reciprocal()
