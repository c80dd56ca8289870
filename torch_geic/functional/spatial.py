"""The three things that the filters do over the microphones, once the linear echo is cancelled."""

from torch_geic.kernels import Matrix, where
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.linalg.pencil import Pencil


def distortionless(factor: Matrix, rtf: Matrix) -> Matrix:
    """R⁻¹h / (hᴴR⁻¹h), for R = LLᴴ."""
    whitened = factor.solve(rtf)
    return factor.H.solve(whitened * safe_reciprocal(whitened.power().sum()))


def relative_to(pattern: Matrix, at_reference: Matrix) -> Matrix:
    """q / q_r, and 0 where q_r is 0."""
    return pattern * (at_reference.conj() * safe_reciprocal(at_reference.power()))


def is_speech(excess: Matrix, interference: Matrix | float, clamp: bool) -> Matrix:
    """Which modes count. Without `clamp`, only one in which the mixture has no power is dropped."""
    return (excess if clamp else excess + interference) > 0


def wiener(pencil: Pencil, at_reference: Matrix, mu: Matrix, clamp: bool) -> Matrix:
    """Q⁻ᴴ diag(g) Qᴴt_r with g = (ratio − 1)/(ratio − 1 + μ), over as many modes as the row t_rᴴQ has entries."""
    excess, interference = pencil.powers(at_reference.shape[1])
    denominator = excess + mu * interference
    inverse = safe_reciprocal(denominator if clamp else abs(denominator)) * is_speech(excess, interference, clamp)
    inverse = inverse if clamp else where(denominator < 0, -inverse, inverse)
    return pencil.filters(pencil.diagonal(excess * inverse, mu * inverse @ inverse.H) @ at_reference.H)
