"""A talker who walks.

The direct sound is read from the talker's signal at its exact, changing delay, which gives the Doppler shift. The
reflections are computed at waypoints along the path, and each sample is shared between the two nearest of them.
The waypoints are 10 cm apart, and each costs as much as another source.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_geic.settings.feasibility import WAYPOINT_SPACING
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.directivity import facing_the_array, gain_towards, mic_patterns
from torch_geic.simulation.acoustics.images import Shoeboxes
from torch_geic.simulation.acoustics.rooms import highpassed, simulated_responses
from torch_geic.simulation.filtering import convolve, delayed
from torch_geic.simulation.sampling.draws import Aspect, Batch

PATH_POINTS = 129  # that `Scenes.talker_path` holds
WAYPOINTS_AT_ONCE = 8
_STEP = 32  # samples between the times at which the direct path is computed; in between it is a straight line


def along_the_path(settings: SceneSettings, start: np.ndarray, sense: int, walked: np.ndarray) -> np.ndarray:
    """The positions (..., 3) after so many metres: to the path's end and back, or else round the array."""
    if (end := settings.sources.talker_end) is not None:
        length = math.dist(start, end)
        share = 1 - abs(walked / length % 2 - 1)
        return start + share[..., None] * (end - start)
    centre = complex(*settings.array.centroid[:2])
    offset = complex(*start[:2]) - centre
    place = centre + offset * np.exp(1j * sense * walked / max(abs(offset), 1e-9))
    return np.stack([place.real, place.imag, np.full(place.shape, start[2])], -1)


class Walk:
    """The paths of a batch's talkers, who set out at the sample from which anybody talks."""

    def __init__(self, batch: Batch, rooms: Shoeboxes) -> None:
        self.batch, self.rooms, self.speeds = batch, rooms, np.array(batch.values("sources.talker_speed"), float)
        self.senses = [1 if rng.random() < 0.5 else -1 for rng in batch.streams(Aspect.WALK)]
        self.samples = batch.settings.num_samples - batch.settings.first_sample

    def _at(self, walked: np.ndarray) -> np.ndarray:
        """(scene, ..., 3) for distances (scene, ...)."""
        return np.stack(list(map(along_the_path, self.batch.each, self.rooms.sources[:, 0], self.senses, walked)))

    def _patterns(self, positions: np.ndarray) -> np.ndarray:
        return np.stack(list(map(facing_the_array, self.batch.each, positions)))

    def path(self) -> Tensor:
        """The positions at even times from the start to the end, (scene, `PATH_POINTS`, 3)."""
        seconds = np.linspace(0, self.samples / self.rooms.sample_rate, PATH_POINTS)
        return self.batch.tensors(self._at(np.outer(self.speeds, seconds)))[0]

    def _direct_sound(self, signal: Tensor) -> Tensor:
        rate, steps = self.rooms.sample_rate, -(-self.samples // _STEP)
        heard_at, mics = np.arange(steps + 1) * _STEP / rate, self.rooms.mics[:, :, None]
        distance = np.zeros((*mics.shape[:2], 1))
        for _ in range(3):  # what is heard now was said where the talker was a moment ago
            said_at = (heard_at - distance / SPEED_OF_SOUND).clip(0)
            positions = self._at(self.speeds[:, None, None] * said_at)
            distance = np.linalg.norm(positions - mics, axis=-1)
        towards_talker = (positions - mics) / distance[..., None]
        of_mics = gain_towards(np.stack(list(map(mic_patterns, self.batch.each)))[:, :, None], towards_talker)
        gain = of_mics * gain_towards(self._patterns(positions), -towards_talker) / distance
        delay, gain = [
            interpolate(x, steps * _STEP + 1, mode="linear", align_corners=True)[..., : self.samples]
            for x in self.batch.tensors(distance * (rate / SPEED_OF_SOUND), gain)
        ]
        return highpassed(self.batch, delayed(signal, delay) * gain)

    def speech(self, signal: Tensor) -> Tensor:
        """What the microphones hear, (scene, mic, sample), of the talker's signal (scene, 1, sample)."""
        batch, total = self.batch, self._direct_sound(signal)
        per_sample = self.speeds / (self.rooms.sample_rate * WAYPOINT_SPACING)
        steps = batch.column(list(per_sample))
        count = math.ceil(per_sample.max() * self.samples) + 1
        for first in range(0, count, WAYPOINTS_AT_ONCE):
            numbers = np.arange(first, min(first + WAYPOINTS_AT_ONCE, count))
            positions = self._at(np.tile(numbers * WAYPOINT_SPACING, (len(batch), 1)))
            patterns = None if self.rooms.source_patterns is None else self._patterns(positions)
            rooms = replace(self.rooms, sources=positions, source_patterns=patterns, has_direct_path=False)
            reflections = simulated_responses(batch, replace(rooms, is_one_source=True))
            # Only the samples that are said near these waypoints, and their ringing, or the cost would grow squarely.
            start = max(0, math.floor((first - 1) / per_sample.max()))
            passed = math.ceil((numbers[-1] + 1) / per_sample[per_sample > 0].min(initial=math.inf))
            stop = min(passed + reflections.shape[-1], self.samples)
            waypoints = torch.arange(first, first + len(numbers), device=batch.device).unsqueeze(1)
            shares = (1 - (steps * torch.arange(start, stop, device=batch.device) - waypoints).abs()).clamp_min(0)
            total[..., start:stop] += convolve(signal[..., start:stop] * shares, reflections)
        return total
