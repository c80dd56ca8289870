"""The cardioid family: the gain a + (1 − a)·cos θ at the angle θ from an axis u, as the four numbers a, (1 − a)·u."""

import numpy as np

from torch_geic.settings.groups import PATTERNS
from torch_geic.settings.scene import SceneSettings


def _pattern(name: str, towards: np.ndarray) -> np.ndarray:
    """(..., 4) for axes (..., 3) of any length. One without a length points along x."""
    length = np.linalg.norm(towards, axis=-1, keepdims=True)
    unit = np.where(length > 1e-9, towards / length.clip(1e-9), (1, 0, 0))
    return np.concatenate([np.full_like(length, PATTERNS[name]), (1 - PATTERNS[name]) * unit], -1)


def mic_patterns(settings: SceneSettings) -> np.ndarray:
    """(mic, 4). Unless the array says where they face, they face away from its centre."""
    array = settings.array
    outwards = np.array(array.points) - array.centroid
    return _pattern(array.pattern, outwards if array.facing is None else np.broadcast_to(array.facing, outwards.shape))


def facing_the_array(settings: SceneSettings, positions: np.ndarray) -> np.ndarray:
    """(..., 4) for a talker or loudspeakers at (..., 3)."""
    return _pattern(settings.sources.pattern, np.array(settings.array.centroid) - positions)


def source_patterns(settings: SceneSettings, positions: np.ndarray) -> np.ndarray:
    """(source, 4) for all of a scene's sources. The noise, which is the second, radiates evenly."""
    patterns = facing_the_array(settings, positions)
    patterns[1] = 1, 0, 0, 0
    return patterns


def gain_towards(patterns: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For patterns (..., 4) and unit vectors (..., 3)."""
    return patterns[..., 0] + (patterns[..., 1:] * directions).sum(-1)
