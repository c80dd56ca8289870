"""Compiled code on disk. Any number of processes may share the folder, and it may be deleted at any time."""

import functools
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path

from torch_geic.common.files import write_new

logger = logging.getLogger(__name__)
_DIGEST_BYTES = 32
_unwritable: set[Path | None] = set()


def folder() -> Path | None:
    """None for a user without a home, as in some containers."""
    if chosen := os.environ.get("TORCH_GEIC_CACHE"):
        return Path(chosen).expanduser()
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_geic"
    except RuntimeError:
        return None


@functools.cache
def _own_code() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, from disk if it has run before. A file that fails its checksum is built again."""
    key, place = hashlib.sha256(_own_code() + description.encode()).digest(), folder()
    try:
        stored = (place / key.hex()).read_bytes() if place else b""
    except OSError:
        stored = b""
    if stored[:_DIGEST_BYTES] == hashlib.sha256(key + stored[_DIGEST_BYTES:]).digest():
        return stored[_DIGEST_BYTES:]
    content = build()
    try:
        if place is None:
            raise OSError("there is no home folder")
        place.mkdir(mode=0o700, parents=True, exist_ok=True)  # what lies in it gets executed
        write_new(place / key.hex(), hashlib.sha256(key + content).digest() + content, replace=True)
    except OSError as error:
        if place not in _unwritable:
            _unwritable.add(place)
            logger.warning(
                "Cannot keep compiled kernels in %s (%s), so each process compiles its own; set TORCH_GEIC_CACHE.",
                place,
                error.strerror or error,
            )
    return content
