"""Which rows a summary takes, which it keeps apart, and the cells into which it sorts them."""

import collections
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torch_geic.catalog.metrics import CAPPED_DB, MUTED_DB, MUTING, PREDICTED, metric_of
from torch_geic.catalog.vad_errors import FACTORS, VAD_ERRORS, is_worse_than_chance
from torch_geic.errors import InputError
from torch_geic.results.frames import FrameResults
from torch_geic.results.loading import PRESENT, Results
from torch_geic.results.store.format import Part
from torch_geic.results.store.reading import Filters

Source = str | os.PathLike[str] | Results | pd.DataFrame
Names = str | Sequence[str]
Chance = Literal["better", "worse", "all"]
Found = TypeVar("Found")

ERROR_FREE = {name: error.none for name, error in VAD_ERRORS.items()}
_MOST_KEPT = 128  # columns of points, each of at most 256 kB


def cores() -> int:
    """How many cores a summary uses: those that Arrow may, which heeds OMP_NUM_THREADS, up to 4."""
    return min(int(pa.cpu_count()), 4)


def as_results(source: Source) -> Results:
    """Results as given, so that several summaries of a running sweep see the same parts, or those of the source."""
    if isinstance(source, pd.DataFrame):
        return FrameResults(source)
    return source if isinstance(source, Results) else Results(source)


def as_names(names: Names, needed: str | None = None) -> list[str]:
    """One name or several as a list, which must not be empty if it is the `needed` argument of that name."""
    if needed and not len(names):
        raise InputError(f"{needed}=[]: name at least one")
    return [names] if isinstance(names, str) else list(names)


class Scale(NamedTuple):
    """The levels of a variable: its own values, or the centres of equal bins between `edges`."""

    name: str
    levels: list[float] | list[str]
    edges: np.ndarray | None

    def locate(self, values: np.ndarray) -> np.ndarray:
        if self.edges is None:
            return np.asarray(pd.Index(self.levels).get_indexer(pd.Index(values)))
        return np.searchsorted(self.edges[1:-1], values, side="right")


def scales(results: Results, bins: int = 8) -> dict[str, Scale]:
    """Everything that results can be grouped by."""
    found, conditions = {}, results.conditions
    variables = results.variables | {name: {"interval": [0, 1]} for name in FACTORS if name in results.measured}
    for name, variable in variables.items():
        if "values" in variable:
            found[name] = Scale(name, sorted(variable["values"]), None)
        else:
            edges = np.linspace(variable["interval"][0], variable["interval"][1], bins + 1)
            found[name] = Scale(name, ((edges[1:] + edges[:-1]) / 2).round(12).tolist(), edges)
    for name in conditions[0]:
        levels: list = list(dict.fromkeys(condition[name] for condition in conditions))
        found[name] = Scale(name, levels if isinstance(levels[0], str) else sorted(levels), None)
    return found


class Series(NamedTuple):
    """Values, and which of them count. Both are (series, scene, echo path, point)."""

    values: np.ndarray
    valid: np.ndarray


