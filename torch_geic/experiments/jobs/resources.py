"""How a sweep's memory is shared out.

The default budget is 85 % of a GPU's free memory, or 2 GB on a CPU. A CPU takes about 40 s of audio at a time, which
suits its cache. A GPU's batches fill the budget, as far as the host can feed them. No estimate knows a user's network,
so they are sized by what a small first one has taken.
"""

import contextlib
import ctypes
import math
import platform
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.listening import SPECTRA_PER_ROW
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional import num_frames
from torch_geic.kernels.runtime.cuda import free_bytes
from torch_geic.settings.nonlinearities import BUILT_IN
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import batches, scene_bytes

_CPU_BYTES = 2e9
_SHARE_OF_FREE = 0.85  # of a GPU's memory; the rest is for cuFFT's plans and for the gaps between tensors
_SHARE_OF_WORKSPACE = 0.25
_GPU_WORKERS = 2
_FEWEST_SHARED = 256  # scenes; if fewer fit, one worker takes them all, and so launches half as many operators
_TRIAL_SCENES = 8
_HOST_BYTES = 2e9  # for all of a GPU's batches together
_MOST_CPU_WORKERS = 4  # more would wait for Python's lock, so further cores go into each operation
_CPU_PIECE_BYTES = 32e6  # larger pieces fall out of a CPU's cache
_M_TOP_PAD = -2  # mallopt's name for the freed memory that malloc keeps
_LEAST_WORKING_BYTES = 8e6
_NEVER_REFUSED = 1e8  # bytes; a budget below this only asks for the smallest batches, since PyTorch itself takes more


@contextlib.contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Let each batch reuse the last one's memory. GNU's malloc would hand it back, and fault its pages in again."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    np.empty(31 << 20, np.uint8)  # from now on, it takes blocks up to this size from its heaps
    libc.mallopt(_M_TOP_PAD, 64 << 20)  # the size of a thread's heap, so that none is given up
    try:
        yield
    finally:
        libc.mallopt(_M_TOP_PAD, 128 << 10)  # the default


def _memory(settings: SweepSettings, device: torch.device) -> float:
    """The bytes that a sweep may use."""
    if settings.memory_gb != "auto":
        return settings.memory_gb * 1e9
    if device.type == "cpu":
        return _CPU_BYTES
    return _SHARE_OF_FREE * free_bytes(device)


