"""Microphones whose positions are given as a tensor, in place of the array's."""

import operator
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.tensors import values_and_tensor
from torch_geic.simulation.sampling.draws import Batch

# With any other value, a scene depends on the positions through steps that run on the host.
_NEEDED_FOR_GRADIENTS = {
    "room.backend": "torch",
    "diffuse_share": 0,
    "sources.talker_speed": 0,
    "sources.pattern": "omni",
    "array.pattern": "omni",
    "steering_error.degrees": 0,
}


def with_microphones(batch: Batch, mic_positions: Tensor) -> Batch:
    """The batch with `array.positions` from `(mic, 3)` or `(scene, mic, 3)`. Its `settings` get the first."""
    values, tensor = values_and_tensor("mic_positions", mic_positions)
    if values.ndim < 2 or values.shape[:-2] not in ((), (1,), (len(batch),)) or values.shape[-1] != 3:
        raise InputError(f"mic_positions: expected the shape (mic, 3) or ({len(batch)}, mic, 3), found {values.shape}")
    shape = len(batch), *values.shape[-2:]
    positions = np.broadcast_to(values, shape).tolist()
    try:
        settings = batch.settings.with_microphones(positions[0])
        each = list(map(SceneSettings.with_microphones, batch.each, positions))
    except InputError as error:
        raise InputError(f"mic_positions: {str(error).removeprefix('array.positions: ')}") from None
    if tensor is None:
        return replace(batch, settings=settings, each=each)
    _check_gradients_can_pass(settings)
    return replace(batch, settings=settings, each=each, mic_positions=tensor.expand(shape))


def _check_gradients_can_pass(settings: SceneSettings) -> None:
    needed = [
        f"vary.{key}={value}" if key in settings.vary else f"{key}={value}"
        for key, value in _NEEDED_FOR_GRADIENTS.items()
        if any(option != value for option in settings.vary.get(key, [operator.attrgetter(key)(settings)]))
    ]
    if needed:
        raise InputError(f"mic_positions: gradients reach it only with {' '.join(needed)}; set that, or detach it")
