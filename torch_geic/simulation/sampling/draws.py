"""Random draws. They follow from (seed, scene, aspect), so no batch, device or global state matters."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.devices import upload
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.sampling.uniform import uniform


class Aspect(IntEnum):
    """Each has a stream of its own, so that a setting changes only what it is about. The values fix the scenes."""

    PLACES = 0
    IMAGES = 1
    ACTIVITY = 2
    TALKERS = 3
    VOICE = 4
    NOISE = 5
    SENSOR_NOISE = 6
    FEED_NOISE = 7
    BABBLE_VOICE = 8
    MOVE = 9
    EQUALISER = 10
    REFLECTOR = 11
    RUMBLE = 12
    SETTINGS = 13
    DIFFUSE = 14
    WALK = 15
    STEERING_ERROR = 16
    CHANNELS = 17
    DIFFUSE_NOISE = 18


def stream(seed: int, aspect: Aspect, index: int, part: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(aspect), part, index)))


@dataclass(frozen=True)
class Batch:
    """The scenes being made, and the device and precision that they are made in.

    Attributes:
        settings: what all scenes share. For a key that `vary` can name, ask `each`.
        each: every scene's own settings, with the values that it has drawn.
        mic_positions: those of `each` as a tensor `(scene, mic, 3)`, if gradients are to reach it.
    """

    settings: SceneSettings
    each: Sequence[SceneSettings]
    indices: Sequence[int]
    device: torch.device
    dtype: torch.dtype
    mic_positions: Tensor | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, rows: slice) -> "Batch":
        mics = None if self.mic_positions is None else self.mic_positions[rows]
        return replace(self, each=self.each[rows], indices=self.indices[rows], mic_positions=mics)

    def streams(self, aspect: Aspect, part: int = 0) -> list[np.random.Generator]:
        """A generator per scene."""
        return [stream(self.settings.seed, aspect, index, part) for index in self.indices]

    def tensors(self, *arrays: np.ndarray) -> list[Tensor]:
        return upload(self.device, *arrays, real=self.dtype)

    def column(self, values: Sequence[float]) -> Tensor:
        """A number for each scene, as (scene or 1, 1, 1)."""
        if len(set(values)) == 1:
            return torch.full((1, 1, 1), values[0], device=self.device, dtype=self.dtype)
        return self.tensors(np.array(values, float).reshape(-1, 1, 1))[0]

    def amplitudes(self, decibels: Sequence[float]) -> Tensor:
        return self.column([10 ** (level / 20) for level in decibels])

    def where(self, chosen: Sequence[bool], changed: Tensor, unchanged: Tensor) -> Tensor:
        """Of two tensors (scene, ...), the first in the chosen scenes."""
        if all(chosen):
            return changed
        (flags,) = self.tensors(np.array(chosen).reshape(-1, *[1] * (changed.ndim - 1)))
        return torch.where(flags, changed, unchanged)

    def optional(self, key: str, signal: Tensor, change: Callable[[list[float]], Tensor]) -> Tensor:
        """The signal, changed in the scenes in which a setting is not None.

        Args:
            change: from the setting's value in each scene, to all scenes' changed signal. So that it need not pick
                scenes out, those without the setting borrow another's value.
        """
        values = self.values(key)
        chosen = [value is not None for value in values]
        if not any(chosen):
            return signal
        borrowed = values[chosen.index(True)]
        return self.where(chosen, change([borrowed if value is None else value for value in values]), signal)

    def values(self, key: str) -> list[Any]:
        """Each scene's value of a setting, such as "hardware.delay"."""
        return list(map(operator.attrgetter(key), self.each))

    def white_noise(self, aspect: Aspect, channels: int, samples: int) -> Tensor:
        """Gaussian noise of unit variance, `(scene, channel, sample)`. More channels leave the first ones alone."""
        numbers = uniform(self.streams(aspect), (channels, samples), self.device).to(self.dtype)
        # Inverting the distribution is several times faster than drawing normals. Half a step keeps clear of −1.
        lowest = numbers.new_full((), 2**-24 - 1)
        centred = torch.add(lowest, numbers, alpha=2, out=numbers)
        return centred.erfinv_().mul_(math.sqrt(2))
