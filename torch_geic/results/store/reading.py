"""Reading stored results, whole or piece by piece."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torch_geic.errors import InputError
from torch_geic.results.store.format import Manifest, Part
from torch_geic.settings.description import detector_names

Filters = Sequence[tuple[str, str, Any]]


class IncompleteResultsWarning(UserWarning):
    """Some of a sweep's rows are not there yet."""


def _joined(tables: Iterable[pa.Table]) -> pa.Table:
    """Earlier releases declared that a column may lack values, and a resumed sweep has parts of both kinds."""
    return pa.concat_tables(tables, promote_options="default")


def _interleave(table: pa.Table, files: list[list[str]], shown: list[str], points: int) -> pa.Table:
    """From the rows of one file after another, each with its own algorithms, to those of one file with `shown`."""
    each, first = table.num_rows // sum(map(len, files)), 0
    places: dict[str, np.ndarray] = {}
    for algorithms in files:
        numbers = np.arange(first, first + each * len(algorithms)).reshape(-1, len(algorithms), points)
        places |= dict(zip(algorithms, numbers.swapaxes(0, 1), strict=True))
        first += numbers.size
    order = np.stack([places[name] for name in shown], 1)
    table = table.take(order.ravel())
    if "algorithm" not in table.column_names:
        return table
    codes = np.broadcast_to(np.arange(len(shown), dtype=np.int32)[:, None], order.shape).ravel()
    return table.set_column(
        table.column_names.index("algorithm"), "algorithm", pa.DictionaryArray.from_arrays(codes, shown)
    )


