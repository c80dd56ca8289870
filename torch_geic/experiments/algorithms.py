"""The built-in filters as functions from `Statistics` to weights (..., freq, C), for users to build on.

Stored sweeps know them by this module's name.
"""

from types import MappingProxyType

from torch import Tensor

from torch_geic.catalog import algorithms as catalog
from torch_geic.experiments.evaluation.filters import Design, Statistics, built_in_weights


def _as_function(name: str, algorithm: catalog.Algorithm) -> Design:
    def function(s: Statistics) -> Tensor:
        return built_in_weights((algorithm,), s)[0]

    function.__name__, function.__qualname__, function.__doc__ = name, name, algorithm.summary
    return function


ALGORITHMS = MappingProxyType({name: _as_function(name, x) for name, x in catalog.ALGORITHMS.items() if x.adapts})
globals().update(ALGORITHMS)
