"""Noticing that a file ends before its container says it does. libsndfile reads such a file without a word."""

import functools
import logging
import os
import struct
from typing import BinaryIO, NamedTuple

from torch_geic.errors import InputError

logger = logging.getLogger(__name__)
_LONGEST_OGG_PAGE = 27 + 255 + 255 * 255


class _Chunks(NamedTuple):
    """A container that is a sequence of chunks, each with a name and a size."""

    first: int  # the place of the first chunk
    header: str  # the name and the size, as a `struct` format
    samples: bytes  # how the name of the chunk with the samples begins
    alignment: int
    counts_header: bool = False


_WAV = _Chunks(12, "<4sI", b"data", 2)
_CONTAINERS = {
    b"RIFF": _WAV,
    b"RF64": _WAV,
    b"RIFX": _Chunks(12, ">4sI", b"data", 2),
    b"FORM": _Chunks(12, ">4sI", b"SSND", 2),  # AIFF
    b"riff": _Chunks(40, "<16sQ", b"data", 8, counts_header=True),  # Wave64
    b"caff": _Chunks(8, ">4sQ", b"data", 1),
}


def _is_placeholder(size: int) -> bool:
    """A recorder that cannot go back to the header writes about the largest signed or unsigned number there."""
    return 0x7F00_0000 <= size <= 0x8000_0100 or 0xFFFF_0000 <= size <= 0xFFFF_FFFF or size >= 1 << 62


def _promised_samples(stream: BinaryIO, magic: bytes, end: int) -> tuple[int, int] | None:
    """Where the samples begin and how many bytes they should take, if the header says so."""
    if magic == b".snd" and end >= 12:  # Sun's AU
        start, size = struct.unpack(">II", stream.read(8))
        return None if _is_placeholder(size) else (start, size)
    if (chunks := _CONTAINERS.get(magic)) is None:
        return None
    place, header, long_size = chunks.first, struct.calcsize(chunks.header), None
    while place + header <= end:
        stream.seek(place)
        name, size = struct.unpack(chunks.header, stream.read(header))
        place, size = place + header, max(0, size - header * chunks.counts_header)
        if name == b"ds64":  # RF64 keeps the size here
            long_size = int.from_bytes(stream.read(16)[8:], "little")
        elif name.startswith(chunks.samples):
            size = size if long_size is None else long_size
            return None if _is_placeholder(size) else (place, size)
        place += size + -size % chunks.alignment
    return None


def _last_ogg_page(stream: BinaryIO, end: int) -> tuple[bool, int] | None:
    """Whether the last whole page is marked as the end of its stream, and the number of bytes after it."""
    stream.seek(max(0, end - 2 * _LONGEST_OGG_PAGE))
    tail = stream.read()
    start = len(tail)
    while (start := tail.rfind(b"OggS\0", 0, start)) >= 0:
        if start + 27 <= len(tail):
            body = start + 27 + tail[start + 26]
            if (stop := body + sum(tail[start + 27 : body])) <= len(tail):
                return bool(tail[start + 5] & 4), len(tail) - stop
    return None


@functools.lru_cache(maxsize=4096)  # a long file is opened for each stretch that is read
def _warn_once(message: str) -> None:
    logger.warning(message)


def check_complete(path: str | os.PathLike[str], stream: BinaryIO) -> None:
    """Raise an `InputError` for a file that is cut short, and log a warning for one that only may be."""
    if not stream.seekable():
        return
    end = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    magic = stream.read(4)
    if magic == b"OggS":
        is_final, left_over = _last_ogg_page(stream, end) or (True, 0)
        if not is_final and left_over:
            raise InputError(f"{path}: the file is cut short, in the middle of an Ogg page")
        if not is_final:  # a recorder that was stopped leaves the same
            _warn_once(f"{path}: the file may be cut short, since its Ogg stream has no end mark")
    elif (promised := _promised_samples(stream, magic, end)) is not None:
        start, size = promised
        amount = f"after {max(0, end - start)} of {size} bytes of samples"
        if size > end:
            raise InputError(f"{path}: the file is cut short, {amount}")
        if start + size > end:  # some programs count the header among the samples
            _warn_once(f"{path}: the file may be cut short, {amount}")
