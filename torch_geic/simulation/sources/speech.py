"""What the talkers say, synthetic or from files. They are the near end, each loudspeaker's, and the interferers."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torch_geic.common.torch_internals import unset_fake_temporarily
from torch_geic.errors import InputError
from torch_geic.simulation.sampling.draws import Aspect, Batch
from torch_geic.simulation.sources.audibility import Hearing
from torch_geic.simulation.sources.clips import Clip, SilentFileError, speech_clip
from torch_geic.simulation.sources.talker import synthesise

_TRIES = 32
Test = Callable[[int, np.ndarray], bool]  # whether a stretch suits the scene at this place in the batch


def call_speech(batch: Batch, shortest: int, longest: int) -> Tensor:
    """Unbroken speech `(scene, 1 + L, longest)`, the near end's first. None is silent in its `shortest` samples."""
    parts = range(1 + batch.settings.loudspeakers)
    return _voices(batch, parts, longest, lambda _, speech: bool(speech[:shortest].any()))


def interfering_speech(batch: Batch, talking: np.ndarray) -> Tensor:
    """`(scene, interferer, sample)`, which is heard during the talker's turns, (scene, sample)."""
    settings, first = batch.settings, 1 + batch.settings.loudspeakers
    hearings = list(map(Hearing, batch.each, talking))
    parts = range(first, first + settings.interferers)
    return _voices(batch, parts, settings.num_samples, lambda scene, speech: hearings[scene].can_level(speech))


def _voices(batch: Batch, parts: range, samples: int, suits: Test) -> Tensor:
    """`(scene, part, sample)`. In a scene, each part has a talker of its own."""
    settings, rate = batch.settings, batch.settings.sample_rate
    streams = list(zip(*(batch.streams(Aspect.VOICE, part) for part in parts), strict=True))
    if settings.speech is None:
        voices = synthesise([rng for scene in streams for rng in scene], samples, rate, batch.device, batch.dtype)
        return voices.unflatten(0, (-1, len(parts)))
    material = np.empty((len(batch), len(parts), samples), np.float32)
    with unset_fake_temporarily():  # files are read through real tensors
        for scene, casting in enumerate(batch.streams(Aspect.TALKERS)):
            cast = casting.permutation(len(settings.talkers))[parts]
            for out, talker, rng in zip(material[scene], cast, streams[scene], strict=True):
                files = settings.talkers[talker]
                tries = (_speak(files, rng, samples, rate) for _ in range(_TRIES))
                if (speech := next((x for x in tries if suits(scene, x)), None)) is None:
                    raise InputError(f"{files[0]}: this talker is silent in each {samples / rate:g} s that were tried")
                out[:] = speech
    return batch.tensors(material)[0]


def _next_audible(files: Sequence[Path], number: int, rate: int) -> tuple[int, Clip]:
    """The first file from this one on that is not silent, and its number."""
    for later in range(number, number + len(files) - 1):
        try:
            return later, speech_clip(files[later % len(files)], rate)
        except SilentFileError:
            continue
    last = number + len(files) - 1
    return last, speech_clip(files[last % len(files)], rate)


def _speak(files: Sequence[Path], rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """Go through a talker's files in turn, from a random point in a random one."""
    number, clip = _next_audible(files, int(rng.integers(len(files))), rate)
    # Stay within a file that is long enough, to spare a seam.
    start = rng.integers(len(clip) - samples + 1 if len(clip) >= samples else len(clip))
    pieces = [clip[start : start + samples]]
    while missing := samples - sum(map(len, pieces)):
        number, clip = _next_audible(files, number + 1, rate)
        pieces.append(clip[:missing])
    return np.concatenate(pieces)
