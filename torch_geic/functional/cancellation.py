"""The generalised Bussgang decomposition, and the reduction that it allows: cancel first, then work on M×M matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional._checks import check_matrices, check_mics
from torch_geic.linalg.hermitian import (
    Cholesky,
    balance,
    diagonal,
    gram,
    hermitian,
    rounding_errors,
    unless_silent,
)
from torch_geic.linalg.layout import on_planes
from torch_geic.linalg.planes import (
    Complex,
    Matrix,
    Vector,
    blend,
    dot,
    inner,
    scale,
    scale_each,
    total,
    transpose,
)


def _blocks(r: Matrix, mics: int) -> tuple[Matrix, Matrix, list[Vector]]:
    """R_mm, R_ll, and the columns of R_lm."""
    return [row[:mics] for row in r[:mics]], [row[mics:] for row in r[mics:]], transpose(r[mics:])[:mics]


class _Regression:
    """The microphones regressed on the loudspeakers: R_ll = LLᴴ, Y = L⁻¹R_lm, and what is left, S = R_mm − YᴴY."""

    def __init__(self, r: Matrix, mics: int) -> None:
        mic_block, feed_block, cross = _blocks(r, mics)
        self.factor = Cholesky(feed_block)
        self.cross = [self.factor.solve_lower(column) for column in cross]
        self.residual = gram(self.cross, self.cross, start=mic_block, sign=-1)

    def path(self) -> list[Vector]:
        """The columns of F = R_ll⁻¹R_lm."""
        return [self.factor.solve_upper(column) for column in self.cross]

    def cancelled_by(self, path: list[Vector]) -> Matrix:
        """TᴴRT for T = [I; −F] with any F, as S + DᴴD with D = Y − LᴴF, a sum that cannot turn negative."""
        rows = [self.factor.row(i) for i in range(len(path[0]))]
        misfit = [
            [inner([row[i] for row in rows[i:]], f[i:], start=y[i], sign=-1) for i in range(len(rows))]
            for y, f in zip(self.cross, path, strict=True)
        ]
        return gram(misfit, misfit, start=self.residual)


def _pooled_path(matrices: Sequence[Matrix], fits: Sequence[_Regression], levels: Sequence[Tensor]) -> list[Vector]:
    """F from Σ R/tr(S): each matrix counts as far as little else than echo is in it."""
    mics, dtype = len(levels), levels[0].dtype
    norm = (total(levels) + torch.finfo(dtype).tiny).reciprocal()
    shares = [Complex(level * norm) for level in levels]  # they undo the balancing inside the trace
    weights = []
    for r, fit in zip(matrices, fits, strict=True):
        left = dot(shares, [fit.residual[i][i] for i in range(mics)]).re.abs()
        (error,) = rounding_errors([dot(shares, [r[i][i] for i in range(mics)]).re])
        weights.append(Complex(left.clamp_min(error).reciprocal()))

    def pooled(i: int, j: int) -> Complex:
        return dot([r[i][j] for r in matrices], weights)

    feeds = len(matrices[0]) - mics
    factor = Cholesky(hermitian(feeds, lambda i, j: pooled(mics + i, mics + j)))
    return [factor.solve([pooled(mics + i, j) for i in range(feeds)]) for j in range(mics)]


class Reduction:
    """One or two extended covariances after one common echo canceller T = [I; −F].

    Attributes:
        matrices: TᴴRT for each, M×M, with microphone i divided by `amplitudes[i]`.
        amplitudes: each microphone's level; `gains` are their inverses, and 0 for a silent microphone.
        path: the columns of F, one for each microphone, in the signals' own scale. Empty if L = 0.
        seen: 1 where each of the matrices holds a microphone signal, else 0.
    """

    def __init__(self, matrices: Sequence[Matrix], mics: int) -> None:
        weakest = total(diagonal(matrices[0])[:mics]).detach()
        for r in matrices[1:]:
            weakest = torch.minimum(weakest, total(diagonal(r)[:mics]).detach())
        self.seen = unless_silent(weakest, 0).sign()
        balanced, gains, levels = balance(matrices)
        self.gains, self.amplitudes = gains[:mics], [level.sqrt() for level in levels[:mics]]
        self.matrices, self.path = balanced, []
        self._uncancelled = [diagonal(r)[:mics] for r in balanced]
        if len(gains) == mics:
            return
        fits = [_Regression(r, mics) for r in balanced]
        if len(fits) == 1:
            path, self.matrices = fits[0].path(), [fits[0].residual]
        else:
            path = _pooled_path(balanced, fits, levels[:mics])
            self.matrices = [fit.cancelled_by(path) for fit in fits]
        self.path = [
            scale_each(column, [gain * amplitude for gain in gains[mics:]])
            for column, amplitude in zip(path, self.amplitudes, strict=True)
        ]

    def errors(self, index: int) -> list[Tensor]:
        """The rounding errors of a reduced matrix's diagonal. They are relative to the level before cancellation."""
        pairs = zip(diagonal(self.matrices[index]), self._uncancelled[index], strict=True)
        return rounding_errors([torch.maximum(*pair) for pair in pairs])

    def extend(self, weights: Vector) -> Vector:
        """Tw = [w; −Fw]."""
        if not self.path:
            return weights
        return weights + [dot(row, weights).neg() for row in transpose(self.path)]

    def or_cancelled(self, weights: Vector, reference: int) -> Vector:
        """Extended weights, replaced by the cancelled reference microphone where a matrix is unseen."""
        zero = Complex(torch.zeros_like(self.seen))
        return blend(self.seen, weights, self.extend(or_reference(self.seen, [zero] * len(self.gains), reference)))

    def restore(self, weights: Vector, level: Tensor) -> Vector:
        """Weights on the microphones in their own scale, from balanced ones whose output is divided by `level`."""
        return scale_each(weights, [gain * level for gain in self.gains])


