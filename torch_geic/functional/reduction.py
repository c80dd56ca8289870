"""Cancel the linear echo first, and then work on M×M matrices. The canceller is T = [I; −F], with F the echo path."""

from collections.abc import Sequence
from functools import cached_property

from torch_geic.functional import spatial
from torch_geic.kernels import Matrix, stack, where
from torch_geic.linalg.guards import balance, cholesky, is_silent, rounding_errors, safe_reciprocal, solve
from torch_geic.linalg.pencil import Pencil


class _Regression:
    """The microphones regressed on the loudspeakers: R_ll = LLᴴ, Y = L⁻¹R_lm, and what is left, S = R_mm − YᴴY."""

    def __init__(self, r: Matrix, mics: int) -> None:
        self.matrix = r
        self.factor = cholesky(r[mics:, mics:])
        self.cross = self.factor.solve(r[mics:, :mics])
        self.residual = (r[:mics, :mics] - self.cross.H @ self.cross).hermitian()

    def path(self) -> Matrix:
        """F = R_ll⁻¹R_lm."""
        return self.factor.H.solve(self.cross)

    def solve(self, b: Matrix, residual_factor: Matrix) -> Matrix:
        """R⁻¹b by blocks, given the Cholesky factor of S. To the gradient, R is a constant."""
        mics, factor, cross = len(residual_factor), self.factor.detach(), self.cross.detach()
        whitened = factor.solve(b[mics:])
        on_mics = residual_factor.H.solve(residual_factor.solve(b[:mics] - cross.H @ whitened))
        return stack(on_mics, factor.H.solve(whitened - cross @ on_mics))

    def cancelled_by(self, path: Matrix) -> Matrix:
        """TᴴRT for any F, as S + DᴴD with D = Y − LᴴF, a sum that cannot turn negative."""
        misfit = self.cross - self.factor.H @ path
        return (self.residual + misfit.H @ misfit).hermitian()


def _pooled_path(fits: Sequence[_Regression], powers: Matrix) -> Matrix:
    """F from Σ R/tr(S), so that a matrix counts for more the less it holds besides linear echo."""
    mics = len(powers)
    shares = powers / (powers.sum() + powers.graph.precision.tiny)  # they undo the balancing inside the trace
    weighted = []
    for fit in fits:
        left, heard = [(shares * r.diagonal()).sum() for r in (fit.residual, fit.matrix[:mics, :mics])]
        weighted.append(fit.matrix / abs(left).at_least(rounding_errors(heard)))
    pooled = sum(weighted[1:], weighted[0]).hermitian()
    return solve(pooled[mics:, mics:], pooled[mics:, :mics])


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

    def __init__(self, matrices: Sequence[Matrix], mics: int, reference: int = 0) -> None:
        graph = matrices[0].graph
        self.index, self.reference = reference, graph.eye(mics)[:, reference]
        self.has_signal = graph.constant(1)
        for r in matrices:
            self.has_signal *= 1 - is_silent(r[:mics, :mics].diagonal().sum())
        balanced, gains, powers = balance(matrices)
        self.gains, self.amplitudes = gains[:mics], powers[:mics].sqrt()
        self.matrices, self.path = balanced, None
        self._given, self._all_gains = matrices, gains
        self._uncancelled = [r[:mics, :mics].diagonal() for r in balanced]
        self._fits = fits = [_Regression(r, mics) for r in balanced] if len(gains) > mics else []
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
        misfit = (output_power * h).placed(w.shape) - gains * (self._given[0] @ (gains * w))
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
