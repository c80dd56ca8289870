"""The synthetic noise: a crowd of synthetic talkers."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.devices import upload
from torch_geic.common.torch_internals import is_fake, unset_fake_temporarily
from torch_geic.simulation.sampling.draws import Aspect, Batch, stream
from torch_geic.simulation.sources.clips import unit_power
from torch_geic.simulation.sources.talker import synthesise

BABBLE_POOL = 16  # voices per seed
BABBLE_VOICES = 10  # of them in a scene
BABBLE_LOOP = (12.0, 16.0)  # seconds; each voice loops at a length of its own, so their sum does not repeat
_BLOCK = 1 << 14  # samples


class _Pool(NamedTuple):
    """Voices one after another. Each is followed by its own beginning, so that a block may start anywhere in it."""

    samples: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray


def babble(batch: Batch) -> Tensor:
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
    blocks = pool_on(settings.seed, settings.sample_rate, places.device).unfold(0, _BLOCK, 1)
    first, *others = places.unbind()
    total = blocks.index_select(0, first)
    for voice in others:
        total += blocks.index_select(0, voice)
    return total.view(len(batch), 1, -1).narrow(-1, 0, samples).to(batch.dtype)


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
