"""What the talkers say and what the noise source emits, synthetic or from files."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake, unset_fake_temporarily

from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.clips import noise_clip, speech_clip, unit_power
from torch_geic.simulation.draws import Aspect, Batch, stream
from torch_geic.simulation.talker import synthesise

BABBLE_POOL = 16  # voices per seed
BABBLE_VOICES = 10  # of them in a scene
BABBLE_LOOP = (12.0, 16.0)  # seconds; each voice loops at a length of its own, so their sum does not repeat


def speech_material(settings: SceneSettings, batch: Batch, samples: int) -> Tensor:
    """Unbroken speech `(scene, 1 + L, sample)` by different talkers, the near end's first."""
    rate, count = settings.sample_rate, 1 + settings.loudspeakers
    streams = list(zip(*(batch.streams(Aspect.VOICE, part) for part in range(count)), strict=True))
    if settings.speech is None:
        voices = synthesise([rng for scene in streams for rng in scene], samples, rate, batch.device, batch.dtype)
        return voices.unflatten(0, (-1, count))
    material = np.empty((len(streams), count, samples), np.float32)
    with unset_fake_temporarily():  # files are read through real tensors
        for scene, casting in enumerate(batch.streams(Aspect.TALKERS)):
            for part, talker in enumerate(casting.permutation(len(settings._talkers))[:count]):
                material[scene, part] = _speak(settings._talkers[talker], streams[scene][part], samples, rate)
    return batch.tensor(material)


def noise_material(settings: SceneSettings, batch: Batch) -> Tensor:
    """The noise source's signal, `(scene, 1, sample)`."""
    rate, samples, files = settings.sample_rate, settings.num_samples, settings._noise_files
    rngs = batch.streams(Aspect.NOISE)
    if not files:
        return _babble(settings.seed, rate, samples, rngs, batch.device).to(batch.dtype)
    material = np.empty((len(rngs), 1, samples), np.float32)
    for (out,), rng in zip(material, rngs, strict=True):
        file = files[rng.integers(len(files))]
        clip = noise_clip(file, rate)
        spare = len(clip) - samples
        with unset_fake_temporarily():
            for done, start, count in _loop(len(clip), rng.integers(spare + 1 if spare >= 0 else len(clip)), samples):
                out[done : done + count] = clip[start : start + count]
        if not out[settings._onset :].any():
            raise InputError(f"{file}: the file is silent for all the time that a scene's talker is on")
    return batch.tensor(material)


def _loop(length: int, start: int | np.integer, samples: int) -> Iterator[tuple[int, int, int]]:
    """Playing a clip in a loop from `start` on: each piece's place in the result and in the clip, and its length."""
    done = 0
    while done < samples:
        count = min(length - int(start), samples - done)
        yield done, int(start), count
        done, start = done + count, 0


def _babble(seed: int, rate: int, samples: int, rngs: Sequence[np.random.Generator], device: torch.device) -> Tensor:
    material = torch.zeros(len(rngs), 1, samples, device=device, dtype=torch.float32)
    pool = (_pool_on.__wrapped__ if is_fake(material) else _pool_on)(seed, rate, device)  # nothing fake may be kept
    for out, rng in zip(material.unbind(), rngs, strict=True):
        for voice in [pool[k] for k in rng.permutation(BABBLE_POOL)[:BABBLE_VOICES]]:
            for done, start, count in _loop(len(voice), rng.integers(len(voice)), samples):
                out.narrow(1, done, count).add_(voice.narrow(0, start, count))
    return material


@lru_cache(maxsize=2)
def _pool_on(seed: int, rate: int, device: torch.device) -> list[Tensor]:
    return [torch.from_numpy(voice).to(device) for voice in _babble_pool(seed, rate)]


@lru_cache(maxsize=2)
def _babble_pool(seed: int, rate: int) -> tuple[np.ndarray, ...]:
    """Voices of equal power. They are made once, since a crowd for each scene would cost more than all the rest."""
    pool = []
    with unset_fake_temporarily():  # what is kept must be real, also while the caller traces with fake tensors
        for number in range(BABBLE_POOL):
            rng = stream(seed, Aspect.BABBLE_VOICE, number)
            voice = synthesise([rng], round(rng.uniform(*BABBLE_LOOP) * rate), rate, torch.device("cpu"), torch.float64)
            pool.append(unit_power(voice[0].numpy()))
    return tuple(pool)


def _speak(files: Sequence[Path], rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """Go through a talker's files in turn, from a random point in a random one."""
    number = int(rng.integers(len(files)))
    first = speech_clip(files[number], rate)
    # Stay within a file that is long enough, to spare a seam.
    start = rng.integers(len(first) - samples + 1 if len(first) >= samples else len(first))
    pieces = [first[start : start + samples]]
    missing = samples - len(pieces[0])
    while missing:
        number += 1
        pieces.append(speech_clip(files[number % len(files)], rate)[:missing])
        missing -= len(pieces[-1])
    speech = np.concatenate(pieces)
    if not speech.any():
        raise InputError(f"{files[number % len(files)]}: the {samples / rate:g} s that a scene takes of it are silent")
    return speech