def _bytes_of_signals(settings: SweepSettings) -> int:
    """What one scene's waveforms and spectra take in single precision, with the frames that are being transformed."""
    mics, feeds = settings.num_mics, settings.loudspeakers * len(settings.expansion)
    frames = num_frames(settings.num_samples, *settings.framing)
    waveforms = 4 * (4 * mics + feeds + 1) * settings.num_samples
    return waveforms + 8 * (settings.n_fft // 2 + 1) * frames * (6 * mics + 3 * feeds)


def _bytes_of_one_point(settings: SweepSettings) -> int:
    """What the least piece of work takes for a scene, where masks are estimated or waveforms scored."""
    spectrum = 8 * (settings.n_fft // 2 + 1) * num_frames(settings.num_samples, *settings.framing)
    of_masks = (4 * settings.num_mics + 8) * _estimates_masks(settings)
    outputs = 4 * len(settings.algorithm_names) * (settings.forgetting is not None)
    of_scores = SPECTRA_PER_ROW + 4 * len(settings.heard_metrics) + settings.num_mics + outputs
    return spectrum * (of_masks + of_scores * bool(settings.heard_metrics))


def _estimates_masks(settings: SweepSettings) -> bool:
    return settings.masks != SweepSettings.masks


def _bytes_of_rows(settings: SweepSettings, points: int) -> int:
    return 160 * points * len(settings.echo_paths) * len(settings.algorithm_names)


def _bytes_per_scene(settings: SweepSettings, points: int) -> int:
    """An upper estimate of what each scene adds to a batch, beside the workspace."""
    paths, rows = len(settings.echo_paths), _bytes_of_rows(settings, points)
    matrices = 16 * (settings.n_fft // 2 + 1) * settings.num_channels**2 * 8 * paths
    in_single = max(scene_bytes(settings), _bytes_of_signals(settings) + _bytes_of_one_point(settings)) + rows
    return in_single * (2 if settings.precision == "double" else 1) + matrices


def _host_bytes_per_scene(settings: SweepSettings, points: int) -> int:
    """An upper estimate of what each scene of a GPU's batch takes on the host: its draws, and rows that wait."""
    return batches.host_bytes(settings) + _bytes_of_rows(settings, points)


def check_memory(settings: SweepSettings, device: torch.device) -> None:
    """Refuse a scene whose signals alone exceed the budget. The upper estimate would refuse some that fit."""
    needed = _bytes_of_signals(settings) * (2 if settings.precision == "double" else 1)
    if needed > _NEVER_REFUSED and needed > (memory := _memory(settings, device)):
        raise InputError(
            f"activity.duration={settings.activity.duration:g}: one scene needs at least {needed / 1e9:.2g} GB, and "
            f"memory_gb={settings.memory_gb} allows {memory / 1e9:.2g}; shorten the scenes, or raise memory_gb"
        )


class Room(NamedTuple):
    """What all workers on a GPU may have together."""

    memory: float
    scenes: int


@dataclass
class Budget:
    """How many batches of how many scenes are worked on at once, and the workspace of each.

    Attributes:
        room: where a `trial` is to correct the sizes, what they may grow to.
    """

    workers: int
    scenes: int
    workspace: Workspace
    room: Room | None = None

    @classmethod
    def of(cls, settings: SweepSettings, device: torch.device, scenes: int, points: int) -> "Budget":
        """The budget for so many scenes, evaluated at so many points at a time."""
        memory, on_cpu = _memory(settings, device), device.type == "cpu"
        fitting = max(1, int(memory * (1 - _SHARE_OF_WORKSPACE) // _bytes_per_scene(settings, points)))
        workers = min(torch.get_num_threads(), _MOST_CPU_WORKERS) if on_cpu else _GPU_WORKERS
        # Such code may not be safe in several threads.
        if _estimates_masks(settings) or any(type(f) not in BUILT_IN for f in settings.callables.values()):
            workers = 1
        room = None
        if settings.batch_size != "auto":
            batch = settings.batch_size
        elif on_cpu:
            most = batches.CPU_GROUP // settings.num_samples
            batch = max(1, min(fitting // workers, math.ceil(scenes / workers), most))
        else:
            room = Room(memory, min(scenes, int(_HOST_BYTES // _host_bytes_per_scene(settings, points))))
            batch = max(1, min(fitting // workers, math.ceil(room.scenes / workers)))
        workers = max(1, min(workers, fitting // batch, math.ceil(scenes / batch)))
        limit = memory * _SHARE_OF_WORKSPACE / workers
        return cls(workers, batch, Workspace(limit, _CPU_PIECE_BYTES if on_cpu else limit), room)

    def trial(self) -> "Budget":
        """For one small batch, with a workspace in proportion."""
        return self._resized(min(self.scenes, _TRIAL_SCENES), workers=1)

    def after_trial(self, scenes: int, taken: float, kept: float) -> "Budget":
        """The budget that fills the room. A batch and its workspace grow alike, and so does what they take.

        Args:
            scenes: of the trial.
            taken: its peak in bytes, beyond those that it has `kept` for later batches.
        """
        assert self.room is not None
        fitting = max(1, int(scenes * (self.room.memory - kept) / max(taken, 1)))
        workers = self.workers if fitting >= _FEWEST_SHARED else 1
        return self._resized(max(1, min(fitting // workers, math.ceil(self.room.scenes / workers))), workers)

    def workspace_for(self, scenes: int) -> Workspace:
        """Of a batch of so many scenes. A trial only vouches for the same share for each scene."""
        return self.workspace if self.room is None else Workspace(*[x * scenes / self.scenes for x in self.workspace])

    def _resized(self, scenes: int, workers: int) -> "Budget":
        return Budget(workers, scenes, self.workspace_for(scenes), self.room)

    def halve(self) -> bool:
        """Halve the batch and the workspace after a failed allocation. Returns False if all is at its least."""
        if self.scenes == 1 and self.workers == 1 and self.workspace.limit <= _LEAST_WORKING_BYTES:
            return False
        self.workers = self.workers if self.scenes > 1 else 1
        self.scenes, self.workspace = max(1, self.scenes // 2), self.workspace._replace(limit=self.workspace.limit / 2)
        return True
