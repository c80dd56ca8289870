"""Training clips: a talker, noise and echo mixed anew, run through the cancellers, and kept as features."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_geic.functional as F
from detector import noises
from detector.scenes import Pool
from detector.signals import RATE, SAMPLES, VOICE_SPEEDS, Random, at, at_speed, colour, curve, normal, room
from torch_geic.enhancement.accidents import notice
from torch_geic.enhancement.cancellation.live import Cancellation, Cancellers
from torch_geic.enhancement.detection.features import BINS, extract
from torch_geic.enhancement.front_end import FrontEnd, run_front_end
from torch_geic.enhancement.grids import framing
from torch_geic.settings import HardwareSettings, SceneSettings
from torch_geic.simulation.devices.hardware import microphone_gain
from torch_geic.simulation.sampling.draws import Batch

STRIDE = 5  # the loss is a sum over bins, so a clip keeps only every fifth, from an offset of its own
WITH_ECHO = 0.58  # the share of clips
# How much more lost speech counts than what is left of the rest. In loud noise, listeners forgive more of it.
LOST_IN_QUIET, LOST_IN_NOISE = 2.5, 1.0

_FADE_OUT = (torch.arange(SAMPLES, 0, -1) / (RATE / 4) - 1).clamp(0, 1)  # so that no tail wraps round to the start


class Clip(NamedTuple):
    """The magnitudes are such that the talker, if there were one, has an RMS of 1."""

    bands: Tensor  # (frame, feature, band)
    bins: Tensor  # (frame, feature, kept bin)
    # (frame, 5, kept bin): |cancelled|, and against its phase the two parts of the correction and of the speech
    spectra: Tensor
    kept: Tensor  # (kept bin,)
    lost_speech: Tensor  # ()


def _through_microphone(signal: Tensor, **faults: float | None) -> Tensor:
    """The gain on each sample."""
    settings = SceneSettings(hardware=HardwareSettings(**faults))
    batch = Batch(settings, [settings], [0], signal.device, signal.dtype)
    return microphone_gain(batch, signal[None, None]).flatten()


def _talker(pool: Pool, rng: Random, takes_turns: bool) -> Tensor:
    """A talker at another speed and pitch, whose level wanders. Some begin late, and some are absent."""
    speech = pool.scenes[rng.integers(len(pool.scenes))].speech
    if takes_turns and speech is not None:
        speech = torch.fft.irfft(at_speed(rng, speech, VOICE_SPEEDS))
    else:
        spectrum = at_speed(rng, pool.voices[rng.integers(len(pool.voices))], VOICE_SPEEDS) * colour(rng, 3)
        if rng.random() < 0.5:
            spectrum *= room(rng, rng.uniform(0.1, 0.6), rng.uniform(-18, 4))
        speech = at(torch.fft.irfft(spectrum), 0)
    speech *= curve(rng, rng.integers(2, 10), 2.5)
    if rng.random() < 0.55:
        latest = rng.choice([SAMPLES * 3 // 4, RATE // 2, RATE // 2])
        speech *= ((torch.arange(SAMPLES) - int(rng.integers(latest))) / 400).clamp(0, 1)
    return speech * (rng.random() > 0.06)


def _later(signal: Tensor, samples: int) -> Tensor:
    return pad(signal, (samples, -samples))


def _echo(pool: Pool, rng: Random) -> tuple[Tensor, Tensor]:
    """The echo at any level, and its feed. Some loudspeakers are not heard, and some feeds are silent or only hiss."""
    scene = pool.scenes[rng.integers(len(pool.scenes))]
    echo, feed = at(scene.echo.float(), rng.triangular(-28, 3, 24)), scene.feed.float()
    if rng.random() < 0.5:
        shift = int(rng.integers(SAMPLES))
        echo, feed = echo.roll(shift), feed.roll(shift, -1)
        echo[:2000] *= torch.linspace(0, 1, 2000)  # its cause lies before the start
    if rng.random() < 0.22:  # a loudspeaker across a live room, whose tail outlasts the canceller
        hall = room(rng, rng.uniform(0.25, 0.8), rng.uniform(-6, 8))
        echo = at(torch.fft.irfft(torch.fft.rfft(echo * _FADE_OUT) * hall), 0) * echo.std()
    if rng.random() < 0.15:  # a volume knob, or an automatic gain control
        echo = echo * curve(rng, rng.integers(3, 25), 4)
    if rng.random() < 0.07:  # a device's own suppressor, which lets only bursts through
        echo = echo * _through_microphone(echo, gate_db=rng.uniform(-6, 0)) ** 2
    if rng.random() < 0.04:  # a long queue
        echo = _later(echo, int(rng.uniform(0.2, 1.6) * RATE))
    if rng.random() < 0.1:
        echo, feed = 0 * echo, feed * (rng.random() < 0.9)
    if rng.random() < 0.6:
        feed = feed + normal(rng, *feed.shape) * 10 ** rng.uniform(-4, -2)
    return echo, feed


def _with_jumps(rng: Random, echo: Tensor) -> Tensor:
    """Buffers that slip, either way."""
    edges = [0, *np.sort(rng.integers(SAMPLES // 6, SAMPLES, rng.integers(2, 5))), SAMPLES]
    longest = rng.choice([400, 1000, 1000, 2000, 4000])
    return torch.cat([_later(echo, rng.integers(longest))[a:b] for a, b in pairwise(edges)])


def _mix(pool: Pool, rng: Random) -> tuple[Tensor, Tensor, Tensor, float]:
    """The microphone (sample,), the feed (L, sample), the talker in that microphone, and the loud noise's SNR in dB."""
    with_echo = rng.random() < WITH_ECHO
    speech, on = _talker(pool, rng, rng.random() < (0.65 if with_echo else 0.25)), torch.ones(SAMPLES)
    echo, feed = _echo(pool, rng) if with_echo else (torch.zeros(SAMPLES), torch.zeros(0, SAMPLES))
    if with_echo and (upset := rng.random()) < 0.3:
        speech = speech * (rng.random() < 0.45)
        if upset < 0.2:
            echo = _with_jumps(rng, echo)
        else:  # a mute button
            unmuted = int(rng.integers(RATE, SAMPLES - RATE))
            on[int(rng.integers(unmuted)) * (rng.random() < 0.3) : unmuted] = 0
    noise, snr_db = at(noises.steady(rng), -rng.uniform(20, 65)), 60.0
    if rng.random() < (0.33 if with_echo else 0.9):
        snr_db = rng.triangular(1, 10, 35) if with_echo else rng.triangular(-4, 4, 22)
        noise += noises.loud_noise(pool, rng) * 10 ** (-snr_db / 20)
    mic, faults = speech + echo + noise, 0.17 if with_echo else 0.04
    gate_db = rng.uniform(-28, 0) if rng.random() < faults else None
    clip_db = rng.triangular(-22, 0, 0) if rng.random() < faults else None
    gain = on * _through_microphone(mic, gate_db=gate_db, clip_db=clip_db)
    return mic * gain, feed, speech * gain, snr_db


