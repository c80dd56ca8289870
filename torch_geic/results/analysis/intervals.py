"""Means and their uncertainty, gathered piece by piece in memory that does not grow with the results.

Each of the S scenes gives one mean m_s for each cell, and the estimate is their mean. It has two errors. The scenes are
a sample. So are the drawn points, and since all scenes share them, more scenes do not average that error away. The
draws are dealt into K blocks, and r_sk is the part of block k in the deviations of scene s from m_s. Then

    V_scenes = var(m_s) / S,    V_points = K / (K − 1) · Σ_k Σ_{s ≠ t} r_sk r_tk / (S (S − 1)).

Their sum is the variance of a crossed random-effects design, and the interval is Student's, with Satterthwaite's
degrees of freedom. Blocks hold unequal numbers n_k of a cell's rows, so K is their effective number (Σ n_k)² / Σ n_k².
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import stdtrit

from torch_geic.results.analysis.selection import Rows, Scale, Selection, Series

BLOCKS = 32


def divide_or_nan(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A quotient that is NaN where there is nothing to divide by."""
    return values / np.where(count > 0, count, np.nan)


def half_width(*terms: tuple[np.ndarray, np.ndarray | int]) -> np.ndarray:
    """Half the width of the 95 % interval, from independent errors, each a variance and its degrees of freedom."""
    total = np.sum([variance for variance, _ in terms], 0)
    spread = np.sum([variance**2 / np.maximum(freedom, 1) for variance, freedom in terms], 0)
    return stdtrit(np.where(spread > 0, divide_or_nan(total**2, spread), 1), 0.975) * np.sqrt(total)


def is_clear(lead: np.ndarray, ci: np.ndarray, rounding: float | np.ndarray) -> np.ndarray:
    """Whether a lead exceeds its interval, and what is taken for rounding however steady it is."""
    return (lead > ci) & (lead > rounding)


@functools.lru_cache(maxsize=2)
def _block_of_each_draw(draws: int) -> np.ndarray:
    # At random, since runs of consecutive Sobol draws share their errors, which would then go unseen.
    return np.random.default_rng(0).permutation(draws) % BLOCKS


def draw_blocks(selection: Selection, points: np.ndarray) -> np.ndarray:
    """The block of each point's draw. Every place on a grid has the same draws."""
    return _block_of_each_draw(selection.draws)[points % selection.draws]


class SceneMeans(NamedTuple):
    """What some scenes contribute to each series and cell."""

    means: np.ndarray  # m_s, (series, scene, cell); NaN where a scene has no row
    residuals: np.ndarray  # r_sk, (series, scene, cell, block)
    counts: np.ndarray  # the rows, likewise


class View(NamedTuple):
    """What to average, and over which scales. `contrast` may turn a scene's means into differences between them."""

    by: Sequence[Scale]
    series: Callable[[Rows], Sequence[Series]]
    contrast: Callable[[SceneMeans], SceneMeans] | None = None


def cell_of(rows: Rows, by: Sequence[Scale], outer: np.ndarray) -> np.ndarray:
    """Each row's cell, within the cells `outer`."""
    for scale in by:
        outer = outer * len(scale.levels) + rows.level(scale)
    return outer


def _terms(series: Sequence[Series]) -> list[np.ndarray]:
    """For each series its values where they count, and then for each series 1 where they count, each as (row,).

    Many are the same flags. Those become the same array, which is summed once.
    """
    arrays = [values * valid for values, valid in series] + [valid for _, valid in series]
    distinct: dict[bytes, np.ndarray] = {}

    def shared(flags: np.ndarray) -> np.ndarray:
        if (key := np.packbits(flags).tobytes()) not in distinct:
            distinct[key] = flags.astype(float)
        return distinct[key]

    return [shared(x) if x.dtype == bool else x for array in arrays for x in map(np.ravel, array)]


def _sum_by_cell(rows: Rows, by: Sequence[Scale], terms: Sequence[np.ndarray]) -> np.ndarray:
    """The sums of the terms, (term, scene, cell, block)."""
    selection, (_, scenes, paths, _) = rows.selection, rows.shape
    shape = scenes, paths * math.prod(len(scale.levels) for scale in by), min(BLOCKS, selection.draws)
    cell = cell_of(rows, by, np.arange(scenes * paths).reshape(scenes, paths, 1))
    index = (cell * shape[2] + draw_blocks(selection, np.arange(rows.part.points.start, rows.part.points.stop))).ravel()
    members = csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)), (math.prod(shape), len(index)))
    distinct = {id(term): term for term in terms}
    sums = {key: members @ term for key, term in distinct.items()}
    return np.stack([sums[id(term)] for term in terms]).reshape(-1, *shape)


