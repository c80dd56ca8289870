"""Random draws. They follow from (seed, scene, aspect), so no batch, device or global state matters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torch_geic.simulation.uniform import uniform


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


def stream(seed: int, aspect: Aspect, index: int, part: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(aspect), part, index)))


@dataclass(frozen=True)
class Batch:
    """The scenes being made, and the device and precision that they are made in."""

    seed: int
    indices: Sequence[int]
    device: torch.device
    dtype: torch.dtype

    def streams(self, aspect: Aspect, part: int = 0) -> list[np.random.Generator]:
        """A generator per scene."""
        return [stream(self.seed, aspect, index, part) for index in self.indices]

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device, self.dtype)

    def white_noise(self, aspect: Aspect, channels: int, samples: int) -> Tensor:
        """Gaussian noise of unit variance, `(scene, channel, sample)`. More channels leave the first ones alone."""
        numbers = uniform(self.streams(aspect), (channels, samples), self.device).to(self.dtype)
        # Inverting the distribution is several times faster than drawing normals. Half a step keeps clear of −1.
        return numbers.mul_(2).sub_(1 - 2**-24).erfinv_().mul_(math.sqrt(2))
