"""Modules: options and state around `torch_geic.functional`."""

from torch_geic.nn.base import FilterState
from torch_geic.nn.canceller import CancellerState, EchoCanceller
from torch_geic.nn.filters import GEIC, GEICGEVD, GEVD, MWFExt
from torch_geic.nn.waveform import StepState, WaveformFilter, WaveformState

__all__ = [
    "GEIC",
    "GEICGEVD",
    "GEVD",
    "CancellerState",
    "EchoCanceller",
    "FilterState",
    "MWFExt",
    "StepState",
    "WaveformFilter",
    "WaveformState",
]
