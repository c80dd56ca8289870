"""Situations of a real call that upset an echo canceller, and noisy speech, made from the test data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from scipy.signal import fftconvolve
from torch import Tensor
from torch.nn.functional import pad

import torch_geic.functional as F
from torch_geic.audio import find_audio, read_audio

RATE, SECONDS = 16000, 16
Method = Callable[[Tensor, Tensor | None], Tensor]  # from microphones and feeds, (channel, sample), to the output
DELAY = 0.05  # seconds from the feed to the direct sound of its echo
HISS = 2e-4  # the RMS that a switch on the device leaves
_FLOOR_DB = -60  # the microphone's own noise, against the echo


def decibels(signal: Tensor, reference: Tensor) -> float:
    return float(10 * (signal.double().square().sum() / reference.double().square().sum()).log10())


def talkers_score(speech: Tensor, output: Tensor) -> float:
    """The power of the talker's STFT magnitudes over that of their difference from the output's, from 90 Hz up."""
    wanted, found = [F.stft(x)[3:].abs() for x in (speech, output)]
    return decibels(wanted, wanted - found)


def joined(folder: Path, samples: int) -> Tensor:
    """A folder's audio, or a file's, repeated to this length."""
    audio = torch.cat([read_audio(path, RATE)[0][0] for path in find_audio(folder)])
    return audio.repeat(-(-samples // len(audio)))[:samples]


def _later(signal: Tensor, seconds: float) -> Tensor:
    shift = round(seconds * RATE)
    return pad(signal, (shift, -shift))


@dataclass(frozen=True)
class Cast:
    """Two talkers of `speech/` and a room of `rirs/`."""

    data: Path
    far: str
    near: str
    room: str

    def feed(self) -> Tensor:
        speech = joined(self.data / "speech" / self.far, SECONDS * RATE)
        return 0.9 * speech / speech.abs().max()

    def echo(self, delay: float) -> Tensor:
        """The feed through a saturating loudspeaker and the room, with the direct sound so many seconds late."""
        response = read_audio(self.data / "rirs" / f"{self.room}.wav", RATE)[0][0]
        echo = torch.from_numpy(fftconvolve(self.feed().tanh(), response))
        echo = _later(echo, delay - int(response.abs().argmax()) / RATE)[: SECONDS * RATE]
        return 0.05 * echo / echo.std()

    def talker(self) -> Tensor:
        """As loud as the echo."""
        speech = joined(self.data / "speech" / self.near, SECONDS * RATE)
        return 0.05 * speech / speech.std()

    def floor(self) -> Tensor:
        return 0.05 * 10 ** (_FLOOR_DB / 20) * torch.randn(SECONDS * RATE, generator=torch.Generator().manual_seed(0))


def _erle(method: Method, cast: Cast, mic: Tensor, last: int = SECONDS) -> float:
    """From the middle of the call to the second `last`."""
    mic, scored = mic[: (last + 1) * RATE], slice(8 * RATE, last * RATE)
    return decibels(mic[scored], method(mic[None], cast.feed()[None, : len(mic)])[scored])


def feed_early(method: Method, cast: Cast, seconds: float = 1.5) -> float:
    return _erle(method, cast, cast.echo(seconds) + cast.floor())


def feed_late(method: Method, cast: Cast, seconds: float = 0.04) -> float:
    return _erle(method, cast, cast.echo(-seconds) + cast.floor())


def delay_jumps(method: Method, cast: Cast, before: float = DELAY, after: float = DELAY - 0.04) -> float:
    mic = torch.cat([cast.echo(before)[: 8 * RATE], cast.echo(after)[8 * RATE :]])
    return _erle(method, cast, mic + cast.floor(), 10)


def muted(mic: Tensor, first: int, hiss: float) -> Tensor:
    """With white noise of this RMS in its place, from the second `first` to the middle of the call."""
    noise = hiss * torch.randn((8 - first) * RATE, generator=torch.Generator().manual_seed(1))
    return torch.cat([mic[: first * RATE], noise, mic[8 * RATE :]])


def unmuted(method: Method, cast: Cast, muted_from: int = 0, delay: float = DELAY) -> float:
    """The worse of a mute to digital silence and of one that leaves a hiss."""
    mic = cast.echo(delay) + cast.floor()
    return min(_erle(method, cast, muted(mic, muted_from, hiss), 10) for hiss in (0, HISS))


def both_from_the_start(method: Method, cast: Cast, delay: float = DELAY) -> float:
    mic, feed = [x[None, : 3 * RATE] for x in (cast.talker() + cast.echo(delay) + cast.floor(), cast.feed())]
    return talkers_score(cast.talker()[: 2 * RATE], method(mic, feed)[: 2 * RATE])


def headphones(method: Method, cast: Cast) -> float:
    return talkers_score(cast.talker(), method((cast.talker() + cast.floor())[None], cast.feed()[None]))


def casts(data: Path, count: int, offset: int = 0) -> list[Cast]:
    """Pairs of talkers, each in another room. Every `offset` below 3 gives other pairs."""
    talkers = sorted(path.name for path in (data / "speech").iterdir())
    rooms = sorted(path.stem for path in (data / "rirs").iterdir())
    return [
        Cast(
            data, talkers[k % len(talkers)], talkers[(k + 3 + offset) % len(talkers)], rooms[(k + offset) % len(rooms)]
        )
        for k in range(count)
    ]


HELD_OUT_MUSIC = ("fate", "home", "nevermore", "wild_waters")  # training leaves these out


def noisy_speech(data: Path, snr_db: float = 5) -> Iterator[tuple[str, Tensor, Tensor]]:
    """The kind of noise, the clean speech and their sum, for 10 s of each talker in each kind."""
    samples, generator = 10 * RATE, torch.Generator().manual_seed(0)
    for k, talker in enumerate(sorted((data / "speech").iterdir())):
        speech = joined(talker, samples)
        white = torch.fft.rfft(torch.randn(samples, generator=generator))
        sources = {
            "dishes": data / "noise" / "dishes_60s.wav",
            "babble": data / "noise" / "restaurant_babble_16k.wav",
            "music": data / "training" / "music" / f"{HELD_OUT_MUSIC[k % len(HELD_OUT_MUSIC)]}.flac",
        }
        start = 5 * RATE * k
        noises = {kind: joined(path, start + samples)[start:] for kind, path in sources.items()}
        noises["pink noise"] = torch.fft.irfft(white / torch.arange(1, len(white) + 1).sqrt())
        for kind, noise in noises.items():
            yield kind, speech, speech + noise * (speech.std() / noise.std() * 10 ** (-snr_db / 20))
