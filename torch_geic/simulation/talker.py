"""A synthetic talker: glottal pulses and noise, shaped frame by frame by moving formants.

It has the pitch, the syllable rhythm and the long-term spectrum of speech, and says nothing.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.simulation.uniform import uniform

HOP = 0.016  # seconds; a frame is two hops
FORMANT_RANGES = np.array([[280, 750], [850, 2200], [2300, 3000], [3300, 3900]])  # Hz, for a long vocal tract
FORMANT_WIDTHS = (70.0, 90.0, 130.0, 180.0)  # Hz from the peak to half its height
VALLEY = 0.1  # the envelope between formants, against their peaks
# The spectrum under the formants as (Hz, dB), set so that the long-term spectrum follows that of read English
TILT = np.array([[30, -40], [80, 3], [220, 14], [400, 0], [1000, -3], [2000, -9], [4000, -18], [8000, -24]])
BREATH = 0.05  # noise against pulses in a vowel
FRICATION = 0.16  # the height of a consonant's noise band
FRICATION_WIDTH = 1500.0
DISPERSION = 0.004  # seconds over which a pulse is spread; with none, the waveform is far peakier than speech


def synthesise(
    rngs: Sequence[np.random.Generator], samples: int, rate: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Unbroken speech `(voice, sample)` at no set level, in a voice drawn from each generator."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device, dtype)

    hop = round(HOP * rate)
    frames = math.ceil(samples / hop) + 1
    tracks = np.stack([_articulate(rng, np.arange(frames + 2) * hop / rate) for rng in rngs], axis=1)
    voicing, frication, band, *formants = tensor(tracks[1:, :, 1:-1, None])
    hertz = np.fft.rfftfreq(2 * hop, 1 / rate)
    frequency = tensor(hertz)

    envelope = torch.full((), VALLEY, device=device, dtype=dtype)
    for centre, width in zip(formants, FORMANT_WIDTHS, strict=True):
        envelope = _resonance(frequency, centre, width).add_(envelope)
    tilt = 10 ** (np.interp(np.log(hertz.clip(1)), np.log(TILT[:, 0]), TILT[:, 1]) / 20)
    envelope.mul_(voicing).mul_(tensor(tilt))
    hiss = _resonance(frequency, band, FRICATION_WIDTH).mul_(FRICATION * frication).add_(envelope, alpha=BREATH)

    window = torch.hann_window(2 * hop, device=device, dtype=dtype).sqrt()
    pulses = _pulses(tracks[0] / rate, hop, device, dtype).unfold(-1, 2 * hop, hop)
    phase = tensor(2 * np.pi * DISPERSION * 1000 * np.expm1(-hertz / 1000))  # low frequencies come last
    spectrum = torch.fft.rfft(pulses * window).mul_(torch.complex(phase.cos(), phase.sin()))

    # Noise is drawn as a spectrum, at the pulses' power. The transform makes it Gaussian.
    noise = uniform(rngs, (2, frames, hop + 1), device).to(dtype)
    real, imag = noise.sub_(0.5).mul_(hiss.mul_(math.sqrt(12 * hop))[:, None]).unbind(1)
    spectrum = torch.complex(real.addcmul(spectrum.real, envelope), imag.addcmul(spectrum.imag, envelope))
    spectrum = pad(spectrum[..., 1:-1], (1, 1))  # a real signal has no phase at 0 Hz and at half the rate
    pieces = torch.fft.irfft(spectrum).mul_(window)
    return (pieces[:, :-1, hop:] + pieces[:, 1:, :hop]).flatten(1)[:, :samples]


def _resonance(frequency: Tensor, centre: Tensor, width: float) -> Tensor:
    """1 / (1 + ((frequency − centre)/width)²)."""
    return (frequency / width - centre / width).square_().add_(1).reciprocal_()


def _pulses(pitch: np.ndarray, hop: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """All harmonics below half the rate, at unit power, of a pitch `(voice, knot)` in cycles per sample.

    The pitch is linear between knots `hop` apart. With the phase p in cycles,
    Σₖ cos(2πkp) = sin((2K + 1)πp) / (2·sin(πp)) − ½ over k = 1…K.
    """
    before, after = pitch[:, :-1], pitch[:, 1:]
    advance = (before + after) / 2 * hop
    start = (advance.cumsum(1) - advance) % 1  # summed in double precision, so that the phase does not drift
    harmonics = np.floor(0.5 / np.maximum(before, after))
    terms = np.stack([start, before, (after - before) / (2 * hop), harmonics])
    offset, slope, curve, count = torch.from_numpy(terms).to(device, dtype)[..., None]
    time = torch.arange(hop, device=device, dtype=dtype)
    phase = (curve * time).add_(slope).mul_(time).add_(offset)
    angle = phase.sub_(phase.round()).abs_().clamp_(min=1e-9).mul_(math.pi)
    return (angle * (2 * count + 1)).sin_().div_(angle.sin_()).sub_(1).mul_((2 * count).rsqrt()).flatten(1)


def _articulate(rng: np.random.Generator, times: np.ndarray) -> np.ndarray:
    """Draw a voice and its syllables: `(track, time)` of pitch, voicing, frication, its band and the formants."""
    height = rng.random()  # from a low voice with a long vocal tract to a high one with a short tract
    pitch, tract, pace = 95 * 2.5**height, 1 + 0.17 * height + rng.uniform(-0.04, 0.04), rng.uniform(0.85, 1.15)
    count = math.ceil(times[-1] / 0.1) + 2  # more syllables than can fit
    length, unvoiced, share, pause, stress, force, band, accent, *vowel = rng.random((count, 12)).T
    length = pace * (0.14 + 0.18 * length)
    pause = np.where(pause < 0.15, 0.1 + pause, 0)  # after some syllables
    start = np.cumsum(length + pause) - length - pause
    consonant = np.where(unvoiced < 0.55, 0.25 + 0.2 * share, 0.02) * length

    def burst(begin: np.ndarray, span: np.ndarray, level: np.ndarray) -> np.ndarray:
        knots = begin[:, None] + span[:, None] * [0, 0.25, 0.65, 1]
        return np.interp(times, knots.ravel(), (level[:, None] * [0, 1, 0.8, 0]).ravel())

    def glide(targets: np.ndarray) -> np.ndarray:
        return np.interp(times, start + length / 2, targets)

    return np.stack(
        [
            glide(pitch * 2 ** (0.5 * (accent - 0.5))),
            burst(start + consonant, length - consonant, 10 ** (-0.6 * stress)) + 0.005,
            burst(start, consonant, (unvoiced < 0.55) * 10 ** (-0.7 * force)),
            glide(tract * (3000 + 3500 * band)),
            *(glide(tract * (low + (high - low) * u)) for (low, high), u in zip(FORMANT_RANGES, vowel, strict=True)),
        ]
    )
