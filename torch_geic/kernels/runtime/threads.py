"""Calling a compiled function on several threads at once. Each call takes work until none is left.

The threads are PyTorch's own where it uses GNU's OpenMP. Elsewhere, as on macOS and Windows, they are the package's,
which take longer to wake.
"""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from torch_geic.common.torch_internals import openmp_parallel

# Waking a thread takes about as long as so many multiplications of a group: one of OpenMP's, and one of Python's.
_WORK_TO_WAKE_OPENMP, _WORK_TO_WAKE_PYTHON = 5000, 30_000
_FORKED_WITHOUT_EXEC = 0x40  # a flag of a process on Linux
_forked = False


@functools.cache
def _openmp() -> Callable[[int, int, int, int], None] | None:
    """The entry to PyTorch's own threads, which are awake already and would compete with any others.

    They do not survive a fork, and GNU's OpenMP would wait for them for ever.
    """
    forked = _forked
    with contextlib.suppress(OSError):  # the fork may have come before this module was imported
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        forked |= bool(int(flags) & _FORKED_WITHOUT_EXEC)
    return None if forked else openmp_parallel()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """It stands in for OpenMP. Its threads start when they are first needed, and then stay."""
    return ThreadPoolExecutor(os.cpu_count(), "torch_geic kernel")


def _note_fork() -> None:
    global _forked
    _forked = True
    _openmp.cache_clear()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def worth_waking(work: int) -> int:
    """How many threads gain from sharing so many multiplications."""
    return work // (_WORK_TO_WAKE_OPENMP if _openmp() else _WORK_TO_WAKE_PYTHON)


class Parallel:
    """The function `void (void *)` at an address."""

    def __init__(self, address: int) -> None:
        self.address, self.call = address, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)

    def __call__(self, argument: int, threads: int) -> None:
        if threads == 1:
            self.call(argument)
        elif (parallel := _openmp()) is not None:
            parallel(self.address, argument, threads, 0)
        else:
            self._in_pool(argument, threads)

    def _in_pool(self, argument: int, threads: int) -> None:
        helpers: list[Future[None]] = []
        try:
            with contextlib.suppress(RuntimeError):  # a pool takes no more work once Python has begun to exit
                helpers.extend(_pool().submit(self.call, argument) for _ in range(threads - 1))
            self.call(argument)
        finally:  # the tensors must outlive every thread that writes to them, also after Ctrl-C
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
