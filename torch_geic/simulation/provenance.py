"""Which audio a simulation is made from, and by which version of the scenes."""

import dataclasses
import hashlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from torch_geic.audio import find_audio
from torch_geic.audio.finding import ARRAY_SUFFIXES
from torch_geic.errors import InputError
from torch_geic.settings.base import quietly
from torch_geic.settings.folders import root_of
from torch_geic.settings.scene import PAPER_RATE, SceneSettings

logger = logging.getLogger(__name__)
Settings = TypeVar("Settings", bound=SceneSettings)
_MOST_LISTED_ROOMS = 12


def describe_sources(settings: SceneSettings) -> dict[str, str]:
    """The "speech", the "noise" and the "room" that the settings use, each as its path or in a few words."""
    return {
        "speech": settings.speech or "synthetic talker",
        "noise": settings.noise or "synthetic babble",
        "room": settings.room.responses or "image method",
    }


def list_sources(settings: SceneSettings) -> Iterator[str]:
    """Lines that say what was found in the user's folders, so that a misreading shows."""
    if talkers := settings.talkers:
        yield f"Speech: {len(talkers):,} talkers in {sum(map(len, talkers)):,} files."
    if recordings := settings.recordings:
        counts = sorted({sum(recording.channels) for recording in recordings})
        yield f"Noise: {len(recordings):,} recording(s) of {' or '.join(map(str, counts))} channels."
    rooms, steady, _ = settings.room_survey
    if rooms:
        yield f"Responses: {len(rooms):,} room(s) with {sum(len(room.positions) for room in rooms):,} positions."
    for room in rooms[:_MOST_LISTED_ROOMS]:
        yield f"  {room.name or 'all files'}: {len(room.positions):,} positions, {room.channels} microphones"
    if len(rooms) > _MOST_LISTED_ROOMS:
        yield f"  and {len(rooms) - _MOST_LISTED_ROOMS:,} more"
    if steady:
        yield f"  Left out: {len(steady):,} file(s) that do not decay like a response, such as {steady[0].name}."


def fingerprint_sources(settings: SceneSettings) -> str:
    """A hash of the relative names and the sizes of the audio files that the settings refer to, as they are now.

    It stays the same when a corpus is moved. No file is opened, so an edit that keeps a file's size goes unseen.
    """
    digest = hashlib.sha256()
    responses = {file for room in settings.room_survey.rooms for place in room.positions for file in place.files}
    arrays = sorted(file for file in responses if file.suffix.lower() in ARRAY_SUFFIXES)
    for key, path in (("speech", settings.speech), ("noise", settings.noise), ("room", settings.room.responses)):
        if path is None:
            continue
        root = root_of(path)
        for file in [*find_audio(root), *(arrays if key == "room" else ())]:
            name = "/".join(file.parts[len(root.parts) :])
            try:
                digest.update(os.fsencode(f"{key}\0{name}\0{file.stat().st_size}\0"))
            except OSError as error:
                raise InputError(f"{file}: {error.strerror}") from error
    return digest.hexdigest()[:16]


def _depends_on_the_version(settings: SceneSettings) -> bool:
    has_files = settings.noise is not None or settings.room.responses is not None
    changing = {*settings.vary, *getattr(settings, "axes", ())}
    is_directional = settings.array.pattern != "omni" or "array.pattern" in changing
    return has_files or is_directional or settings.sample_rate > PAPER_RATE or settings.array.positions is not None


def with_scene_version(settings: Settings, version: Any, folder: Path) -> Settings:
    """The settings that go on with the scenes of the results in a folder, which must not mix two versions."""
    if settings.scene_version == version:
        return settings
    if _depends_on_the_version(settings):
        logger.warning(
            "%s was begun before release 0.4, so it keeps that release's scenes (scene_version=1). Some may have a "
            "wrong level or the wrong responses; name a new output for the corrected ones.",
            folder,
        )
    with quietly():
        return dataclasses.replace(settings, scene_version=version)
