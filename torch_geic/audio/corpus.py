"""What the layout of a folder says about measured responses: which room each is from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch_geic.audio.reading import UNKNOWN_LENGTH, open_audio
from torch_geic.errors import InputError


@dataclass(frozen=True)
class MeasuredRoom:
    """Responses from several source positions, a file each, to one array."""

    files: tuple[Path, ...]
    channels: int
    duration: float  # of the longest file, in seconds


def group_rooms(files: Sequence[Path]) -> tuple[MeasuredRoom, ...]:
    """Sort responses by room: those that share a folder, a channel count and their name up to any first underscore."""
    rooms: dict[tuple[Path, str, int], dict[Path, float]] = defaultdict(dict)
    for file in files:
        prefix, underscore, _ = file.stem.partition("_")
        with open_audio(file) as sound:
            if sound.frames == UNKNOWN_LENGTH:
                raise InputError(f"{file}: the file does not state its length, which a room response must")
            rooms[file.parent, prefix if underscore else "", sound.channels][file] = sound.frames / sound.samplerate
    return tuple(MeasuredRoom(tuple(room), channels, max(room.values())) for (_, _, channels), room in rooms.items())
