"""From the files and channels that the settings name to the microphones and the feed."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from torch_geic.audio.streaming import AudioStream
from torch_geic.enhancement.files.blocks import Source
from torch_geic.errors import InputError
from torch_geic.settings.enhance import EnhanceSettings

T = TypeVar("T")
Channel = tuple[AudioStream, int]
_LENGTH_SECONDS = 1.0  # files that differ by less were just stopped one after the other
_LOOKBACK_SECONDS = 6.0  # a search that finds a long delay reads the feed again, from earlier on


def _listed(value: T | list[T] | None) -> list[T]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _name(channels: list[Channel]) -> str:
    return ", ".join(dict.fromkeys(str(stream.path) for stream, _ in channels))


def _place(channel: Channel) -> tuple[Path, int]:
    return Path(channel[0].path).expanduser().resolve(), channel[1]


def _choose(key: str, wanted: int | list[int] | None, paths: list[str], stack: ExitStack) -> list[Channel]:
    streams = [stack.enter_context(closing(AudioStream(path, _LOOKBACK_SECONDS))) for path in paths]
    channels = [(stream, index) for stream in streams for index in range(stream.channels)]
    if wanted is None:
        return channels
    if max(_listed(wanted)) >= len(channels):
        raise InputError(f"{key}={wanted}: {_name(channels)} has {len(channels)} channel(s), which count from 0")
    return [channels[index] for index in _listed(wanted)]


def _source(channels: list[Channel], rate: int, role: str) -> Source:
    def read(start: int, stop: int) -> Tensor:
        windows = {stream: stream.read(start, stop, rate) for stream in dict(channels)}
        return torch.stack([windows[stream][index] for stream, index in channels])

    first = channels[0][0]
    return Source(f"{role}={_name(channels)}", len(channels), first.length * rate // first.rate, read)


def uneven(durations: dict[str, float]) -> list[str]:
    """A warning for each signal that is much longer or shorter than the first."""
    (first, expected), *others = durations.items()
    return [
        f"{path} lasts {seconds:.1f} s and {first} {expected:.1f} s; they are taken to start together"
        for path, seconds in others
        if abs(seconds - expected) > _LENGTH_SECONDS
    ]


@contextmanager
def open_inputs(settings: EnhanceSettings) -> Iterator[tuple[Source, Source, int, list[str]]]:
    """The microphones and the feed, both at the reference microphone's rate, that rate, and any warnings."""
    with ExitStack() as stack:
        paths: list[str] = _listed(settings.mic)
        mics = _choose("mic_channels", settings.mic_channels, paths, stack)
        feed_paths = _listed(settings.loudspeaker or paths) if settings.has_loudspeaker else []
        feeds = _choose("loudspeaker_channels", settings.loudspeaker_channels, feed_paths, stack)
        taken = {_place(channel) for channel in feeds}
        others = [channel for channel in mics if _place(channel) not in taken]
        if not others or (len(others) < len(mics) and settings.mic_channels is not None):
            raise InputError(
                f"{_name(feeds)}: a channel is both a microphone and the feed; name other files, or different "
                "mic_channels and loudspeaker_channels"
            )
        rate = others[0][0].rate
        warnings = uneven({str(stream.path): stream.length / stream.rate for stream, _ in others + feeds})
        mic = _source(others, rate, "mic")
        yield mic, _source(feeds, rate, "loudspeaker") if feeds else Source.without_loudspeaker(mic), rate, warnings
