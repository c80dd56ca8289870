"""Means with their intervals, the error-free reference, and the paired difference between two sweeps."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import BLOCKS, Estimate, SceneMeans, View, estimate_views, scene_means
from torch_geic.results.analysis.selection import ERROR_FREE, Chance, Names, Rows, Selection, Series, Source, as_names
from torch_geic.results.report.wording import display
from torch_geic.results.store.reading import Filters

PAPER_METRICS = ("delta_snr_i", "erle_i", "sd_i")
# A filter that outputs little has a high ERLE, so echo is judged against the speech that is kept.
JUDGED_METRICS = ("delta_snr_i", "delta_ser_i", "sd_i")


def means_view(selection: Selection, by: Sequence[str], metrics: Sequence[str]) -> View:
    """What `summarise` averages: for each algorithm, whether a row is muted or worse than chance, and each metric."""

    def series(rows: Rows) -> list[Series]:
        return [
            rows.muted,
            Series(rows.worse_than_chance, rows.selected),
            *[rows.measured(metric) for metric in metrics],
        ]

    return View(selection.grouping(by), series)


def _long_table(
    cells: pd.DataFrame, algorithms: Sequence[str], metrics: Sequence[str], **columns: np.ndarray
) -> pd.DataFrame:
    """A row for each metric, algorithm and cell, from columns that broadcast to that shape."""
    names = pd.MultiIndex.from_product([metrics, algorithms], names=["metric", "algorithm"]).to_frame(index=False)
    shape = (len(metrics), len(algorithms), len(cells))
    table = names.merge(cells, how="cross")[[*cells.columns, "algorithm", "metric"]]
    return table.assign(**{name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def _means(selection: Selection, view: View, metrics: Sequence[str], estimate: Estimate) -> pd.DataFrame:
    shape = (2 + len(metrics), len(selection.algorithms), -1)
    rows, hits = estimate.rows.reshape(shape), estimate.true_rows.reshape(shape)
    table = _long_table(
        selection.cells(view.by),
        selection.algorithms,
        metrics,
        **{name: getattr(estimate, name).reshape(shape)[2:] for name in ("scenes", "mean", "std", "ci", "rows")},
        muted=hits[0],
        capped=rows[0] - hits[0] - rows[2:],
        worse_than_chance=hits[1],
        selected=rows[1],
    )
    return table[table.pop("selected") > 0]


def error_free(selection: Selection) -> Selection | None:
    """The rows without any VAD error, of the same scenes and axes, if the sweep has such rows."""
    results = selection.results
    variables = {name: v.get("values", ()) for name, v in results._manifest.variables.items() if name != "burst"}
    if any(ERROR_FREE[name] not in values for name, values in variables.items()):
        return None
    if results.detectors and "oracle" not in results.detectors:
        return None
    kept = [
        rule
        for rule in selection.filters
        if rule[0] in ("scene", "echo_path", "algorithm", *results._manifest.conditions[0])
    ]
    rules = [rule for rule in kept if rule[0] != "labels"] + [(name, "==", ERROR_FREE[name]) for name in variables]
    rules += [("labels", "==", "oracle")] * (len(results.detectors) > 1)
    return Selection(results, rules, [*selection.pool, *["labels"] * (len(results.detectors) > 1)])


def _references(perfect: Selection, metrics: Sequence[str]) -> pd.DataFrame:
    view = means_view(perfect, (), metrics)
    table = _means(perfect, view, metrics, estimate_views(perfect, [view])[0])
    return table[["echo_path", *perfect.axes, "algorithm", "metric", "mean"]].rename(columns={"mean": "reference"})


def summaries(selection: Selection, groups: Sequence[Sequence[str]], metrics: Sequence[str]) -> list[pd.DataFrame]:
    """`summarise` by each group of variables, in one pass over the results."""
    overall = means_view(selection, (), metrics)
    views = [overall._replace(by=selection.grouping(by)) for by in groups]
    found = zip(views, estimate_views(selection, views), strict=True)
    tables = [selection.require_rows(_means(selection, view, metrics, estimate)) for view, estimate in found]
    if (perfect := error_free(selection)) is None:
        return tables
    references = _references(perfect, metrics)
    return [table.merge(references, how="left") for table in tables]


def describe_average(selection: Selection, table: pd.DataFrame) -> str:
    """In words, what a summary has averaged over and what it has kept apart."""
    fixed = [*table, *[name for name, relation, _ in selection.filters if relation in ("=", "==")]]
    others = [display(name) for name in (*selection.varied, *selection.pool) if name not in fixed]
    scenes = int(table["scenes"].max()) or selection.results._manifest.scenes
    text = f"Means over {scenes} scene{'s' * (scenes != 1)}" + (f" and over {', '.join(others)}." if others else ".")
    if selection.chance == "worse":
        text += " Only detectors worse than chance count."
    elif selection.chance == "better" and table["worse_than_chance"].any():
        text += " Detectors worse than chance are left out."
    return text + " Muted rows, in which the talker is lost, are left out." * bool(table["muted"].any())


def summarise(
    results: Source,
    by: Names = (),
    metrics: Names = PAPER_METRICS,
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """Each metric's `mean`, its `std` between scenes, and `ci`, half the width of the mean's 95 % interval, in dB.

    There is a row for each echo path, algorithm, metric, level of `by` and value of each axis. The interval includes
    the errors of sampling scenes and of sampling points. `scenes` and `rows` count what was averaged. Three columns
    count rows that were kept apart: `muted`, whose SDᴵ is 40 dB or more; `capped`, in which the noise or echo behind
    this metric was removed entirely; and `worse_than_chance`. Where they leave no row, the mean is NaN, and so are
    `std` and `ci` for a single scene, and `ci` for a single drawn point. If the sweep has rows without VAD errors,
    `reference` is their mean.

    Args:
        results: a folder of results.
        by: variables or axes. One that was drawn is cut into `bins` equal bins, each named by its centre.
        metrics: stored ones, `delta_ser_i` (ERLE minus SD) or `abs_sd_i`.
        filters: the rows to take, as in `load_results`.
        pool: axes to average over. Every other axis gets a column.
        chance: the detectors to average: those at least as good as chance ("better"), the "worse" ones, which have
            γ_s > β_s or miss + false_alarm > 1, or "all".
    """
    return summaries(Selection(results, filters, pool, chance, bins), [as_names(by)], as_names(metrics, "metrics"))[0]


def _each_scene(selection: Selection, view: View, series: np.ndarray, cells: np.ndarray) -> Iterator[tuple]:
    """Each scene's number, with its means for these series and cells, and with every block present."""
    for scenes, (found,) in scene_means(selection, [view]):
        means, *blocked = [x[series][:, :, cells] for x in found]
        blocked = [np.pad(x, [(0, 0)] * 3 + [(0, BLOCKS - x.shape[-1])]) for x in blocked]
        for k, scene in enumerate(scenes):
            yield scene, SceneMeans(*[x[:, k : k + 1] for x in (means, *blocked)])


