"""The inner loop of a sweep in the VAD factors: the built-in algorithms and their output powers, on M×M matrices.

All that does not depend on the point is done once for a scene, in double precision. The Bussgang split leaves M×M
matrices, and the GEVD of speech and noise gives a basis in which R_nn = I and R_ss is diagonal. That saves work, and
takes the ill conditioning of the noise out of what single precision has to do.
"""

from functools import cached_property
from typing import Any, NamedTuple

from torch_geic.experiments.evaluation.components import COMPONENTS
from torch_geic.experiments.evaluation.filters import Given, Records
from torch_geic.functional import spatial
from torch_geic.functional.modes import decompose
from torch_geic.functional.steps import SERIES
from torch_geic.kernels import MATRIX, REAL_VECTOR, SCALAR, VECTOR, Matrix, Slot, formula, stack
from torch_geic.linalg.guards import cholesky
from torch_geic.linalg.pencil import Pencil


class Basis(NamedTuple):
    """A scene in the basis that diagonalises speech and noise."""

    speech: Matrix  # the diagonal
    reference: Matrix  # t, such that tᴴx is the reference microphone
    rtf: Matrix
    steering: Matrix
    linear: Matrix
    residual: Matrix
    linear_root: Matrix  # the two echoes' Cholesky factors
    residual_root: Matrix


@formula(*COMPONENTS, VECTOR, VECTOR, returns=[REAL_VECTOR, VECTOR, VECTOR, VECTOR, MATRIX, MATRIX, MATRIX, MATRIX])
def change_basis(
    speech: Matrix, noise: Matrix, linear: Matrix, residual: Matrix, rtf: Matrix, steering: Matrix, *, reference: int
) -> Basis:
    ratios, patterns, inverse = decompose(speech, noise)
    echoes = [(inverse @ r @ inverse.H).hermitian() for r in (linear, residual)]
    vectors = patterns[reference].H, inverse @ rtf, inverse @ steering
    return Basis(ratios.at_least(0), *vectors, *echoes, *[cholesky(r) for r in echoes])


class _ExcessPencil(Pencil):
    """The pencil (R_β − R_γ, R_γ). Its ratios are the usual ones less 1, with no digit lost where β is near γ."""

    def powers(self, modes: int) -> tuple[Matrix, float]:
        return self.ratios[:modes], 1.0


class _ModelCovariances:
    """`functional.designs.Reduced` in the paper's model, where a canceller removes all linear echo or none.

    Extended weights are [w; echo_passes·w], of which the second half is what the linear echo meets.

    Args:
        shares: the factors of speech and echo in each matrix.
        echo_passes: 1 where the canceller had no echo to learn from and so lets all of it through, else 0.
        echo: the echo that these matrices hold.
    """

    def __init__(self, basis: Basis, shares: list[Matrix], echo_passes: Matrix, echo: Matrix) -> None:
        self.basis, self.shares, self.echo_passes, self.echo = basis, shares, echo_passes, echo
        self.reference, self.has_signal = basis.reference, echo.graph.constant(1)

    def _mixed(self, shares: Matrix, noise: int) -> Matrix:
        diagonal = self.basis.speech * shares[0] + noise
        return (self.echo * shares[1] + shares.graph.eye(len(diagonal)) * diagonal).hermitian()

    @cached_property
    def _pencil(self) -> Pencil:
        mixture, interference = self.shares
        return _ExcessPencil(self._mixed(mixture - interference, 0), self._mixed(interference, 1))

    def extend(self, weights: Matrix) -> Matrix:
        return stack(weights, self.echo_passes * weights)

    def distortionless(self, rtf: Matrix) -> Matrix:
        return self.extend(spatial.distortionless(cholesky(self._mixed(self.shares[0], 1)), rtf))

    def rtf(self) -> Matrix:
        pattern = self._pencil.patterns(1)
        return spatial.relative_to(pattern, self.reference.H @ pattern)

    def wiener(self, mu: Matrix, rank: int, clamp: bool) -> Matrix:
        return spatial.wiener(self._pencil, self.reference.H @ self._pencil.patterns(rank), mu, clamp)


def _power(root: Matrix, weights: Matrix) -> Matrix:
    """wᴴRw as ‖Lᴴw‖². Where a filter nulls a strong echo, that loses half as many digits."""
    return (root.lower().H @ weights).power().sum()


# The steps are the bins of one band, and the lanes are the scenes and the points.
_VECTORS, _ECHOES, _ROOTS = (Slot("tr"),) * 4, (Slot("trc", hermitian=True),) * 2, (Slot("trc"),) * 2
BAND_INPUTS = *_VECTORS, *_ECHOES, *_ROOTS, SERIES, VECTOR, SCALAR


def band_powers(algorithms: Records, *inputs: Matrix, echo_may_be_absent: bool, **options: Any) -> Matrix:
    """For each algorithm, the output power of speech, noise, residual echo and, if that can pass, linear echo.

    Args:
        inputs: the `Basis`, each bin's weight in the band, the six factors, and μ.
        echo_may_be_absent: whether some point has matrices with no echo in them, whose canceller then learns nothing.
    """
    basis, (weight, factors, mu) = Basis(*inputs[:-3]), inputs[-3:]
    alpha, pair, graph, mics = factors[:2], [factors[2:4], factors[4:]], mu.graph, len(basis.speech)
    echo_factors = [alpha[1], pair[0][1] + pair[1][1]]
    by_alpha, by_pair = [1 - (x > 0) if echo_may_be_absent else graph.constant(0) for x in echo_factors]
    given = Given(
        _ModelCovariances(basis, [alpha], by_alpha, basis.residual),
        _ModelCovariances(basis, pair, by_pair, basis.residual),
        _ModelCovariances(basis, pair, graph.constant(1), basis.residual + basis.linear),
        _ModelCovariances(basis, pair, by_alpha, basis.residual + by_alpha * basis.linear),
        basis.rtf,
        basis.steering,
        (mu, options["rank"], options["clamp"]),
    )
    powers = []
    for extended in given.weights(algorithms):
        w = extended[:mics]
        powers += [(basis.speech * w.power()).sum(), w.power().sum(), _power(basis.residual_root, w)]
        powers += [_power(basis.linear_root, extended[mics:])] * options["linear_passes"]
    return stack(*powers) * weight
