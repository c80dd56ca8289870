"""The paper's model of VAD errors: how much speech and echo ends up in each of three averaged matrices."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torch_geic.catalog.vad_errors import VAD_PRESETS, check_bounds
from torch_geic.common.precision import widest_real, without_autocast
from torch_geic.functional.checks import as_real, check_batches, check_complex, check_matrices
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.vad.masks import FilterMasks


class Factors(NamedTuple):
    """The share of a matrix's frames that hold speech (`_s`) and echo (`_e`): numbers in [0, 1], or tensors (...).

    α belongs to the covariance on which the GEIC adapts. β belongs to MWF_ext's covariance of frames with speech (the
    mixture), and γ to that of frames without (the interference). A perfect detector has α_s = γ_s = 0, and 1 elsewhere.
    """

    alpha_s: float | Tensor
    alpha_e: float | Tensor
    beta_s: float | Tensor
    beta_e: float | Tensor
    gamma_s: float | Tensor
    gamma_e: float | Tensor


PRESETS: Mapping[str, Factors] = MappingProxyType({name: Factors(*values) for name, values in VAD_PRESETS.items()})


class MixedCovariances(NamedTuple):
    """The result of `mixed_covariances`: R_α, R_β and R_γ."""

    geic: Tensor
    mixture: Tensor
    interference: Tensor


def mixed_covariances(speech: Tensor, noise: Tensor, echo: Tensor, factors: Factors | str) -> MixedCovariances:
    """R_α = α_s·R_ss + R_nn + α_e·R_ee, and likewise R_β and R_γ.

    Args:
        speech, noise: (..., freq, M, M), or already extended with zeros to (..., freq, C, C).
        echo: the covariance of [echo; loudspeaker], (..., freq, C, C).
        factors: `Factors`, or a name from `PRESETS`.

    Returns:
        `geic`, `mixture` and `interference`, each (..., freq, C, C).
    """
    if isinstance(factors, str):
        if factors not in PRESETS:
            raise ValueError(f"factors must be one of {', '.join(PRESETS)}, found {factors!r}")
        factors = PRESETS[factors]
    feeds = check_matrices(echo=echo) - check_matrices(speech=speech, noise=noise)
    check_complex("speech", speech, like=echo)
    if feeds < 0:
        raise ValueError(f"echo: expected at least {speech.shape[-1]} channels, found shape {tuple(echo.shape)}")
    shares = {name: as_real(value, echo) for name, value in zip(Factors._fields, factors, strict=True)}
    for name, value in zip(Factors._fields, factors, strict=True):
        if not isinstance(value, Tensor):
            check_bounds(name, value)
    check_batches({"speech": speech.shape[:-3], "echo": echo.shape[:-3]} | {k: v.shape for k, v in shares.items()})
    speech, noise = [pad(cov, (0, feeds, 0, feeds)) for cov in (speech, noise)]
    f = [share.reshape(*share.shape, 1, 1, 1) for share in shares.values()]
    return MixedCovariances(*[f[k] * speech + noise + f[k + 1] * echo for k in (0, 2, 4)])


@without_autocast
def realised_factors(masks: FilterMasks, speech: Tensor, echo: Tensor) -> Factors:
    """The share of each mask's frames in which each source was really active; 0 for a mask that selects nothing.

    Args:
        masks: as from `filter_masks`, each (..., 1, frame).
        speech, echo: the true activity, (..., 1, frame).

    Returns:
        `Factors` of shape (...).
    """

    def share(mask: Tensor, on: Tensor) -> Tensor:
        mask = mask if mask.is_floating_point() else mask.to(widest_real(mask.device))
        return (mask * on).sum((-2, -1)) * safe_reciprocal(mask.sum((-2, -1)))

    return Factors(*[share(mask, on) for mask in masks for on in (speech, echo)])
