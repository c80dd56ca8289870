"""The filters' designs, from covariance matrices to weights. Functions, modules and sweeps all use these."""

from typing import Protocol

from torch_geic.functional.reduction import Reduction
from torch_geic.functional.zero_structure import full_wiener
from torch_geic.kernels import HERMITIAN, SCALAR, VECTOR, Matrix, formula, where


class Reduced(Protocol):
    """Covariances after an echo canceller; see `Reduction`. A sweep has a quicker kind, for the paper's model."""

    has_signal: Matrix
    reference: Matrix

    def extend(self, weights: Matrix) -> Matrix: ...
    def distortionless(self, rtf: Matrix) -> Matrix: ...
    def rtf(self) -> Matrix: ...
    def wiener(self, mu: Matrix, rank: int, clamp: bool) -> Matrix: ...


def geic(adapted: Reduced, rtf: Matrix) -> Matrix:
    """w = T S⁻¹h / (hᴴS⁻¹h), with T and S from R_α."""
    return adapted.distortionless(rtf)


def geic_gevd(adapted: Reduced, pair: Reduced) -> Matrix:
    """The GEIC, steered by the strongest mode of the pair (R_β, R_γ)."""
    return where(pair.has_signal, geic(adapted, pair.rtf()), pair.extend(pair.reference))


def mwf_ext(pair: Reduced, mu: Matrix, rank: int, clamp: bool) -> Matrix:
    """w = T (TᴴR_βT)⁻¹ R̂_ss t_r, with T and R̂_ss from the pair (R_β, R_γ)."""
    return pair.extend(pair.wiener(mu, rank, clamp))


@formula(HERMITIAN, VECTOR, returns=VECTOR)
def design_geic(cov: Matrix, rtf: Matrix, *, reference: int) -> Matrix:
    return geic(Reduction([cov], len(rtf), reference), rtf)


@formula(HERMITIAN, HERMITIAN, HERMITIAN, returns=VECTOR)
def design_geic_gevd_on(mixture: Matrix, interference: Matrix, cov: Matrix, *, mics: int, reference: int) -> Matrix:
    return geic_gevd(Reduction([cov], mics, reference), Reduction([mixture, interference], mics, reference))


@formula(HERMITIAN, HERMITIAN, returns=VECTOR)
def design_geic_gevd(mixture: Matrix, interference: Matrix, **options: int) -> Matrix:
    return design_geic_gevd_on.function(mixture, interference, mixture, **options)


@formula(HERMITIAN, HERMITIAN, SCALAR, returns=VECTOR)
def design_mwf_ext(
    mixture: Matrix, interference: Matrix, mu: Matrix, *, mics: int, rank: int, reference: int, clamp: bool, full: bool
) -> Matrix:
    pair = Reduction([mixture, interference], mics, reference)
    if not full or len(mixture) == mics:
        return mwf_ext(pair, mu, rank, clamp)
    weights = full_wiener(mixture, interference, mu, mics, rank, reference, clamp)
    return where(pair.has_signal, weights, pair.extend(pair.reference))
