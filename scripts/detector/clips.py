"""Training clips: the components of different scenes mixed anew, run through the cancellers, and kept as features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

import torch_geic.functional as F
from detector.scenes import SAMPLES, Components
from torch_geic.nn.features import BINS, extract
from torch_geic.nn.front_end import FrontEnd, framing
from torch_geic.settings import HardwareSettings, SceneSettings
from torch_geic.simulation.hardware import microphone_gain

RATE = 16000
STRIDE = 5  # the loss is a sum over bins, so a clip keeps only every fifth, from an offset of its own


class Clip(NamedTuple):
    """The magnitudes are such that the talker, if there were one, has an RMS of 1."""

    bands: Tensor  # (frame, feature, band)
    bins: Tensor  # (frame, feature, kept bin)
    spectra: Tensor  # (frame, 4, kept bin): |cancelled|, the correction's two parts against its phase, and |speech|
    kept: Tensor  # (kept bin,)


def _curve(rng: np.random.Generator, points: int, spread_db: float, length: int) -> Tensor:
    """A gain that wanders smoothly."""
    decibels = torch.tensor(rng.normal(0, spread_db, points), dtype=torch.float32)
    return 10 ** (interpolate(decibels[None, None], length, mode="linear", align_corners=True)[0, 0] / 20)


def _colour(rng: np.random.Generator, spread_db: float, bins: int = BINS) -> Tensor:
    """A random frequency response, which varies more at the low end."""
    places = (torch.linspace(0, 60, bins).log1p() * (999 / np.log(61))).long()
    return _curve(rng, 10, spread_db, 1000)[places]


def _at(signal: Tensor, level_db: float) -> Tensor:
    return signal * (10 ** (level_db / 20) / signal.square().mean().sqrt().clamp_min(1e-9))


def _noise(pool: Sequence[Components], rng: np.random.Generator) -> Tensor:
    """A recorded noise or a crowd, over a steady floor of any colour, which may hum."""
    tilt = (1 + torch.linspace(0, 100, SAMPLES // 2 + 1)) ** -rng.uniform(0, 1.3)
    white = torch.view_as_complex(torch.from_numpy(rng.standard_normal((len(tilt), 2), np.float32)))
    spectrum = white * tilt * _colour(rng, 5, len(tilt))
    if rng.random() < 0.25:
        lines = (rng.uniform(450, 6000) * rng.integers(1, 13, rng.integers(1, 7))).astype(int)
        spectrum[lines] *= torch.tensor(rng.uniform(20, 200, len(lines)), dtype=torch.float32)
    floor = _at(torch.fft.irfft(spectrum), -rng.uniform(18, 65))
    kind = rng.random()
    if kind < 0.35:
        return floor
    if kind < 0.78:
        return floor + _at(pool[rng.integers(len(pool))].noise.float(), -rng.uniform(3, 45))
    crowd = [pool[k].speech.float().roll(int(rng.integers(SAMPLES))) for k in rng.integers(len(pool), size=18)]
    return floor + _at(sum(crowd[1 : rng.integers(7, 19)], crowd[0]), -rng.uniform(2, 22))


def _far_end(pool: Sequence[Components], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The echo at any level, and its feed. Some loudspeakers are not heard, and some feeds are silent or only hiss."""
    scene = pool[rng.integers(len(pool))]
    echo, feed = _at(scene.echo.float(), rng.triangular(-28, 3, 24)), scene.feed.float()
    if rng.random() < 0.15:  # a volume knob, or an automatic gain control
        echo = echo * _curve(rng, rng.integers(3, 25), 4, SAMPLES)
    if rng.random() < 0.05:  # a buffer that slips
        start, shift = rng.integers(SAMPLES), rng.integers(30, 2000)
        echo = torch.cat([echo[:start], pad(echo, (shift, 0))[start:SAMPLES]])
    if rng.random() < 0.12:
        echo, feed = 0 * echo, feed * (rng.random() < 0.4)
    if rng.random() < 0.6:
        feed = feed + torch.from_numpy(rng.standard_normal(feed.shape, np.float32)) * 10 ** rng.uniform(-4, -2)
    return echo, feed


def _mix(pool: Sequence[Components], rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The spectra of the microphone (1, freq, frame), of the feed (L, freq, frame), and of the talker alone."""
    speech = pool[rng.integers(len(pool))].speech.float() * _curve(rng, rng.integers(2, 10), 3, SAMPLES)
    speech = speech.roll(int(rng.integers(SAMPLES))) if rng.random() < 0.3 else speech
    speech = speech * (rng.random() > 0.15)
    echo, feed = _far_end(pool, rng)
    mic = speech + echo + _noise(pool, rng)
    faults = HardwareSettings(
        gate_db=rng.uniform(-28, 0) if rng.random() < 0.17 else None,
        clip_db=rng.uniform(-14, 0) if rng.random() < 0.15 else None,
    )
    gain = microphone_gain(SceneSettings(hardware=faults), mic[None, None])[0]
    mic, speech, feed = [F.stft(x, *framing(RATE)) for x in (mic * gain, speech * gain, feed)]
    heard, played = _colour(rng, 3), _colour(rng, 3)
    if rng.random() < 0.15:  # narrower audio, down to that of a telephone
        top = int(rng.choice([151, rng.integers(130, BINS)]))
        heard[top:] *= rng.choice([0, 0.01])
        played[top:] *= rng.choice([0, 1])
    return mic * heard[:, None], feed * played[:, None], speech[0] * heard[:, None]


@torch.no_grad()
def make_clip(pool: Sequence[Components], rng: np.random.Generator) -> Clip:
    mic, feed, speech = _mix(pool, rng)
    (cancelled, corrected, alignment), _ = FrontEnd()(mic, feed)
    features, _ = extract(mic[0], cancelled[0], corrected[0], alignment.feed, None)
    kept = torch.arange(0, BINS - 1, STRIDE) + int(rng.integers(STRIDE))
    cancelled, corrected, speech = cancelled[0, kept], corrected[0, kept], speech[kept]
    correction = (corrected - cancelled) * cancelled.sgn().conj()
    spectra = torch.stack([cancelled.abs(), correction.real, correction.imag, speech.abs()]).permute(2, 0, 1)
    spectra = spectra.contiguous() / (framing(RATE)[0] / 2) ** 0.5
    return Clip(features.bands.half(), features.bins[..., kept].half(), spectra.bfloat16(), kept)
