"""Decoded audio files, kept on the host within a fixed amount of memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch._subclasses.fake_tensor import unset_fake_temporarily

from torch_geic.audio import read_audio
from torch_geic.errors import InputError

CAPACITY = 256 << 20  # bytes

_entries: OrderedDict[tuple[object, ...], np.ndarray] = OrderedDict()
_lock = threading.Lock()


def decoded(path: Path, rate: int, prepare: Callable[[Path, np.ndarray, int], np.ndarray]) -> np.ndarray:
    """`prepare(path, samples (channel, sample), rate)` of a file at the given rate. The result is read-only."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    key = (path, status.st_mtime_ns, status.st_size, rate, prepare)
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return _entries[key]
    with unset_fake_temporarily():  # what is kept must be real, also while the caller traces with fake tensors
        samples = read_audio(path, rate)[0].numpy()
    if not samples.any():
        raise InputError(f"{path}: the file is silent")
    prepared = prepare(path, samples, rate)
    prepared.flags.writeable = False
    with _lock:
        _entries[key] = prepared
        excess = sum(entry.nbytes for entry in _entries.values()) - CAPACITY
        while excess > 0 and len(_entries) > 1:
            excess -= _entries.popitem(last=False)[1].nbytes
    return prepared
