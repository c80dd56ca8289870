"""Filling a folder of results, from any number of jobs at once, without ever changing what is there."""

import contextlib
import errno
import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from torch_geic.errors import InputError, RunError
from torch_geic.files import DRAFTS, FileTakenError, new_file, write_new
from torch_geic.results.format import MANIFEST, METRICS, PREDICTED, RATES, Manifest, Part
from torch_geic.settings.description import differences

_BYTES_PER_FILE = 8192
_NOT_RESULTS = ("lost+found", "multirun.yaml")


def _size(count: float) -> str:
    return next(
        f"{count / 1000**k:.3g} {unit}"
        for k, unit in enumerate(("B", "kB", "MB", "GB", "TB"))
        if count < 999.5 * 1000**k or k == 4
    )


def estimated_bytes(manifest: Manifest, rows: int) -> int:
    """A little more than so many rows take: their metrics hardly compress, and the other columns repeat."""
    width = 8 if manifest.settings["precision"] == "double" else 4
    floats = len(METRICS) + len(PREDICTED) * (manifest.mode == "labels")
    repeats = len(manifest.echo_paths) * len(manifest.algorithms)
    per_part = manifest.scenes_per_part * manifest.points_per_part * repeats
    return int(rows * (width * floats + 16 + 120 / repeats) + (rows // per_part + 1) * _BYTES_PER_FILE)


class Writer:
    """Opens a new folder, or one that the same job has begun. Any other is refused, and left as it is."""

    def __init__(self, manifest: Manifest, output: str | None) -> None:
        digest = hashlib.sha256(json.dumps(manifest.identity, sort_keys=True).encode()).hexdigest()
        self.folder = Path(output or f"results/{manifest.kind}-{digest[:8]}").expanduser().absolute()
        self.manifest = manifest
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
            self._check_space(manifest.rows())
            with contextlib.suppress(FileTakenError):
                write_new(file, manifest.to_json().encode())
        self.manifest = Manifest.read(self.folder)
        given = {"the command": manifest.kind} | manifest.identity
        stored = {"the command": self.manifest.kind} | self.manifest.identity
        if found := [d for key in given for d in differences(stored.get(key), given[key], key)]:
            named = "; ".join(
                f"{key} is {json.dumps(old)} there and {json.dumps(new)} here" for key, old, new in found[:4]
            )
            raise InputError(f"output={self.folder}: holds results of other settings: {named}")
        self._check_space(sum(manifest.rows(part) for part in self.manifest.parts() if not self.has(part)))
        with contextlib.suppress(FileTakenError):
            write_new(self.folder / "config.yaml", yaml.safe_dump(self.manifest.settings, sort_keys=False).encode())

    def _check_space(self, rows: int) -> None:
        free = shutil.disk_usage(next(p for p in (self.folder, *self.folder.parents) if p.exists())).free
        if rows and (needed := estimated_bytes(self.manifest, rows)) > free:
            raise InputError(
                f"output={self.folder}: {rows:,} rows need about {_size(needed)}, and {_size(free)} are free"
            )

    def has(self, part: Part) -> bool:
        return (self.folder / part.path).exists()

    def write(self, part: Part, columns: Mapping[str, np.ndarray]) -> None:
        """Write columns that broadcast to (scene, echo path, algorithm, point), and add those that name the rows."""
        table = pa.table(
            dict(self._arrays(part, columns)), metadata={"torch_geic.sources": json.dumps(self.manifest.sources)}
        )
        varied = [name for name in table.column_names if name in METRICS or name in PREDICTED.values()]
        repeated = [name for name in table.column_names if name not in varied]
        try:
            with new_file(self.folder / part.path) as draft, draft.open("wb") as file:
                pq.write_table(table, file, use_dictionary=repeated, compression="snappy", write_statistics=False)
        except OSError as error:
            if not self.has(part):  # or another job has written it, and tidied our draft away
                cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror or error
                raise RunError(f"{self.folder}: cannot be written: {cause}; the same command resumes") from error
        except FileTakenError:
            pass  # another job has written the same rows

    def _arrays(self, part: Part, columns: Mapping[str, np.ndarray]) -> Iterator[tuple[str, pa.Array]]:
        m = self.manifest
        shape = (len(part.scenes), len(m.echo_paths), len(m.algorithms), len(part.points))

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, shape).ravel()

        yield "scene", pa.array(flat(np.arange(part.scenes.start, part.scenes.stop).reshape(-1, 1, 1, 1)))
        yield "point", pa.array(flat(np.arange(part.points.start, part.points.stop)))
        for name, names, axis in (("echo_path", m.echo_paths, (-1, 1, 1)), ("algorithm", m.algorithms, (-1, 1))):
            yield name, pa.DictionaryArray.from_arrays(flat(np.arange(len(names), dtype=np.int32).reshape(axis)), names)
        for name in m.conditions[0]:
            yield name, pa.repeat(pa.array([c[name] for c in m.conditions])[part.condition], m.rows(part))
        for name, values in columns.items():
            if m.rates or name not in RATES:
                yield name, pa.array(flat(values))

    def tidy(self) -> None:
        """Remove the drafts of killed jobs, once no job has anything left to write."""
        drafts = list((self.folder / "parts").glob(DRAFTS))
        if drafts and all(self.has(part) for part in self.manifest.parts()):
            for draft in drafts:
                draft.unlink(missing_ok=True)
