"""Decoded audio files, kept on the host within a fixed amount of memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torch_geic.common.torch_internals import unset_fake_temporarily
from torch_geic.errors import InputError

CAPACITY = 256 << 20  # bytes, in each process

_entries: OrderedDict[tuple[object, ...], Any] = OrderedDict()
_lock = threading.Lock()
Entry = TypeVar("Entry")


def remembered(path: Path, load: Callable[..., Entry], *arguments: Hashable) -> Entry:
    """`load(path, *arguments)`, which returns something with `nbytes`. An array is made read-only."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    key = (path, status.st_mtime_ns, status.st_size, load, *arguments)
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return _entries[key]
    with unset_fake_temporarily():  # what is kept must be real, also while the caller traces with fake tensors
        loaded = load(path, *arguments)
    if isinstance(loaded, np.ndarray):
        loaded.flags.writeable = False
    with _lock:
        _entries[key] = loaded
        excess = sum(entry.nbytes for entry in _entries.values()) - CAPACITY
        while excess > 0 and len(_entries) > 1:
            excess -= _entries.popitem(last=False)[1].nbytes
    return loaded
