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
_SHORTEST_LOOP = 2.0  # seconds; the copies of a shorter file are related by chance, however they are moved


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


def copy_shifts(batch: Batch) -> np.ndarray:
    """The samples by which each of the M copies of the noise source's signal is moved round, (scene, mic)."""
    mics, samples = batch.settings.num_mics, batch.settings.num_samples
    # Uneven steps, so that a file that is looped seldom meets itself.
    places = [np.arange(1, mics + 1) + rng.uniform(-0.25, 0.25, mics) for rng in batch.streams(Aspect.DIFFUSE)]
    return (np.array(places) * samples / (mics + 1)).astype(np.int64)


def _meets_itself(shifts: np.ndarray, period: int, samples: int, rate: int) -> bool:
    """Whether the copies of a looped file are related, among themselves or to the source's signal."""
    if period >= samples:
        return False
    lags = np.subtract.outer(*[np.append(0, shifts)] * 2)[np.tril_indices(len(shifts) + 1, -1)]
    offsets = np.append(lags, samples - lags) % period  # a copy's end comes from the signal's start
    return period < _SHORTEST_LOOP * rate or np.minimum(offsets, period - offsets).min() < _FILTER_SECONDS * rate


def _with_the_same_spectrum(batch: Batch, material: Tensor) -> Tensor:
    """M independent steady noises, (scene, mic, sample), with the mean spectrum of (scene, 1, sample)."""
    taps = fft_size(round(_FILTER_SECONDS * batch.settings.sample_rate))
    window = torch.hann_window(taps, device=batch.device, dtype=batch.dtype)
    magnitude = torch.fft.rfft(material.unfold(-1, taps, taps // 2) * window).abs().square().mean(-2).sqrt()
    colouring = torch.fft.fftshift(torch.fft.irfft(magnitude, taps), -1) * window
    white = batch.white_noise(Aspect.DIFFUSE_NOISE, batch.settings.num_mics, material.shape[-1])
    return convolve(white.unsqueeze(2), colouring[:, :, None, None], looped=True).squeeze(2)


def diffuse_noise(batch: Batch, material: Tensor, shifts: np.ndarray, periods: np.ndarray | None) -> Tensor:
    """(scene, mic, sample), from the noise source's signal (scene, 1, sample).

    The M signals are that one, each moved round by seconds. So they have one spectrum, whatever the user's file holds.
    A file that is too short for that lends only its spectrum.

    Args:
        shifts: from `copy_shifts`.
        periods: the length of each scene's file, if it has one.
    """
    settings, samples, rate = batch.settings, material.shape[-1], batch.settings.sample_rate
    geometries = [(np.array(s.array.points, float).tobytes(), mic_patterns(s).tobytes()) for s in batch.each]
    filters, starts = batch.tensors(np.stack([_mixing_filters(*geometry, rate) for geometry in geometries]), shifts)
    twice = torch.cat([material, material], -1).squeeze(1).unfold(-1, samples, 1)
    signals = twice[torch.arange(len(batch), device=batch.device).unsqueeze(1), starts]
    if periods is not None and settings.scene_version > 1:
        related = [_meets_itself(*pair, samples, rate) for pair in zip(shifts, periods, strict=True)]
        signals = batch.where(related, _with_the_same_spectrum(batch, material), signals) if any(related) else signals
    return convolve(signals, filters, looped=True)