class Rows:
    """One stored part. Every array is (algorithm, scene, echo path, point), and is read when it is first used.

    Args:
        used: the columns that other parts were asked for, which are read together. This part adds its own.
    """

    def __init__(self, selection: "Selection", part: Part, used: dict[str, None]) -> None:
        self.selection, self.part, self._results, self._used = selection, part, selection.results, used
        self.shape = len(selection.algorithms), len(part.scenes), len(selection.echo_paths), len(part.points)
        self._stored: dict[str, pa.ChunkedArray] = {}
        self._columns: dict[str, np.ndarray] = {}
        self._levels: dict[str, np.ndarray] = {}

    def _cube(self, column: np.ndarray, dtype: type) -> np.ndarray:
        by_scene = column.reshape(*self.shape[1:3], -1, self.shape[3])
        return np.ascontiguousarray(by_scene.transpose(2, 0, 1, 3), dtype)

    def _read(self, names: Sequence[str]) -> pa.Table:
        if missing := [name for name in names if name not in self._stored]:
            others = [name for name in list(self._used) if name not in self._stored]
            table = self._results.read(self.part, list(dict.fromkeys(missing + others)))
            self._stored |= zip(table.column_names, table.columns, strict=True)
            self._used |= dict.fromkeys(missing)
        return pa.table({name: self._stored[name] for name in names})

    def _variable(self, name: str) -> np.ndarray:
        """A variable of the points, (point,). All scenes share it, so it is kept for other parts while few are."""
        known, key = self.selection.points, (name, self.part.points)
        if key in known:
            return known[key]
        values: np.ndarray = self._results.read(self.part, [name])[name].to_numpy()[: self.shape[3]]
        if len(known) < _MOST_KEPT:
            known[key] = values.copy()
        return values

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            if formula := metric_of(name).of_columns:
                self._columns[name] = formula(self)
            elif name in self._results.variables:
                self._columns[name] = np.broadcast_to(self._variable(name), self.shape)
            else:
                column = self._read([name])[name]
                if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
                    raise InputError(f"{name}: is not a number, so it cannot be a metric")
                self._columns[name] = self._cube(column.to_numpy(), float)
        return self._columns[name]

    def level(self, scale: Scale) -> np.ndarray:
        """Each row's place on a scale. It broadcasts to (scene, echo path, point)."""
        if scale.name not in self._levels:
            condition = self._results.conditions[self.part.condition]
            if scale.name in self._results.variables:
                values = self._variable(scale.name)
            else:
                values = np.array(condition[scale.name]) if scale.name in condition else self[scale.name][0]
            self._levels[scale.name] = scale.locate(values.ravel()).reshape(values.shape)
        return self._levels[scale.name]

    @cached_property
    def selected(self) -> np.ndarray:
        count, filters = math.prod(self.shape), self.selection.filters
        if isinstance(self._results, FrameResults):
            filters = [*filters, (PRESENT, "==", True)]
        if not filters:
            return np.ones(self.shape, bool)
        table = self._read([rule[0] for rule in filters])
        try:
            kept = table.append_column("row", pa.array(np.arange(count))).filter(pq.filters_to_expression(filters))
        except (pa.ArrowException, ValueError, TypeError) as error:
            raise InputError(f"filters={self.selection.filters}: {str(error).splitlines()[0]}") from None
        return self._cube(np.bincount(kept["row"].to_numpy(), minlength=count), bool)

    @cached_property
    def worse_than_chance(self) -> np.ndarray:
        variables = {name: self[name] if name in self._results.variables else none for name, none in ERROR_FREE.items()}
        return np.broadcast_to(is_worse_than_chance(variables, self._results.mode), self.shape)

    @cached_property
    def counted(self) -> np.ndarray:
        """The selected rows on the chosen side of chance."""
        chance = self.selection.chance
        return self.selected if chance == "all" else self.selected & (self.worse_than_chance == (chance == "worse"))

    @cached_property
    def muted(self) -> Series:
        is_muted = self[MUTING] >= MUTED_DB if self._results.has(MUTING) else np.zeros(self.shape, bool)
        return Series(is_muted, self.counted)

    @cached_property
    def audible(self) -> np.ndarray:
        return self.counted & ~self.muted.values

    def unjudged(self, metric: str) -> Series:
        """Where a metric has no value: it could not judge the clip, or it needs the weights that a system lacks."""
        return Series(~np.isfinite(self[metric]), self.counted)

    def lost(self, metric: str) -> Series:
        """Where nothing of the talker is left for a metric to judge."""
        return self.unjudged(metric) if self._results.metric(metric).is_heard else self.muted

    def bounded(self, metric: str) -> Series:
        """A metric wherever it is not `lost`, even if it is only the cap."""
        values, valid = self[metric], self.counted if self._results.metric(metric).is_heard else self.audible
        if self.selection.has_gaps or metric in PREDICTED.values():
            return Series(np.where(is_known := np.isfinite(values), values, 0), valid & is_known)
        return Series(values, valid)

    def measured(self, metric: str) -> Series:
        """A metric, which counts where it is not `lost` and no loss behind it is at the cap."""
        values, valid = self.bounded(metric)
        removed = [name for name in metric_of(metric).removed if name in self._results.measured]
        return Series(values, valid & (sum(self[name] for name in removed) < CAPPED_DB))


