"""The built-in algorithms as functions from `Statistics` to weights (..., freq, C), for users to build on.

Stored sweeps know them by this module's name.
"""

from collections.abc import Mapping
from types import MappingProxyType

from torch import Tensor

from torch_geic.experiments.evaluation.filters import Algorithm, Statistics, built_in_weights


def geic(s: Statistics) -> Tensor:
    """The GEIC with the true RTF."""
    return built_in_weights("geic", s)


def geic_gj(s: Statistics) -> Tensor:
    """The GEIC with a delay-and-sum beamformer and a Griffiths-Jim blocking matrix."""
    return built_in_weights("geic_gj", s)


def geic_gevd(s: Statistics) -> Tensor:
    """The GEIC with the RTF from the GEVD."""
    return built_in_weights("geic_gevd", s)


def mwf_ext(s: Statistics) -> Tensor:
    """The extended multichannel Wiener filter."""
    return built_in_weights("mwf_ext", s)


def mwf(s: Statistics) -> Tensor:
    """The Wiener filter on the microphones alone, to which echo is one more noise."""
    return built_in_weights("mwf", s)


def aec(s: Statistics) -> Tensor:
    """The echo canceller on the reference microphone alone."""
    return built_in_weights("aec", s)


def aec_nr(s: Statistics) -> Tensor:
    """An echo canceller on each microphone, then the Wiener filter on what is left."""
    return built_in_weights("aec_nr", s)


def nr_aec(s: Statistics) -> Tensor:
    """The Wiener filter on the microphones, then one echo canceller on its output."""
    return built_in_weights("nr_aec", s)


ALGORITHMS: Mapping[str, Algorithm] = MappingProxyType(
    {function.__name__: function for function in (geic, geic_gj, geic_gevd, mwf_ext, mwf, aec, aec_nr, nr_aec)}
)
