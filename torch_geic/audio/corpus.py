"""What the layout of a folder says about its files: who is talking, and which room a response is from."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from torch_geic.audio.reading import UNKNOWN_LENGTH, open_audio
from torch_geic.errors import InputError


def group_talkers(root: Path, files: Sequence[Path]) -> tuple[tuple[Path, ...], ...]:
    """Sort the files under `root` by talker.

    A file belongs to the outermost folder whose name starts its own, as in `dev/84/121123/84-121123-0000.flac`.
    Failing that, each folder at the level where the tree first branches is a talker, and so is each loose file there.
    """
    names = [file.parts[len(root.parts) :] for file in files]
    # The files' own folder is never taken for a mere wrapper: `root/anna/*.wav` is one talker.
    level = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*(name[:-2] for name in names), strict=False))))
    talkers = defaultdict(list)
    for file, name in zip(files, names, strict=True):
        prefix = re.split(r"[-_]", file.name)[0]
        depth = name.index(prefix) if prefix in name[:-1] else level
        talkers[name[: depth + 1]].append(file)
    return tuple(tuple(talker) for talker in talkers.values())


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
