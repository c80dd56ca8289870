"""Reading stored results, whole or piece by piece."""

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


class Reader:
    """A stored sweep as the analysis sees it: its design, and the rows of the parts that are there.

    Args:
        stage: the size that it had before it grew further, counted from 0. By default it is taken as it is.
    """

    def __init__(self, folder: Path, stage: int | None = None) -> None:
        self.folder, self.stage = folder, stage
        self._manifest = m = Manifest.read(folder, stage)
        self.settings, self.sources, self.versions = m.settings, m.sources, m.versions
        self.mode, self.scenes, self.points, self.echo_paths = m.mode, m.scenes, m.points, m.echo_paths
        self.variables, self.conditions, self.has_rates = m.variables, m.conditions, m.rates
        self.scene_origins = {key: m.identity[key] for key in ("seed", "the audio files")}
        if "labels" in m.conditions[0]:
            self.detectors = list(dict.fromkeys(str(condition["labels"]) for condition in m.conditions))
        else:
            self.detectors = detector_names([m.settings["labels"]]) if m.mode == "labels" else []
        stored, sizes = m.stored(folder), [set(stage["algorithms"]) for stage in m.stages]
        self.parts = [part for part, algorithms in stored.items() if algorithms >= sizes[0]]
        # Every part shows the same algorithms, so one that is still being added waits until all have it.
        shown = next(size for size in reversed(sizes) if all(stored[part] >= size for part in self.parts))
        self.algorithms = [name for name in m.algorithms if name in shown]
        self.rows = sum(map(m.rows_per_algorithm, self.parts)) * len(shown)
        self.expected_rows = m.rows
        self.complete = self.rows == self.expected_rows

    @property
    def status(self) -> str:
        if self.complete:
            return f"{self.rows:,} rows"
        waiting = [name for name in self._manifest.algorithms if name not in self.algorithms]
        without = f", without {', '.join(waiting)} until every stored scene has that" if waiting else ""
        return f"incomplete: {self.rows:,} of {self.expected_rows:,} rows{without}"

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

    def read(self, part: Part, columns: Sequence[str] | None, filters: Filters | None = None) -> pa.Table:
        """A part's rows, ordered by scene, echo path, algorithm and point, however many files hold them."""
        shown, each = self.algorithms, self._manifest.rows_per_algorithm(part)
        files = {path: held for path, held in self._manifest.files(part).items() if set(held) & set(shown)}
        table = _joined(
            self._read_file(self.folder / path, each * len(held), columns, filters) for path, held in files.items()
        )
        if list(files.values()) != [shown]:
            table = _interleave(table, list(files.values()), shown, len(part.points))
        if filters:
            table = table.filter(pq.filters_to_expression(list(filters)))
        return table.select(list(columns)) if columns else table

    def check_complete(self) -> None:
        if not self.parts:
            raise InputError(f"{self.folder}: {self.status}; the sweep's command resumes it")
        if not self.complete:
            warnings.warn(f"{self.folder}: {self.status}", IncompleteResultsWarning, stacklevel=3)


class Results(Reader):
    """A folder of stored results. Files that a running sweep writes after this object was made are not seen.

    Attributes:
        folder: the path of the folder.
        settings: the resolved settings, as plain data.
        sources: the speech, the noise and the rooms that were used.
        versions: the versions of the libraries with which the sweep was begun.
        detectors: with `mode=labels`, the name of each source of labels, such as "oracle" or "energy".
        rows: the number of rows stored so far. A complete sweep has `expected_rows`.
    """

    def __init__(self, folder: "str | os.PathLike[str] | Reader") -> None:
        place, stage = (folder.folder, folder.stage) if isinstance(folder, Reader) else (Path(folder), None)
        super().__init__(place.expanduser(), stage)

    def __repr__(self) -> str:
        sizes = f"{self.scenes:,} scenes × {self.points:,} points"
        if self.conditions[0]:
            sizes += f" × {len(self.conditions)} conditions"
        return (
            f"Results({str(self.folder)!r}: {self._manifest.kind}, mode={self.mode}, {sizes}, {self.status}; "
            f"{', '.join(self.algorithms)}; speech: {self.sources['speech']}, noise: {self.sources['noise']})"
        )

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
        self.check_complete()
        return self._frame(_joined(self.read(part, columns, filters) for part in self.parts))

    def pieces(self, columns: Sequence[str] | None = None, filters: Filters | None = None) -> Iterator[pd.DataFrame]:
        """Yield the selected rows as one DataFrame for each stored file, so that they need not all fit in memory."""
        self.check_complete()
        return (self._frame(self.read(part, columns, filters)) for part in self.parts)


def as_results(source: str | os.PathLike[str] | Results) -> Results:
    """Results as given, so that several summaries of a running sweep see the same parts, or those in a folder."""
    return source if isinstance(source, Results) else Results(source)


def load_results(
    folder: "str | os.PathLike[str] | Results", columns: Sequence[str] | None = None, filters: Filters | None = None
) -> pd.DataFrame:
    """The results in a folder: one row for each scene, point, echo path, algorithm and combination of the axes.

    Files are read one at a time, so only what is selected has to fit in memory. An incomplete sweep gives an
    `IncompleteResultsWarning`, and `attrs["complete"]` is False.

    Args:
        folder: the `output` of a sweep or of the paper's experiment.
        columns: those to return; by default all.
        filters: rules that a row must all meet, as in `pandas.read_parquet`:
            `[("algorithm", "in", ["geic", "mwf_ext"]), ("beta_e", ">", 0.5)]`.
    """
    return Results(folder).load(columns, filters)
