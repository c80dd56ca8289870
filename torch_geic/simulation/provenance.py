"""Which audio a simulation is made from."""

import hashlib
import os
from pathlib import Path

from torch_geic.audio import find_audio
from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings


def describe_sources(settings: SceneSettings) -> dict[str, str]:
    """The "speech", the "noise" and the "room" that the settings use, each as its path or in a few words."""
    return {
        "speech": settings.speech or "synthetic talker",
        "noise": settings.noise or "synthetic babble",
        "room": settings.room.responses or "image method",
    }


def fingerprint_sources(settings: SceneSettings) -> str:
    """A hash of the relative names and the sizes of the audio files that the settings refer to, as they are now.

    It stays the same when a corpus is moved. No file is opened, so an edit that keeps a file's size goes unseen.
    """
    digest = hashlib.sha256()
    for key, root in (("speech", settings.speech), ("noise", settings.noise), ("room", settings.room.responses)):
        if root is None:
            continue
        depth = len(Path(root).expanduser().parts)
        for file in find_audio(root):
            try:
                digest.update(os.fsencode(f"{key}\0{'/'.join(file.parts[depth:])}\0{file.stat().st_size}\0"))
            except OSError as error:
                raise InputError(f"{file}: {error.strerror}") from error
    return digest.hexdigest()[:16]
