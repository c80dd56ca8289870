"""Reading the rows of stored parts."""

import functools
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_geic.compat.pickles import moved
from torch_geic.errors import InputError
from torch_geic.results.store.format import Manifest, Part

Filters = Sequence[tuple[str, str, Any]]
__getattr__ = functools.partial(moved, __name__)


class IncompleteResultsWarning(UserWarning):
    """Some of a sweep's rows are not there yet."""


def joined(tables: Iterable[pa.Table]) -> pa.Table:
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
        self.variables, self.conditions, self.measured = m.variables, m.conditions, [*m.metrics, *m.counts]
        self.scene_version: Any = m.scene_version
        self.systems, self.own_metrics, self.lower_is_better = m.systems, m.own_metrics, m.lower_is_better
        stored, sizes = m.stored(folder), [set(stage["algorithms"]) for stage in m.stages]
        self.parts = [part for part, algorithms in stored.items() if algorithms >= sizes[0]]
        # Every part shows the same algorithms, so one that is still being added waits until all have it.
        shown = next(size for size in reversed(sizes) if all(stored[part] >= size for part in self.parts))
        self.algorithms = [name for name in m.algorithms if name in shown]
        self.rows = sum(map(m.rows_per_algorithm, self.parts)) * len(shown)
        self.expected_rows = m.rows
        self.complete = self.rows == self.expected_rows

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle that lacks some of today's attributes opens its folder again."""
        is_whole = "measured" in state
        vars(self).update(state if is_whole else vars(type(self)(Reader(state["folder"], state.get("stage")))))  # type: ignore[arg-type]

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
        table = joined(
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