def _check_same_scenes(first: Selection, second: Selection) -> None:
    identities = [selection.results._manifest.identity for selection in (first, second)]
    for key in ("seed", "the audio files"):
        if identities[0][key] != identities[1][key]:
            folders = f"{first.results.folder} and {second.results.folder}"
            raise InputError(f"{folders}: differ in {key}, so their scenes are not the same and cannot be paired")


def difference(
    results: Source,
    baseline: Source,
    by: Names = (),
    metrics: Names = JUDGED_METRICS,
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """One sweep minus another, scene by scene: the mean `difference` in dB, its `ci`, and whether it is `clear` of 0.

    Both need the same seed and audio, so that a scene has the same talkers and positions in each. There is a row for
    each echo path, algorithm, metric, level of `by` and value of an axis that they share; every value of an axis that
    only one has is set against the other sweep. `scenes` counts the pairs, and `muted` and `baseline_muted` the rows
    of those scenes that were kept apart. The other arguments are those of `summarise`, and apply to both sweeps.
    """
    first, second = sides = [Selection(source, filters, pool, chance, bins) for source in (results, baseline)]
    _check_same_scenes(first, second)
    by, metrics = as_names(by), as_names(metrics, "metrics")
    views = [means_view(side, by, metrics) for side in sides]
    for name in by:
        if not np.array_equal(first.scale(name).edges, second.scale(name).edges):  # type: ignore[arg-type]
            raise InputError(f"by={name}: is not drawn from the same interval in both sweeps")
    tables = [side.cells(view.by) for side, view in zip(sides, views, strict=True)]
    tables = [table.astype(object).assign(**{f"_{k}": table.index}) for k, table in enumerate(tables)]
    cells = tables[0].merge(tables[1])
    algorithms = [name for name in first.algorithms if name in second.algorithms]
    if cells.empty or not algorithms:
        what = "algorithm" if len(cells) else f"value of {', '.join(cells.columns.drop(['_0', '_1']))}"
        raise InputError(f"{first.results.folder} and {second.results.folder}: have no {what} in common")
    streams = []
    for k, (side, view) in enumerate(zip(sides, views, strict=True)):
        series = np.arange(2 + len(metrics))[:, None] * len(side.algorithms) + [*map(side.algorithms.index, algorithms)]
        streams.append(_each_scene(side, view, series.ravel(), cells.pop(f"_{k}").to_numpy()))
    paired, *own = [Estimate(bool(first.drawn or second.drawn)) for _ in range(3)]
    other, pairs = (-1, None), 0
    for scene, ours in streams[0]:
        while other[0] < scene:
            other = next(streams[1], (np.inf, None))
        if other[0] == scene and (theirs := other[1]) is not None:
            paired.add(SceneMeans(ours[0] - theirs[0], ours[1] - theirs[1], ours[2] + theirs[2]))
            own[0].add(ours)
            own[1].add(theirs)
            pairs += 1
    if not pairs:
        raise InputError(f"{first.results.folder} and {second.results.folder}: have finished no scene in common")
    shape = (2 + len(metrics), len(algorithms), -1)
    scenes, mean, ci = [x.reshape(shape) for x in (paired.scenes, paired.mean, paired.ci)]
    table = _long_table(
        cells.infer_objects(),
        algorithms,
        metrics,
        scenes=scenes[2:],
        difference=mean[2:],
        ci=ci[2:],
        clear=is_clear(np.abs(mean[2:]), ci[2:]),
        muted=own[0].true_rows.reshape(shape)[0],
        baseline_muted=own[1].true_rows.reshape(shape)[0],
        selected=scenes[1],
    )
    return first.require_rows(table[table.pop("selected") > 0])


def is_clear(lead: np.ndarray, ci: np.ndarray) -> np.ndarray:
    """Whether a lead exceeds its interval. One of less than 0.01 dB is taken for rounding, however steady it is."""
    return (lead > ci) & (lead > 0.01)
