"""Complex arithmetic on pairs of real tensors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# A transform up to this length is one product with a matrix. A longer one is split into two shorter ones.
_LONGEST_DIRECT_TRANSFORM = 64


@dataclass(frozen=True)
class Pair:
    """A complex tensor or number, as its real and its imaginary part."""

    re: Any
    im: Any

    def map(self, function: Callable[[Tensor], Tensor]) -> "Pair":
        return Pair(function(self.re), function(self.im))

    def conj(self) -> "Pair":
        return Pair(self.re, -self.im)

    def power(self) -> Tensor:
        return self.re * self.re + self.im * self.im


def product(a: Any, b: Any, times: Callable[[Any, Any], Tensor] = lambda x, y: x * y) -> Pair:
    """A product that is linear in both factors, of which one may be real."""
    if not isinstance(a, Pair):
        return b.map(lambda part: times(a, part))
    if not isinstance(b, Pair):
        return a.map(lambda part: times(part, b))
    return Pair(times(a.re, b.re) - times(a.im, b.im), times(a.re, b.im) + times(a.im, b.re))


def _scaled(a: Pair) -> tuple[Pair, Tensor]:
    """a/s and s, with an s for which squaring a/s can neither overflow nor underflow."""
    if not isinstance(a.re, Tensor):
        return a, torch.ones(())
    scale = a.re.abs().maximum(a.im.abs()).clamp_min(torch.finfo(a.re.dtype).tiny)
    return a.map(lambda part: part / scale), scale


def modulus(a: Pair) -> Tensor:
    unit, scale = _scaled(a)
    return unit.power().sqrt() * scale


def angle(a: Pair) -> Tensor:
    """The four-quadrant arc tangent, which is 0 at 0. The exporter's own is NaN there, and −π on the negative axis."""
    slope = (a.im / torch.where(a.re == 0, 1, a.re)).atan()
    half_turn = torch.where(a.im < 0, -math.pi, torch.full_like(slope, math.pi))
    return torch.where(a.re == 0, a.im.sign() * (math.pi / 2), torch.where(a.re < 0, slope + half_turn, slope))


def polar(length: Tensor, phase: Tensor) -> Pair:
    return Pair(length * phase.cos(), length * phase.sin())


def quotient(a: Any, b: Any) -> Pair:
    if not isinstance(b, Pair):
        return a.map(lambda part: part / b)
    unit, scale = _scaled(b)
    return quotient(product(a, unit.conj()), unit.power() * scale)


def raised(a: Pair, exponent: float) -> Pair:
    return product(a, a) if exponent == 2 else polar(modulus(a) ** exponent, angle(a) * exponent)


def _roots_of_unity(rows: int, columns: int, size: int, sign: int, like: Tensor) -> Pair:
    """exp(sign·2πi·jk/size) for row j and column k, as constants that are computed in double precision."""
    phases = [[sign * 2 * math.pi * (j * k % size) / size for k in range(columns)] for j in range(rows)]
    parts = [[[function(phase) for phase in row] for row in phases] for function in (math.cos, math.sin)]
    return Pair(*[torch.tensor(part, dtype=like.dtype, device=like.device) for part in parts])


def fourier_sum(x: Pair | Tensor, sign: int) -> Pair:
    """X_k = Σ_n x_n·exp(sign·2πi·kn/N) along the last dimension, by Cooley and Tukey's splitting.

    It takes only products of matrices, which every runtime has, and is as accurate at any N as at a power of 2.
    """
    like = x.re if isinstance(x, Pair) else x
    size = like.shape[-1]
    rows = max(k for k in range(1, math.isqrt(size) + 1) if size % k == 0)
    if size <= _LONGEST_DIRECT_TRANSFORM or rows == 1:
        return product(x, _roots_of_unity(size, size, size, sign, like), torch.matmul)

    def by_columns(part: Tensor) -> Tensor:
        return part.unflatten(-1, (rows, -1)).mT

    inner = fourier_sum(x.map(by_columns) if isinstance(x, Pair) else by_columns(x), sign)
    turned = product(inner, _roots_of_unity(size // rows, rows, size, sign, like))
    return fourier_sum(turned.map(lambda part: part.mT), sign).map(lambda part: part.mT.flatten(-2))
