"""Which VAD error matters: the share of a metric's variance between points that each variable explains.

With y the metric at each point, averaged over scenes, least squares fits y ≈ Σ_i f_i(x_i). Each f_i is piecewise linear
for a drawn variable, and free at each value of a grid. Then

    share_i = Cov(f_i, y) / Var(y).

For independent variables that is Sobol's first-order index. Unlike Var(E[y | x_i]), it gives nothing to a variable
that is only correlated with one that matters, as β_s is with γ_s once detectors worse than chance are left out.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import cell_of, divide_or_nan, draw_blocks, half_width
from torch_geic.results.analysis.selection import Chance, Names, Scale, Selection, Source
from torch_geic.results.store.reading import Filters

_DRAWS_PER_COEFFICIENT = 4
_SCENE_GROUPS = 16


class TooFewPointsError(InputError):
    """No variance can be explained from what is left of a sweep."""


class _PointSums:
    """A metric's sums at each point, for each group of scenes: (group, algorithm, cell, point)."""

    def __init__(self, selection: Selection, by: list[Scale], metric: str) -> None:
        results = selection.results
        self.cells, self.rounding = selection.cells(by), results.metric(metric).rounding
        shape = (len(results.algorithms), len(self.cells), results.points)
        # The groups serve only the interval, so a vast sweep makes do with fewer.
        scenes_in_all = max([results.scenes, *[part.scenes.stop for part in results.parts]])  # a frame skips some
        groups = min(scenes_in_all, _SCENE_GROUPS, max(4, 2**24 // math.prod(shape)))
        self.totals, self.counts = np.zeros((groups, *shape)), np.zeros((groups, *shape), np.int32)
        self.muted, self.selected = np.zeros(shape[:2], int), np.zeros(shape[:2], int)
        self.values = np.zeros((len(selection.varied), results.points))
        for scenes, parts in selection.scene_runs():
            totals, counts = np.zeros((2, len(scenes), *shape))
            for rows in parts:
                span = slice(rows.part.points.start, rows.part.points.stop)
                cell = cell_of(rows, by, np.arange(len(results.echo_paths)))
                values, valid = rows.measured(metric)
                totals[:, :, cell, span] += np.where(valid, values, 0).swapaxes(0, 1)
                counts[:, :, cell, span] += valid.swapaxes(0, 1)
                self.muted[:, cell] += (rows.counted & rows.lost(metric).values).sum((1, 3))
                self.selected[:, cell] += rows.selected.sum((1, 3))
                self.values[:, span] = [rows[name][0, 0, 0] for name in selection.varied]
            # Each scene's own level is taken out, or a point would differ by which scenes are muted at it.
            totals -= counts * np.nan_to_num(
                divide_or_nan(totals.sum(-1, keepdims=True), counts.sum(-1, keepdims=True))
            )
            for k, scene in enumerate(scenes):
                self.totals[scene % groups] += totals[k]
                self.counts[scene % groups] += counts[k].astype(np.int32)


def _basis(scale: Scale, values: np.ndarray, pieces: int) -> np.ndarray:
    """(point, coefficient): a step at each value of a grid, or a ramp on each piece of an interval."""
    if scale.edges is None:
        return (values[:, None] >= np.unique(values)[1:]).astype(float)
    return np.clip((values[:, None] - values.min()) / (np.ptp(values) or 1) * pieces - np.arange(pieces), 0, 1)


def _shares(gram: np.ndarray, owners: np.ndarray, drawn: np.ndarray, rounding: float) -> np.ndarray:
    """The shares (variable,), from the sums of products of [1, basis, y], and `owners` (variable, coefficient)."""
    count = gram[0, 0]
    centred = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / max(count, 1)
    if centred[-1, -1] <= count * max(rounding, 1e-9) ** 2:  # then nothing explains it
        return np.zeros(len(owners))
    fit = np.linalg.lstsq(centred[:-1, :-1], centred[:-1, -1], rcond=1e-10)[0]
    shares = owners @ (fit * centred[:-1, -1]) / centred[-1, -1]
    # Each coefficient of a drawn variable explains this much of the rest by luck.
    luck = (1 - shares.sum()) / max(count - owners.shape[1] - 1, 1)
    return shares - luck * owners.sum(1) * drawn


def _jackknife(estimates: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """A variance and its degrees of freedom, from the estimates without each group in turn."""
    freedom = len(estimates) - 1
    return np.var(estimates, 0) * (freedom or np.nan), freedom


def _explained_variance(
    selection: Selection, points: _PointSums, algorithm: int, cell: int
) -> Iterator[tuple[float, float, float]]:
    """Each variable's share, that share's `ci`, and the standard deviation between points."""
    totals, counts = points.totals[:, algorithm, cell], points.counts[:, algorithm, cell]
    used = np.flatnonzero(counts.sum(0))
    draws = len(np.unique(used % selection.draws))
    needed = _DRAWS_PER_COEFFICIENT * len(selection.drawn)
    if draws < max(needed, 1):
        yield from itertools.repeat((math.nan,) * 3, len(selection.varied))
        return
    totals, counts, pieces = totals[:, used], counts[:, used], min(selection.bins, draws // max(needed, 1))
    bases = [
        _basis(selection.scale(name), x[used], pieces) for name, x in zip(selection.varied, points.values, strict=True)
    ]
    owners = np.repeat(np.eye(len(bases)), [basis.shape[1] for basis in bases], 1)
    drawn, y = np.isin(selection.varied, selection.drawn), totals.sum(0) / counts.sum(0)
    design = np.column_stack([np.ones(len(used)), *bases, y])
    gram, without_scenes = design.T @ design, []
    for total, count in zip(totals, counts, strict=True):
        if count.any():
            left = counts.sum(0) - count
            other = np.where(left > 0, (totals.sum(0) - total) / np.maximum(left, 1), y)
            changed = gram.copy()
            changed[-1] = changed[:, -1] = np.r_[other @ design[:, :-1], other @ other]
            without_scenes.append(_shares(changed, owners, drawn, points.rounding))
    terms = [_jackknife(without_scenes)]
    if selection.drawn:
        block = draw_blocks(selection, used)
        parts = [design[block == k] for k in np.unique(block)]
        terms.append(_jackknife([_shares(gram - part.T @ part, owners, drawn, points.rounding) for part in parts]))
    yield from zip(
        _shares(gram, owners, drawn, points.rounding).clip(0, 1), half_width(*terms), itertools.repeat(y.std())
    )


def shares_of(selection: Selection, metric: str) -> pd.DataFrame:
    """The table of `sensitivity`, for rows that are already selected."""
    if not selection.varied:
        raise TooFewPointsError(f"{selection.results.folder}: has a single point, so no variable explains anything")
    results, points, rows = selection.results, _PointSums(selection, selection.grouping(()), metric), []
    for c, cell in enumerate(points.cells.to_dict("records")):
        for a in np.flatnonzero(points.selected[:, c]).tolist():
            if selection.algorithms[a] in results.systems and not results.metric(metric).is_heard:
                continue
            explained = _explained_variance(selection, points, a, c)
            for name, (share, ci, std) in zip(selection.varied, explained, strict=True):
                names = {"algorithm": selection.algorithms[a], "metric": metric, "variable": name}
                rows.append(cell | names | {"share": share, "ci": ci, "std": std, "muted": points.muted[a, c]})
    table = selection.require_rows(pd.DataFrame(rows))
    if table["share"].isna().all():
        raise TooFewPointsError(
            f"{selection.results.folder}: too few points are left to explain {metric}, without those that are muted, "
            f"capped or on the other side of chance; each drawn variable needs {_DRAWS_PER_COEFFICIENT}"
        )
    return table


def sensitivity(
    results: Source,
    metric: str = "delta_snr_i",
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """The `share` of a metric's variance that each `variable` explains by itself, from 0 to 1, and that share's `ci`.

    There is a row for each echo path, algorithm, value of each axis and variable that varies. The variance is that
    between points, of the metric's mean over scenes, so it depends on the ranges that were swept. `std` is its root:
    a large share of a small `std` matters little. What the shares leave of 1 is due to variables acting together.
    A variable that an algorithm does not use gets about 0.

    `muted` counts the rows that were left out as silent. The shares are NaN for an algorithm that is left with fewer
    than 4 draws for each drawn variable, and `ci`, a jackknife over scenes and over draws, is NaN for a single scene.

    Args:
        results, metric: as in `summarise`.
        bins: the most linear pieces in the effect of a drawn variable.
        filters, pool, chance: as in `summarise`.
    """
    return shares_of(Selection(results, filters, pool, chance, bins), metric)
