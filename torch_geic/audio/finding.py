"""Finding the audio files in a folder tree."""

import os
from pathlib import Path
from typing import NoReturn

from torch_geic.errors import InputError

SUFFIXES = (".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64", ".rf64")
ARRAY_SUFFIXES = (".sofa", ".mat", ".npy")  # of further files that may hold room responses


def find_audio(path: str | os.PathLike[str]) -> list[Path]:
    """The audio files under a folder, sorted, or the file itself if `path` is one.

    Files are known by their extension, in any case. Hidden files and folders, such as macOS's `._*`, are left out.
    Links are followed, and a folder that several lead to counts once.
    """
    return find_files(path, SUFFIXES)


def find_files(path: str | os.PathLike[str], suffixes: tuple[str, ...]) -> list[Path]:
    """As `find_audio`, for files with any of these extensions."""
    root = Path(path).expanduser()
    if not os.fspath(path) or not root.exists():
        raise InputError(f"{path}: no such file or folder")
    if not root.is_dir():
        return [root]
    found: list[Path] = []
    visited: set[Path] = set()
    for name, folders, files in os.walk(root, onerror=_refuse, followlinks=True):
        folder = Path(name)
        if (real := folder.resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(child for child in folders if not child.startswith("."))
        found += [folder / file for file in sorted(files) if file.lower().endswith(suffixes) and file[0] != "."]
    return found


def _refuse(error: OSError) -> NoReturn:
    raise InputError(f"{error.filename}: {error.strerror}") from error