def or_reference(seen: Tensor, weights: Vector, reference: int, value: Complex | None = None) -> Vector:
    """Where there is nothing to design a filter from, pass the reference microphone (times `value`) alone."""
    result = scale(weights, seen)
    if value is None:
        entry = result[reference]
        result[reference] = Complex(entry.re + (1 - seen), entry.im, entry.sign)
    else:
        result[reference] = result[reference].add_scaled(value, 1 - seen)
    return result


class Bussgang(NamedTuple):
    """The result of `bussgang`."""

    echo_path: Tensor
    linear: Tensor
    residual: Tensor


def bussgang(cov: Tensor, num_mics: int) -> Bussgang:
    """Split an extended covariance into what the loudspeaker feeds explain linearly, and the rest.

    With F = R_ll⁻¹R_le, the linear echo is Fᴴl. The rest, e − Fᴴl, is uncorrelated with it and with l:

        cov = [FᴴR_ll F, FᴴR_ll; R_ll F, R_ll] + [R_res, 0; 0, 0]

    Args:
        cov: (..., freq, C, C), microphones first.
        num_mics: M; the other L = C − M channels are loudspeaker feeds.

    Returns:
        `echo_path` F, (..., freq, L, M), with a row of 0 for a silent feed; `linear` and `residual`, the two terms
        above, each (..., freq, C, C).
    """
    channels = check_matrices(cov=cov)
    check_mics(num_mics, channels)
    feeds = channels - num_mics
    if feeds == 0:
        return Bussgang(cov[..., :0, :], torch.zeros_like(cov), cov)

    def split(r: Matrix) -> Vector:
        reduction = Reduction([r], num_mics)
        rows = zip(reduction.matrices[0], reduction.amplitudes, strict=True)
        residual = [scale(scale_each(row, reduction.amplitudes), amplitude) for row, amplitude in rows]
        return [entry for row in transpose(reduction.path) + residual for entry in row]

    path, residual = on_planes(split, [cov]).unflatten(-1, (channels, num_mics)).split([feeds, num_mics], -2)
    residual = torch.nn.functional.pad(residual, (0, feeds, 0, feeds))
    return Bussgang(path, cov - residual, residual)
