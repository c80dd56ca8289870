"""From the settings that name folders to the files that scenes can use, or to an error that says what is lacking."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_geic.audio.corpus import MeasuredRoom, Survey, survey_rooms, takes_by_prefix
from torch_geic.audio.finding import ARRAY_SUFFIXES, SUFFIXES, find_files
from torch_geic.audio.layouts import gather_takes, read_names
from torch_geic.audio.reading import open_audio
from torch_geic.errors import InputError
from torch_geic.settings.groups import RoomSettings

LAYOUT_HINT = "room.layout can say how the files are named, as in room.layout='{room}/{position}/mic{mic}.wav'"


class Recording(NamedTuple):
    """Noise with a channel for each microphone: the channels of these files, one after another."""

    files: tuple[Path, ...]
    channels: tuple[int, ...]


def root_of(path: str) -> Path:
    return Path(path).expanduser().absolute()


def files_in(key: str, path: str, suffixes: tuple[str, ...] = SUFFIXES) -> tuple[Path, ...]:
    """The files under `path`, which is the value of the setting `key`."""
    try:
        files = find_files(path, suffixes)
    except InputError as error:
        raise InputError(f"{key}={error}") from error
    if not files:
        kinds = "audio file" if suffixes == SUFFIXES else "audio, SOFA, MATLAB or NumPy file"
        raise InputError(f"{key}={path}: the folder holds no {kinds}")
    return tuple(file.absolute() for file in files)


def noise_files_in(folder: str, layout: str | None) -> tuple[Path, ...]:
    files = files_in("noise", folder)
    return files if layout is None else tuple(read_names("noise_layout", layout, root_of(folder), files))


def _channels(file: Path) -> int:
    with open_audio(file) as sound:
        return sound.channels


def recordings_in(folder: str, layout: str | None, files: Sequence[Path], mics: int) -> tuple[Recording, ...]:
    """The noise recordings that have a channel for each microphone."""
    groups: list[tuple[Path, ...]] = [(file,) for file in files]
    if layout is not None:
        names = read_names("noise_layout", layout, root_of(folder), files)
        groups = [take.files for take in gather_takes("noise_layout", names, stars_count=True)]
    found = [Recording(group, tuple(map(_channels, group))) for group in groups]
    if (most := max(sum(recording.channels) for recording in found)) < mics:
        raise InputError(
            f"array.mics={mics}: the recordings in noise={folder} have {most} channel(s); for a file per channel, "
            "set noise_layout, as in noise_layout='*/ch{mic}.wav'"
        )
    return tuple(recording for recording in found if sum(recording.channels) >= mics)


def _fits(room: MeasuredRoom, mics: int, positions: int) -> bool:
    return room.channels >= mics and len(room.positions) >= positions


def _survey(room: RoomSettings, folder: str, mics: int, positions: int, keep_steady: bool) -> Survey:
    root, files = root_of(folder), files_in("room.responses", folder, SUFFIXES + ARRAY_SUFFIXES)
    if room.layout is not None:
        names = read_names("room.layout", room.layout, root, files)
        takes = gather_takes("room.layout", names, stars_count="{position}" not in room.layout)
        return survey_rooms(takes, room.sample_rate, keep_steady=keep_steady)
    # Arrays beside a set of audio files are mostly its metadata, or a copy of it.
    audio = [file for file in files if file.suffix.lower() not in ARRAY_SUFFIXES]
    survey = survey_rooms(takes_by_prefix(root, audio), room.sample_rate, keep_steady=keep_steady)
    if len(audio) == len(files) or any(_fits(found, mics, positions) for found in survey.rooms):
        return survey
    return survey_rooms(takes_by_prefix(root, files), room.sample_rate, keep_steady=keep_steady)


def rooms_in(room: RoomSettings, mics: int, positions: int, sources: str, *, keep_steady: bool) -> Survey:
    """The measured rooms that have so many microphones and positions.

    Args:
        sources: who needs those positions, for a message.
        keep_steady: take every file for a response.
    """
    assert room.responses is not None
    where, survey = f"room.responses={room.responses}", _survey(room, room.responses, mics, positions, keep_steady)
    notes = [f"room.layout={room.layout} sorted the files"]
    if room.layout is None:
        notes = ["a room's files share a folder and their name up to any first underscore", LAYOUT_HINT]
    if survey.steady:
        notes.insert(0, f"{len(survey.steady):,} file(s) such as {survey.steady[0].name} do not decay like a response")
    why = "; ".join(notes)
    if not survey.rooms:
        raise InputError(f"{where}: holds no response; {why}")
    if (most := max(found.channels for found in survey.rooms)) < mics:
        raise InputError(f"array.mics={mics}: the files in {where} have {most} channel(s); {why}")
    if (most := max(len(found.positions) for found in survey.rooms if found.channels >= mics)) < positions:
        raise InputError(f"{where}: no room has more than {most} position(s), and {sources} need {positions}; {why}")
    return survey._replace(rooms=tuple(found for found in survey.rooms if _fits(found, mics, positions)))