def _means_of(sums: np.ndarray) -> SceneMeans:
    totals, counts = np.split(sums, 2)
    rows = counts.sum(-1, keepdims=True)
    divisor = np.maximum(rows, 1)
    means = totals.sum(-1, keepdims=True) / divisor
    return SceneMeans(np.where(rows > 0, means, np.nan)[..., 0], (totals - means * counts) / divisor, counts)


def _run_means(views: Sequence[View], parts: Iterator[Rows]) -> list[SceneMeans]:
    """What one run of scenes gives each view. Views with the same series share their terms."""
    sums: dict[int, np.ndarray] = {}
    for rows in parts:
        for series in dict.fromkeys(view.series for view in views):
            terms = _terms(series(rows))
            for k, view in enumerate(views):
                if view.series is series:
                    found = _sum_by_cell(rows, view.by, terms)
                    sums[k] = sums[k] + found if k in sums else found
    means = [_means_of(sums.pop(k)) for k in range(len(views))]
    return [view.contrast(own) if view.contrast else own for view, own in zip(views, means, strict=True)]


def scene_means(selection: Selection, views: Sequence[View]) -> Iterator[tuple[range, list[SceneMeans]]]:
    """Each run of scenes with what it gives each view, in one pass over the results."""
    return selection.map_runs(lambda scenes, parts: (scenes, _run_means(views, parts)))


class Estimate:
    """The mean over scenes and its uncertainty. Every property is (series, cell)."""

    def __init__(self, drawn: bool) -> None:
        self._drawn, self._sums = drawn, dict[str, np.ndarray]()

    def add(self, found: SceneMeans) -> None:
        has_rows = ~np.isnan(found.means)
        means = np.where(has_rows, found.means, 0)
        residuals = found.residuals * has_rows[..., None]
        terms = {"scenes": has_rows, "means": means, "squares": means**2, "residuals": residuals}
        terms |= {
            "own": np.einsum("...k,...k", residuals, residuals),
            "counts": found.counts,
            "totals": means * found.counts.sum(-1),
        }
        for key, term in terms.items():
            self._sums[key] = self._sums.get(key, 0) + (term[:, 0] if term.shape[1] == 1 else term.sum(1))

    @property
    def scenes(self) -> np.ndarray:
        return self._sums["scenes"]

    @property
    def rows(self) -> np.ndarray:
        return self._sums["counts"].sum(-1).astype(int)

    @property
    def true_rows(self) -> np.ndarray:
        """For a series of booleans, in how many rows it is true."""
        return self._sums["totals"].round().astype(int)

    @property
    def mean(self) -> np.ndarray:
        return divide_or_nan(self._sums["means"], self.scenes)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(
            divide_or_nan(np.maximum(self._sums["squares"] - self._sums["means"] * self.mean, 0), self.scenes - 1)
        )

    def _error_of_points(self) -> tuple[np.ndarray, np.ndarray | int]:
        """V_points and its degrees of freedom."""
        if not self._drawn:
            return np.zeros(self.scenes.shape), 1
        counts = self._sums["counts"]
        blocks = divide_or_nan(counts.sum(-1) ** 2, (counts**2).sum(-1))
        shared = np.maximum((self._sums["residuals"] ** 2).sum(-1) - self._sums["own"], 0)
        return divide_or_nan(shared * blocks, (blocks - 1) * self.scenes * (self.scenes - 1)), blocks - 1

    @property
    def ci(self) -> np.ndarray:
        return half_width((divide_or_nan(self.std**2, self.scenes), self.scenes - 1), self._error_of_points())

    @property
    def ci_from_points(self) -> np.ndarray:
        """What would be left of `ci` with ever more scenes."""
        return half_width(self._error_of_points())


def estimate_views(selection: Selection, views: Sequence[View]) -> list[Estimate]:
    """The estimate of each view, in one pass over the results."""
    estimates = [Estimate(bool(selection.drawn)) for _ in views]
    for _, found in scene_means(selection, views):
        for estimate, means in zip(estimates, found, strict=True):
            estimate.add(means)
    return estimates
