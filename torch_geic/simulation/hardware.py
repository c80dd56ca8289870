"""The faults of real devices, in the order in which a signal meets them. `HardwareSettings` says what each is."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d, pad

from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.draws import Aspect, Batch
from torch_geic.simulation.filtering import convolve, delayed, fft_size, highpass, minimum_phase

ENVELOPE_STEP = 0.001  # seconds
LIMITER_RELEASE, GATE_RELEASE = 60.0, 150.0  # dB a second
GATE_SLOPE, GATE_DEPTH = 3, 0.003  # a closing gate adds 3 dB of loss for each dB, down to 50 dB
EQ_POINTS, EQ_LOWEST, EQ_SECONDS = 16, 60.0, 0.03  # independent gains, evenly in pitch from 60 Hz up
RUMBLE_HZ = 50.0
REFLECTION_DELAY, REFLECTION_SWING = 0.004, 0.0004  # seconds: about 1.4 m of further path, which wanders by 15 cm
MOVEMENT_HZ = (0.1, 0.8)


def _envelope(signal: Tensor, release: float, rate: int) -> Tensor:
    """A peak meter on (scene, channel, sample), which rises within 3 ms and falls by `release` dB a second."""
    step = round(ENVELOPE_STEP * rate)
    peaks = max_pool1d(pad(signal.abs(), (2 * step, 3 * step)), 5 * step, step).clamp_min(1e-10).log()
    fall = torch.arange(peaks.shape[-1], device=signal.device, dtype=signal.dtype)
    fall *= release * math.log(10) / 20 * step / rate
    held = avg_pool1d((peaks + fall).cummax(-1).values - fall, 3, 1, 1, count_include_pad=False)
    return interpolate(held.exp(), scale_factor=step, mode="linear")[..., : signal.shape[-1]]


def limit(settings: SceneSettings, feed: Tensor) -> Tensor:
    """The feed (scene, L, sample) after the limiter. It keeps its RMS, so its quiet passages come up."""
    if settings.hardware.limiter_db is None:
        return feed
    threshold = 10 ** (settings.hardware.limiter_db / 20)
    limited = feed * (threshold / _envelope(feed, LIMITER_RELEASE, settings.sample_rate)).clamp_max(1)
    return limited * (feed.norm(dim=-1, keepdim=True) / limited.norm(dim=-1, keepdim=True).clamp_min(1e-20))


def _equalise(signal: Tensor, cutoff: float | None, ripple_db: float, part: int, rate: int, batch: Batch) -> Tensor:
    """(scene, channel, sample) through a high-pass and a random minimum-phase filter, which all channels share."""
    if cutoff is not None:
        signal = highpass(signal, cutoff / rate)
    if not ripple_db:
        return signal
    size = fft_size(round(EQ_SECONDS * rate))
    pitches = np.log(np.fft.rfftfreq(size, 1 / rate).clip(EQ_LOWEST))
    points = np.linspace(pitches[0], pitches[-1], EQ_POINTS)
    rngs = batch.streams(Aspect.EQUALISER, part)
    gains_db = np.stack([np.interp(pitches, points, rng.normal(0, ripple_db, EQ_POINTS)) for rng in rngs])
    responses = batch.tensor(minimum_phase(10 ** (gains_db / 20)))
    return convolve(signal[:, :, None], responses[:, None, None, None])[:, :, 0]


def loudspeaker_response(settings: SceneSettings, batch: Batch, played: Tensor) -> Tensor:
    """What the loudspeakers radiate of (scene, L, sample)."""
    h = settings.hardware
    return _equalise(played, h.loudspeaker_highpass, h.loudspeaker_eq_db, 0, settings.sample_rate, batch)


def microphone_response(settings: SceneSettings, batch: Batch, sound: Tensor) -> Tensor:
    """What the microphones pick up of (scene, M, sample)."""
    h = settings.hardware
    return _equalise(sound, h.mic_highpass, h.mic_eq_db, 1, settings.sample_rate, batch)


def add_movement(settings: SceneSettings, batch: Batch, echo: Tensor) -> Tensor:
    """The echo (scene, M, sample) with a copy of itself whose delay wanders, in its own way for each microphone."""
    if settings.hardware.movement_db is None:
        return echo
    rate, (_, mics, samples) = settings.sample_rate, echo.shape
    draws = np.stack([rng.random((mics, 2, 3, 1)) for rng in batch.streams(Aspect.REFLECTOR)])
    speeds, phases = batch.tensor(np.interp(draws[:, :, 0], (0, 1), MOVEMENT_HZ)), batch.tensor(draws[:, :, 1])
    time = torch.arange(samples, device=echo.device, dtype=echo.dtype) / rate
    delay = REFLECTION_DELAY + REFLECTION_SWING * torch.sin(2 * math.pi * (speeds * time + phases)).mean(2)
    return echo + 10 ** (settings.hardware.movement_db / 20) * delayed(echo, delay * rate)


def _latency(settings: SceneSettings, like: Tensor) -> Tensor:
    """The samples by which the loudspeakers lag the feed, at each of the last samples of a scene that `like` has."""
    time = torch.arange(settings.num_samples - like.shape[-1], settings.num_samples, device=like.device)
    return round(settings.hardware.delay * settings.sample_rate) + time * (settings.hardware.drift_ppm * 1e-6)


def lag(settings: SceneSettings, signal: Tensor) -> Tensor:
    """The echo, or the flags of when it is on, (..., sample), behind the feed by the delay and the drift."""
    samples = signal.shape[-1]
    if not settings.hardware.drift_ppm:
        shift = round(settings.hardware.delay * settings.sample_rate)
        return pad(signal, (shift, 0))[..., :samples] if shift else signal
    if signal.is_floating_point():
        return delayed(signal, _latency(settings, signal).to(signal.dtype))
    sources = torch.arange(samples, device=signal.device) - _latency(settings, signal).round().long()
    return signal[..., sources.clamp(0, samples - 1)] & (sources >= 0)


def rumble(settings: SceneSettings, batch: Batch) -> Tensor:
    """Noise at any level that falls by 24 dB an octave above 50 Hz, (scene, M, sample), as from handling or wind."""
    white = batch.white_noise(Aspect.RUMBLE, settings.num_mics, settings.num_samples)
    frequency = torch.fft.rfftfreq(white.shape[-1], 1 / settings.sample_rate, device=white.device, dtype=white.dtype)
    return torch.fft.irfft(torch.fft.rfft(white) * (1 + (frequency / RUMBLE_HZ) ** 8).rsqrt(), white.shape[-1])


def microphone_gain(settings: SceneSettings, heard: Tensor) -> Tensor:
    """The gain on each sample of (scene, M, sample) that clipping and the noise gate amount to."""
    h, gain = settings.hardware, torch.ones_like(heard)
    if h.clip_db is not None:
        ceiling = heard.abs().amax((1, 2), keepdim=True) * 10 ** (h.clip_db / 20)
        gain = ceiling / heard.abs().maximum(ceiling)
    if h.gate_db is not None:
        reference = heard[:, settings.reference, None]
        threshold = reference.square().mean(-1, keepdim=True).sqrt() * 10 ** (h.gate_db / 20)
        opening = _envelope(reference, GATE_RELEASE, settings.sample_rate) / threshold
        gain = gain * opening.clamp_max(1).pow(GATE_SLOPE).clamp_min(GATE_DEPTH)
    return gain
