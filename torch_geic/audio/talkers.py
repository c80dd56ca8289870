"""Who is talking in each file of a corpus, from its tables or from the layout of its folders.

The first of these rules that fits a file decides its talker:

- A table with the columns `client_id` and `path`, in or beside the folder of clips, as in Common Voice. All such .tsv
  and .csv files are read, and a clip's extension is ignored. Clips that no table lists are left out with a warning, and
  a clip with two talkers is refused.
- TIMIT's folders: `TRAIN/DR1/FCJF0/SA1.WAV` is by FCJF0.
- A folder whose name starts the file's, as in LibriSpeech: `dev-clean/84/121123/84-121123-0000.flac` is by 84.
- In any other tree, each folder or loose file at the level where the tree first branches. A level is skipped if its
  folders hold only folders, and are all named like splits (train, dev, test) or all like classes (female, male). A name
  that occurs in two splits is one talker.
"""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import takewhile
from pathlib import Path

from torch_geic.audio.tables import listed_talkers

Talkers = tuple[tuple[Path, ...], ...]
Name = tuple[str, ...]  # a file's path below the root

# Folders that hold talkers and are none. One talker can be in several splits, but only in one class.
_SPLIT = re.compile(
    r"(train(ing)?|test(ing)?|dev(el(opment)?)?|val(id(ation)?)?|eval(uation)?)([-_.]?(clean|other|set|data|wav).*)?",
    re.I,
)
_CLASS = re.compile(r"dr[1-8]|(fe)?males?|(wo)?m[ae]n|boy|girl", re.I)
_TIMIT = re.compile(r"dr[1-8]/([fm][a-z]{3}\d)", re.I)


def _branching(names: Sequence[Name]) -> int:
    """Where a tree first branches. The files' own folder is no mere wrapper: `anna/*.wav` is one talker."""
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*(name[:-2] for name in names), strict=False))))


def _by_folder(names: Sequence[Name]) -> list[Name]:
    """The outermost folder whose name starts the file's, or else the folder or loose file where the tree branches."""
    level, found = _branching(names), []
    for name in names:
        prefix = re.split(r"[-_]", name[-1])[0]
        found.append(name[: 1 + (name.index(prefix) if prefix in name[:-1] else level)])
    return found


def _by_layout(names: Sequence[Name]) -> Sequence[Hashable]:
    """As `_by_folder`, but looking through levels such as `train` and `test` if they hold nothing but folders."""
    level = _branching(names)
    inside = [name for name in names if len(name) > level + 1]
    for pattern in (_SPLIT, _CLASS):
        if inside and all(len(name) > level + 2 and pattern.fullmatch(name[level]) for name in inside):
            found = dict(zip(inside, _by_layout([name[level + 1 :] for name in inside]), strict=True))
            return [
                (name[level] if pattern is _CLASS else "", found[name]) if name in found else name for name in names
            ]
    return _by_folder(names)


def _grouped(pairs: Iterable[tuple[Path, Hashable]]) -> Talkers:
    talkers = defaultdict(list)
    for file, talker in pairs:
        talkers[talker].append(file)
    return tuple(tuple(talker) for talker in talkers.values())


def _names(root: Path, files: Sequence[Path]) -> list[Name]:
    return [file.parts[len(root.parts) :] for file in files]


def group_talkers(root: Path, files: Sequence[Path]) -> Talkers:
    """Sort the files under `root` by talker, in the order of `files`."""
    if list(files) == [root]:
        return ((root,),)
    known: dict[Path, Hashable] = dict(listed_talkers(root, files))
    for file in files:
        if file not in known and (match := _TIMIT.fullmatch("/".join(file.parts[-3:-1]))):
            known[file] = match[1].upper()
    rest = [file for file in files if file not in known]
    known |= zip(rest, _by_layout(_names(root, rest)), strict=True)
    return _grouped((file, known[file]) for file in files if known[file] is not None)


def fingerprint_talkers(root: Path, talkers: Talkers, files: Sequence[Path]) -> str | None:
    """A hash of who is who, or None if the plain folders tell that, since the files' names then stand for it."""
    if list(files) == [root] or talkers == _grouped(zip(files, _by_folder(_names(root, files)), strict=True)):
        return None
    text = "\0\0".join("\0".join(map("/".join, _names(root, talker))) for talker in talkers)
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]
