"""Modules: options and state around `torch_geic.functional`."""

from functools import partial

from torch_geic.compat.pickles import moved
from torch_geic.nn.base import FilterState
from torch_geic.nn.canceller import CancellerState, EchoCanceller
from torch_geic.nn.filters import GEIC, GEICGEVD, GEVD, MWFExt
from torch_geic.nn.refinement import RefineMasks
from torch_geic.nn.waveform import StepState, WaveformFilter, WaveformState

__all__ = [
    "GEIC",
    "GEICGEVD",
    "GEVD",
    "CancellerState",
    "Detector",
    "EchoCanceller",
    "Enhancer",
    "FilterState",
    "MWFExt",
    "RefineMasks",
    "StepState",
    "WaveformFilter",
    "WaveformState",
]
__getattr__ = partial(moved, __name__)  # `Detector` and `Enhancer` lie in a layer above
