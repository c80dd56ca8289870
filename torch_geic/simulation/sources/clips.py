"""A source file as samples. A short one is decoded whole, and of a long one only what a scene takes."""

from pathlib import Path
from typing import Protocol

import numpy as np

from torch_geic.audio.reading import UNKNOWN_LENGTH, open_audio, read_audio, read_blocks
from torch_geic.audio.streaming import SeekableAudio
from torch_geic.errors import InputError
from torch_geic.settings.folders import Recording
from torch_geic.simulation.cache import remembered

FRAME = 0.01  # seconds, for finding pauses
PAUSE = 1e-4  # the power of a pause, against the file's mean
PAUSE_MARGIN = 15  # frames of a pause kept on either side of speech
MOST_DECODED = 1 << 23  # samples in all channels of a short file
_PROBES = 4096  # samples, spread over a file, that give its offset
_FRAMES_AT_ONCE = 4096


class SilentFileError(InputError):
    """A file holds no sound. In a corpus, another can take its place."""


class Clip(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, span: slice, /) -> np.ndarray: ...


def unit_power(clip: np.ndarray) -> np.ndarray:
    return (clip / np.sqrt(np.mean(np.square(clip, dtype=float)))).astype(np.float32)


def _first_audible_channel(path: Path, ranges: np.ndarray) -> int:
    """The first channel that is not silent. A mix of spaced channels would be comb-filtered."""
    if not (ranges > 0).any():
        raise SilentFileError(f"{path}: the file is silent, apart from any constant offset")
    return int((ranges > 0).argmax())


def _offset_probes(length: int) -> slice:
    """The samples whose median estimates the DC offset. Unlike the mean, that leaves digital silence at exactly 0."""
    return slice(0, length, 1 + length // _PROBES)


def without_offset(samples: np.ndarray) -> np.ndarray:
    return samples - np.median(samples[..., _offset_probes(samples.shape[-1])], -1, keepdims=True)


def _frame_energies(samples: np.ndarray, frame: int) -> np.ndarray:
    return np.add.reduceat(samples * samples, np.arange(0, len(samples), frame))


def _frames_to_keep(energies: np.ndarray, frame: int) -> np.ndarray:
    """Which frames of a clip of unit power are kept. Long silences go, so that an active talker does talk."""
    return np.convolve(energies > PAUSE * frame, np.ones(2 * PAUSE_MARGIN + 1))[PAUSE_MARGIN:-PAUSE_MARGIN] > 0


class _LongNoise:
    """A long noise file, read in stretches. It keeps the file's own level, since each scene scales its noise."""

    nbytes = 1024

    def __init__(self, path: Path, rate: int) -> None:
        self.audio, self.rate = SeekableAudio(path), rate
        self.length = self.audio.length_at(rate)
        probes = self.audio.samples_at(range(self.length)[_offset_probes(self.length)], rate).numpy()
        ranges = np.ptp(probes, axis=-1)
        if not ranges[0] > 0:  # only all of it can tell that it is silent
            extremes = np.stack([x.numpy() for block, _ in read_blocks(path) for x in block.aminmax(dim=1)])
            ranges = np.ptp(extremes, axis=0)
        self.channel = _first_audible_channel(path, ranges)
        self.offset = np.median(probes[self.channel])

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self.length)
        return self.audio.read(start, stop, self.rate)[self.channel].numpy() - self.offset


class _LongSpeech:
    """A long speech file, read in stretches. It is first read through once, to find its level and its pauses."""

    def __init__(self, path: Path, rate: int) -> None:
        self.whole, self.frame = whole, frame = _LongNoise(path, rate), round(FRAME * rate)
        step = frame * _FRAMES_AT_ONCE
        energies = np.concatenate([_frame_energies(whole[k : k + step], frame) for k in range(0, len(whole), step)])
        self.kept_frames = np.flatnonzero(_frames_to_keep(energies * (len(whole) / energies.sum(dtype=float)), frame))
        self.length = len(self.kept_frames) * frame - max(0, (int(self.kept_frames[-1]) + 1) * frame - len(whole))
        self.gain = np.float32(np.sqrt(self.length / energies[self.kept_frames].sum(dtype=float)))
        self.nbytes = self.kept_frames.nbytes

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> np.ndarray:
        (start, stop, _), frame = span.indices(self.length), self.frame
        frames = self.kept_frames[start // frame : -(-stop // frame)]
        runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
        samples = np.concatenate([self.whole[run[0] * frame : (run[-1] + 1) * frame] for run in runs])
        return samples[start % frame :][: stop - start] * self.gain


class _Opened(SeekableAudio):
    nbytes = 1024


class RecordedClip:
    """Some channels of a recording, (channel, sample), at their own levels. Only their files are read."""

    def __init__(self, recording: Recording, channels: np.ndarray, rate: int) -> None:
        places = [(file, k) for file, count in zip(*recording, strict=True) for k in range(count)]
        self.places, self.rate = [places[channel] for channel in channels], rate
        self.audio = {file: remembered(file, _Opened) for file, _ in self.places}
        self.length = min(audio.length_at(rate) for audio in self.audio.values())

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self.length)
        read = {file: audio.read(start, stop, self.rate).numpy() for file, audio in self.audio.items()}
        return np.stack([read[file][channel] for file, channel in self.places])


def _is_long(path: Path, rate: int) -> bool:
    with open_audio(path) as sound:
        # A compressed sample seldom takes under two bits.
        count = 4 * path.stat().st_size if sound.frames == UNKNOWN_LENGTH else sound.frames * sound.channels
        return count * max(1, rate / sound.samplerate) > MOST_DECODED


def _short_noise(path: Path, rate: int) -> np.ndarray:
    samples = read_audio(path, rate)[0].numpy()
    channel = samples[_first_audible_channel(path, np.ptp(samples, axis=-1))]
    return unit_power(without_offset(channel))


def _noise(path: Path, rate: int) -> Clip:
    return _LongNoise(path, rate) if _is_long(path, rate) else _short_noise(path, rate)


def _speech(path: Path, rate: int) -> Clip:
    if _is_long(path, rate):
        return _LongSpeech(path, rate)
    clip, frame = _short_noise(path, rate), round(FRAME * rate)
    keep = _frames_to_keep(_frame_energies(clip, frame), frame)
    return clip if keep.all() else unit_power(clip[keep.repeat(frame)[: len(clip)]])


def noise_clip(path: Path, rate: int) -> Clip:
    """The first channel that is not silent, without its offset."""
    return remembered(path, _noise, rate)


def speech_clip(path: Path, rate: int) -> Clip:
    """Like `noise_clip`, but without its long pauses and at unit power."""
    return remembered(path, _speech, rate)
