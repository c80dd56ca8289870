"""How much of one VAD error an algorithm tolerates."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import JUDGED_METRICS
from torch_geic.catalog.vad_errors import SHAPING
from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import SceneMeans, View, estimate_views
from torch_geic.results.analysis.selection import ERROR_FREE, Names, Rows, Scale, Selection, Series, Source, as_names
from torch_geic.results.store.reading import Filters

MOST_MUTED = 0.05  # the further share of the rows that may be muted
UNCERTAIN = "uncertainty"
WITHIN_DB = 3.0
Within = float | Mapping[str, float] | None


class NoToleranceError(InputError):
    """The sweep does not hold a variable both with and without its error."""


class Loss(NamedTuple):
    """What an error costs one algorithm in one cell. The criteria are the metrics, then the share of muted rows."""

    cell: dict[str, Any]
    errors: np.ndarray  # (level,), rising from 0
    mean: np.ndarray  # (criterion, level)
    ci: np.ndarray
    ci_from_points: np.ndarray
    scenes: int
    noisy: bool  # whether each level has draws of its own of some other variable


def margins_of(selection: Selection, metrics: Sequence[str], within_db: float, within: Within) -> dict[str, float]:
    """The loss that is allowed in each metric."""
    records = {metric: selection.results.metric(metric) for metric in metrics}
    given = (
        dict(within) if isinstance(within, Mapping) else dict.fromkeys(metrics if within is not None else (), within)
    )
    if not (isinstance(within_db, int | float) and 0 < within_db < math.inf):
        raise InputError(f"within_db={within_db!r}: must be a positive number of dB")
    if within_db != WITHIN_DB and all(record.unit != "dB" for record in records.values()):
        raise InputError(f"within_db={within_db:g}: none of {', '.join(metrics)} is in dB; set within in their units")
    if not isinstance(within, Mapping | None) and len({(r.unit, r.margin) for r in records.values()}) > 1:
        raise InputError(f"within={within!r}: the metrics have different units, so name each, as in {{'stoi': 0.05}}")
    margins: dict[str, Any] = {name: within_db if r.unit == "dB" else r.margin for name, r in records.items()} | given
    for name, margin in margins.items():
        if name not in records:
            raise InputError(f"within: {name} is not among the metrics, which are {', '.join(metrics)}")
        if not (isinstance(margin, int | float) and 0 < margin < math.inf):
            raise InputError(f"within: {name} needs the loss that is allowed, as a positive number; found {margin!r}")
    return margins


def allowed(margins: Mapping[str, float]) -> list[float]:
    """The limit of each criterion of a `Loss`."""
    return [*margins.values(), MOST_MUTED]


def _baseline_weights(scale: Scale, origin: float) -> np.ndarray:
    """The weights that give the value at the origin from the means at a scale's levels."""
    span = np.array(scale.levels if scale.edges is None else scale.edges[[0, -1]])
    if origin not in (span.min(), span.max()):
        raise NoToleranceError(
            f"{scale.name}: runs from {span.min():g} to {span.max():g}, and a tolerance needs one end at {origin:g}, "
            "where there is no error; sweep that value too, or name another with origin="
        )
    if len(scale.levels) < 2:
        raise NoToleranceError(
            f"{scale.name}: " + ("takes only one value" if scale.edges is None else "needs bins ≥ 2")
        )
    weights = np.zeros(len(scale.levels))
    # No draw lies at the origin itself, so the line through the nearest two bins is extended to it.
    weights[:2] = (1, 0) if scale.edges is None else (1.5, -0.5)
    return weights if origin == span.min() else weights[::-1]


def _subtract_baseline(weights: np.ndarray, found: SceneMeans) -> SceneMeans:
    """Each level of the last scale, minus the same scene's value at the origin."""
    used, results = np.flatnonzero(weights), []
    for x in (found.means[..., None], found.residuals):
        x = x.reshape(*x.shape[:2], -1, len(weights), x.shape[-1])
        results.append(x - (x[..., used, :] * weights[used, None]).sum(-2, keepdims=True))
    return SceneMeans(results[0].reshape(found.means.shape), results[1].reshape(found.residuals.shape), found.counts)


