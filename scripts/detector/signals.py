"""Random changes to a signal, from which the training clips get their variety."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

RATE, SAMPLES = 16000, 160000
BINS = SAMPLES // 2 + 1
Random = np.random.Generator
# Lengths whose FFTs are quick. Squeezing one of them into `SAMPLES` changes the speed and the pitch.
VOICE_SPEEDS = (128000, 138240, 144000, 153600, SAMPLES, SAMPLES, 163840, 172800, 184320, 200000)
SOUND_SPEEDS = (81920, 102400, 122880, *VOICE_SPEEDS, 230400, 256000, 320000)


def normal(rng: Random, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def curve(rng: Random, points: int, spread_db: float, length: int = SAMPLES) -> Tensor:
    """A gain that wanders smoothly."""
    decibels = spread_db * normal(rng, 1, 1, points)
    return (interpolate(decibels, length, mode="linear", align_corners=True)[0, 0] * (np.log(10) / 20)).exp()


def colour(rng: Random, spread_db: float, bins: int = BINS) -> Tensor:
    """A random frequency response, which varies more at the low end."""
    places = (torch.linspace(0, 60, bins).log1p() * (999 / np.log(61))).long()
    return curve(rng, 10, spread_db, 1000)[places]


def at(signal: Tensor, level_db: float) -> Tensor:
    return signal * (10 ** (level_db / 20) / signal.square().mean().sqrt().clamp_min(1e-9))


def peaking_at(signal: Tensor, level_db: float) -> Tensor:
    """By its loudest 50 ms."""
    return signal * (10 ** (level_db / 20) / signal.view(-1, RATE // 20).square().mean(1).max().sqrt().clamp_min(1e-9))


def excerpt(rng: Random, audio: Tensor, length: int = SAMPLES) -> Tensor:
    """From a random place on, and round to the beginning if need be."""
    start = int(rng.integers(len(audio)))
    piece = audio[start : start + length]
    return torch.cat([piece, *[audio[:length]] * -(-(length - len(piece)) // len(audio))])[:length].float()


def at_speed(rng: Random, audio: Tensor, lengths: tuple[int, ...]) -> Tensor:
    """The spectrum of an excerpt at another speed, (BINS,)."""
    spectrum = torch.fft.rfft(excerpt(rng, audio, int(rng.choice(lengths))))[:BINS]
    return torch.nn.functional.pad(spectrum, (0, BINS - len(spectrum)))


def room(rng: Random, t60: float, reverberation_db: float) -> Tensor:
    """The frequency response of a direct sound, and of a tail of noise that has so much more energy."""
    tail = normal(rng, RATE) * torch.logspace(0, -3 / t60, RATE)
    response = tail * (10 ** (reverberation_db / 20) / tail.norm())
    response[:40], response[0] = 0, 1
    return torch.fft.rfft(response, SAMPLES)
