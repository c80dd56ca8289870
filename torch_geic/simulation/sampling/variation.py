"""Drawing the settings that `vary` names, for each scene."""

import zlib
from typing import Any

from torch_geic.errors import InputError
from torch_geic.settings.points import Interval
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.sampling.draws import Aspect, stream


def draw_settings(settings: SceneSettings, index: int) -> dict[str, Any]:
    """A value for each key. Each key has a random stream of its own, so adding one leaves the others' draws alone."""
    drawn = {}
    for key, options in settings.vary.items():
        rng = stream(settings.seed, Aspect.SETTINGS, index, zlib.crc32(key.encode()))
        option = options[int(rng.random() * len(options))]
        drawn[key] = float(rng.uniform(option.low, option.high)) if isinstance(option, Interval) else option
    return drawn


def with_drawn(settings: SceneSettings, index: int, drawn: dict[str, Any]) -> SceneSettings:
    """One scene's own settings."""
    try:
        return settings.with_values(drawn)
    except InputError as error:
        raise InputError(f"vary: the values drawn for scene {index} do not go together: {error}") from None
