"""The generalised eigenvalue decomposition, and the relative transfer function that it estimates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional._checks import check_matrices, check_mics
from torch_geic.functional.cancellation import Reduction, or_reference
from torch_geic.linalg.eigen import Pencil
from torch_geic.linalg.hermitian import balance, diagonal, hermitian, unless_silent
from torch_geic.linalg.layout import on_planes
from torch_geic.linalg.planes import (
    Complex,
    Matrix,
    Vector,
    blend,
    dot,
    positive,
    safe_reciprocal,
    scale_each,
    squared_norm,
    total,
    transpose,
)


class Decomposition(NamedTuple):
    """The result of `gevd`."""

    ratios: Tensor
    vectors: Tensor


def _real_first_entry(v: Vector) -> Vector:
    """Turn a unit vector's phase so that its first entry is real and positive, unless that entry is 0."""
    power = squared_norm(v[:1])
    defined = positive(power - torch.finfo(power.dtype).eps ** 2)
    (phase,) = blend(defined, [v[0].conj().scale((power + (1 - defined)).rsqrt())], [Complex(torch.ones_like(power))])
    return [dot([entry], [phase], real=k == 0) for k, entry in enumerate(v)]


def _decompose(a: Matrix, b: Matrix) -> Vector:
    # Bring a to b's size first: the regularisation must be small against b, however large a is.
    size_a, size_b = [total([plane.detach().abs() for plane in diagonal(r)]) for r in (a, b)]
    factor = (unless_silent(size_b, torch.nan) / unless_silent(size_a, torch.nan)).nan_to_num(1)
    balanced, _, levels = balance([hermitian(len(a), lambda i, j: a[i][j].scale(factor)), b], definite=False)
    pencil = Pencil(balanced[0], balanced[1])
    pencil.vectors = [_real_first_entry(v) for v in pencil.vectors]
    amplitudes = [level.sqrt() for level in levels]
    columns = [scale_each(pencil.pattern(k), amplitudes) for k in range(len(a))]
    return [Complex(ratio / factor) for ratio in pencil.ratios] + [x for row in transpose(columns) for x in row]


def gevd(a: Tensor, b: Tensor) -> Decomposition:
    """Diagonalise two Hermitian matrices jointly: a = Q diag(ratios) Qᴴ and b = QQᴴ.

    Only the lower triangles are read. `b` is positive semi-definite; where it is singular, ratios come out very large
    and not infinite. The first row of Q is real and not negative, which fixes each column's phase. Gradients are
    finite where ratios repeat, and exact for a loss that uses only the modes that are not part of the tie.

    Args:
        a, b: (..., n, n), complex.

    Returns:
        `ratios`, (..., n), real and descending; `vectors` Q, (..., n, n), one mode in each column.
    """
    n = check_matrices(a=a, b=b)
    result = on_planes(_decompose, [a, b])
    return Decomposition(result[..., :n].real, result[..., n:].unflatten(-1, (n, n)))


def speech_pencil(reduction: Reduction) -> Pencil:
    """The pencil of the mixture's and the interference's reduced matrices."""
    return Pencil(reduction.matrices[0], reduction.matrices[1], [reduction.errors(0), reduction.errors(1)])


def relative_to(pattern: Vector, at_reference: Complex) -> Vector:
    """q / q_r, and 0 where q_r is 0."""
    inverse = at_reference.conj().scale(safe_reciprocal(squared_norm([at_reference])))
    return [dot([entry], [inverse]) for entry in pattern]


def estimate_rtf(reduction: Reduction, reference: int) -> Vector:
    pattern = speech_pencil(reduction).pattern(0)
    levels = [amplitude * reduction.gains[reference] for amplitude in reduction.amplitudes]
    rtf = scale_each(relative_to(pattern, pattern[reference]), levels)
    rtf[reference] = Complex(torch.ones_like(levels[0]))
    return or_reference(reduction.seen, rtf, reference)


def rtf_gevd(cov_mixture: Tensor, cov_interference: Tensor, num_mics: int, *, reference: int = 0) -> Tensor:
    """The talker's relative transfer function ĥ = q₁/q₁[r], from the strongest mode after echo cancellation.

    q₁ is the first column of Q in the GEVD of (TᴴR_βT, TᴴR_γT), with the canceller T of `mwf_ext_weights`. Where a
    matrix is 0, or the mode does not reach the reference microphone, ĥ is 1 there and 0 elsewhere.

    Args:
        cov_mixture: R_β, (..., freq, C, C), from frames with speech.
        cov_interference: R_γ, (..., freq, C, C), from frames without.
        num_mics: M.
        reference: r.

    Returns:
        (..., freq, M)
    """
    channels = check_matrices(cov_mixture=cov_mixture, cov_interference=cov_interference)
    check_mics(num_mics, channels, reference)
    return on_planes(lambda a, b: estimate_rtf(Reduction([a, b], num_mics), reference), [cov_mixture, cov_interference])
