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
from scipy.special import stdtrit

from torch_geic.results.selection import Rows, Scale, Selection, Series

BLOCKS = 32


def divide_or_nan(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A quotient that is NaN where there is nothing to divide by."""
    return values / np.where(count > 0, count, np.nan)


def half_width(*terms: tuple[np.ndarray, np.ndarray | int]) -> np.ndarray:
    """Half the width of the 95 % interval, from independent errors, each a variance and its degrees of freedom."""
    total = np.sum([variance for variance, _ in terms], 0)
    spread = np.sum([variance**2 / np.maximum(freedom, 1) for variance, freedom in terms], 0)
    return stdtrit(np.where(spread > 0, divide_or_nan(total**2, spread), 1), 0.975) * np.sqrt(total)


@functools.lru_cache(maxsize=2)
def _block_of_each_draw(draws: int) -> np.ndarray:
    # At random, since runs of consecutive Sobol draws share their errors, which would then go unseen.
    return np.random.default_rng(0).permutation(draws) % BLOCKS


def draw_blocks(selection: Selection, points: np.ndarray) -> np.ndarray:
    """The block of each point's draw. Every cell of a grid has the same draws."""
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


class _ViewSums:
    """The sums of one view over one run of scenes."""

    def __init__(self, selection: Selection, view: View, scenes: int) -> None:
        self.selection, self.view = selection, view
        cells = len(selection.echo_paths) * math.prod(len(scale.levels) for scale in view.by)
        self.shape = (scenes, cells, min(BLOCKS, selection.draws))
        self.sums: np.ndarray | None = None

    def add(self, rows: Rows) -> None:
        outer = np.arange(self.shape[0] * len(self.selection.echo_paths)).reshape(self.shape[0], -1, 1)
        block = draw_blocks(self.selection, np.arange(rows.part.points.start, rows.part.points.stop))
        index = (cell_of(rows, self.view.by, outer) * self.shape[2] + block).ravel()
        slabs = [slab for series in self.view.series(rows) for slab in zip(*np.broadcast_arrays(*series), strict=True)]
        size = math.prod(self.shape)
        if self.sums is None:
            self.sums = np.zeros((2, len(slabs), size))
        for k, (values, valid) in enumerate(slabs):
            kept = slice(None) if valid.all() else valid.ravel()
            self.sums[0, k] += np.bincount(index[kept], values.ravel()[kept], size)
            self.sums[1, k] += np.bincount(index[kept], minlength=size)

    def close(self) -> SceneMeans:
        assert self.sums is not None
        totals, counts = self.sums.reshape(2, -1, *self.shape)
        rows = counts.sum(-1, keepdims=True)
        means = divide_or_nan(totals.sum(-1, keepdims=True), rows)
        found = SceneMeans(means[..., 0], np.nan_to_num((totals - means * counts) / np.maximum(rows, 1)), counts)
        return self.view.contrast(found) if self.view.contrast else found


def scene_means(selection: Selection, views: Sequence[View]) -> Iterator[tuple[range, list[SceneMeans]]]:
    """Each run of scenes with what it gives each view, in one pass over the results."""
    for scenes, parts in selection.scene_runs():
        tallies = [_ViewSums(selection, view, len(scenes)) for view in views]
        for rows in parts:
            for tally in tallies:
                tally.add(rows)
        yield scenes, [tally.close() for tally in tallies]


class Estimate:
    """The mean over scenes and its uncertainty. Every property is (series, cell)."""

    def __init__(self, drawn: bool) -> None:
        self._drawn, self._sums = drawn, dict[str, np.ndarray]()

    def add(self, found: SceneMeans) -> None:
        has_rows = ~np.isnan(found.means)
        means, residuals = np.where(has_rows, found.means, 0), found.residuals * has_rows[..., None]
        terms = {"scenes": has_rows, "means": means, "squares": means**2, "residuals": residuals}
        terms |= {"own": (residuals**2).sum(-1), "counts": found.counts, "totals": means * found.counts.sum(-1)}
        self._sums = {key: self._sums.get(key, 0) + term.sum(1) for key, term in terms.items()}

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

    @property
    def ci(self) -> np.ndarray:
        terms = [(divide_or_nan(self.std**2, self.scenes), self.scenes - 1)]
        if self._drawn:
            counts = self._sums["counts"]
            blocks = divide_or_nan(counts.sum(-1) ** 2, (counts**2).sum(-1))
            shared = np.maximum((self._sums["residuals"] ** 2).sum(-1) - self._sums["own"], 0)
            terms.append((divide_or_nan(shared * blocks, (blocks - 1) * self.scenes * (self.scenes - 1)), blocks - 1))
        return half_width(*terms)


def estimate_views(selection: Selection, views: Sequence[View]) -> list[Estimate]:
    """The estimate of each view, in one pass over the results."""
    estimates = [Estimate(bool(selection.drawn)) for _ in views]
    for _, found in scene_means(selection, views):
        for estimate, means in zip(estimates, found, strict=True):
            estimate.add(means)
    return estimates