def errors_held_fixed(selection: Selection, variable: str, by: Sequence[str] = ()) -> list[str]:
    """The other errors on a grid that are held at their error-free value, since the user has not named them."""
    free = {variable, *SHAPING, *by, *selection.drawn, *[rule[0] for rule in selection.filters]}
    return [name for name in selection.varied if name not in free and ERROR_FREE[name] in selection.scale(name).levels]


def losses(
    selection: Selection, variable: str, metrics: Sequence[str], by: Sequence[str] = (), origin: float | None = None
) -> list[Loss]:
    """The paired loss at each level of a variable, for each echo path, value of the axes and algorithm."""
    if variable not in selection.results.variables:
        known = ", ".join(selection.varied) or "none"
        raise InputError(f"{variable}: is not a VAD error of these results; those that vary are: {known}")
    scale, origin = selection.scale(variable), ERROR_FREE[variable] if origin is None else origin
    contrast = functools.partial(_subtract_baseline, _baseline_weights(scale, origin))
    fixed = errors_held_fixed(selection, variable, by)
    apart = [name for name in selection.varied if name not in (variable, *by, *fixed, *selection.drawn)]
    groups = selection.grouping([variable, *by, *apart])[1:]

    records = {metric: selection.results.metric(metric) for metric in metrics}
    lacking = [] if all(record.is_heard for record in records.values()) else selection.results.systems

    def series(rows: Rows) -> list[Series]:
        # A loss at the cap is a bound, which is all that a limit needs.
        found = [(record.sign, rows.bounded(metric)) for metric, record in records.items()]
        lost = functools.reduce(np.logical_or, [rows.lost(metric).values for metric in metrics])
        return [*[Series(-sign * values, valid) for sign, (values, valid) in found], Series(lost, rows.counted)]

    narrowed = selection.with_filters([*selection.filters, *[(name, "==", ERROR_FREE[name]) for name in fixed]])
    (estimate,) = estimate_views(narrowed, [View([*groups, scale], series, contrast)])
    shape = (len(metrics) + 1, len(selection.algorithms), -1, len(scale.levels))
    *estimates, scenes = [
        x.reshape(shape) for x in (estimate.mean, estimate.ci, estimate.ci_from_points, estimate.scenes)
    ]
    errors, found = np.abs(np.array(scale.levels) - origin).round(12), []
    noisy = variable in selection.drawn and len(selection.drawn) > 1
    for c, cell in enumerate(selection.cells(groups).to_dict("records")):
        for a, name in enumerate(selection.algorithms):
            tried = [k for k in np.argsort(errors) if errors[k] > 0 and scenes[-1, a, c, k] > 0]
            if tried and name not in lacking:
                mean, ci, from_points = [np.pad(x[:, a, c, tried], [(0, 0), (1, 0)]) for x in estimates]
                key = {str(column): value for column, value in cell.items()} | {"algorithm": name}
                found.append(Loss(key, np.r_[0, errors[tried]], mean, ci, from_points, scenes[-1, a, c].max(), noisy))
    if not found:
        raise NoToleranceError(
            f"{variable}: no scene has rows both at {origin:g} and beyond it that are selected and better than chance"
        )
    return found


def _crossings(errors: np.ndarray, curves: np.ndarray, limits: Sequence[float], late: bool = False) -> Iterator[float]:
    """Where each curve first exceeds its limit. A level with no audible row exceeds any.

    Silence may set in anywhere between two levels, and `late` puts it at the second.
    """
    for index, (curve, limit) in enumerate(zip(np.where(np.isnan(curves), np.inf, curves), limits, strict=True)):
        if not (over := np.flatnonzero(curve > limit)).size:
            yield math.inf
        elif late and (index == len(curves) - 1 or math.isinf(curve[over[0]])):
            yield errors[over[0]]
        else:
            k = over[0]
            share = (limit - curve[k - 1]) / (curve[k] - curve[k - 1])
            yield round(errors[k - 1] + (errors[k] - errors[k - 1]) * share, 8)


