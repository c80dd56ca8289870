"""The generalised echo and interference canceller: least output power, with the talker passed undistorted."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.cancellation import bussgang
from torch_geic.functional.checks import check_batches, check_complex, check_matrices, check_mics
from torch_geic.functional.designs import design_geic, design_geic_gevd, design_geic_gevd_on
from torch_geic.functional.reduction import Reduction
from torch_geic.functional.steering import blocking_matrix, quiescent_beamformer
from torch_geic.kernels import HERMITIAN, MATRIX, VECTOR, Matrix, formula
from torch_geic.linalg.guards import balance, safe_reciprocal, solve


def _check(cov: Tensor, rtf: Tensor, reference: int = 0) -> int:
    channels = check_matrices(cov=cov)
    check_complex("rtf", rtf, "mic", like=cov)
    if not 1 <= rtf.shape[-1] <= channels:
        raise ValueError(f"rtf: expected shape (..., freq, M) with M from 1 to {channels}, found {tuple(rtf.shape)}")
    check_batches({"cov": cov.shape[:-2], "rtf": rtf.shape[:-1]})
    check_mics(rtf.shape[-1], channels, reference)
    return rtf.shape[-1]


def geic_weights(
    cov: Tensor, rtf: Tensor, *, quiescent: Tensor | None = None, blocking: Tensor | None = None, reference: int = 0
) -> Tensor:
    """The GEIC: minimise wᴴRw subject to wᴴ[h; 0] = 1.

    The minimum is w = T S⁻¹h / (hᴴS⁻¹h), with the canceller T = [I; −R_ll⁻¹R_lm] and S = TᴴRT. With L = 0 it is the
    MVDR beamformer. A silent microphone is left out of the constraint.

    Args:
        cov: R, (..., freq, C, C), ideally from frames with echo and without speech.
        rtf: h, (..., freq, M): the true one, `rtf_gevd`, or a `steering_vector`, which gives the Griffiths-Jim GEIC.
        quiescent, blocking: your own w_c and B, as in `geic_parts`.
        reference: the microphone that is passed on where `cov` is 0. With your own w_c or B, w_c is passed on.

    Returns:
        (..., freq, C)
    """
    _check(cov, rtf, reference)
    if quiescent is None and blocking is None:
        return design_geic(cov, rtf, reference=reference)[0]
    return geic_parts(cov, rtf, quiescent=quiescent, blocking=blocking).weights


def geic_gevd_weights(
    cov_mixture: Tensor, cov_interference: Tensor, num_mics: int, *, cov: Tensor | None = None, reference: int = 0
) -> Tensor:
    """The GEIC steered by `rtf_gevd`. Where that has nothing to go by, the cancelled reference microphone is passed.

    Args:
        cov_mixture, cov_interference, num_mics, reference: as in `rtf_gevd`.
        cov: the matrix whose output power is minimised, (..., freq, C, C); by default `cov_mixture`.

    Returns:
        (..., freq, C)
    """
    matrices = {"cov_mixture": cov_mixture, "cov_interference": cov_interference}
    if cov is not None:
        matrices["cov"] = cov
    check_mics(num_mics, check_matrices(**matrices), reference)
    design = design_geic_gevd if cov is None else design_geic_gevd_on
    return design(*matrices.values(), mics=num_mics, reference=reference)[0]


class GEICParts(NamedTuple):
    """The result of `geic_parts`."""

    quiescent: Tensor
    blocking: Tensor
    adaptive: Tensor
    canceller: Tensor

    @property
    def weights(self) -> Tensor:
        """[w_c − B·w_a; −a], (..., freq, C)."""
        return torch.cat([_beamformer(self.quiescent, self.blocking, self.adaptive), -self.canceller], -1)


def _beamformer(quiescent: Tensor, blocking: Tensor, adaptive: Tensor) -> Tensor:
    return quiescent - (blocking * adaptive.unsqueeze(-2)).sum(-1)


@formula(HERMITIAN, VECTOR, MATRIX, returns=VECTOR)
def _adaptive_weights(cov: Matrix, quiescent: Matrix, blocking: Matrix) -> Matrix:
    """w_a = (BᴴSB)⁻¹BᴴS·w_c."""
    reduction = Reduction([cov], len(quiescent))
    levels = reduction.amplitudes * safe_reciprocal(reduction.amplitudes.sum())
    quiescent, blocking = levels * quiescent, levels * blocking
    image = reduction.matrices[0] @ blocking
    (blocked,), gains, _ = balance([blocking.H @ image])
    return gains * solve(blocked, gains * (image.H @ quiescent))


def geic_parts(
    cov: Tensor, rtf: Tensor, *, quiescent: Tensor | None = None, blocking: Tensor | None = None
) -> GEICParts:
    """The GEIC as a sidelobe canceller beside an echo canceller: w = [w_c − B·w_a; −a].

    With S and F from `bussgang`, w_a = (BᴴSB)⁻¹BᴴS·w_c and a = F(w_c − B·w_a).

    Args:
        cov: (..., freq, C, C).
        rtf: h, (..., freq, M).
        quiescent: w_c, (..., freq, M); by default h/(hᴴh).
        blocking: B, (..., freq, M, K); by default M − 1 orthonormal columns with hᴴB = 0.

    Returns:
        `quiescent`, `blocking`, `adaptive` w_a (..., freq, K) and `canceller` a (..., freq, L); `.weights` joins them.
    """
    mics = _check(cov, rtf)
    quiescent = quiescent_beamformer(rtf) if quiescent is None else quiescent
    blocking = blocking_matrix(rtf) if blocking is None else blocking
    check_complex("quiescent", quiescent, ("mic", mics), like=cov)
    check_complex("blocking", blocking, ("mic", mics), "column", like=cov)
    batch = check_batches({"cov": cov.shape[:-2], "quiescent": quiescent.shape[:-1], "blocking": blocking.shape[:-2]})
    adaptive = _adaptive_weights(cov, quiescent, blocking)[0] if blocking.shape[-1] else cov.new_zeros(*batch, 0)
    canceller = (bussgang(cov, mics).echo_path * _beamformer(quiescent, blocking, adaptive).unsqueeze(-2)).sum(-1)
    return GEICParts(quiescent, blocking, adaptive, canceller)
