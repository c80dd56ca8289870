"""The extended multichannel Wiener filter, with its speech covariance taken from a GEVD."""

import functools
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_geic.common.precision import has_double
from torch_geic.functional.checks import as_real, check_batches, check_complex, check_matrices, check_mics, check_mu
from torch_geic.functional.designs import design_mwf_ext
from torch_geic.functional.filtering import output_power
from torch_geic.functional.geic import geic_weights
from torch_geic.functional.modes import rtf_gevd
from torch_geic.functional.reduction import Reduction
from torch_geic.functional.spatial import is_speech
from torch_geic.kernels import HERMITIAN, MATRIX, Matrix, formula
from torch_geic.linalg.guards import unless_silent

Method = Literal["reduced", "full"]


def design_options(
    mics: int, rank: int, reference: int, clamp: bool, method: Method, device: torch.device
) -> dict[str, int]:
    """The options of `design_mwf_ext`."""
    full = method == "full"
    if full and not has_double(device):
        raise ValueError(f"method='full' needs double precision, which {device.type} lacks; use method='reduced'")
    return {"mics": mics, "rank": rank, "reference": reference, "clamp": bool(clamp), "full": full, "in_double": full}


def check_method(method: str) -> None:
    if method not in ("reduced", "full"):
        raise ValueError(f"method must be 'reduced' or 'full', found {method!r}")


def mwf_ext_weights(
    cov_mixture: Tensor,
    cov_interference: Tensor,
    num_mics: int,
    *,
    rank: int = 1,
    reference: int = 0,
    mu: float | Tensor = 1.0,
    clamp: bool = True,
    method: Method = "reduced",
) -> Tensor:
    """MWF_ext: w = T (TᴴR_βT)⁻¹ R̂_ss t_r, the least-squares estimate of the speech in the reference microphone.

    T = [I; −F] cancels the linear echo, with F pooled from both matrices. The GEVD of (TᴴR_βT, TᴴR_γT) gives
    R̂_ss = Q diag(ratio − 1) Qᴴ over the first `rank` modes. Where either matrix is 0, the result passes the reference
    microphone, cancelled as far as the other one allows.

    Args:
        cov_mixture: R_β, (..., freq, C, C), from frames with speech.
        cov_interference: R_γ, (..., freq, C, C), from frames without.
        num_mics: M.
        rank: the number of modes kept, from 1 to M.
        reference: r.
        mu: μ ≥ 0, a number or a tensor that broadcasts to (..., freq). A mode's gain is (ratio − 1)/(ratio − 1 + μ),
            so a larger μ removes more noise and distorts more.
        clamp: floor ratio − 1 at 0. `rank=M, clamp=False` is the paper's filter without approximation.
        method: "full" follows the paper literally: the GEVD of the whole C×C pencil, of which it keeps the M modes
            that lie least in the loudspeaker channels. It is slower, and the same where both matrices have one echo
            path.

    Returns:
        (..., freq, C)
    """
    channels = check_matrices(cov_mixture=cov_mixture, cov_interference=cov_interference)
    check_mics(num_mics, channels, reference, rank)
    check_mu(mu)
    check_method(method)
    mu = as_real(mu, cov_mixture)
    check_batches(
        {"cov_mixture": cov_mixture.shape[:-2], "cov_interference": cov_interference.shape[:-2], "mu": mu.shape}
    )
    options = design_options(num_mics, rank, reference, clamp, method, mu.device)
    return design_mwf_ext(cov_mixture, cov_interference, mu, **options)[0]


@formula(HERMITIAN, HERMITIAN, returns=MATRIX)
def _speech_covariance(mixture: Matrix, interference: Matrix, *, mics: int, rank: int, clamp: bool) -> Matrix:
    pair = Reduction([mixture, interference], mics)
    excess, interference_power = pair.pencil.powers(rank)
    kept = is_speech(excess, interference_power, clamp)
    patterns = pair.amplitudes * pair.pencil.patterns(rank)
    return (patterns @ pair.pencil.diagonal(excess * kept, kept @ kept.H) @ patterns.H).hermitian()


def speech_covariance(
    cov_mixture: Tensor, cov_interference: Tensor, num_mics: int, *, rank: int = 1, clamp: bool = True
) -> Tensor:
    """R̂_ss = Q diag(ratio − 1) Qᴴ over the first `rank` modes: what MWF_ext takes for the speech.

    In the paper's model, `rank=M, clamp=False` gives (β_s − γ_s)·R_ss + (β_e − γ_e)·R_res.

    Args:
        cov_mixture, cov_interference, num_mics, rank, clamp: as in `mwf_ext_weights`.

    Returns:
        (..., freq, M, M)
    """
    check_mics(num_mics, check_matrices(cov_mixture=cov_mixture, cov_interference=cov_interference), rank=rank)
    return _speech_covariance(cov_mixture, cov_interference, mics=num_mics, rank=rank, clamp=bool(clamp))[0]


class MWFExtParts(NamedTuple):
    """The result of `mwf_ext_parts`."""

    geic: Tensor
    postfilter: Tensor
    remainder: Tensor


def mwf_ext_parts(
    cov_mixture: Tensor,
    cov_interference: Tensor,
    num_mics: int,
    *,
    rank: int = 1,
    reference: int = 0,
    clamp: bool = True,
    rtf: Tensor | None = None,
    speech_power: Tensor | None = None,
) -> MWFExtParts:
    """Split MWF_ext into a GEIC on R_β, a postfilter and a remainder: w = w_GEIC·postfilter + remainder.

    By default the GEIC is steered by `rtf_gevd` and the postfilter is 1 − 1/ratio₁; in the paper's model nothing
    remains at rank 1. With the true `rtf` and `speech_power`, the postfilter is speech_power / (w_GEICᴴ R_β w_GEIC),
    and at `rank=M, clamp=False` the remainder is the residual-echo term (β_e − γ_e)·R_β⁻¹R_res t_r.

    Args:
        cov_mixture, cov_interference, num_mics, rank, reference, clamp: as in `mwf_ext_weights`.
        rtf: (..., freq, M).
        speech_power: (β_s − γ_s)·R_ss[r, r], (..., freq), real. The matrices alone cannot tell it from residual echo.

    Returns:
        `geic` and `remainder`, (..., freq, C), and `postfilter`, (..., freq), real.
    """
    design = functools.partial(
        mwf_ext_weights, cov_mixture, cov_interference, num_mics, reference=reference, clamp=clamp
    )
    weights = design(rank=rank)
    if rtf is None and speech_power is None:
        rtf = rtf_gevd(cov_mixture, cov_interference, num_mics, reference=reference)
        geic = geic_weights(cov_mixture, rtf, reference=reference)
        # The GEIC passes ĥ at gain 1, so the rank-1 filter's gain on ĥ is the postfilter.
        postfilter = ((weights if rank == 1 else design(rank=1))[..., :num_mics].conj() * rtf).sum(-1).real
    elif rtf is not None and speech_power is not None:
        check_complex("rtf", rtf, ("mic", num_mics))
        geic = geic_weights(cov_mixture, rtf, reference=reference)
        output = output_power(geic, cov_mixture)
        postfilter = as_real(speech_power, geic) / unless_silent(output, torch.inf)
    else:
        raise ValueError("give both rtf and speech_power, or neither")
    return MWFExtParts(geic, postfilter, weights - geic * postfilter.unsqueeze(-1))
