"""What a folder of measured responses holds: its rooms, their source positions and their microphones."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torch_geic.audio.layouts import Take
from torch_geic.errors import InputError

_JUDGED_SECONDS = 20  # of a file, which is enough to tell a response from a noise recording


class Position(NamedTuple):
    """Where the responses from one source position are: the channels of these files, one after another."""

    files: tuple[Path, ...]
    entry: int  # in a file that holds several positions
    rates: tuple[int, ...]
    duration: float  # in seconds
    t60: float | None


@dataclass(frozen=True)
class MeasuredRoom:
    """Responses from several source positions to one array."""

    name: str
    channels: int
    positions: tuple[Position, ...]


class Survey(NamedTuple):
    rooms: tuple[MeasuredRoom, ...]
    steady: tuple[Path, ...]  # files that do not decay, and so are no responses
    took_rate: bool  # whether any file does not state its rate


class _Summary(NamedTuple):
    """A file without its samples. The tuples have an item for each position."""

    channels: int
    rate: int
    states_rate: bool
    duration: float
    arrays: tuple[int, ...]
    decays: tuple[bool, ...]
    t60: tuple[float | None, ...]


@functools.lru_cache(maxsize=1 << 17)  # each condition of a sweep asks
def _summarise(path: Path, version: tuple[int, int], given_rate: int | None) -> _Summary:
    # These load NumPy, which settings without a measured room are checked without.
    from torch_geic.audio.decay import decays, rough_t60
    from torch_geic.audio.response_files import read_responses

    samples, stated_rate, length, arrays = read_responses(path, _JUDGED_SECONDS)
    if (rate := stated_rate or given_rate) is None:
        raise InputError(f"{path}: the file does not state its sample rate; set room.sample_rate")
    decaying, t60 = zip(*[(decays(x, rate), rough_t60(x, rate)) for x in samples], strict=True)
    return _Summary(samples.shape[1], rate, stated_rate is not None, length / rate, arrays, decaying, t60)


def _summary(path: Path, given_rate: int | None) -> _Summary:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    return _summarise(path, (status.st_mtime_ns, status.st_size), given_rate)


def takes_by_prefix(root: Path, files: Sequence[Path]) -> list[Take]:
    """Without a layout, a room's files share a folder and their name up to any first underscore."""
    takes = []
    for file in files:
        prefix, underscore, _ = file.stem.partition("_")
        folder = Path() if file == root else file.parent.relative_to(root)
        takes.append(Take((folder / f"{prefix}_*" if underscore else folder).as_posix(), ("",), (file,)))
    return takes


def survey_rooms(takes: Sequence[Take], given_rate: int | None, *, keep_steady: bool = False) -> Survey:
    """Sort takes into rooms. They share one if they have its name and the same microphones.

    A file with several positions is a room of its own.

    Args:
        given_rate: the sample rate of files that state none.
        keep_steady: take every file for a response.
    """
    rooms: dict[tuple[str, int, Hashable], list[Position]] = defaultdict(list)
    steady, took_rate = [], False
    for take in takes:
        summaries = {file: _summary(file, given_rate) for file in take.files}
        took_rate = took_rate or not all(summary.states_rate for summary in summaries.values())
        kept = {file: summary for file, summary in summaries.items() if keep_steady or any(summary.decays)}
        steady += [file for file in take.files if file not in kept]
        if not kept:
            continue
        files, first, mics = tuple(kept), next(iter(kept.values())), [take.mics[take.files.index(x)] for x in kept]
        if any(summary.arrays != first.arrays for summary in kept.values()):
            raise InputError(f"{files[0]}: its other microphones' files hold another number of positions")
        channels, rates, durations = zip(*[(s.channels, s.rate, s.duration) for s in kept.values()], strict=True)
        for entry, array in enumerate(first.arrays):
            name, owner = (files[0].name, (files, array)) if len(first.arrays) > 1 else (take.room, tuple(mics))
            if keep_steady or first.decays[entry]:
                position = Position(files, entry, rates, max(durations), first.t60[entry])
                rooms[name, sum(channels), owner].append(position)
    found = [
        MeasuredRoom("" if name == "." else name, channels, tuple(each)) for (name, channels, _), each in rooms.items()
    ]
    return Survey(tuple(found), tuple(steady), took_rate)
