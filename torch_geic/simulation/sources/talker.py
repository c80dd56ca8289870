"""A synthetic talker: glottal pulses and noise, shaped frame by frame by moving formants.

It has the pitch, the syllable rhythm and the long-term spectrum of speech, and says nothing.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.devices import upload
from torch_geic.functional.steps import SERIES, SPECTRUM
from torch_geic.kernels import VECTOR, Matrix, formula
from torch_geic.simulation.sampling.uniform import uniform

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


def _resonance(frequency: Matrix, centre: Matrix, width: float) -> Matrix:
    """1 / (1 + ((frequency − centre)/width)²)."""
    return 1 / (1 + ((frequency - centre) / width).power())


# The lanes are the voices and the bins, and the steps are the frames.
@formula(SERIES, SPECTRUM, SPECTRUM, VECTOR, VECTOR, returns=SERIES)
def _voice_spectrum(pulses: Matrix, numbers: Matrix, tracks: Matrix, bin_: Matrix, factors: Matrix) -> Matrix:
    """Pulses under the formants, and noise under those and a consonant's band.

    Args:
        numbers: two uniform ones. Noise is drawn as a spectrum, and the inverse transform makes it Gaussian.
        tracks: as from `_articulate`, without the pitch.
        bin_: its frequency, and the gain of `TILT` there.
        factors: for the pulses, and for each of the two numbers.
    """
    voicing, frication, band, frequency, tilt = tracks[0], tracks[1], tracks[2], bin_[0], bin_[1]
    formants = [_resonance(frequency, tracks[3 + k], width) for k, width in enumerate(FORMANT_WIDTHS)]
    envelope = sum(formants, frequency.graph.constant(VALLEY)) * voicing * tilt
    hiss = FRICATION * frication * _resonance(frequency, band, FRICATION_WIDTH) + BREATH * envelope
    noise = (factors[1:] * (numbers - 0.5)).sum()
    return pulses * factors[0] * envelope + noise * hiss


def synthesise(
    rngs: Sequence[np.random.Generator], samples: int, rate: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Unbroken speech `(voice, sample)` at no set level, in a voice drawn from each generator."""
    hop = round(HOP * rate)
    frames = math.ceil(samples / hop) + 1
    times = np.arange(frames + 2) * hop / rate
    drawn = np.stack([_articulate(rng, times) for rng in rngs])
    arrays = _pulse_terms(drawn[:, 0] / rate, hop), drawn[:, 1:, None, 1:-1], *_bins(hop, rate)
    terms, tracks, bins, factors = upload(device, *arrays, real=dtype)

    window = torch.hann_window(2 * hop, device=device, dtype=dtype).sqrt()
    pulses = torch.fft.rfft(_pulses(terms, hop).unfold(-1, 2 * hop, hop) * window)
    numbers = uniform(rngs, (2, frames, hop + 1), device).to(dtype)
    (spectrum,) = _voice_spectrum(pulses.mT, numbers.mT, tracks, bins, torch.view_as_complex(factors))
    first_halves, second_halves = torch.fft.irfft(spectrum.mT).split(hop, -1)
    rising, falling = window.split(hop)
    overlapped = (second_halves[:, :-1] * falling).addcmul_(first_halves[:, 1:], rising)
    return overlapped.flatten(1)[:, :samples]


@functools.cache
def _bins(hop: int, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """What `_voice_spectrum` takes for each bin: (bin, 2), and the factors' two parts (bin, 3, 2)."""
    hertz = np.fft.rfftfreq(2 * hop, 1 / rate)
    tilt_db = np.interp(np.log(hertz.clip(1)), np.log(TILT[:, 0]), TILT[:, 1])
    dispersion = np.exp(2j * np.pi * DISPERSION * 1000 * np.expm1(-hertz / 1000))  # low frequencies come last
    at_pulse_power = np.full_like(hertz, math.sqrt(12 * hop))
    factors = np.stack([dispersion, at_pulse_power, 1j * at_pulse_power], 1)
    factors[[0, -1]] = 0  # a real signal has no phase at 0 Hz and at half the rate
    return np.stack([hertz, 10 ** (tilt_db / 20)], 1), np.stack([factors.real, factors.imag], -1)


def _pulse_terms(pitch: np.ndarray, hop: int) -> np.ndarray:
    """The phase's polynomial in each hop, and the number of harmonics below half the rate, (4, voice, hop, 1).

    Args:
        pitch: (voice, knot) in cycles per sample. It is linear between knots `hop` apart.
    """
    before, after = pitch[:, :-1], pitch[:, 1:]
    advance = (before + after) / 2 * hop
    start = (advance.cumsum(1) - advance) % 1  # summed in double precision, so that the phase does not drift
    harmonics = np.floor(0.5 / np.maximum(before, after))
    return np.stack([start, before, (after - before) / (2 * hop), harmonics])[..., None]


def _pulses(terms: Tensor, hop: int) -> Tensor:
    """K harmonics at unit power, (voice, sample).

    With the phase p in cycles, 2·Σₖ cos(2πkp) = sin((2K + 1)πp) / sin(πp) − 1 over k = 1…K.
    """
    offset, slope, curve, harmonics = terms.unbind()
    time = torch.arange(hop, device=terms.device, dtype=terms.dtype)
    mean_pitch = (curve * time).add_(slope)
    phase = mean_pitch.mul_(time).add_(offset)
    nearest_cycle = phase.round()
    angle = phase.sub_(nearest_cycle).abs_().clamp_(min=1e-9).mul_(math.pi)
    numerator = torch.mul(angle, 2 * harmonics + 1, out=nearest_cycle).sin_()
    cosines = numerator.div_(angle.sin_()).sub_(1)
    return cosines.mul_((2 * harmonics).rsqrt()).flatten(1)


def _articulate(rng: np.random.Generator, times: np.ndarray) -> np.ndarray:
    """Draw a voice and its syllables: `(track, time)` of pitch, voicing, frication, its band and the formants."""
    height = rng.random()  # from a low voice with a long vocal tract to a high one with a short tract
    pitch = 95 * 2.5**height
    tract = 1 + 0.17 * height + rng.uniform(-0.04, 0.04)
    pace = rng.uniform(0.85, 1.15)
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