@torch.no_grad()
def make_clip(pool: Pool, seed: int, number: int) -> Clip:
    rng = np.random.default_rng([seed, number])
    *signals, snr_db = _mix(pool, rng)
    mic, feed, speech = [F.stft(x, *framing(RATE)) for x in signals]
    heard, played = [colour(rng, 3, BINS)[:, None] for _ in range(2)]
    if rng.random() < 0.12:  # narrower audio, down to that of a telephone
        top = int(rng.choice([151, rng.integers(130, BINS)]))
        heard[top:] *= rng.choice([0, 0.01])
        played[top:] *= rng.choice([0, 1])
    mic = (mic * heard)[None]
    front_end = FrontEnd(Cancellation(mic, mic), Cancellation(mic, mic), feed)
    accidents, _ = notice(mic[0], feed * played, None)
    if len(feed):
        front_end, _ = run_front_end(Cancellers(), mic, feed * played, 0, None, accidents)
    features, _ = extract([mic[0], *[x[0] for x in front_end.shown], front_end.feed], front_end.cues, accidents.restart)

    kept = torch.arange(0, BINS - 1, STRIDE) + int(rng.integers(STRIDE))
    cancelled, corrected = [x[0, kept] for x in front_end.cancellation]
    phase = torch.where(cancelled == 0, 1, cancelled.sgn().conj())
    correction, speech = (corrected - cancelled) * phase, (speech * heard)[kept] * phase
    spectra = torch.stack([cancelled.abs(), correction.real, correction.imag, speech.real, speech.imag])
    spectra = spectra.permute(2, 0, 1).contiguous() / (framing(RATE)[0] / 2) ** 0.5
    lost_speech = torch.tensor(np.interp(snr_db, (10, 25), (LOST_IN_NOISE, LOST_IN_QUIET)), dtype=torch.float32)
    return Clip(features.bands.half(), features.bins[..., kept].half(), spectra.bfloat16(), kept, lost_speech)
