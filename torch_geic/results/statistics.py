"""Means and their uncertainty over scenes, gathered piece by piece in memory that does not grow with the results.

Points of one scene are not independent, so each scene first gives one mean for each cell. Intervals are Student's,
over those means. Algorithms share their scenes and points, so they are compared by paired differences.
"""

import itertools
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from torch_geic.constants import FACTORS
from torch_geic.errors import InputError
from torch_geic.results.format import Part
from torch_geic.results.reading import Results, opened

Source = str | os.PathLike[str] | Results
HEADLINE = ("delta_snr_i", "erle_i", "sd_i")
# Metrics that are not stored: the columns they need, and the formula.
_DERIVED = {"delta_ser_i": (("erle_i", "sd_i"), np.subtract), "abs_sd_i": (("sd_i",), np.abs)}
_LOWER_IS_BETTER = ("sd", "sd_i", "abs_sd_i")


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
    m, found = results._manifest, {}
    variables = m.variables | ({name: {"interval": [0, 1]} for name in FACTORS} if m.mode == "labels" else {})
    for name, variable in variables.items():
        if "values" in variable:
            found[name] = Scale(name, sorted(variable["values"]), None)
        else:
            edges = np.linspace(variable["interval"][0], variable["interval"][1], bins + 1)
            found[name] = Scale(name, ((edges[1:] + edges[:-1]) / 2).round(12).tolist(), edges)
    for name in m.conditions[0]:
        levels: list = list(dict.fromkeys(condition[name] for condition in m.conditions))
        found[name] = Scale(name, levels if isinstance(levels[0], str) else sorted(levels), None)
    return found


