"""A scene's noise from the user's files: one channel for a source in the room, or a recording's own channels.

A scene takes a random stretch of a random file. Corpora are full of short events and digital silence, so it draws
again until the noise is heard while the talker speaks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_geic.common.torch_internals import unset_fake_temporarily
from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.sampling.channels import neighbouring_channels
from torch_geic.simulation.sampling.draws import Aspect, Batch
from torch_geic.simulation.sources.audibility import Hearing
from torch_geic.simulation.sources.clips import Clip, RecordedClip, SilentFileError, noise_clip, without_offset

_RANDOM_TRIES = 32
_AIMED_TRIES = 32  # in each file, once those have failed
_DEAD_DB = 40  # a recorded channel so far below the strongest is taken for a dead microphone
_BLOCK = 1 << 20  # samples


class Stretches(NamedTuple):
    samples: np.ndarray  # (scene, 1 or mic, sample)
    periods: np.ndarray  # (scene,): the length of each one's file, after which it repeats


def noise_stretches(batch: Batch, talking: np.ndarray, shifts: np.ndarray | None) -> Stretches:
    """The noise of each scene.

    Args:
        talking: when the talker is on, (scene, sample).
        shifts: the samples by which diffuse noise moves its copies of a stretch round, (scene, mic).
    """
    with unset_fake_temporarily():  # files are read through real tensors
        found = [
            _Search(settings, index, rng, talking[k], None if shifts is None else shifts[k]).first_usable()
            for k, (settings, index, rng) in enumerate(
                zip(batch.each, batch.indices, batch.streams(Aspect.NOISE), strict=True)
            )
        ]
    samples, periods = zip(*found, strict=True)
    return Stretches(np.stack(samples), np.array(periods))


def _looped(clip: Clip, start: int, samples: int) -> np.ndarray:
    """So many samples from `start` on, (channel, sample), beginning the clip again where it ends."""
    head = np.atleast_2d(clip[start : start + samples])
    if not (missing := samples - head.shape[1]):
        return head
    rest = np.atleast_2d(clip[:missing])
    return np.hstack([head, np.tile(rest, -(-missing // rest.shape[1]))[:, :missing]])


def _loudest_sample(clip: Clip) -> int:
    peaks = []
    for start in range(0, len(clip), _BLOCK):
        size = abs(np.atleast_2d(clip[start : start + _BLOCK])).max(0)
        peaks.append((size.max(), start + int(size.argmax())))
    return max(peaks)[1]


class _Search:
    """For one scene's stretch. Each further try takes the next numbers of the scene's own random stream."""

    def __init__(
        self,
        settings: SceneSettings,
        index: int,
        rng: np.random.Generator,
        talking: np.ndarray,
        shifts: np.ndarray | None,
    ) -> None:
        self.settings, self.index, self.rng, self.shifts = settings, index, rng, shifts
        self.hearing = Hearing(settings, talking)
        self.count = len(settings.recordings or settings.noise_files)
        self.cause = "no stretch of it is heard while the talker is on"

    def first_usable(self) -> tuple[np.ndarray, int]:
        """The stretch, and the length of its file."""
        for clip, start in self._candidates():
            stretch = _looped(clip, start, self.settings.num_samples)
            stretch = without_offset(stretch) if self.settings.recordings else stretch
            if self._is_usable(stretch):
                return stretch, len(clip)
        raise InputError(f"noise={self.settings.noise}: {self.cause}")

    def _clip(self, number: int, attempt: int) -> Clip | None:
        settings = self.settings
        if settings.recordings:
            recording = settings.recordings[number]
            self.cause = "no stretch of it is heard in every channel while the talker is on"
            channels = neighbouring_channels(settings, self.index, sum(recording.channels), attempt)
            return RecordedClip(recording, channels, settings.sample_rate)
        try:
            return noise_clip(settings.noise_files[number], settings.sample_rate)
        except SilentFileError as error:
            self.cause = f"it has no usable stretch; {error}"
            return None

    def _candidates(self) -> Iterator[tuple[Clip, int]]:
        """Random stretches first. Then, of each file in turn, some that have its loudest moment under the talker."""
        rng, samples = self.rng, self.settings.num_samples
        for attempt in range(_RANDOM_TRIES):
            if (clip := self._clip(int(rng.integers(self.count)), attempt)) is not None:
                spare = len(clip) - samples
                yield clip, int(rng.integers(spare + 1 if spare >= 0 else len(clip)))
        for number in rng.permutation(self.count):
            loudest = None
            for attempt, moment in enumerate(rng.choice(np.flatnonzero(self.hearing.during), _AIMED_TRIES)):
                if (clip := self._clip(number, attempt)) is None:
                    break
                loudest = _loudest_sample(clip) if loudest is None else loudest
                yield clip, int(loudest - moment) % len(clip)

    def _is_usable(self, stretch: np.ndarray) -> bool:
        settings, hearing = self.settings, self.hearing
        if settings.recordings:
            powers = stretch.var(-1)
            all_live = powers.min() > powers.max() * 10 ** (-_DEAD_DB / 10)
            return all_live and hearing.can_level(stretch[settings.reference])
        (signal,) = stretch
        if settings.scene_version == 1:
            return bool(signal[settings.first_sample :].any())
        if settings.diffuse_share < 1 and not hearing.can_level(signal):
            return False
        if self.shifts is None or not settings.diffuse_share:
            return True
        # A microphone gets its own copy at high frequencies, and all copies alike at low ones.
        return hearing.can_level(signal, self.shifts[[settings.reference]]) and hearing.can_level(signal, self.shifts)
