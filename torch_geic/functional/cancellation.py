"""The generalised Bussgang decomposition, which splits echo into a linear part and the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.checks import check_matrices, check_mics
from torch_geic.functional.reduction import Reduction
from torch_geic.kernels import HERMITIAN, MATRIX, Matrix, formula


@formula(HERMITIAN, returns=[MATRIX, MATRIX])
def _bussgang(cov: Matrix, *, mics: int) -> list[Matrix | None]:
    reduction = Reduction([cov], mics)
    return [reduction.path, reduction.matrices[0] * reduction.amplitudes * reduction.amplitudes.H]


def path_and_residual(cov: Tensor, mics: int) -> Sequence[Tensor]:
    """F, (..., L, M), and R_res, (..., M, M), as in `bussgang`."""
    return (cov[..., :0, :], cov) if cov.shape[-1] == mics else _bussgang(cov, mics=mics)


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
    (path, residual), feeds = path_and_residual(cov, num_mics), channels - num_mics
    residual = torch.nn.functional.pad(residual, (0, feeds, 0, feeds))
    return Bussgang(path, cov - residual, residual)
