"""A batch of scenes as the filters see it: spectra, and the frames' true activity."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic import vad
from torch_geic.experiments.evaluation.components import Components
from torch_geic.functional.covariances import masked_covariances
from torch_geic.functional.feed import join, padded, shifted_frames
from torch_geic.functional.steps import FEED, SPECTRUM, mean
from torch_geic.kernels import SCALAR, Matrix, stack
from torch_geic.kernels.runtime.subsets import Subsets, vectors_of
from torch_geic.metrics.ratios import Bands
from torch_geic.simulation import Scenes


class Transform(NamedTuple):
    """How waveforms become the filters' channels."""

    n_fft: int
    hop: int
    expansion: tuple[int, ...]
    past_frames: int
    future_frames: int


@vectors_of(SPECTRUM, FEED, SCALAR)
def _echo_and_feed(echo: Matrix, feed: Matrix, in_double_precision: Matrix) -> Matrix:
    return stack(echo, feed)


def _spectra(waveforms: Tensor, n_fft: int, hop: int) -> Tensor:
    """`stft`. A CPU takes one scene at a time, whose frames stay in its cache."""
    if not waveforms.is_cpu or len(waveforms) == 1:
        return F.stft(waveforms, n_fft, hop)
    shape = *waveforms.shape[:-1], F.num_frames(waveforms.shape[-1], n_fft, hop), n_fft // 2 + 1
    spectra = waveforms.new_empty(shape, dtype=waveforms.dtype.to_complex()).mT
    for spectrum, waveform in zip(spectra, waveforms, strict=True):
        spectrum.copy_(F.stft(waveform, n_fft, hop))
    return spectra


def _averages(mic: Tensor, feed: Tensor, masks: Sequence[Tensor]) -> list[Tensor]:
    return [cov.unsqueeze(1) for cov in masked_covariances(mic, feed, [mask.double() for mask in masks])]


class Observation:
    """Simulated scenes in the STFT domain. Spectra are (scene, channel, freq, frame), labels (scene, 1, frame).

    Attributes:
        loudspeaker: the plain feeds.
        feed: every power of the feeds that the filters take, padded for their further frames.
        vectors: the talker's RTF and steering vector, (scene, 1, freq, M), in double precision.
    """

    def __init__(self, scenes: Scenes, echo_paths: Sequence[str], transform: Transform) -> None:
        self.transform, self.indices, self.reference = transform, scenes.indices, scenes.settings.reference
        self.samples = scenes.speech.shape[-1]
        framing = transform.n_fft, transform.hop
        self.speech, self.noise = _spectra(scenes.speech, *framing), _spectra(scenes.noise, *framing)
        self.echo = {path: _spectra(scenes.echo[path], *framing) for path in echo_paths}
        self.loudspeaker = feed = _spectra(scenes.loudspeaker, *framing)
        if transform.expansion != (1,):
            feed = _spectra(F.expand_feed(scenes.loudspeaker, transform.expansion), *framing)
        self.feed = padded(feed, transform.past_frames, transform.future_frames)
        self.taps = transform.past_frames + 1 + transform.future_frames
        self.speech_active = vad.frame_activity(scenes.speech_active, *framing)
        self.echo_active = vad.frame_activity(scenes.echo_active, *framing)
        rtf, steering = [
            scenes.with_errors(x(transform.n_fft)).to(torch.complex128).unsqueeze(1)
            for x in (scenes.rtf, scenes.steering)
        ]
        self.vectors, self.bands = (rtf, steering), Bands(self.speech.shape[-2], scenes.settings.sample_rate, rtf)

    @property
    def channel_bytes(self) -> int:
        """Those of one channel's spectra."""
        return self.speech.numel() // self.speech.shape[1] * self.speech.element_size()

    @cached_property
    def near_end(self) -> Tensor:
        return self.speech + self.noise

    def mic(self, echo_path: str, first: int = 0, count: int | None = None) -> Tensor:
        """The microphones, by default in all frames."""
        count = count or self.speech.shape[-1]
        return self.near_end.narrow(-1, first, count) + self.echo[echo_path].narrow(-1, first, count)

    @property
    def _has_many_feeds(self) -> bool:
        return self.feed.shape[1] * self.taps > 2 * self.speech.shape[1]

    def groups(self, echo_paths: list[str]) -> list[list[str]]:
        """Paths share the work on many channels of the feeds. With few, the products between paths would cost more."""
        return [echo_paths] if self._has_many_feeds else [[path] for path in echo_paths]

    def echoes(self, echo_paths: Sequence[str]) -> Tensor:
        """Those of several paths as further channels, frame by frame in memory as each of them is."""
        each = [self.echo[path] for path in echo_paths]
        return torch.cat([x.mT for x in each], 1).mT if each[1:] else each[0]

    def frames(self, first: int, count: int) -> Tensor:
        """The stretch of `feed` that `count` frames from `first` on need, with their past and future frames."""
        return self.feed.narrow(-1, first, count + self.taps - 1)

    def extended(self, echo_path: str) -> Tensor:
        """[mic; every power and frame of the feeds] in double precision."""
        return join(self.mic(echo_path), shifted_frames(self.feed, self.taps)).to(torch.complex128)

    def _echo_averages(self, echoes: Tensor, masks: Sequence[Tensor]) -> Sequence[Tensor]:
        """On a CPU, large matrices are summed once over the frames that several masks select."""
        if self._has_many_feeds and all(mask.dtype == torch.bool for mask in masks):
            frames = Subsets(torch.stack(list(masks), 2))
            if not frames.stored:
                counts = frames.chosen.sum(-1).mT.double()
                spectra = echoes, self.feed, counts.new_ones(())
                return frames.evaluate(_echo_and_feed, spectra, mean, [counts]).split(1, 1)
        return _averages(echoes, self.feed, masks)

    def _of_path(self, cov: Tensor, path: int) -> Tensor:
        """The rows and columns of the feeds, and of the microphones under one of a group's paths."""
        mics, feeds = self.speech.shape[1], self.feed.shape[1] * self.taps
        if cov.shape[-1] == (path + 1) * mics + feeds:  # the last path lies beside the feeds
            return cov.narrow(-1, -mics - feeds, mics + feeds).narrow(-2, -mics - feeds, mics + feeds)
        for dim in (-1, -2):
            cov = torch.cat([cov.narrow(dim, path * mics, mics), cov.narrow(dim, -feeds, feeds)], dim)
        return cov

    def components(self, *weightings: Sequence[Tensor]) -> list[dict[str, Components]]:
        """For each echo path, the covariances under each weighting, which has a mask for speech, noise and echo.

        They are summed in double precision: noise at close microphones is too ill conditioned for single.
        """
        speech_masks, noise_masks, echo_masks = zip(*weightings, strict=True)
        no_feed = self.speech.narrow(1, 0, 0)

        speech = _averages(self.speech, no_feed, speech_masks)
        noise = _averages(self.noise, no_feed, noise_masks)
        echoes = {}
        for paths in self.groups(list(self.echo)):
            together = self._echo_averages(self.echoes(paths), echo_masks)
            echoes.update({path: [self._of_path(x, k) for x in together] for k, path in enumerate(paths)})
        return [
            {
                path: Components(speech[k], noise[k], echo[k], self.vectors, self.bands, self.reference)
                for path, echo in echoes.items()
            }
            for k in range(len(weightings))
        ]
