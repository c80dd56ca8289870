"""What the talkers say and what the noise source emits, synthetic or from files."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.devices import upload
from torch_geic.common.torch_internals import is_fake, unset_fake_temporarily
from torch_geic.errors import InputError
from torch_geic.simulation.sampling.draws import Aspect, Batch, stream
from torch_geic.simulation.sources.clips import noise_clip, speech_clip, unit_power
from torch_geic.simulation.sources.talker import synthesise

BABBLE_POOL = 16  # voices per seed
BABBLE_VOICES = 10  # of them in a scene
BABBLE_LOOP = (12.0, 16.0)  # seconds; each voice loops at a length of its own, so their sum does not repeat
_BLOCK = 1 << 14  # samples


def speech_material(batch: Batch, samples: int) -> Tensor:
    """Unbroken speech `(scene, 1 + L, sample)` by different talkers, the near end's first."""
    settings = batch.settings
    rate, count = settings.sample_rate, 1 + settings.loudspeakers
    streams = list(zip(*(batch.streams(Aspect.VOICE, part) for part in range(count)), strict=True))
    if settings.speech is None:
        voices = synthesise([rng for scene in streams for rng in scene], samples, rate, batch.device, batch.dtype)
        return voices.unflatten(0, (-1, count))
    material = np.empty((len(streams), count, samples), np.float32)
    with unset_fake_temporarily():  # files are read through real tensors
        for scene, casting in enumerate(batch.streams(Aspect.TALKERS)):
            for part, talker in enumerate(casting.permutation(len(settings.talkers))[:count]):
                material[scene, part] = _speak(settings.talkers[talker], streams[scene][part], samples, rate)
    return batch.tensors(material)[0]


def noise_material(batch: Batch) -> Tensor:
    """The noise source's signal, `(scene, 1, sample)`."""
    settings = batch.settings
    rate, samples, files = settings.sample_rate, settings.num_samples, settings.noise_files
    if not files:
        return _babble(batch).to(batch.dtype)
    material = np.empty((len(batch), 1, samples), np.float32)
    for (out,), rng in zip(material, batch.streams(Aspect.NOISE), strict=True):
        file = files[rng.integers(len(files))]
        clip = noise_clip(file, rate)
        spare = len(clip) - samples
        with unset_fake_temporarily():
            for done, start, count in _loop(len(clip), rng.integers(spare + 1 if spare >= 0 else len(clip)), samples):
                out[done : done + count] = clip[start : start + count]
        if not out[settings.first_sample :].any():
            raise InputError(f"{file}: the file is silent for all the time that a scene's talker is on")
    return batch.tensors(material)[0]


def _loop(length: int, start: int | np.integer, samples: int) -> Iterator[tuple[int, int, int]]:
    """Playing a clip in a loop from `start` on: each piece's place in the result and in the clip, and its length."""
    done = 0
    while done < samples:
        count = min(length - int(start), samples - done)
        yield done, int(start), count
        done, start = done + count, 0


class _Pool(NamedTuple):
    """Voices one after another. Each is followed by its own beginning, so that a block may start anywhere in it."""

    samples: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray


def _babble(batch: Batch) -> Tensor:
    """A sum of voices that each loop from a random place, `(scene, 1, sample)`. It is gathered in blocks."""
    settings, samples = batch.settings, batch.settings.num_samples
    pool, times = _babble_pool(settings.seed, settings.sample_rate), np.arange(0, samples, _BLOCK)
    starts = np.empty((BABBLE_VOICES, len(batch), len(times)), np.int64)
    for scene, rng in enumerate(batch.streams(Aspect.NOISE)):
        for k, voice in enumerate(rng.permutation(BABBLE_POOL)[:BABBLE_VOICES]):
            length = pool.lengths[voice]
            starts[k, scene] = pool.firsts[voice] + (rng.integers(length) + times) % length
    (places,) = batch.tensors(starts.reshape(BABBLE_VOICES, -1))
    pool_on = _pool_on.__wrapped__ if is_fake(places) else _pool_on  # nothing fake may be kept
    blocks = pool_on(settings.seed, settings.sample_rate, batch.device).unfold(0, _BLOCK, 1)
    first, *others = places.unbind()
    total = blocks.index_select(0, first)
    for voice in others:
        total += blocks.index_select(0, voice)
    return total.view(len(batch), 1, -1).narrow(-1, 0, samples)


@lru_cache(maxsize=2)
def _pool_on(seed: int, rate: int, device: torch.device) -> Tensor:
    (samples,) = upload(device, _babble_pool(seed, rate).samples)
    if samples.is_cuda and not is_fake(samples):
        torch.cuda.current_stream(device).synchronize()  # other streams will read it too
    return samples


@lru_cache(maxsize=2)
def _babble_pool(seed: int, rate: int) -> _Pool:
    """Voices of equal power. They are made once, since a crowd for each scene would cost more than all the rest."""
    voices = []
    with unset_fake_temporarily():  # what is kept must be real, also while the caller traces with fake tensors
        for number in range(BABBLE_POOL):
            rng = stream(seed, Aspect.BABBLE_VOICE, number)
            voice = synthesise([rng], round(rng.uniform(*BABBLE_LOOP) * rate), rate, torch.device("cpu"), torch.float64)
            voices.append(unit_power(voice[0].numpy()))
    lengths = np.array([len(voice) for voice in voices])
    samples = np.concatenate([piece for voice in voices for piece in (voice, voice[:_BLOCK])])
    return _Pool(samples, (lengths + _BLOCK).cumsum() - lengths - _BLOCK, lengths)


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