class Moments:
    """Sums over scenes of each cell's means, and of their products between algorithms."""

    def __init__(self, results: Results, by: Sequence[Scale], metrics: Sequence[str]) -> None:
        self.results, self.by, self.metrics = results, list(by), list(metrics)
        self.echo_paths, self.algorithms = results._manifest.echo_paths, results._manifest.algorithms
        self.shape = (len(self.echo_paths), *[len(scale.levels) for scale in by])
        cells, algorithms = math.prod(self.shape), len(self.algorithms)
        self.scenes = np.zeros(cells)
        self.sums = np.zeros((len(metrics), algorithms, cells))
        self.products = np.zeros((len(metrics), algorithms, algorithms, cells))

    def open(self, scenes: int) -> None:
        self._counts = np.zeros(scenes * len(self.scenes))
        self._totals = np.zeros((*self.sums.shape[:2], len(self._counts)))

    def add(self, indices: dict[str, np.ndarray], values: dict[str, np.ndarray]) -> None:
        """Take a part: each variable's level as (scene, echo path, point), and metrics as (algorithm, those three)."""
        scenes, paths, _ = next(iter(values.values())).shape[1:]
        cell: np.ndarray = np.arange(scenes * paths).reshape(scenes, paths, 1)
        for scale in self.by:
            cell = cell * len(scale.levels) + indices[scale.name]
        cell = np.broadcast_to(cell, next(iter(values.values())).shape[1:]).ravel()
        self._counts += np.bincount(cell, minlength=len(self._counts))
        for totals, metric in zip(self._totals, self.metrics, strict=True):
            for total, x in zip(totals, values[metric], strict=True):
                total += np.bincount(cell, x.ravel(), len(total))

    def close(self) -> None:
        counts = self._counts.reshape(-1, len(self.scenes))
        means = self._totals.reshape(*self.sums.shape[:2], *counts.shape) / np.maximum(counts, 1)
        self.scenes += (counts > 0).sum(0)
        self.sums += means.sum(2)
        self.products += np.einsum("masc,mbsc->mabc", means, means)

    def _per(self, values: np.ndarray, count: np.ndarray) -> np.ndarray:
        """A quotient that is NaN where a cell has too few scenes."""
        return values / np.where(count > 0, count, np.nan)

    def _moments(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """The means (algorithm, cell), and their covariance between scenes (algorithm, algorithm, cell)."""
        k = self.metrics.index(metric)
        mean = self._per(self.sums[k], self.scenes)
        return mean, self._per(self.products[k] - self.sums[k][:, None] * mean, self.scenes - 1)

    def _half_width(self, variance: np.ndarray) -> np.ndarray:
        return stdtrit(np.maximum(self.scenes - 1, 1), 0.975) * np.sqrt(self._per(np.maximum(variance, 0), self.scenes))

    def _cells(self) -> pd.DataFrame:
        levels = itertools.product(self.echo_paths, *[scale.levels for scale in self.by])
        cells = pd.DataFrame(levels, columns=["echo_path", *[scale.name for scale in self.by]])
        return cells.assign(scenes=self.scenes.astype(int))

    def means(self) -> pd.DataFrame:
        """See `summarise`."""
        frames = []
        for metric in self.metrics:
            mean, covariance = self._moments(metric)
            for k, name in enumerate(self.algorithms):
                variance = covariance[k, k]
                columns = {"mean": mean[k], "std": np.sqrt(np.maximum(variance, 0)), "ci": self._half_width(variance)}
                frames.append(self._cells().assign(algorithm=name, metric=metric).assign(**columns))
        table = pd.concat(frames, ignore_index=True)
        return table[table["scenes"] > 0].reset_index(drop=True)

    def winners(self, metric: str, among: Sequence[str] | None = None) -> pd.DataFrame:
        """See `compare`."""
        names = np.array(self.algorithms if among is None else among)
        if not len(names) or len(set(names) & set(self.algorithms)) < len(names):
            raise InputError(f"among={names.tolist()}: must be some of {', '.join(self.algorithms)}, each once")
        chosen = [self.algorithms.index(name) for name in names]
        mean, covariance = self._moments(metric)
        mean, covariance = mean[chosen], covariance[chosen][:, chosen]
        merit = np.nan_to_num(-mean if metric in _LOWER_IS_BETTER else mean)
        order, cell = np.argsort(-merit, 0, kind="stable"), np.arange(len(self.scenes))
        best, second = order[0], order[min(1, len(order) - 1)]
        lead = merit[best, cell] - merit
        variance = covariance[best, best, cell] + np.einsum("aac->ac", covariance) - 2 * covariance[best, :, cell].T
        margin = self._half_width(variance)
        # A lead of less than 0.01 dB is rounding, however steady.
        clear = ((lead > margin) & (lead > 0.01)).sum(0) == len(order) - 1
        table = self._cells().assign(
            winner=names[best], runner_up=names[second], lead=lead[second, cell], ci=margin[second, cell], clear=clear
        )
        return table[table["scenes"] > 0].reset_index(drop=True)


def _columns(metrics: Sequence[str]) -> list[str]:
    return [column for metric in metrics for column in _DERIVED.get(metric, ((metric,),))[0]]


def cube(results: Results, part: Part, table: pa.Table, column: str) -> np.ndarray:
    """A column of a part as (algorithm, scene, echo path, point), which is how its rows are ordered."""
    shape = (len(part.scenes), len(results._manifest.echo_paths), -1, len(part.points))
    return np.moveaxis(table[column].to_numpy().reshape(shape), 2, 0)


def gather(source: Source, views: Sequence[Sequence[str]], metrics: Sequence[str], bins: int = 8) -> list[Moments]:
    """The moments of each view, which is a tuple of variables to group by, in one pass over the results."""
    results = opened(source)
    results._check()
    known = scales(results, bins)
    names = list(dict.fromkeys(name for view in views for name in view))
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{unknown[0]}: is not a variable of these results; choose from {', '.join(known)}")
    moments = [Moments(results, [known[name] for name in view], metrics) for view in views]
    by_scene = sorted(results._parts, key=lambda part: part.scenes.start)
    for scenes, parts in itertools.groupby(by_scene, lambda part: part.scenes):
        for view in moments:
            view.open(len(scenes))
        for part in parts:
            table = results._read(part, list(dict.fromkeys([*names, *_columns(metrics)])), None)
            levels = {name: cube(results, part, table, name)[0] for name in names}
            indices = {name: known[name].locate(x.ravel()).reshape(x.shape) for name, x in levels.items()}
            values = {}
            for metric in metrics:
                stored = [cube(results, part, table, column).astype(float, order="C") for column in _columns([metric])]
                values[metric] = _DERIVED[metric][1](*stored) if metric in _DERIVED else stored[0]
            for view in moments:
                view.add(indices, values)
        for view in moments:
            view.close()
    return moments


def _names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def summarise(
    results: Source, by: str | Sequence[str] = (), metrics: str | Sequence[str] = HEADLINE, *, bins: int = 8
) -> pd.DataFrame:
    """Each metric's `mean`, its `std` between scenes, and `ci`, half the width of the mean's 95 % interval, in dB.

    There is a row for each echo path, algorithm, metric and level of `by`. `std` and `ci` are NaN for a single scene.

    Args:
        results: a folder of results.
        by: variables or axes. One that was drawn is cut into `bins` equal bins, each named by its centre.
        metrics: stored ones, `delta_ser_i` (ERLE less SD) or `abs_sd_i`.
    """
    return gather(results, [_names(by)], _names(metrics), bins)[0].means()


def compare(
    results: Source,
    by: str | Sequence[str] = (),
    metric: str = "delta_snr_i",
    *,
    among: Sequence[str] | None = None,
    bins: int = 8,
) -> pd.DataFrame:
    """The `winner` for each echo path and level of `by`, its `lead` in dB over the `runner_up`, and that lead's `ci`.

    `clear` says that its lead over every other algorithm exceeds the 95 % interval of their paired differences.
    `among` names the algorithms that compete, for instance to leave out those that know the true RTF.
    """
    return gather(results, [_names(by)], [metric], bins)[0].winners(metric, among)
