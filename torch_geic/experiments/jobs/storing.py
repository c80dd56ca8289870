"""Gathering a sweep's rows into parts, and writing each as soon as it is whole, while the next are computed."""

import collections
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torch_geic.errors import RunError
from torch_geic.experiments.evaluation.label_mode import FAULT
from torch_geic.results.store.format import Part
from torch_geic.results.store.writing import Writer

_MOST_WRITERS = 4
_MOST_PENDING = 2  # batches
Columns = dict[str, np.ndarray]
Notice = Callable[[], object]


class Store:
    """Takes a batch's columns. A batch may span several parts, and a part several batches.

    As a context manager, it waits at the end for all that it was given, so that nothing computed is lost.

    Args:
        optional: the columns that may be NaN, each with what to do then. A system's may all be.
    """

    def __init__(
        self, writer: Writer, variables: Sequence[str], algorithms: Sequence[str], optional: Mapping[str, Notice]
    ) -> None:
        self.writer, self.variables, self.algorithms, self.optional = writer, variables, algorithms, optional
        self._rows: dict[Part, dict[int, Columns]] = {}
        self._lock = threading.Lock()
        # Encoding a part takes one core, and lets go of the interpreter.
        self._threads = ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_WRITERS), "torch_geic writer")
        self._pending: collections.deque[list[Future[None]]] = collections.deque()

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self._threads.shutdown()
        if kind is None:
            self._wait_for_writes(0)

    def _wait_for_writes(self, keep: int) -> None:
        """Wait until only the last `keep` batches are still being written, and raise any error of the others."""
        while True:
            with self._lock:
                if len(self._pending) <= keep:
                    return
                oldest = self._pending.popleft()
            for future in oldest:
                try:
                    future.result()
                except MemoryError as error:  # smaller batches would not help, and these rows are already struck off
                    raise RunError("out of memory while writing the rows; the same command resumes") from error

    def add(
        self,
        wanted: Mapping[int, tuple[int, Part]],
        points: np.ndarray,
        columns: Mapping[str, Tensor],
        wait: Callable[[], object],
    ) -> None:
        """Queue columns on the host, which are there once `wait` has returned.

        Args:
            wanted: for each scene to keep, its row in the columns, and its part.
        """
        self._wait_for_writes(_MOST_PENDING)

        def add_scene(scene: int, row: int, part: Part) -> None:
            wait()
            self._add(scene, part, points, {key: x.numpy()[row] for key, x in columns.items()})

        self._pending.append([self._threads.submit(add_scene, scene, *place) for scene, place in wanted.items()])

    def _check(self, scene: int, columns: Columns) -> None:
        for key, values in columns.items():
            if key.startswith(FAULT) and values:
                raise RunError(f"{key.removeprefix(FAULT)} in scene {scene}; its file was not written")
        for key, values in columns.items():
            if np.isfinite(values).all():
                continue
            if key in self.optional:
                self.optional[key]()
                continue
            for name in (self.algorithms[k] for k in np.unique(np.nonzero(~np.isfinite(values))[1])):
                if name not in self.writer.manifest.systems:
                    raise RunError(f"{name} gave a {key} that is not finite in scene {scene}; its file was not written")

    def _add(self, scene: int, part: Part, points: np.ndarray, scene_columns: Columns) -> None:
        self._check(scene, scene_columns)
        with self._lock:
            rows = self._rows.setdefault(part, {})
            rows[scene] = scene_columns
            if len(rows) < len(part.scenes):
                return
            del self._rows[part]
        measured = {key: np.stack([rows[k][key] for k in part.scenes]) for key in scene_columns}
        self.writer.write(part, dict(zip(self.variables, points.T, strict=True)) | measured, self.algorithms)
