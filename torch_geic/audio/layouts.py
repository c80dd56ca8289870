"""A layout says how the files of a data set are named, as in `{room}/{position}/mic{mic}.wav`.

A field or a `*` stands for the shortest text that fits, within one file's or folder's name, and `**/` for any folders.
A field may occur several times. Case does not matter.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_geic.errors import InputError

FIELDS = ("{room}", "{position}", "{mic}")
_WILDCARDS = {"**/": "((?:[^/]+/)*)", "*": "([^/]*?)", **dict.fromkeys(FIELDS, "([^/]+?)")}
_WILDCARD = re.compile(f"({'|'.join(map(re.escape, _WILDCARDS))})")


class Name(NamedTuple):
    """What a file's path says. A field that the layout lacks is empty."""

    room: str
    position: str
    mic: str
    rest: str  # what the stars stand for


class Take(NamedTuple):
    """One measurement or recording: a file, or a file for each microphone."""

    room: str
    mics: tuple[str, ...]
    files: tuple[Path, ...]


def _pieces(key: str, layout: str) -> list[str]:
    """Plain text and wildcards, in turns."""
    pieces = _WILDCARD.split(layout.replace("\\", "/").removeprefix("./"))
    if any(brace in text for text in pieces[::2] for brace in "{}"):
        raise InputError(f"{key}={layout}: the fields are {', '.join(FIELDS)}, and * stands for any other text")
    return pieces


def read_names(key: str, layout: str, root: Path, files: Sequence[Path]) -> dict[Path, Name]:
    """The files under `root` that fit the layout, which is the value of the setting `key`."""
    pieces = _pieces(key, layout)
    pattern = re.compile("".join(_WILDCARDS.get(piece) or re.escape(piece) for piece in pieces), re.IGNORECASE)
    paths = {file: file.name if file == root else file.relative_to(root).as_posix() for file in files}
    names = {}
    for file, path in paths.items():
        if match := pattern.fullmatch(path):
            texts = defaultdict(list)
            for wildcard, text in zip(pieces[1::2], match.groups(), strict=True):
                texts[wildcard if wildcard in FIELDS else "*"].append(text)
            names[file] = Name(*(" ".join(texts[wildcard]) for wildcard in (*FIELDS, "*")))
    if not names:
        raise InputError(
            f"{key}={layout}: fits none of the {len(files):,} file(s) in {root}, such as {paths[files[0]]}"
        )
    return names


def _in_counting_order(text: str) -> list[str | int]:
    """A key by which mic2 comes before mic10."""
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"(\d+)", text))]


def gather_takes(key: str, names: dict[Path, Name], *, stars_count: bool) -> list[Take]:
    """Join the files that differ only in their microphone.

    Args:
        stars_count: files also belong to different takes if a star stands for different text in them.
    """
    takes: dict[tuple[str, ...], dict[str, Path]] = defaultdict(dict)
    for file, name in names.items():
        other = takes[name.room, name.position, name.rest * stars_count].setdefault(name.mic, file)
        if other != file:
            raise InputError(
                f"{key}: gives {other} and {file} the same room, position and microphone; "
                "spell out what differs, or make it part of a field"
            )
    found = []
    for (room, *_), files in takes.items():
        mics = tuple(sorted(files, key=_in_counting_order))
        found.append(Take(room, mics, tuple(files[mic] for mic in mics)))
    return found
