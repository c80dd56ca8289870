"""One sweep minus another, paired scene by scene."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import JUDGED_METRICS
from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import (
    BLOCKS,
    Estimate,
    SceneMeans,
    View,
    is_clear,
    scene_means,
)
from torch_geic.results.analysis.means import long_table, means_view
from torch_geic.results.analysis.selection import Chance, Names, Selection, Source, as_names
from torch_geic.results.store.reading import Filters


def _each_scene(selection: Selection, view: View, series: np.ndarray, cells: np.ndarray) -> Iterator[tuple]:
    """Each scene's number, with its means for these series and cells, and with every block present."""
    for scenes, (found,) in scene_means(selection, [view]):
        means, *blocked = [x[series][:, :, cells] for x in found]
        blocked = [np.pad(x, [(0, 0)] * 3 + [(0, BLOCKS - x.shape[-1])]) for x in blocked]
        for k, scene in enumerate(scenes):
            yield scene, SceneMeans(*[x[:, k : k + 1] for x in (means, *blocked)])


def _common_cells(sides: Sequence[Selection], views: Sequence[View]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The cells that both sweeps have, and where they stand in each."""
    tables = [side.cells(view.by).astype(object) for side, view in zip(sides, views, strict=True)]
    cells = tables[0].assign(_first=tables[0].index).merge(tables[1].assign(_second=tables[1].index))
    return cells.drop(columns=["_first", "_second"]), [cells["_first"].to_numpy(), cells["_second"].to_numpy()]


def _pairs(first: Iterator[tuple], second: Iterator[tuple]) -> Iterator[tuple[SceneMeans, SceneMeans]]:
    """The scenes that both have. Each comes in rising order."""
    other, theirs = -1, None
    for scene, ours in first:
        while other < scene:
            other, theirs = next(second, (np.inf, None))
        if other == scene and theirs is not None:
            yield ours, theirs


def difference(
    results: Source,
    baseline: Source,
    by: Names = (),
    metrics: Names | None = None,
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """One sweep minus another, scene by scene: the mean `difference`, its `ci`, and whether it is `clear` of 0.

    Both need the same seed and audio, so that a scene has the same talkers and positions in each. There is a row for
    each echo path, algorithm, metric, level of `by` and value of an axis that they share; every value of an axis that
    only one has is set against the other sweep. `scenes` counts the pairs, and `muted` and `baseline_muted` the rows
    of those scenes that were kept apart. The other arguments are those of `summarise`, and apply to both sweeps.
    """
    first, second = sides = [Selection(source, filters, pool, chance, bins) for source in (results, baseline)]
    folders = f"{first.results.folder} and {second.results.folder}"
    for key, origin in first.results.scene_origins.items():
        if origin != second.results.scene_origins.get(key, origin):
            raise InputError(f"{folders}: differ in {key}, so their scenes are not the same and cannot be paired")
    shared = [name for name in first.metrics(None, JUDGED_METRICS) if second.results.has(name)]
    by, metrics = as_names(by), as_names(shared if metrics is None else metrics, "metrics")
    rounding = np.array([first.results.metric(metric).rounding for metric in metrics])[:, None, None]
    views = [means_view(side, by, metrics) for side in sides]
    for name in by:
        if not np.array_equal(first.scale(name).edges, second.scale(name).edges):  # type: ignore[arg-type]
            raise InputError(f"by={name}: is not drawn from the same interval in both sweeps")
    cells, places = _common_cells(sides, views)
    algorithms = [name for name in first.algorithms if name in second.algorithms]
    if cells.empty or not algorithms:
        what = "algorithm" if len(cells) else f"value of {', '.join(cells.columns)}"
        raise InputError(f"{folders}: have no {what} in common")

    streams = []
    for side, view, own_cells in zip(sides, views, places, strict=True):
        series = np.arange(2 + len(metrics))[:, None] * len(side.algorithms) + [*map(side.algorithms.index, algorithms)]
        streams.append(_each_scene(side, view, series.ravel(), own_cells))
    paired, *own = [Estimate(bool(first.drawn or second.drawn)) for _ in range(3)]
    ours = None
    for ours, theirs in _pairs(*streams):
        paired.add(
            SceneMeans(ours.means - theirs.means, ours.residuals - theirs.residuals, ours.counts + theirs.counts)
        )
        own[0].add(ours)
        own[1].add(theirs)
    if ours is None:
        raise InputError(f"{folders}: have finished no scene in common")

    shape = (2 + len(metrics), len(algorithms), -1)
    scenes, mean, ci = [x.reshape(shape) for x in (paired.scenes, paired.mean, paired.ci)]
    table = long_table(
        cells.infer_objects(),
        algorithms,
        metrics,
        scenes=scenes[2:],
        difference=mean[2:],
        ci=ci[2:],
        clear=is_clear(np.abs(mean[2:]), ci[2:], rounding),
        muted=own[0].true_rows.reshape(shape)[0],
        baseline_muted=own[1].true_rows.reshape(shape)[0],
        selected=scenes[1],
    )
    return first.require_rows(table[table.pop("selected") > 0])
