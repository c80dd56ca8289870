"""Which channels of a measured array are a scene's microphones."""

import numpy as np

from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.sampling.draws import Aspect, stream


def neighbouring_channels(settings: SceneSettings, index: int, available: int, attempt: int = 0) -> np.ndarray:
    """A random run of channels. It passes from the last to the first only if the array is a circle.

    Responses and recorded noise with as many channels get the same run, since one array may have made both.
    """
    first = int(stream(settings.seed, Aspect.PLACES, index, attempt).random(2)[1] * available)
    is_closed = settings.array.layout == "circular" or settings.scene_version == 1
    if first + settings.num_mics > available and not is_closed:
        first = int(stream(settings.seed, Aspect.CHANNELS, index, attempt).integers(available - settings.num_mics + 1))
    return (first + np.arange(settings.num_mics)) % available