class Selection:
    """The rows of some results that a summary takes; `summarise` explains the arguments."""

    def __init__(
        self, source: Source, filters: Filters | None = None, pool: Names = (), chance: Chance = "better", bins: int = 8
    ) -> None:
        if chance not in ("better", "worse", "all"):
            raise InputError(f"chance={chance!r}: must be 'better', 'worse' or 'all'")
        if not isinstance(bins, int | np.integer) or bins < 1:
            raise InputError(f"bins={bins!r}: must be a whole number, at least 1")
        if not all(isinstance(rule, tuple | list) and len(rule) == 3 for rule in filters or ()):
            raise InputError(f"filters={filters!r}: must be a list of rules, as in [('gamma_s', '<', 0.1)]")
        self.results, self.filters, self.pool = as_results(source), list(filters or ()), as_names(pool)
        self.chance, self.bins, self.scales = chance, bins, scales(self.results, bins)
        self.echo_paths, self.algorithms = self.results.echo_paths, self.results.algorithms
        axes, variables = list(self.results.conditions[0]), self.results.variables
        if unknown := [name for name in self.pool if name not in axes]:
            known = ", ".join(axes) or "none"
            raise InputError(f"pool={unknown[0]}: is not an axis of these results, which have {known}")
        self.axes = [name for name in axes if len(self.scales[name].levels) > 1 and name not in self.pool]
        self.drawn = [name for name, variable in variables.items() if "interval" in variable]
        self.varied = [name for name in variables if name in self.drawn or len(self.scales[name].levels) > 1]
        self.draws = self.results.points // math.prod(len(v["values"]) for v in variables.values() if "values" in v)
        self.has_gaps = bool(self.results.heard) or isinstance(self.results, FrameResults)  # whether there are NaNs
        self.points: dict[tuple[str, range], np.ndarray] = {}  # what `Rows` has read of the variables

    def metrics(self, given: Names | None, usual: Sequence[str]) -> list[str]:
        """Those that are given, or else those on waveforms and the usual ones."""
        if given is not None:
            return as_names(given, "metrics")
        return [*self.results.heard, *filter(self.results.has, usual)] or list(usual)

    def with_filters(self, filters: Filters) -> "Selection":
        return Selection(self.results, filters, self.pool, self.chance, self.bins)

    def scale(self, name: str) -> Scale:
        if name not in self.scales:
            raise InputError(f"{name}: is not a variable of these results; choose from {', '.join(self.scales)}")
        return self.scales[name]

    def grouping(self, by: Sequence[str]) -> list[Scale]:
        """The scales of `by`, then of every other axis that is not pooled."""
        if len(set(by)) < len(by):
            raise InputError(f"[{', '.join(by)}]: must be different variables")
        return [self.scale(name) for name in dict.fromkeys([*by, *self.axes])]

    def cells(self, by: Sequence[Scale]) -> pd.DataFrame:
        levels = itertools.product(self.echo_paths, *[scale.levels for scale in by])
        return pd.DataFrame(levels, columns=["echo_path", *[scale.name for scale in by]])

    def scene_runs(self) -> Iterator[tuple[range, Iterator[Rows]]]:
        """Each run of scenes, with all the parts that hold it."""
        self.results.check_complete()
        by_scene = sorted(self.results.parts, key=lambda part: part.scenes.start)
        used: dict[str, None] = {}
        for scenes, parts in itertools.groupby(by_scene, lambda part: part.scenes):
            yield scenes, (Rows(self, part, used) for part in list(parts))

    def map_runs(self, function: Callable[[range, Iterator[Rows]], Found]) -> Iterator[Found]:
        """The function's result for each of the `scene_runs` in turn. A few threads work ahead."""
        threads = cores()
        ahead: collections.deque[Future[Found]] = collections.deque()
        with ThreadPoolExecutor(threads) as pool:
            for run in self.scene_runs():
                ahead.append(pool.submit(function, *run))
                if len(ahead) > threads:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def require_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        if table.empty:
            raise InputError(f"filters={self.filters}: no row of {self.results.folder} meets them")
        return table.reset_index(drop=True)
