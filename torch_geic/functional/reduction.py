"""Cancel the linear echo first, and then work on M×M matrices. The canceller is T = [I; −F], with F the echo path."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from torch_geic.functional import spatial
from torch_geic.kernels import Matrix, stack, where
from torch_geic.linalg.guards import (
    Balanced,
    balance,
    cholesky,
    is_silent,
    rounding_errors,
    safe_reciprocal,
    solve,
    unbalanced_cholesky,
)
from torch_geic.linalg.pencil import Pencil


class Blocks(NamedTuple):
    """An extended covariance in parts. Matrices that share the feeds' part then share its factorisation.

    Attributes:
        keeps_scale: that part is not balanced, which needs double precision. A `Reduction` of the matrix alone and one
            of a pair then share its factor too, but a singular matrix is rounded otherwise than by the functions.
    """

    mics: Matrix  # R_mm
    cross: Matrix  # R_lm
    feeds: Matrix  # R_ll
    keeps_scale: bool = False

    @classmethod
    def of(cls, r: Matrix, mics: int) -> "Blocks":
        return cls(r[:mics, :mics], r[mics:, :mics], r[mics:, mics:])

    def whole(self) -> Matrix:
        mics, shape = len(self.mics), (len(self.mics) + len(self.feeds),) * 2
        diagonal = self.mics.lower().placed(shape) + self.feeds.lower().placed(shape, mics, mics)
        return (diagonal + self.cross.placed(shape, mics)).hermitian()


class _Regression:
    """The microphones regressed on the loudspeakers: R_ll = LLᴴ, Y = L⁻¹R_lm, and what is left, S = R_mm − YᴴY.

    Args:
        blocks: balanced, or only on the microphones if their `gains` are given.
    """

    def __init__(self, blocks: Blocks, gains: Matrix | None = None) -> None:
        self.factorise = cholesky if gains is None else unbalanced_cholesky
        self.blocks, self.factor = blocks, self.factorise(blocks.feeds)
        self.cross = self.factor.solve(blocks.cross)
        if gains is not None:
            self.blocks, self.cross = blocks._replace(cross=blocks.cross * gains.H), self.cross * gains.H
        self.residual = (blocks.mics - self.cross.H @ self.cross).hermitian()

    def path(self) -> Matrix:
        """F = R_ll⁻¹R_lm."""
        return self.factor.H.solve(self.cross)

    def solve(self, b: Matrix, residual_factor: Matrix) -> Matrix:
        """R⁻¹b by blocks, given the Cholesky factor of S. To the gradient, R is a constant."""
        mics, factor, cross = len(residual_factor), self.factor.detach(), self.cross.detach()
        whitened = factor.solve(b[mics:])
        upper = residual_factor.H.solve(residual_factor.solve(b[:mics] - cross.H @ whitened))
        return stack(upper, factor.H.solve(whitened - cross @ upper))

    def cancelled_by(self, path: Matrix) -> Matrix:
        """TᴴRT for any F, as S + DᴴD with D = Y − LᴴF, a sum that cannot turn negative."""
        misfit = self.cross - self.factor.H @ path
        return (self.residual + misfit.H @ misfit).hermitian()


def _pooled_path(fits: Sequence[_Regression], powers: Matrix) -> Matrix:
    """F from Σ R/tr(S), so that a matrix counts for more the less it holds besides linear echo."""
    shares = powers / (powers.sum() + powers.graph.precision.tiny)  # they undo the balancing inside the trace
    feeds, cross = [], []
    for fit in fits:
        left, heard = [(shares * r.diagonal()).sum() for r in (fit.residual, fit.blocks.mics)]
        trace = abs(left).at_least(rounding_errors(heard))
        feeds.append(fit.blocks.feeds.lower() / trace)
        cross.append(fit.blocks.cross / trace)
    return solve(sum(feeds[1:], feeds[0]).hermitian(), sum(cross[1:], cross[0]), fits[0].factorise)


def _balanced_fits(matrices: Sequence[Matrix | Blocks], mics: int) -> tuple[Balanced, list[_Regression]]:
    """The balanced microphones' blocks, with all channels' gains and their own powers, and each matrix's regression."""
    if parts := [r for r in matrices if isinstance(r, Blocks)]:
        of_mics, mic_gains, powers = balance([r.mics for r in parts])
        if parts[0].keeps_scale:
            feed_gains = powers.graph.constant(1, (len(parts[0].feeds), 1))
            fits = [_Regression(r._replace(mics=own), mic_gains) for r, own in zip(parts, of_mics, strict=True)]
        else:
            of_feeds, feed_gains, _ = balance([r.feeds for r in parts])
            crosses = [r.cross * (feed_gains @ mic_gains.H) for r in parts]
            fits = [_Regression(Blocks(*each)) for each in zip(of_mics, crosses, of_feeds, strict=True)]
        return Balanced(of_mics, stack(mic_gains, feed_gains), powers), fits
    balanced, gains, powers = balance([r for r in matrices if isinstance(r, Matrix)])
    fits = [_Regression(Blocks.of(r, mics)) for r in balanced] if len(gains) > mics else []
    return Balanced([r[:mics, :mics] for r in balanced], gains, powers), fits