class Results:
    """A folder of stored results. Parts that a running sweep writes after this object was made are not seen.

    Attributes:
        folder: the path of the folder.
        settings: the resolved settings, as plain data.
        sources: the speech, the noise and the rooms that were used.
        versions: the versions of the libraries with which the sweep was begun.
        detectors: with `mode=labels`, the name of each source of labels, such as "oracle" or "energy".
        rows: the number of rows stored so far. A complete sweep has `expected_rows`.
    """

    def __init__(self, folder: "str | os.PathLike[str] | Results") -> None:
        self.folder: Path = folder.folder if isinstance(folder, Results) else Path(folder).expanduser()
        self._open(folder._stage if isinstance(folder, Results) else None)

    @classmethod
    def _at_stage(cls, folder: Path, stage: int | None) -> "Results":
        """A sweep as it was before it grew further, or with None as it is."""
        results = cls.__new__(cls)
        results.folder = folder
        results._open(stage)
        return results

    def _open(self, stage: int | None) -> None:
        self._stage = stage
        self._full_manifest = m = Manifest.read(self.folder, stage)
        self.settings, self.sources, self.versions = m.settings, m.sources, m.versions
        if "labels" in m.conditions[0]:
            self.detectors = list(dict.fromkeys(str(condition["labels"]) for condition in m.conditions))
        else:
            self.detectors = detector_names([m.settings["labels"]]) if m.mode == "labels" else []
        stored = m.stored(self.folder)
        sizes = [set(stage["algorithms"]) for stage in m.stages]
        self._parts = [part for part, algorithms in stored.items() if algorithms >= sizes[0]]
        # Every part shows the same algorithms, so one that is still being added waits until all have it.
        shown = next(size for size in reversed(sizes) if all(stored[part] >= size for part in self._parts))
        self._manifest = dataclasses.replace(m, algorithms=[name for name in m.algorithms if name in shown])
        self.rows, self.expected_rows = sum(self._manifest.rows(part) for part in self._parts), m.rows()

    @property
    def complete(self) -> bool:
        return self.rows == self.expected_rows

    def _status(self) -> str:
        if self.complete:
            return f"{self.rows:,} rows"
        waiting = [name for name in self._full_manifest.algorithms if name not in self._manifest.algorithms]
        without = f", without {', '.join(waiting)} until every stored scene has that" if waiting else ""
        return f"incomplete: {self.rows:,} of {self.expected_rows:,} rows{without}"

    def _credits(self) -> str:
        return " ".join(f"{key.capitalize()}: {value}." for key, value in self.sources.items())

    def __repr__(self) -> str:
        m = self._manifest
        sizes = f"{m.scenes:,} scenes × {m.points:,} points" + (
            f" × {len(m.conditions)} conditions" if m.conditions[0] else ""
        )
        return (
            f"Results({str(self.folder)!r}: {m.kind}, mode={m.mode}, {sizes}, {self._status()}; "
            f"{', '.join(m.algorithms)}; speech: {m.sources['speech']}, noise: {m.sources['noise']})"
        )

    def _read_file(self, path: Path, rows: int, columns: Sequence[str] | None, filters: Filters | None) -> pa.Table:
        try:
            with pq.ParquetFile(path) as file:
                known = file.schema_arrow.names
                wanted = list(dict.fromkeys([*(columns or known), *[rule[0] for rule in filters or ()]]))
                if unknown := [name for name in wanted if name not in known]:
                    raise InputError(f"there is no column {unknown[0]!r}; choose from {', '.join(known)}")
                table = file.read(wanted)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{path}: is damaged; delete it, and the sweep's command makes it again") from error
        if table.num_rows != rows:
            raise InputError(f"{path}: has {table.num_rows} rows, and should have {rows}")
        return table

    def _read(self, part: Part, columns: Sequence[str] | None, filters: Filters | None) -> pa.Table:
        """A part's rows, ordered by scene, echo path, algorithm and point, however many files hold them."""
        shown = self._manifest.algorithms
        files = {
            path: algorithms
            for path, algorithms in self._full_manifest.files(part).items()
            if set(algorithms) & set(shown)
        }
        each = self._manifest.rows(part) // len(shown)
        tables = [
            self._read_file(self.folder / path, each * len(algorithms), columns, filters)
            for path, algorithms in files.items()
        ]
        table = _joined(tables)
        if list(files.values()) != [shown]:
            table = _interleave(table, list(files.values()), shown, len(part.points))
        if filters:
            table = table.filter(pq.filters_to_expression(list(filters)))
        return table.select(list(columns)) if columns else table

    def _check(self) -> None:
        if not self._parts:
            raise InputError(f"{self.folder}: {self._status()}; the sweep's command resumes it")
        if not self.complete:
            warnings.warn(f"{self.folder}: {self._status()}", IncompleteResultsWarning, stacklevel=3)

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        frame: pd.DataFrame = table.to_pandas()
        frame.attrs = {
            "complete": self.complete,
            "sources": self.sources,
            "format_version": self._manifest.format_version,
        }
        return frame

    def load(self, columns: Sequence[str] | None = None, filters: Filters | None = None) -> pd.DataFrame:
        """All selected rows as one DataFrame; see `load_results`."""
        self._check()
        return self._frame(_joined(self._read(part, columns, filters) for part in self._parts))

    def pieces(self, columns: Sequence[str] | None = None, filters: Filters | None = None) -> Iterator[pd.DataFrame]:
        """Yield the selected rows as one DataFrame for each stored part, so that they need not all fit in memory."""
        self._check()
        return (self._frame(self._read(part, columns, filters)) for part in self._parts)


def as_results(source: str | os.PathLike[str] | Results) -> Results:
    """Results as given, so that several summaries of a running sweep see the same parts, or those in a folder."""
    return source if isinstance(source, Results) else Results(source)


def load_results(
    folder: "str | os.PathLike[str] | Results", columns: Sequence[str] | None = None, filters: Filters | None = None
) -> pd.DataFrame:
    """The results in a folder: one row for each scene, point, echo path, algorithm and combination of the axes.

    Parts are read one at a time, so only what is selected has to fit in memory. An incomplete sweep gives an
    `IncompleteResultsWarning`, and `attrs["complete"]` is False.

    Args:
        folder: the `output` of a sweep or of the paper's experiment.
        columns: those to return; by default all.
        filters: rules that a row must all meet, as in `pandas.read_parquet`:
            `[("algorithm", "in", ["geic", "mwf_ext"]), ("beta_e", ">", 0.5)]`.
    """
    return Results(folder).load(columns, filters)
