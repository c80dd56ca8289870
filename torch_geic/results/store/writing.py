"""Filling a folder of results, from any number of jobs at once, without ever changing what is there."""

import contextlib
import errno
import inspect
import json
import logging
import math
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from torch_geic.common.files import DRAFTS, FileTakenError, new_file, write_new
from torch_geic.errors import InputError, RunError
from torch_geic.results.store.format import MANIFEST, Manifest, Part, manifest_name
from torch_geic.results.store.reading import Reader

logger = logging.getLogger(__name__)
_BYTES_PER_FILE = 8192
_ONE_PAGE = {"data_page_size": 1 << 24, "write_batch_size": 1 << 16}
if "max_rows_per_page" in inspect.signature(pq.write_table).parameters:  # earlier versions have no such limit
    _ONE_PAGE["max_rows_per_page"] = 1 << 24
_NOT_RESULTS = ("lost+found", "multirun.yaml")


def _size(count: float) -> str:
    return next(
        f"{count / 1000**k:.3g} {unit}"
        for k, unit in enumerate(("B", "kB", "MB", "GB", "TB"))
        if count < 999.5 * 1000**k or k == 4
    )


def estimated_bytes(manifest: Manifest, rows: int) -> int:
    """A little more than so many rows take: their metrics hardly compress, and the other columns repeat."""
    repeats = len(manifest.echo_paths) * len(manifest.algorithms)
    per_part = manifest.scenes_per_part * manifest.points_per_part * repeats
    return int(
        rows * (manifest.metric_bytes * len(manifest.metrics) + 16 + 120 / repeats)
        + (rows // per_part + 1) * _BYTES_PER_FILE
    )


def _encode(table: pa.Table, metrics: Sequence[str], file: BinaryIO) -> None:
    """Metrics hardly compress. The other columns repeat whole runs of rows, which zstd finds if they are one page."""
    pq.write_table(
        table,
        file,
        compression={name: "none" if name in metrics else "zstd" for name in table.column_names},
        use_dictionary=[field.name for field in table.schema if not pa.types.is_primitive(field.type)],
        write_statistics=False,
        **_ONE_PAGE,
    )


def _config(manifest: Manifest) -> bytes:
    return yaml.safe_dump(manifest.settings, sort_keys=False).encode()


class Writer:
    """Opens a new folder, or one that the same job or a smaller one has begun. Any other is refused, and left as it is.

    Args:
        objection: why the job may not write into a stored stage, if it may not.

    Attributes:
        manifest: the stage to fill.
        stored: the stage that this job resumes or grows.
    """

    def __init__(self, folder: Path, manifest: Manifest, objection: Callable[[Manifest], str | None]) -> None:
        self.folder, self.manifest, self._objection = folder.expanduser().absolute(), manifest, objection
        self._lock, self._recorded = threading.Lock(), True
        try:
            self._open()
        except OSError as error:
            raise InputError(f"output={self.folder}: cannot be written: {error.strerror}") from error

    def _open(self) -> None:
        manifest, file = self.manifest, self.folder / MANIFEST
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"output={self.folder}: is a file, and must be a folder")
        # Listed first: another shard may be opening the folder right now, and its first file is the manifest.
        others = [p for p in self.folder.glob("[!.]*") if p.name not in _NOT_RESULTS]
        if (self.folder / "multirun.yaml").exists():  # Hydra was told to keep its jobs' numbered folders here too
            others = [p for p in others if not p.name.isdigit()]
        if not file.exists():
            if others:
                raise InputError(
                    f"output={self.folder}: holds other files, such as {others[0].name}; name a new folder"
                )
            self._check_space(manifest.rows)
            with contextlib.suppress(FileTakenError):
                write_new(file, manifest.to_json().encode())
        history = Manifest.history(self.folder)
        self.stored = self.manifest = stored = manifest.stage_among(history)
        if objection := self._objection(stored):
            raise InputError(f"output={self.folder}: {objection}")
        if not manifest.same_size(stored):
            self.manifest, self._recorded = manifest.after(stored), False
            self._check_leftovers()
        if len(self.manifest.stages) < len(history):
            logger.info("%s has been extended since. This run gives the rows that these settings name.", self.folder)
        self._check_space(self.manifest.rows - stored.stored_rows(self.folder))
        self._write_config(history)

    def _check_leftovers(self) -> None:
        stage = len(self.manifest.earlier)
        files = f"parts/*-g{stage + 1}.parquet"
        if any(self.folder.glob(files)) and not (self.folder / manifest_name(stage)).exists():
            raise InputError(f"output={self.folder}: has {files} without {manifest_name(stage)}; delete those files")

    def _write_config(self, history: Sequence[Manifest]) -> None:
        """Keep config.yaml at the last stage, unless the user has edited it."""
        file = self.folder / "config.yaml"
        outdated = len(history) > 1 and file.exists() and file.read_bytes() in map(_config, history[:-1])
        with contextlib.suppress(FileTakenError):
            write_new(file, _config(history[-1]), replace=outdated)

    def _record(self) -> None:
        """Store a new stage. That waits for its first rows, so an algorithm that fails at once leaves no trace."""
        with self._lock:
            if self._recorded:
                return
            stage = len(self.manifest.earlier)
            with contextlib.suppress(FileTakenError):
                write_new(self.folder / manifest_name(stage), self.manifest.to_json().encode())
            history = Manifest.history(self.folder)
            if self._objection(history[stage]) or history[stage].stages != self.manifest.stages:
                raise RunError(f"{self.folder}: another job has extended it in another way; nothing was written")
            self._write_config(history)
            self._recorded = True

    def _check_space(self, rows: int) -> None:
        free = shutil.disk_usage(next(p for p in (self.folder, *self.folder.parents) if p.exists())).free
        if rows and (needed := estimated_bytes(self.manifest, rows)) > free:
            raise InputError(
                f"output={self.folder}: {rows:,} rows need about {_size(needed)}, and {_size(free)} are free"
            )

    def missing(self, part: Part) -> tuple[str, ...]:
        """The algorithms whose rows of a part are not stored."""
        files = self.manifest.files(part)
        return tuple(name for path, held in files.items() if not (self.folder / path).exists() for name in held)

    @contextlib.contextmanager
    def _writing(self, file: Path | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if file is None or not file.exists():  # or another job has written it, and tidied our draft away
                cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror or error
                raise RunError(f"{self.folder}: cannot be written: {cause}; the same command resumes") from error
        except FileTakenError:
            pass  # another job has written the same rows

    def write(self, part: Part, columns: Mapping[str, np.ndarray], algorithms: Sequence[str]) -> None:
        """Write columns that broadcast to (scene, echo path, algorithm, point), and add those that name the rows."""
        with self._writing():
            self._record()
        for path, held in self.manifest.files(part).items():
            if not set(held) <= set(algorithms):
                continue
            chosen = slice(None) if held == list(algorithms) else [algorithms.index(name) for name in held]
            mine = {key: x[:, :, chosen] if x.ndim == 4 and x.shape[2] > 1 else x for key, x in columns.items()}
            metadata = {"torch_geic.sources": json.dumps(self.manifest.sources)}
            arrays = dict(self._arrays(part, held, mine))
            # Marking each value as present would take a third of the time.
            fields = [pa.field(name, array.type, nullable=False) for name, array in arrays.items()]
            table = pa.table(arrays, pa.schema(fields, metadata))
            with self._writing(self.folder / path), new_file(self.folder / path) as draft, draft.open("wb") as file:
                _encode(table, self.manifest.metrics, file)

    def _arrays(
        self, part: Part, algorithms: list[str], columns: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[str, pa.Array]]:
        m = self.manifest
        shape = (len(part.scenes), len(m.echo_paths), len(algorithms), len(part.points))

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, shape).ravel()

        yield "scene", pa.array(flat(np.arange(part.scenes.start, part.scenes.stop).reshape(-1, 1, 1, 1)))
        yield "point", pa.array(flat(np.arange(part.points.start, part.points.stop)))
        for name, names, axis in (("echo_path", m.echo_paths, (-1, 1, 1)), ("algorithm", algorithms, (-1, 1))):
            yield name, pa.DictionaryArray.from_arrays(flat(np.arange(len(names), dtype=np.int32).reshape(axis)), names)
        for name in m.conditions[0]:
            yield name, pa.repeat(pa.array([c[name] for c in m.conditions])[part.condition], math.prod(shape))
        kept = {*m.variables, *m.metrics, *m.counts}
        yield from ((name, pa.array(flat(values))) for name, values in columns.items() if name in kept)

    def finish(self) -> Reader:
        """The stage that was filled. The drafts of killed jobs go, once no job has anything left to write."""
        with self._writing():
            self._record()
        drafts, whole = list((self.folder / "parts").glob(DRAFTS)), Reader(self.folder, None)
        if whole.complete:
            for draft in drafts:
                draft.unlink(missing_ok=True)
        stage = len(self.manifest.earlier)
        return Reader(self.folder, stage) if (self.folder / manifest_name(stage + 1)).exists() else whole