def limits_of(found: Sequence[Loss], variable: str, margins: Mapping[str, float]) -> pd.DataFrame:
    """The table of `tolerance`, from the losses at each level of the variable."""
    rows, limits = [], allowed(margins)
    for loss in found:
        # Where a level has no interval, nothing is known of it in either direction.
        margin = np.where(np.isnan(loss.ci), 1e12, loss.ci)
        crossings = list(_crossings(loss.errors, loss.mean, limits))
        low = min(_crossings(loss.errors, loss.mean + margin, limits))
        high = min(_crossings(loss.errors, loss.mean - margin, limits, late=True))
        first, tried = int(np.argmin(crossings)), loss.errors[-1]
        tolerated, cause = crossings[first], [*margins, "muted"][first]
        if math.isinf(tolerated):
            tolerated, cause = tried, "nothing"
        elif np.isnan(loss.mean[first, loss.errors > tolerated][:1]).any():
            cause = "muted"
        elif loss.noisy and math.isinf(high) and loss.scenes > 1:
            tolerated, cause = low, UNCERTAIN  # the crossing may be the luck of the other variables' draws
        low, high = (min(low, tried), high) if loss.scenes > 1 else (math.nan, math.nan)
        limit = {"variable": variable, "tolerated": tolerated, "low": low, "high": high}
        marks = {"beyond_range": cause == "nothing", "tried": tried, "limited_by": cause, "scenes": loss.scenes}
        rows.append(loss.cell | limit | marks)
    return pd.DataFrame(rows)


def tolerance(
    results: Source,
    variable: str,
    metrics: Names = JUDGED_METRICS,
    *,
    within_db: float = WITHIN_DB,
    within: Within = None,
    by: Names = (),
    origin: float | None = None,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
) -> pd.DataFrame:
    """The largest error up to which no metric is, on average, worse by more than a margin than without that error.

    There is a row for each echo path, algorithm and value of each axis. `tolerated` is the distance from the variable's
    error-free value, so 0.2 for `beta_s` means β_s = 0.8. It is interpolated between the levels of the sweep. `low` and
    `high` bound its 95 % interval: they are where the bounds of the loss, paired within scenes, reach the limit.
    `limited_by` names the metric that reaches it first, or is "muted" if 5 % more of the rows fall silent before that.

    If the limit is not reached, `beyond_range` is true, and `tolerated` is only `tried`, the largest error of the
    sweep. `high` is infinite whenever the interval reaches beyond that. With a single scene, both bounds are NaN.

    Every other error on a grid is held at its error-free value; if it has none, or is named in `by` or `filters`, it
    gets a column. Errors that were drawn are averaged over. If the variable is one of several such, a limit that its
    interval does not confirm may be luck; `tolerated` is then `low`, and `limited_by` is "uncertainty".

    Args:
        results: as in `summarise`.
        variable: a factor or an error of the labels. If it was drawn, its levels are the centres of `bins` bins, and
            the value without it is extrapolated from the nearest two. A grid measures that value, and is better.
        metrics: those that must hold; by default ΔSNRᴵ, ΔSERᴵ and SDᴵ.
        within_db: the loss that is allowed in those that are in dB.
        within: that in any metric's own unit, as one number or as `{"estoi": 0.02}`. By default it is 0.05 for STOI and
            ESTOI, and 0.2 for PESQ. A metric of your own has no default.
        by: further variables, each level of which gets a row.
        origin: the value from which the error counts, if not the error-free one.
        filters, pool: as in `summarise`.
    """
    selection = Selection(results, filters, pool, bins=bins)
    metrics = list(dict.fromkeys(as_names(metrics, "metrics")))
    found = losses(selection, variable, metrics, as_names(by), origin)
    return limits_of(found, variable, margins_of(selection, metrics, within_db, within))
