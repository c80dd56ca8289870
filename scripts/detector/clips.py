"""Training clips: the components of different scenes mixed anew, run through the cancellers, and kept as features."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

import torch_geic.functional as F
from detector.scenes import SAMPLES, Components
from torch_geic.enhancement.cancellation.live import FrontEnd, framing
from torch_geic.enhancement.detection.features import BINS, extract
from torch_geic.settings import HardwareSettings, SceneSettings
from torch_geic.simulation.draws import Batch
from torch_geic.simulation.hardware import microphone_gain

RATE = 16000
STRETCHED = (138240, 144000, 153600, SAMPLES, 163840, 172800, 184320)  # lengths whose FFTs are quick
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


def _peaking_at(signal: Tensor, level_db: float) -> Tensor:
    """By its loudest 50 ms. Barks and sneezes as loud as the talker would teach the network to doubt every onset."""
    return signal * (10 ** (level_db / 20) / signal.view(-1, RATE // 20).square().mean(1).max().sqrt().clamp_min(1e-9))


def _through_microphone(signal: Tensor, **faults: float | None) -> Tensor:
    """The gain on each sample."""
    settings = SceneSettings(hardware=HardwareSettings(**faults))
    batch = Batch(settings, [settings], [0], signal.device, signal.dtype)
    return microphone_gain(batch, signal[None, None]).flatten()


def _crowd(pool: Sequence[Components], rng: np.random.Generator) -> Tensor:
    """Voices at many distances in a hall, of which a few stand out at times."""
    total = torch.zeros(SAMPLES)
    for k in rng.integers(len(pool), size=rng.integers(8, 30)):
        total.add_(pool[k].speech.roll(int(rng.integers(SAMPLES))), alpha=10 ** (rng.normal(0, 3.5) / 20))
    decay = torch.logspace(0, -3 / rng.uniform(0.3, 1.2), RATE)
    response = _at(torch.from_numpy(rng.standard_normal(RATE, np.float32)) * decay, rng.uniform(-48, -34))
    response[0] = 1
    spectrum = torch.fft.rfft(total) * torch.fft.rfft(response, SAMPLES)
    return torch.fft.irfft(spectrum * _colour(rng, 3, len(spectrum)))


def _talker(pool: Sequence[Components], rng: np.random.Generator) -> Tensor:
    """A talker at another speed and pitch, whose level wanders. Some begin late, and some are absent."""
    speech, length = pool[rng.integers(len(pool))].speech.float(), int(rng.choice(STRETCHED))
    speech = (torch.fft.irfft(torch.fft.rfft(speech), length) * (length / SAMPLES)).repeat(2)
    speech = speech[int(rng.integers(length // 2)) :][:SAMPLES] * _curve(rng, rng.integers(2, 10), 2.5, SAMPLES)
    if rng.random() < 0.2:
        speech *= ((torch.arange(SAMPLES) - int(rng.integers(SAMPLES * 3 // 4))) / 200).clamp(0, 1)
    return speech * (rng.random() > 0.07)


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
    if kind < 0.38:
        return floor
    recorded = pool[rng.integers(len(pool))].noise.float()
    if kind < 0.68:
        return floor + _peaking_at(recorded, -rng.uniform(2, 35))
    return floor + _at(
        _at(_crowd(pool, rng), 0) + _peaking_at(recorded, rng.uniform(-15, 6)), -rng.triangular(1, 5, 25)
    )


def _far_end(pool: Sequence[Components], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The echo at any level, and its feed. Some loudspeakers are not heard, and some feeds are silent or only hiss."""
    scene = pool[rng.integers(len(pool))]
    echo, feed = _at(scene.echo.float(), rng.triangular(-28, 3, 24)), scene.feed.float()
    if rng.random() < 0.5:
        shift = int(rng.integers(SAMPLES))
        echo, feed = echo.roll(shift), feed.roll(shift, -1)
        echo[:2000] *= torch.linspace(0, 1, 2000)  # its cause lies before the start
    if rng.random() < 0.15:  # a volume knob, or an automatic gain control
        echo = echo * _curve(rng, rng.integers(3, 25), 4, SAMPLES)
    if rng.random() < 0.07:  # a device's own suppressor, which lets only bursts through
        echo = echo * _through_microphone(echo, gate_db=rng.uniform(-6, 0)) ** 2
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
    speech = _talker(pool, rng)
    echo, feed = _far_end(pool, rng)
    mic = speech + echo + _noise(pool, rng)
    gain = _through_microphone(
        mic,
        gate_db=rng.uniform(-28, 0) if rng.random() < 0.17 else None,
        clip_db=rng.triangular(-22, 0, 0) if rng.random() < 0.17 else None,
    )
    mic, speech, feed = [F.stft(x, *framing(RATE)) for x in (mic[None] * gain, speech * gain, feed)]
    heard, played = _colour(rng, 3), _colour(rng, 3)
    if rng.random() < 0.15:  # narrower audio, down to that of a telephone
        top = int(rng.choice([151, rng.integers(130, BINS)]))
        heard[top:] *= rng.choice([0, 0.01])
        played[top:] *= rng.choice([0, 1])
    return mic * heard[:, None], feed * played[:, None], speech * heard[:, None]


@torch.no_grad()
def make_clip(pool: Sequence[Components], seed: int, number: int) -> Clip:
    rng = np.random.default_rng([seed, number])
    mic, feed, speech = _mix(pool, rng)
    (cancelled, corrected, alignment), _ = FrontEnd()(mic, feed)
    features, _ = extract(mic[0], cancelled[0], corrected[0], alignment.feed, None)
    kept = torch.arange(0, BINS - 1, STRIDE) + int(rng.integers(STRIDE))
    cancelled, corrected, speech = cancelled[0, kept], corrected[0, kept], speech[kept]
    correction = (corrected - cancelled) * cancelled.sgn().conj()
    spectra = torch.stack([cancelled.abs(), correction.real, correction.imag, speech.abs()]).permute(2, 0, 1)
    spectra = spectra.contiguous() / (framing(RATE)[0] / 2) ** 0.5
    return Clip(features.bands.half(), features.bins[..., kept].half(), spectra.bfloat16(), kept)
