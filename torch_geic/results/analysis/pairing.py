"""The algorithms, masks and detectors of one sweep against one of them, paired scene by scene."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import JUDGED_METRICS
from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import SceneMeans, View, estimate_views, is_clear
from torch_geic.results.analysis.means import long_table, summaries
from torch_geic.results.analysis.selection import Chance, Names, Selection, Source, as_names
from torch_geic.results.store.reading import Filters

_RIVALS = ("masks", "labels")  # the axes whose values compete, as the algorithms do


class NoBestError(InputError):
    """Too few rows count to choose a reference."""


def _best(selection: Selection, metric: str) -> dict[str, Any]:
    """The rival with the best mean, among those of which most rows count."""
    keys = ["algorithm", *[name for name in selection.axes if name in _RIVALS]]
    (table,) = summaries(selection, [()], [metric])
    table = table[table["rows"] > table["muted"] + table["unjudged"]]
    if table.empty:
        raise NoBestError(f"{metric}: no algorithm has it in most of its rows; name a reference with against")
    merits = selection.results.metric(metric).sign * table.groupby(keys, sort=False)["mean"].mean()
    return {key: merits.reset_index()[key][int(merits.argmax())] for key in keys}


def _less_reference(shape: tuple[int, ...], place: tuple[slice, ...], found: SceneMeans) -> SceneMeans:
    """`shape` is (metric, algorithm, scene, echo path, *scales), and `place` the reference's in it."""
    means, residuals = found.means.reshape(shape), found.residuals.reshape(*shape, found.residuals.shape[-1])
    means, residuals = means - means[place], residuals - residuals[place]
    return SceneMeans(means.reshape(found.means.shape), residuals.reshape(found.residuals.shape), found.counts)


def differences_from(
    selection: Selection, against: Mapping[str, Any] | None, by: Sequence[str], metrics: Sequence[str]
) -> pd.DataFrame:
    """The table of `paired`, for rows that are already selected."""
    against, scales = against or _best(selection, metrics[0]), selection.grouping(by)
    levels: dict[str, Sequence[Any]] = {"algorithm": selection.algorithms, "echo_path": selection.echo_paths}
    levels |= {scale.name: scale.levels for scale in scales}
    for key, value in against.items():
        if key not in levels:
            raise InputError(f"against: {key} must be one of {', '.join(levels)}")
        if value not in levels[key]:
            raise InputError(f"against: {key}={value} must be one of {', '.join(map(str, levels[key]))}")
    numbers = {key: list(levels[key]).index(value) for key, value in against.items()}
    algorithm, *others = [slice(numbers[key], numbers[key] + 1) if key in numbers else slice(None) for key in levels]
    algorithms, *sizes = map(len, levels.values())
    shape, place = (len(metrics), algorithms, -1, *sizes), (slice(None), algorithm, slice(None), *others)
    contrast = functools.partial(_less_reference, shape, place)
    view = View(scales, lambda rows: [rows.measured(metric) for metric in metrics], contrast)
    (estimate,) = estimate_views(selection, [view])
    scenes, mean, ci = [x.reshape(shape[:3]) for x in (estimate.scenes, estimate.mean, estimate.ci)]
    rounding = np.array([selection.results.metric(metric).rounding for metric in metrics])[:, None, None]
    columns = {"scenes": scenes, "difference": mean, "ci": ci, "clear": is_clear(np.abs(mean), ci, rounding)}
    table = long_table(selection.cells(scales), selection.algorithms, metrics, **columns)
    table = selection.require_rows(table[table["scenes"] > 0])
    table.attrs["against"] = dict(against)
    return table


def paired(
    results: Source,
    against: str | Mapping[str, Any] | None = None,
    by: Names = (),
    metrics: Names | None = None,
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """Each row of `summarise` less a reference, scene by scene: the `difference`, its `ci`, and whether it is `clear`.

    Args:
        against: the reference: an algorithm, or values of columns, as in `{"algorithm": "mwf_ext", "masks": "labels"}`.
            In any other column, like is set against like. By default it is the algorithm, with the masks and labels,
            that is best in the first metric. `attrs["against"]` names it.
        metrics: by default those on waveforms, or else ΔSNRᴵ, ΔSERᴵ and SDᴵ.
        results, by, bins, filters, pool, chance: as in `summarise`.
    """
    selection = Selection(results, filters, pool, chance, bins)
    metrics = (selection.results.heard or JUDGED_METRICS) if metrics is None else as_names(metrics, "metrics")
    reference = {"algorithm": against} if isinstance(against, str) else against
    return differences_from(selection, reference, as_names(by), metrics)
