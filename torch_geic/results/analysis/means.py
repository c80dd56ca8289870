"""Means with their intervals, beside those without any VAD error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import PAPER_METRICS, SILENCED
from torch_geic.catalog.vad_errors import SHAPING
from torch_geic.results.analysis.intervals import Estimate, View, estimate_views
from torch_geic.results.analysis.selection import ERROR_FREE, Chance, Names, Rows, Selection, Series, Source, as_names
from torch_geic.results.store.reading import Filters


def means_view(selection: Selection, by: Sequence[str], metrics: Sequence[str]) -> View:
    """What `summarise` averages: for each algorithm, whether a row is muted or worse than chance, and each metric."""

    def series(rows: Rows) -> list[Series]:
        return [
            rows.muted,
            Series(rows.worse_than_chance, rows.selected),
            *[rows.measured(metric) for metric in metrics],
        ]

    return View(selection.grouping(by), series)


def long_table(
    cells: pd.DataFrame, algorithms: Sequence[str], metrics: Sequence[str], **columns: np.ndarray
) -> pd.DataFrame:
    """A row for each metric, algorithm and cell, from columns that broadcast to that shape."""
    names = pd.MultiIndex.from_product([metrics, algorithms], names=["metric", "algorithm"]).to_frame(index=False)
    shape = (len(metrics), len(algorithms), len(cells))
    table = names.merge(cells, how="cross")[[*cells.columns, "algorithm", "metric"]]
    return table.assign(**{name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def _with_shares(view: View, selection: Selection, metrics: Sequence[str]) -> View:
    """The same, then the silenced share, and then where each metric is unjudged, as far as the results have those."""

    def series(rows: Rows) -> list[Series]:
        silenced = [rows.measured(SILENCED)] if selection.results.has(SILENCED) else []
        return [*view.series(rows), *silenced, *[rows.unjudged(metric) for metric in metrics if selection.has_gaps]]

    return view._replace(series=series)


def _means(selection: Selection, view: View, metrics: Sequence[str], estimate: Estimate) -> pd.DataFrame:
    results, cells, own = selection.results, selection.cells(view.by), slice(2, 2 + len(metrics))
    shape = (-1, len(selection.algorithms), len(cells))
    rows, hits = estimate.rows.reshape(shape), estimate.true_rows.reshape(shape)
    is_ratio = np.array([not results.metric(metric).is_heard for metric in metrics])[:, None, None]
    muted, unjudged = hits[0] * is_ratio, hits[-len(metrics) :] * selection.has_gaps
    table = long_table(
        cells,
        selection.algorithms,
        metrics,
        **{name: getattr(estimate, name).reshape(shape)[own] for name in ("scenes", "mean", "std", "ci", "rows")},
        muted=muted,
        capped=np.maximum(rows[0] - muted - unjudged - rows[own], 0),
        worse_than_chance=hits[1],
        unjudged=unjudged,
        **({SILENCED: estimate.mean.reshape(shape)[own.stop]} if results.has(SILENCED) else {}),
        selected=rows[1],
    )
    return table[table.pop("selected") > 0]


def error_free(selection: Selection) -> Selection | None:
    """The rows without any VAD error, of the same scenes and axes, if the sweep has such rows."""
    results = selection.results
    variables = {name: v.get("values", ()) for name, v in results.variables.items() if name not in SHAPING}
    if not variables or any(ERROR_FREE[name] not in values for name, values in variables.items()):
        return None
    if results.detectors and "oracle" not in results.detectors:
        return None
    kept = [
        rule for rule in selection.filters if rule[0] in ("scene", "echo_path", "algorithm", *results.conditions[0])
    ]
    rules = [rule for rule in kept if rule[0] != "labels"] + [(name, "==", ERROR_FREE[name]) for name in variables]
    rules += [("labels", "==", "oracle")] * (len(results.detectors) > 1)
    return Selection(results, rules, [*selection.pool, *["labels"] * (len(results.detectors) > 1)])


def _references(perfect: Selection, metrics: Sequence[str]) -> pd.DataFrame:
    view = _with_shares(means_view(perfect, (), metrics), perfect, metrics)
    table = _means(perfect, view, metrics, estimate_views(perfect, [view])[0])
    return table[["echo_path", *perfect.axes, "algorithm", "metric", "mean"]].rename(columns={"mean": "reference"})


def summaries(selection: Selection, groups: Sequence[Sequence[str]], metrics: Sequence[str]) -> list[pd.DataFrame]:
    """`summarise` by each group of variables, in one pass over the results."""
    overall = _with_shares(means_view(selection, (), metrics), selection, metrics)
    views = [overall._replace(by=selection.grouping(by)) for by in groups]
    found = zip(views, estimate_views(selection, views), strict=True)
    tables = [selection.require_rows(_means(selection, view, metrics, estimate)) for view, estimate in found]
    if (perfect := error_free(selection)) is None:
        return tables
    references = _references(perfect, metrics)
    return [table.merge(references, how="left") for table in tables]


def summarise(
    results: Source,
    by: Names = (),
    metrics: Names | None = None,
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """Each metric's `mean`, its `std` between scenes, and `ci`, half the width of the mean's 95 % interval.

    There is a row for each echo path, algorithm, metric, level of `by` and value of each axis. The interval includes
    the errors of sampling scenes and of sampling points. `scenes` and `rows` count what was averaged. Four columns
    count rows that were kept apart: `muted`, whose SDᴵ is 40 dB or more, unless the metric is one on waveforms;
    `capped`, in which the noise or echo behind this metric was removed entirely; `worse_than_chance`; and `unjudged`,
    in which the metric has no value. Where they leave no row, the mean is NaN, and so are `std` and `ci` for a single
    scene, and `ci` for a single drawn point. With `mode=labels`, `silenced` is the mean share of the bins that the
    filter has shut, in rows that are not muted. If the sweep has rows without VAD errors, `reference` is their mean.

    Args:
        results: a folder of results, or a data frame with the columns `scene`, `algorithm` and the metrics. In that,
            any column of text or categories is an axis, and `attrs["lower_is_better"]` may list metrics of your own.
        by: variables or axes. One that was drawn is cut into `bins` equal bins, each named by its centre.
        metrics: stored ones, `delta_ser_i` (ERLE minus SD) or `abs_sd_i`. By default, those on waveforms, ΔSNRᴵ, ERLEᴵ
            and SDᴵ.
        filters: the rows to take, as in `load_results`.
        pool: axes to average over. Every other axis gets a column.
        chance: the detectors to average: those at least as good as chance ("better"), the "worse" ones, which have
            γ_s > β_s or miss + false_alarm > 1, or "all".
    """
    selection = Selection(results, filters, pool, chance, bins)
    return summaries(selection, [as_names(by)], selection.metrics(metrics, PAPER_METRICS))[0]
