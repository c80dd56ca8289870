"""The paper's literal route: the GEVD of the extended matrices, whose modes are told apart by their zero structure."""

from torch_geic.functional import spatial
from torch_geic.kernels import Matrix, stack, where
from torch_geic.linalg.guards import balance, rounding_errors
from torch_geic.linalg.pencil import Pencil


def _moved_last(x: Matrix, rows: int) -> Matrix:
    return stack(x[rows:], x[:rows])


def _selection(keys: Matrix, count: int) -> Matrix:
    """The columns of the identity for the `count` smallest of a column of keys, in their own order."""
    index = keys.graph.constant(1, (len(keys), len(keys))).lower().sum(1) - 1
    earlier = index > index.H
    chosen = where(earlier, 1 - (keys < keys.H), keys > keys.H).sum(1) < count
    position = (earlier * chosen.H).sum(1)
    return chosen * (abs(position - index[:count].H) < 0.5)


class _FullPencil(Pencil):
    """The M modes of (R_β, R_γ) that are not linear echo, strongest first, on the channels [loudspeakers; microphones].

    R_γ is singular when it holds no echo, so the pencil solved is (R_β, R_β + R_γ), which has the same vectors and the
    eigenvalues θ = ratio/(1 + ratio). Large ratios crowd below θ = 1, so it needs double precision.
    """

    def __init__(self, mixture: Matrix, interference: Matrix, mics: int) -> None:
        both = (mixture + interference).hermitian()
        super().__init__(mixture, both, (rounding_errors(mixture.diagonal()), rounding_errors(both.diagonal())))
        # Q = LV with L lower triangular, so a column of Q is 0 on the loudspeakers exactly where that of V is.
        chosen = _selection(self.vectors[: len(both) - mics].power().sum(0).H, mics)
        self.ratios, self.vectors = chosen.H @ self.ratios, self.vectors @ chosen

    def powers(self, modes: int) -> tuple[Matrix, Matrix]:
        return 2 * self.ratios[:modes] - 1, 1 - self.ratios[:modes]


def full_wiener(
    mixture: Matrix, interference: Matrix, mu: Matrix, mics: int, rank: int, reference: int, clamp: bool
) -> Matrix:
    """MWF_ext's weights on all C channels, from the whole C×C pencil."""
    feeds = len(mixture) - mics
    balanced, gains, powers = balance([_moved_last(_moved_last(r, mics).H, mics) for r in (mixture, interference)])
    pencil = _FullPencil(balanced[0], balanced[1], mics)
    weights = spatial.wiener(pencil, pencil.patterns(rank)[feeds + reference], mu, clamp)
    return _moved_last(weights * (gains * powers[feeds + reference].sqrt()), feeds)
