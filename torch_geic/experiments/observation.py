"""A batch of scenes as the filters see it: spectra, the frames' true activity, and each component's covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic import vad
from torch_geic.experiments.algorithms import Statistics
from torch_geic.metrics import Bands, scores
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import simulate


def table_metrics(bands: Bands, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
    """`results.METRICS` as (metric, ...), from the band powers (..., band) of five parts: speech, noise, echo, and the
    echo's linear and residual part.
    """
    speech, noise, echo, linear, residual = [bands.loss(*pair) for pair in zip(before, after, strict=True)]
    return torch.stack(torch.broadcast_tensors(*scores(speech, noise, echo), linear[1], residual[1]))


def _by_bin(spectrum: Tensor) -> Tensor:
    """In double precision, and in the layout that `covariance` wants, by one copy."""
    return spectrum.transpose(-3, -2).to(torch.complex128, memory_format=torch.contiguous_format).transpose(-3, -2)


@dataclass(frozen=True)
class Components:
    """Covariances in double precision: speech and noise (scene, 1, freq, M, M), echo (scene, 1, freq, C, C).

    The second dimension stands for the points.
    """

    speech: Tensor
    noise: Tensor
    echo: Tensor

    @cached_property
    def split(self) -> tuple[Tensor, Tensor, Tensor]:
        """The echo path, and the linear and the residual echo."""
        return F.bussgang(self.echo, self.speech.shape[-1])

    def band_powers(self, bands: Bands, reference: int) -> list[Tensor]:
        """The five parts of `table_metrics` at the reference microphone."""
        covariances = (self.speech, self.noise, self.echo, *self.split[1:])
        return [bands.powers(cov.select(-1, reference).select(-1, reference).real) for cov in covariances]

    def measure(self, weights: Tensor, bands: Bands, reference: int) -> Tensor:
        """The metrics (metric, scene, point) of weights (scene, point, freq, C)."""
        mics = self.speech.shape[-1]
        speech, noise, residual = [
            bands.powers(F.output_power(weights.narrow(-1, 0, mics), cov.narrow(-1, 0, mics).narrow(-2, 0, mics)))
            for cov in (self.speech, self.noise, self.split[2])
        ]
        linear = bands.powers(F.output_power(weights, self.split[1]))
        after = [speech, noise, linear + residual, linear, residual]
        return table_metrics(bands, self.band_powers(bands, reference), after)


class Observation:
    """Simulated scenes in the STFT domain. Spectra are (scene, channel, freq, frame), labels (scene, 1, frame)."""

    def __init__(self, settings: SweepSettings, indices: Sequence[int], device: torch.device) -> None:
        self.settings, self.indices = settings, tuple(indices)
        dtype = torch.float64 if settings.precision == "double" else torch.float32
        scenes = simulate(settings, indices, device=device, dtype=dtype)
        self.mic_positions, self.source_positions = scenes.mic_positions, scenes.source_positions
        self.waveforms = scenes if callable(settings.labels) else None  # only a user's detector can ask for them
        framing = settings.n_fft, settings.hop
        self.speech, self.noise = F.stft(scenes.speech, *framing), F.stft(scenes.noise, *framing)
        self.echo: dict[str, Tensor] = {path: F.stft(scenes.echo[path], *framing) for path in settings.echo_paths}
        self.loudspeaker = self._feed = F.stft(scenes.loudspeaker, *framing)
        if settings.expansion != (1,):
            self._feed = F.stft(F.expand_feed(scenes.loudspeaker, settings.expansion), *framing)
        self.speech_active = vad.frame_activity(scenes.speech_active, *framing)
        self.echo_active = vad.frame_activity(scenes.echo_active, *framing)
        self.rtf, self.steering = [
            x(settings.n_fft).to(torch.complex128).unsqueeze(1) for x in (scenes.rtf, scenes.steering)
        ]
        self.bands = Bands(self.speech.shape[-2], settings.sample_rate, self.rtf)

    def mic(self, echo_path: str) -> Tensor:
        return self.speech + self.noise + self.echo[echo_path]

    def extended(self, mic: Tensor) -> Tensor:
        """[mic; every power and frame of the feeds that the filters take]."""
        feed = F.stack_frames(self._feed, self.settings.past_frames, self.settings.future_frames)
        return torch.cat([mic.mT, feed.mT], -3).mT  # in the order in which an STFT lies in memory

    def components(self, speech: Tensor, noise: Tensor, echo: Tensor) -> dict[str, Components]:
        """The covariances under three masks, for each echo path."""

        def average(spectrum: Tensor, mask: Tensor) -> Tensor:
            # Scene by scene, a CPU keeps the double-precision copy in its cache.
            size = 1 if spectrum.device.type == "cpu" else len(spectrum)
            pairs = zip(spectrum.split(size), mask.split(size), strict=True)
            return torch.cat([F.covariance(_by_bin(x), m) for x, m in pairs]).unsqueeze(1)

        shared = average(self.speech, speech), average(self.noise, noise)
        return {path: Components(*shared, average(self.extended(x), echo)) for path, x in self.echo.items()}

    def statistics(self, matrices: Sequence[Tensor]) -> Statistics:
        """Three matrices (scene, point, ..., freq, C, C), with all else that an algorithm may use."""
        geic, mixture, interference = matrices
        shape = (len(self.indices), *[1] * (geic.ndim - 4), *self.rtf.shape[-2:])
        rtf, steering = [x.to(geic.dtype).reshape(shape) for x in (self.rtf, self.steering)]
        s = self.settings
        return Statistics(geic, mixture, interference, rtf, steering, s.reference, s.rank, s.mu, s.clamp)

    def labelled_statistics(self, mixture: Tensor, interference: Tensor) -> Statistics:
        """The same from `vad.filter_masks`, where the GEIC's mask is always one of the other two."""
        return self.statistics([mixture if self.settings.joint_detector else interference, mixture, interference])
