"""The generalised eigenvalue decomposition, and the relative transfer function that it estimates."""

from typing import NamedTuple

from torch import Tensor

from torch_geic.functional.checks import check_matrices, check_mics
from torch_geic.functional.reduction import Reduction
from torch_geic.kernels import HERMITIAN, MATRIX, REAL_VECTOR, VECTOR, Matrix, formula, stack, where
from torch_geic.linalg.guards import balance, is_silent
from torch_geic.linalg.pencil import Pencil


class Decomposition(NamedTuple):
    """The result of `gevd`."""

    ratios: Tensor
    vectors: Tensor


def _with_real_first_row(vectors: Matrix) -> Matrix:
    """Turn each unit column's phase so that its first entry is real and positive, unless that entry is 0."""
    power = vectors[0].power()
    defined = power > power.graph.precision.eps**2
    turned = vectors * where(defined, vectors[0].conj() / where(defined, power, 1).sqrt(), 1)
    return stack(turned[0].real, turned[1:]) if len(vectors) > 1 else turned.real


def decompose(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The ratios and Q of `gevd`, and Q⁻¹."""
    # Bring a to b's size first: the regularisation must be small against b, however large a is.
    size_a, size_b = [abs(r.diagonal().detach()).sum() for r in (a, b)]
    factor = where(is_silent(size_a) + is_silent(size_b), 1, size_b / size_a)
    balanced, gains, powers = balance([a * factor, b])
    pencil = Pencil(balanced[0], balanced[1])
    vectors = _with_real_first_row(pencil.vectors)
    return pencil.ratios / factor, powers.sqrt() * (pencil.factor @ vectors), (gains * pencil.factor.H.solve(vectors)).H


@formula(HERMITIAN, HERMITIAN, returns=[REAL_VECTOR, MATRIX])
def _gevd(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    return decompose(a, b)[:2]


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
    check_matrices(a=a, b=b)
    return Decomposition(*_gevd(a, b))


@formula(HERMITIAN, HERMITIAN, returns=VECTOR)
def _rtf_gevd(mixture: Matrix, interference: Matrix, *, mics: int, reference: int) -> Matrix:
    return Reduction([mixture, interference], mics, reference).rtf()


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
    return _rtf_gevd(cov_mixture, cov_interference, mics=num_mics, reference=reference)[0]
