"""Tables that name the talker of each clip, as Common Voice's do in the columns `client_id` and `path`."""

import codecs
import csv
import functools
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TextIO

from torch_geic.audio.finding import SUFFIXES
from torch_geic.errors import InputError

logger = logging.getLogger(__name__)
_COLUMNS = ("client_id", "path")
_HEADER_WITHIN = 20  # lines; a spreadsheet may put a title above it
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _open(table: Path) -> TextIO:
    with table.open("rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8-sig")
    # The sentences are not read, so their code page does not matter.
    return table.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8-sig" else "replace")


def _plain(cell: str) -> str:
    return cell.strip().strip("\"'").strip()


def _clip(name: str) -> str:
    """A file's name without folder and extension, since clips are often converted and the tables left as they were."""
    name = name.replace("\\", "/").rpartition("/")[2]
    return name.rpartition(".")[0] if name.lower().endswith(SUFFIXES) else name


def _rows(file: TextIO) -> Iterator[tuple[int, str, str]]:
    """The line, the talker and the clip of each row. A table of something else has none."""
    for skipped, line in enumerate(islice(file, _HEADER_WITHIN), 1):
        for delimiter in "\t,;|":
            header = [re.sub(r"[\s-]+", "_", _plain(cell).lower()) for cell in line.split(delimiter)]
            if not set(_COLUMNS) <= set(header):
                continue
            # Common Voice quotes nothing, and its sentences have quotation marks that never close.
            reader = csv.reader(
                file, delimiter=delimiter, quoting=csv.QUOTE_NONE if delimiter == "\t" else csv.QUOTE_MINIMAL
            )
            places = [header.index(column) for column in _COLUMNS]
            for row in reader:
                talker, path = [_plain(row[k]) if k < len(row) else "" for k in places]
                if talker and path:
                    yield skipped + reader.line_num, talker, _clip(path)
            return


@functools.lru_cache(maxsize=1)  # each condition of a sweep asks, and a table can have millions of rows
def _read(tables: tuple[tuple[Path, int, int], ...], clips: frozenset[str]) -> dict[str, str]:
    talkers: dict[str, str] = {}
    for table, *_ in tables:
        try:
            with _open(table) as file:
                for line, talker, clip in _rows(file):
                    if clip in clips and talkers.setdefault(clip, talker) != talker:
                        raise InputError(
                            f"{table}: line {line} gives {clip} the client_id {talker}, and an earlier line or table "
                            f"gives it {talkers[clip]}"
                        )
        except (OSError, csv.Error) as error:
            raise InputError(f"{table}: {getattr(error, 'strerror', None) or error}") from error
    if talkers and (unlisted := sorted(clips - talkers.keys())):
        logger.warning(
            "No table in %s gives a client_id for %d clip(s), such as %s. They are left out.",
            tables[0][0].parent,
            len(unlisted),
            unlisted[0],
        )
    return talkers


def _tables(folder: Path) -> list[tuple[Path, int, int]]:
    found = [path for path in sorted(folder.glob("[!.]*.[tTcC][sS][vV]")) if path.is_file()]
    return [(path, path.stat().st_mtime_ns, path.stat().st_size) for path in found]


def listed_talkers(root: Path, files: Sequence[Path]) -> dict[Path, str | None]:
    """The talker of each file in a folder of clips that has tables, in it or beside it. None if they leave it out."""
    folders = defaultdict(list)
    for file in files:
        folders[file.parent].append(file)
    siblings = Counter(folder.parent for folder in folders)
    found: dict[Path, str | None] = {}
    for folder, inside in folders.items():
        beside = folder.name.lower() == "clips" or (folder != root and siblings[folder.parent] == 1)
        if tables := (*_tables(folder), *(_tables(folder.parent) if beside else ())):
            clips = [_clip(file.name) for file in inside]
            if talkers := _read(tables, frozenset(clips)):
                found |= {file: talkers.get(clip) for file, clip in zip(inside, clips, strict=True)}
    return found
