"""Writing a file whole or not at all, and never over another."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_geic.errors import InputError

DRAFTS = ".*.part"


class FileTakenError(InputError):
    """The name is in use."""


@contextmanager
def new_file(path: Path, *, replace: bool = False) -> Iterator[Path]:
    """Give a hidden draft to write to, which takes the name `path` if the block succeeds and the name is still free."""
    taken = FileTakenError(f"{path}: the file exists, and is not overwritten")
    if os.path.lexists(path) and not replace:
        raise taken
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(DRAFTS.replace("*", uuid.uuid4().hex))
    draft.touch(exist_ok=False)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())  # or a power cut could leave the name on an empty file
        if replace:
            draft.replace(path)
            return
        try:
            os.link(draft, path)  # unlike a rename, this fails if the name was taken meanwhile
        except OSError:
            if os.path.lexists(path):
                raise taken from None
            draft.rename(path)  # a file system without hard links
    finally:
        draft.unlink(missing_ok=True)


def write_new(path: Path, content: bytes, *, replace: bool = False) -> None:
    with new_file(path, replace=replace) as draft:
        draft.write_bytes(content)
