"""The faults of real devices, in the order in which a signal meets them. `HardwareSettings` says what each is."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d, pad

from torch_geic.simulation.filtering import convolve, delayed, fft_size, highpass, minimum_phase
from torch_geic.simulation.sampling.draws import Aspect, Batch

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


def limit(batch: Batch, feed: Tensor) -> Tensor:
    """The feed (scene, L, sample) after the limiter. It keeps its RMS, so its quiet passages come up."""

    def limited(thresholds_db: list[float]) -> Tensor:
        envelope = _envelope(feed, LIMITER_RELEASE, batch.settings.sample_rate)
        quieter = feed * (batch.amplitudes(thresholds_db) / envelope).clamp_max(1)
        make_up = feed.norm(dim=-1, keepdim=True) / quieter.norm(dim=-1, keepdim=True).clamp_min(1e-20)
        return quieter * make_up

    return batch.optional("hardware.limiter_db", feed, limited)


class Response:
    """A high-pass and a random minimum-phase filter, which all of a scene's loudspeakers or microphones share.

    Args:
        transducer: "loudspeaker" or "mic".
    """

    def __init__(self, batch: Batch, transducer: str) -> None:
        self.batch, self.transducer = batch, transducer
        ripples_db, rate = batch.values(f"hardware.{transducer}_eq_db"), batch.settings.sample_rate
        self.rippled = [ripple > 0 for ripple in ripples_db]
        if any(self.rippled):
            pitches = np.log(np.fft.rfftfreq(fft_size(round(EQ_SECONDS * rate)), 1 / rate).clip(EQ_LOWEST))
            points = np.linspace(pitches[0], pitches[-1], EQ_POINTS)
            rngs = batch.streams(Aspect.EQUALISER, ("loudspeaker", "mic").index(transducer))
            drawn = [rng.normal(0, ripple, EQ_POINTS) for rng, ripple in zip(rngs, ripples_db, strict=True)]
            gains_db = np.stack([np.interp(pitches, points, gains) for gains in drawn])
            (self.equalisers,) = batch.tensors(minimum_phase(10 ** (gains_db / 20))[:, None, None, None])

    def __call__(self, signal: Tensor) -> Tensor:
        """What is radiated or picked up of (scene, channel, sample)."""
        batch, rate = self.batch, self.batch.settings.sample_rate

        def without_bass(cutoffs: list[float]) -> Tensor:
            return highpass(signal, batch.column(cutoffs) / rate, min(cutoffs) / rate)

        passed = batch.optional(f"hardware.{self.transducer}_highpass", signal, without_bass)
        if not any(self.rippled):
            return passed
        return batch.where(self.rippled, convolve(passed.unsqueeze(2), self.equalisers).squeeze(2), passed)


def add_movement(batch: Batch, echo: Tensor) -> Tensor:
    """The echo (scene, M, sample) with a copy of itself whose delay wanders, in its own way for each microphone."""
    rate, (_, mics, samples) = batch.settings.sample_rate, echo.shape

    def with_reflection(levels_db: list[float]) -> Tensor:
        draws = np.stack([rng.random((mics, 2, 3, 1)) for rng in batch.streams(Aspect.REFLECTOR)])
        speeds, phases = batch.tensors(np.interp(draws[:, :, 0], (0, 1), MOVEMENT_HZ), draws[:, :, 1])
        time = torch.arange(samples, device=echo.device, dtype=echo.dtype) / rate
        wandering = torch.sin(2 * math.pi * (speeds * time + phases)).mean(2)
        delay = REFLECTION_DELAY + REFLECTION_SWING * wandering
        return echo + batch.amplitudes(levels_db) * delayed(echo, delay * rate)

    return batch.optional("hardware.movement_db", echo, with_reflection)


class Lag:
    """The delay and the drift by which the loudspeakers lag the feed, from the settings' onset on."""

    def __init__(self, batch: Batch) -> None:
        settings, drifts = batch.settings, batch.values("hardware.drift_ppm")
        shifts = [round(delay * settings.sample_rate) for delay in batch.values("hardware.delay")]
        self.batch = batch
        self.drifting = list(map(bool, drifts))
        self.lags = any(shifts) or any(drifts)
        if self.lags:
            time = torch.arange(settings.first_sample, settings.num_samples, device=batch.device)
            # In single precision whatever the scene's is, so that both have the same labels.
            self.latency = batch.column(shifts).float() + time * batch.column([x * 1e-6 for x in drifts]).float()
            self.sources = time - settings.first_sample - self.latency.round().long()

    def __call__(self, signal: Tensor) -> Tensor:
        """The echo, or the flags of when it is on, (scene, channel, sample)."""
        if not self.lags:
            return signal
        nearest = signal.gather(-1, self.sources.clamp(0, signal.shape[-1] - 1).expand_as(signal))
        nearest = nearest.masked_fill_(self.sources < 0, 0)
        if not (signal.is_floating_point() and any(self.drifting)):
            return nearest
        return self.batch.where(self.drifting, delayed(signal, self.latency.to(signal.dtype)), nearest)


def rumble(batch: Batch) -> Tensor:
    """Noise at any level that falls by 24 dB an octave above 50 Hz, (scene, M, sample), as from handling or wind."""
    settings, samples = batch.settings, batch.settings.num_samples
    white = batch.white_noise(Aspect.RUMBLE, settings.num_mics, samples)
    frequency = torch.fft.rfftfreq(samples, 1 / settings.sample_rate, device=white.device, dtype=white.dtype)
    lowpass = (1 + (frequency / RUMBLE_HZ) ** 8).rsqrt()
    return torch.fft.irfft(torch.fft.rfft(white) * lowpass, samples)


def microphone_gain(batch: Batch, heard: Tensor) -> Tensor:
    """The gain on each sample of (scene, M, sample) that clipping and the noise gate amount to."""
    settings, unity = batch.settings, heard.new_ones(())

    def clipping(ceilings_db: list[float]) -> Tensor:
        ceiling = heard.abs().amax((1, 2), keepdim=True) * batch.amplitudes(ceilings_db)
        return ceiling / heard.abs().maximum(ceiling)

    def gate(thresholds_db: list[float]) -> Tensor:
        reference = heard.narrow(1, settings.reference, 1)
        threshold = reference.square().mean(-1, keepdim=True).sqrt() * batch.amplitudes(thresholds_db)
        opening = _envelope(reference, GATE_RELEASE, settings.sample_rate) / threshold
        return opening.clamp_max(1).pow(GATE_SLOPE).clamp_min(GATE_DEPTH)

    return batch.optional("hardware.clip_db", unity, clipping) * batch.optional("hardware.gate_db", unity, gate)
