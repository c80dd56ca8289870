"""What the talkers say and what the noise source emits, synthetic or from files."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import unset_fake_temporarily

from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.cache import decoded
from torch_geic.simulation.draws import Aspect, Batch, stream
from torch_geic.simulation.talker import synthesise

BABBLE_POOL = 16  # voices per seed
BABBLE_VOICES = 10  # of them in a scene
BABBLE_LOOP = (12.0, 16.0)  # seconds; each voice loops at a length of its own, so their sum does not repeat
FRAME = 0.01  # seconds, for finding pauses
PAUSE = 1e-4  # the power of a pause, against the file's mean
PAUSE_MARGIN = 15  # frames of a pause kept on either side of speech


def speech_material(settings: SceneSettings, batch: Batch, samples: int) -> Tensor:
    """Unbroken speech `(scene, 1 + L, sample)` by different talkers, the near end's first."""
    rate, count = settings.sample_rate, 1 + settings.loudspeakers
    streams = list(zip(*(batch.streams(Aspect.VOICE, part) for part in range(count)), strict=True))
    if settings.speech is None:
        voices = synthesise([rng for scene in streams for rng in scene], samples, rate, batch.device, batch.dtype)
        return voices.unflatten(0, (-1, count))
    material = np.empty((len(streams), count, samples), np.float32)
    for scene, casting in enumerate(batch.streams(Aspect.TALKERS)):
        for part, talker in enumerate(casting.permutation(len(settings._talkers))[:count]):
            material[scene, part] = _speak(settings._talkers[talker], streams[scene][part], samples, rate)
    return batch.tensor(material)


def noise_material(settings: SceneSettings, batch: Batch) -> Tensor:
    """The noise source's signal, `(scene, 1, sample)`."""
    rate, samples, files = settings.sample_rate, settings.num_samples, settings._noise_files
    material = np.zeros((len(batch.indices), 1, samples), np.float32)
    for (out,), rng in zip(material, batch.streams(Aspect.NOISE), strict=True):
        if files:
            file = files[rng.integers(len(files))]
            clip = decoded(file, rate, _mono)
            spare = len(clip) - samples
            _add_loop(out, clip, rng.integers(spare + 1 if spare >= 0 else len(clip)))
            if not out[settings._onset :].any():
                raise InputError(f"{file}: the file is silent for all the time that a scene's talker is on")
        else:
            pool = _babble_pool(settings.seed, rate)
            for voice in rng.permutation(BABBLE_POOL)[:BABBLE_VOICES]:
                _add_loop(out, pool[voice], rng.integers(len(pool[voice])))
    return batch.tensor(material)


def _add_loop(out: np.ndarray, clip: np.ndarray, start: int | np.integer) -> None:
    """Add `clip` from `start` on, over and over."""
    while len(out):
        piece = clip[start : start + len(out)]
        out[: len(piece)] += piece
        out, start = out[len(piece) :], 0


@lru_cache(maxsize=2)
def _babble_pool(seed: int, rate: int) -> tuple[np.ndarray, ...]:
    """Voices of equal power. They are made once, since a crowd for each scene would cost more than all the rest."""
    pool = []
    with unset_fake_temporarily():  # what is kept must be real, also while the caller traces with fake tensors
        for number in range(BABBLE_POOL):
            rng = stream(seed, Aspect.BABBLE_VOICE, number)
            voice = synthesise([rng], round(rng.uniform(*BABBLE_LOOP) * rate), rate, torch.device("cpu"), torch.float64)
            pool.append(_unit_power(voice[0].numpy()))
    return tuple(pool)


def _speak(files: Sequence[Path], rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """Go through a talker's files in turn, from a random point in a random one."""
    number = int(rng.integers(len(files)))
    first = decoded(files[number], rate, _without_pauses)
    # Stay within a file that is long enough, to spare a seam.
    start = rng.integers(len(first) - samples + 1 if len(first) >= samples else len(first))
    pieces = [first[start : start + samples]]
    missing = samples - len(pieces[0])
    while missing:
        number += 1
        pieces.append(decoded(files[number % len(files)], rate, _without_pauses)[:missing])
        missing -= len(pieces[-1])
    speech = np.concatenate(pieces)
    if not speech.any():
        raise InputError(f"{files[number % len(files)]}: the {samples / rate:g} s that a scene takes of it are silent")
    return speech


def _unit_power(clip: np.ndarray) -> np.ndarray:
    return (clip / np.sqrt(np.mean(np.square(clip, dtype=float)))).astype(np.float32)


def _mono(path: Path, samples: np.ndarray, rate: int) -> np.ndarray:
    """The first channel that is not silent, without its offset. A mix of spaced channels would be comb-filtered."""
    live = np.ptp(samples, axis=-1) > 0
    if not live.any():
        raise InputError(f"{path}: the file is silent, apart from a constant offset")
    channel = samples[live.argmax()]
    # The median leaves digital silence at exactly 0, which the mean would not.
    return _unit_power(channel - np.median(channel[:: 1 + len(channel) // 4096]))


def _without_pauses(path: Path, samples: np.ndarray, rate: int) -> np.ndarray:
    """Shorten long silences, so that a talker who is labelled as on does talk."""
    clip, frame = _mono(path, samples, rate), round(FRAME * rate)
    loud = np.add.reduceat(clip * clip, np.arange(0, len(clip), frame)) > PAUSE * frame
    keep = np.convolve(loud, np.ones(2 * PAUSE_MARGIN + 1))[PAUSE_MARGIN:-PAUSE_MARGIN] > 0
    return clip if keep.all() else _unit_power(clip[keep.repeat(frame)[: len(clip)]])
