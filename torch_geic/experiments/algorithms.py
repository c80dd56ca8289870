"""The algorithms that an experiment compares. Each is a function from `Statistics` to weights (..., freq, C)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.errors import InputError
from torch_geic.settings.sweep import SweepSettings


@dataclass(frozen=True)
class Statistics:
    """What an algorithm may use. The leading dimensions (scenes, points, frames) broadcast.

    Attributes:
        cov_geic, cov_mixture, cov_interference: R_α, R_β and R_γ, (..., freq, C, C).
        rtf: the talker's true relative transfer function, (..., freq, M).
        steering: the plane wave from the talker's direction, (..., freq, M).
        reference, rank, mu, clamp: the experiment's settings.
    """

    cov_geic: Tensor
    cov_mixture: Tensor
    cov_interference: Tensor
    rtf: Tensor
    steering: Tensor
    reference: int = 0
    rank: int = 1
    mu: float = 1.0
    clamp: bool = True

    @property
    def num_mics(self) -> int:
        return self.rtf.shape[-1]


Algorithm = Callable[[Statistics], Tensor]


def _wiener(s: Statistics, mixture: Tensor, interference: Tensor) -> Tensor:
    options = {"rank": s.rank, "reference": s.reference}
    return F.mwf_ext_weights(mixture, interference, s.num_mics, mu=s.mu, clamp=s.clamp, method="reduced", **options)


def _canceller(s: Statistics) -> Tensor:
    """T = [I; −F], learnt where the GEIC learns: ideally in frames of echo alone."""
    path = F.bussgang(s.cov_geic, s.num_mics).echo_path
    identity = torch.eye(s.num_mics, dtype=path.dtype, device=path.device)
    return torch.cat([identity.expand(*path.shape[:-2], -1, -1), -path], -2)


def _through(canceller: Tensor, weights: Tensor) -> Tensor:
    return (canceller * weights.unsqueeze(-2)).sum(-1)


def _on_mics(s: Statistics) -> Tensor:
    return _wiener(s, *[cov[..., : s.num_mics, : s.num_mics] for cov in (s.cov_mixture, s.cov_interference)])


def geic(s: Statistics) -> Tensor:
    """The GEIC with the true RTF."""
    return F.geic_weights(s.cov_geic, s.rtf, reference=s.reference)


def geic_gj(s: Statistics) -> Tensor:
    """The GEIC with a delay-and-sum beamformer and a Griffiths-Jim blocking matrix."""
    return F.geic_weights(s.cov_geic, s.steering, reference=s.reference)


def geic_gevd(s: Statistics) -> Tensor:
    """The GEIC with the RTF from the GEVD."""
    return F.geic_gevd_weights(s.cov_mixture, s.cov_interference, s.num_mics, cov=s.cov_geic, reference=s.reference)


def mwf_ext(s: Statistics) -> Tensor:
    """The extended multichannel Wiener filter."""
    return _wiener(s, s.cov_mixture, s.cov_interference)


def mwf(s: Statistics) -> Tensor:
    """The Wiener filter on the microphones alone, to which echo is one more noise."""
    return torch.nn.functional.pad(_on_mics(s), (0, s.cov_mixture.shape[-1] - s.num_mics))


def aec(s: Statistics) -> Tensor:
    """The echo canceller on the reference microphone alone."""
    return _canceller(s)[..., s.reference]


def aec_nr(s: Statistics) -> Tensor:
    """An echo canceller on each microphone, then the Wiener filter on what is left."""
    t = _canceller(s)
    return _through(t, _wiener(s, *[t.mH @ cov @ t for cov in (s.cov_mixture, s.cov_interference)]))


def nr_aec(s: Statistics) -> Tensor:
    """The Wiener filter on the microphones, then one echo canceller on its output."""
    return _through(_canceller(s), _on_mics(s))


ALGORITHMS: Mapping[str, Algorithm] = MappingProxyType(
    {function.__name__: function for function in (geic, geic_gj, geic_gevd, mwf_ext, mwf, aec, aec_nr, nr_aec)}
)


def design(name: str, statistics: Statistics, settings: SweepSettings) -> Tensor:
    """One algorithm's weights, with all of the statistics' leading dimensions."""
    matrices = (statistics.cov_geic, statistics.cov_mixture, statistics.cov_interference)
    shape = torch.broadcast_shapes(*[cov.shape[:-1] for cov in matrices])
    weights = (ALGORITHMS.get(name) or settings.extra_algorithms[name])(statistics)
    sizes = weights.shape if isinstance(weights, Tensor) else ()
    fits = 0 < len(sizes) <= len(shape) and sizes[-1] == shape[-1]
    if not fits or any(size not in (1, full) for size, full in zip(sizes[::-1], shape[::-1], strict=False)):
        found = tuple(sizes) if isinstance(weights, Tensor) else type(weights).__name__
        raise InputError(f"extra_algorithms.{name}: expected weights of shape {tuple(shape)}, found {found}")
    return weights.to(matrices[0].dtype).expand(shape)
