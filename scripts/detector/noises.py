"""What a microphone hears beside the talker and the echo. The talker's level is 0 dB."""

import numpy as np
import torch
from torch import Tensor

from detector.scenes import Pool
from detector.signals import (
    BINS,
    RATE,
    SAMPLES,
    SOUND_SPEEDS,
    Random,
    at,
    at_speed,
    colour,
    curve,
    excerpt,
    normal,
    peaking_at,
    room,
)


def _placed(rng: Random, spectrum: Tensor) -> Tensor:
    """A sound in some colour, and often in a room."""
    if rng.random() < 0.5:
        spectrum = spectrum * room(rng, rng.uniform(0.15, 0.9), rng.uniform(-12, 8))
    return torch.fft.irfft(spectrum * colour(rng, 5))


def steady(rng: Random) -> Tensor:
    """Noise of any colour, which may hum."""
    tilt = (1 + torch.linspace(0, rng.choice([100, 400]), BINS)) ** -rng.uniform(0, 1.3)
    spectrum = torch.view_as_complex(normal(rng, BINS, 2)) * tilt * colour(rng, rng.uniform(0, 7))
    if rng.random() < 0.25:
        lines = (rng.uniform(450, 6000) * rng.integers(1, 13, rng.integers(1, 7))).astype(int)
        spectrum[lines] *= torch.tensor(rng.uniform(20, 200, len(lines)), dtype=torch.float32)
    return torch.fft.irfft(spectrum)


def crowd(pool: Pool, rng: Random) -> Tensor:
    """Voices at many distances in a hall, of which a few stand out at times."""
    total = torch.zeros(SAMPLES)
    for k in rng.integers(len(pool.voices), size=rng.integers(6, 30)):
        total.add_(excerpt(rng, pool.voices[k]), alpha=10 ** (rng.normal(0, 3) / 20))
    hall = room(rng, rng.uniform(0.3, 1.2), rng.uniform(-4, 10))
    return torch.fft.irfft(torch.fft.rfft(total) * hall * colour(rng, 4))


def recorded(pool: Pool, rng: Random) -> Tensor:
    return _placed(rng, at_speed(rng, pool.noises[rng.integers(len(pool.noises))], SOUND_SPEEDS))


def _ringing(rng: Random, hertz: np.ndarray, gains: np.ndarray, decays: np.ndarray, samples: int) -> Tensor:
    """A sum of sinusoids, each of which falls by 1/e in its time of decay."""
    time = torch.arange(samples) / RATE
    hertz, gains, decays = [torch.tensor(x, dtype=torch.float32)[:, None] for x in (hertz, gains, decays)]
    phase = 2 * np.pi * hertz * time + 3 * normal(rng, len(hertz), 1)
    return (gains * (hertz < 0.49 * RATE) * (-time / decays).clamp_min(-20).exp() * phase.sin()).sum(0)


def _knock(rng: Random) -> Tensor:
    """A click, and the modes of the thing that was struck, from a door to a teaspoon."""
    count, lowest, longest = rng.integers(2, 14), rng.choice([90, 400, 1000, 2000]), 10 ** rng.uniform(-2.3, -0.8)
    hertz = lowest * rng.uniform(1, min(8, 7800 / lowest), count)
    ring = _ringing(rng, hertz, rng.lognormal(0, 1, count), longest * rng.uniform(0.2, 1, count), RATE // 3)
    click = normal(rng, len(ring)) * torch.linspace(0, -(10 ** rng.uniform(1, 2.4)), len(ring)).clamp_min(-20).exp()
    return ring / ring.norm() + rng.uniform(0, 1.5) * click / click.norm()


def clatter(rng: Random) -> Tensor:
    """A few things that are struck at random, and may bounce."""
    things, total = [_knock(rng) for _ in range(rng.integers(1, 7))], torch.zeros(SAMPLES + 2 * RATE)
    for start in rng.integers(SAMPLES, size=int(10 ** rng.uniform(0.7, 1.9))):
        thing, gain = things[rng.integers(len(things))], rng.lognormal(0, 0.9)
        for bounce in range(rng.choice([1, 1, 2, 4])):
            total[start : start + len(thing)].add_(thing, alpha=gain * 0.7**bounce)
            start += rng.integers(300, 2000)
    return _placed(rng, torch.fft.rfft(total[:SAMPLES]))


def _instrument(rng: Random, beat: int) -> Tensor:
    """Notes of one scale, plucked or held, on the beat."""
    orders, total = np.arange(1, rng.integers(4, 20)), torch.zeros(SAMPLES + 4 * RATE)
    gains = orders ** -rng.uniform(0.5, 2) * rng.lognormal(0, 0.7, len(orders))
    decays, length = 10 ** rng.uniform(-0.8, 0.7) / orders ** rng.uniform(0, 0.8), beat * int(rng.choice([1, 1, 2, 4]))
    envelope = (torch.arange(length) / 10 ** rng.uniform(1.3, 3.3)).clamp_max(1)
    envelope = envelope * (torch.arange(length, 0, -1) / 300).clamp_max(1)
    root = 55 * 2 ** rng.uniform(0, 3.5)
    notes = [_ringing(rng, root * 2 ** (k / 12) * orders, gains, decays, length) for k in rng.integers(17, size=4)]
    for start in range(0, SAMPLES, length):
        gain = rng.lognormal(0, 0.3) * (rng.random() < 0.85)
        total[start : start + length].add_(envelope * notes[rng.integers(len(notes))], alpha=gain)
    return at(total[:SAMPLES], rng.normal(0, 4))


def _drums(rng: Random, beat: int) -> Tensor:
    total = torch.zeros(SAMPLES + RATE)
    for drum in [_knock(rng) for _ in range(3)]:
        pattern = rng.random(8) < rng.uniform(0.2, 0.8)
        for k, start in enumerate(range(0, SAMPLES, beat)):
            total[start : start + len(drum)].add_(drum, alpha=float(pattern[k % 8]))
    return at(total[:SAMPLES], rng.uniform(-15, 0))


def music(pool: Pool, rng: Random) -> Tensor:
    """A recorded piece at another speed. One composer is too few, so some pieces are made up."""
    if pool.music and rng.random() < 0.75:
        return _placed(rng, at_speed(rng, pool.music[rng.integers(len(pool.music))], SOUND_SPEEDS))
    beat = int(rng.uniform(0.11, 0.4) * RATE)
    band = sum(_instrument(rng, beat) for _ in range(rng.integers(1, 4))) + _drums(rng, beat) * (rng.random() < 0.5)
    return _placed(rng, torch.fft.rfft(band))


def loud_noise(pool: Pool, rng: Random) -> Tensor:
    """One kind of noise at 0 dB, or a mixture as in a kitchen or a restaurant."""
    kind = rng.random()
    if kind < 0.13:
        return at(steady(rng) * curve(rng, rng.integers(2, 30), rng.choice([0, 0, 4])), 0)
    if kind < 0.42:
        return at(music(pool, rng), 0)
    if kind < 0.58:
        noise = recorded(pool, rng)
        return peaking_at(noise, min(6.0, -20 * np.log10(float(peaking_at(noise, 0).std()) + 1e-9)))
    if kind < 0.79:
        background = recorded(pool, rng) if rng.random() < 0.5 else steady(rng) * curve(rng, rng.integers(2, 40), 3)
        return at(at(clatter(rng), 0) + at(background, rng.uniform(-15, 8)), 0)
    other = clatter(rng) if rng.random() < 0.5 else recorded(pool, rng)
    return at(at(crowd(pool, rng), 0) + peaking_at(other, rng.uniform(-15, 8)), 0)
