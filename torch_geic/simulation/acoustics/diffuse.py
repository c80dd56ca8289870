"""Noise that comes from all directions alike, after Habets, Cohen and Gannot (2008).

M signals that are unrelated from moment to moment are mixed, at each frequency, by a root of the field's coherence.
"""

import functools

import numpy as np
import torch
from scipy.special import spherical_jn
from torch import Tensor

from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.simulation.acoustics.directivity import mic_patterns
from torch_geic.simulation.filtering import convolve, fft_size
from torch_geic.simulation.sampling.draws import Aspect, Batch

_FILTER_SECONDS = 0.064  # resolves the coherence of an array of up to about 2 m


def coherence(positions: np.ndarray, patterns: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """The mean over all directions of x·xᴴ, (freq, M, M), scaled to a diagonal of 1.

    Between omnidirectional microphones at the distance d it is sin(x)/x, with x = 2πfd/c.
    """
    offsets = positions[:, None] - positions
    distance = np.linalg.norm(offsets, axis=-1)
    even, axes = patterns[:, 0], patterns[:, 1:]
    along = np.einsum("mx,mnx->mn", axes, offsets / distance.clip(1e-12)[..., None])  # of axis m, towards m from n
    x = 2 * np.pi * hertz[:, None, None] * distance / SPEED_OF_SOUND
    j0, j1, j2 = [spherical_jn(order, x) for order in range(3)]
    of_even = np.outer(even, even) * j0
    of_axes = axes @ axes.T * (j0 + j2) / 3 + along * along.T * j2
    mixed = 1j * (along * even - even[:, None] * along.T) * j1
    power = even**2 + (axes**2).sum(-1) / 3
    return (of_even + of_axes + mixed) / np.sqrt(np.outer(power, power))


@functools.lru_cache(maxsize=64)
def _mixing_filters(positions: bytes, patterns: bytes, rate: int) -> np.ndarray:
    """(signal, mic, tap). The Hermitian root changes smoothly with the frequency, and so makes short filters."""
    taps = fft_size(round(_FILTER_SECONDS * rate))
    geometry = np.frombuffer(positions).reshape(-1, 3), np.frombuffer(patterns).reshape(-1, 4)
    values, vectors = np.linalg.eigh(coherence(*geometry, np.fft.rfftfreq(taps, 1 / rate)))
    root = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.conj().swapaxes(1, 2)
    return np.fft.fftshift(np.fft.irfft(root.T), -1) * np.hanning(taps + 1)[:-1]


def diffuse_noise(batch: Batch, material: Tensor) -> Tensor:
    """(scene, mic, sample), from the noise source's signal (scene, 1, sample).

    The M signals are that one, each moved round by seconds. So they have one spectrum, whatever the user's file holds.
    """
    settings, samples = batch.settings, material.shape[-1]
    mics, rate = settings.num_mics, settings.sample_rate
    geometries = [(np.array(s.array.points, float).tobytes(), mic_patterns(s).tobytes()) for s in batch.each]
    # Uneven steps, so that a short file that is looped does not meet itself.
    places = np.array(
        [np.arange(1, mics + 1) + rng.uniform(-0.25, 0.25, mics) for rng in batch.streams(Aspect.DIFFUSE)]
    )
    filters, starts = batch.tensors(
        np.stack([_mixing_filters(*geometry, rate) for geometry in geometries]),
        (places * samples / (mics + 1)).astype(np.int64),
    )
    twice = torch.cat([material, material], -1).squeeze(1).unfold(-1, samples, 1)
    return convolve(twice[torch.arange(len(batch), device=batch.device).unsqueeze(1), starts], filters, looped=True)
