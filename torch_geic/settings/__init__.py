"""Typed, validated settings. Nothing here imports torch, so a mistake is reported at once."""

from torch_geic.settings.enhance import EnhanceSettings
from torch_geic.settings.groups import (
    ActivitySettings,
    ArraySettings,
    RoomSettings,
    SourceSettings,
    SteeringErrorSettings,
)
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.nonlinearities import Clipping, Cubic, Polynomial, Sigmoid
from torch_geic.settings.points import Interval, Range
from torch_geic.settings.replay import ReplaySettings
from torch_geic.settings.report import ReportSettings
from torch_geic.settings.scene import SceneSettings
from torch_geic.settings.sweep import PaperSettings, SweepSettings

__all__ = [
    "ActivitySettings",
    "ArraySettings",
    "Clipping",
    "Cubic",
    "EnhanceSettings",
    "HardwareSettings",
    "Interval",
    "PaperSettings",
    "Polynomial",
    "Range",
    "ReplaySettings",
    "ReportSettings",
    "RoomSettings",
    "SceneSettings",
    "Sigmoid",
    "SourceSettings",
    "SteeringErrorSettings",
    "SweepSettings",
]