def whole(r: Matrix | Blocks) -> Matrix:
    return r.whole() if isinstance(r, Blocks) else r


def on_mics(r: Matrix | Blocks, mics: int) -> Matrix:
    return r.mics if isinstance(r, Blocks) else r[:mics, :mics]


class Reduction:
    """One or two extended covariances after one common echo canceller, and the filters that they give.

    The filters' weights are on the microphones, in the signals' own scale. `extend` adds the canceller's. Where there
    is nothing to design a filter from, it passes the reference microphone.

    Attributes:
        matrices: TᴴRT for each, M×M, with microphone i divided by `amplitudes[i]`.
        amplitudes: each microphone's level; `gains` are their inverses, and 0 for a silent microphone.
        path: F, L×M, in the signals' own scale, or None if L = 0.
        has_signal: 1 where each of the matrices holds a microphone signal, else 0.
        reference: t_r, the weights that pick the reference microphone.
    """

    def __init__(self, matrices: Sequence[Matrix | Blocks], mics: int, reference: int = 0) -> None:
        (balanced, gains, powers), fits = _balanced_fits(matrices, mics)
        self.index, self.reference = reference, gains.graph.eye(mics)[:, reference]
        self.has_signal = gains.graph.constant(1)
        for r in matrices:
            self.has_signal *= 1 - is_silent(on_mics(r, mics).diagonal().sum())
        self.gains, self.amplitudes = gains[:mics], powers[:mics].sqrt()
        self.matrices, self.path = balanced, None
        self._given, self._all_gains, self._fits = matrices, gains, fits
        self._uncancelled = [r.diagonal() for r in balanced]
        if fits:
            path = fits[0].path() if len(fits) == 1 else _pooled_path(fits, powers[:mics])
            self.matrices = [fit.residual if len(fits) == 1 else fit.cancelled_by(path) for fit in fits]
            self.path = path * (gains[mics:] @ self.amplitudes.H)

    def _errors(self, index: int) -> Matrix:
        """The rounding errors of a reduced matrix's diagonal. They are relative to the level before cancellation."""
        return rounding_errors(self.matrices[index].diagonal().at_least(self._uncancelled[index]))

    @cached_property
    def pencil(self) -> Pencil:
        """The modes of the mixture's reduced matrix against the interference's."""
        return Pencil(self.matrices[0], self.matrices[1], (self._errors(0), self._errors(1)))

    def extend(self, weights: Matrix) -> Matrix:
        """Tw = [w; −Fw]."""
        return weights if self.path is None else stack(weights, -(self.path @ weights))

    def distortionless(self, rtf: Matrix) -> Matrix:
        """The weights on all channels that pass h at gain 1 with the least output power, for one covariance R."""
        # A constraint vector scales like the signals, by the same gains that take weights back.
        scales = self._all_gains * self.amplitudes.sum()
        factor = cholesky(self.matrices[0], self._errors(0))
        constraint = scales[: len(rtf)] * rtf
        weights = spatial.distortionless(factor, constraint)
        if self._fits:
            (fit,) = self._fits
            weights = stack(weights, -fit.factor.H.solve(fit.cross @ weights))
        weights = weights.with_gradient_of(self._distortionless_change(factor.detach(), constraint, weights.detach()))
        passed_on = spatial.relative_to(self.reference, rtf[self.index].conj())
        return where(self.has_signal, scales * weights, passed_on.placed(weights.shape))

    def _distortionless_change(self, factor: Matrix, h: Matrix, w: Matrix) -> Matrix:
        """Rw = λh and hᴴw = 1 give dw = v − w·(hᴴv + dhᴴw), with v = R⁻¹(λ·dh − dR·w). All is balanced here.

        Its gradient takes a few products with vectors, where that of the factorisations takes several with matrices.
        """
        mics, gains = len(h), self._all_gains
        output_power = safe_reciprocal(factor.solve(h).power().sum()).detach()  # λ
        misfit = (output_power * h).placed(w.shape) - gains * (whole(self._given[0]) @ (gains * w))
        v = self._fits[0].solve(misfit, factor) if self._fits else factor.H.solve(factor.solve(misfit))
        return v - w * (h.detach().H @ v[:mics] + h.H @ w[:mics])

    def rtf(self) -> Matrix:
        """ĥ = q₁/q₁[r], from the strongest mode."""
        pattern = self.pencil.patterns(1)
        rtf = spatial.relative_to(pattern, pattern[self.index]) * (self.amplitudes * self.gains[self.index])
        return where(self.has_signal * (1 - self.reference), rtf, self.reference)

    def wiener(self, mu: Matrix, rank: int, clamp: bool) -> Matrix:
        """The weights that estimate the speech in the reference microphone, from the first `rank` modes."""
        weights = spatial.wiener(self.pencil, self.pencil.patterns(rank)[self.index], mu, clamp)
        return where(self.has_signal, weights * (self.gains * self.amplitudes[self.index]), self.reference)
