"""Figures of stored results. Each `plot_` function reads them piece by piece, and returns a matplotlib figure."""

from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from torch_geic.catalog.metrics import CONTESTS, JUDGED_METRICS, PAPER_METRICS
from torch_geic.errors import InputError
from torch_geic.results.analysis.comparison import contests
from torch_geic.results.analysis.means import summaries
from torch_geic.results.analysis.model_fit import agreement
from torch_geic.results.analysis.selection import Chance, Names, Selection, Source, as_names
from torch_geic.results.analysis.sensitivity import shares_of
from torch_geic.results.analysis.tolerance import WITHIN_DB, Within, limits_of, losses, margins_of
from torch_geic.results.report import error_figures, mean_figures
from torch_geic.results.report.panels import Canvas, Target, Width
from torch_geic.results.store.reading import Filters


def plot_means(
    results: Source,
    metrics: Names | None = None,
    *,
    spread: Literal["ci", "std"] = "ci",
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """Each algorithm's mean, with its 95 % interval or, as in the paper, the standard deviation between scenes.

    Args:
        metrics, filters, pool, chance: as in `summarise`. Each value of an axis that is not pooled gets its own panels.
        ax: your own axes to draw on, one for each panel, row by row.
        width: for an article: "column", "page" or inches. The type is then 7 points, and the note below is left out.
    """
    if spread not in ("ci", "std"):
        raise InputError(f"spread={spread!r}: must be 'ci' or 'std'")
    selection = Selection(results, filters, pool, chance)
    metrics = selection.metrics(metrics, PAPER_METRICS)
    (table,) = summaries(selection, [()], metrics)
    return mean_figures.draw_means(selection, table, metrics, spread, Canvas(ax, width))


def plot_curves(
    results: Source,
    x: str,
    metrics: Names | None = None,
    *,
    lines: str = "algorithm",
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """The metrics over one variable or axis, with 95 % intervals.

    `lines` may name an axis or "echo_path", to give each of its values a line and each algorithm its own panels. If
    `ax` holds just one axes for each metric, all lines are drawn into those. The rest is as in `plot_means`.
    """
    selection = Selection(results, filters, pool, chance, bins)
    metrics = selection.metrics(metrics, PAPER_METRICS)
    (table,) = summaries(selection, [[x]], metrics)
    return mean_figures.draw_curves(selection, table, x, metrics, lines, Canvas(ax, width))


def plot_heatmaps(
    results: Source,
    x: str,
    y: str,
    metric: str = "delta_snr_i",
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """One metric over two variables, for each algorithm and echo path. The rest is as in `plot_means`."""
    selection = Selection(results, filters, pool, chance, bins)
    (table,) = summaries(selection, [(x, y)], [metric])
    return mean_figures.draw_heatmaps(selection, table, (x, y), metric, Canvas(ax, width))


def plot_winners(
    results: Source,
    x: str,
    y: str,
    metrics: Names = CONTESTS,
    *,
    among: Names | None = None,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """Which algorithm is best where; see `compare` and `plot_means`."""
    selection, metrics = Selection(results, filters, pool, chance, bins), as_names(metrics, "metrics")
    tables = contests(selection, [((x, y), metric) for metric in metrics], among)
    return mean_figures.draw_winners(selection, dict(zip(metrics, tables, strict=True)), (x, y), Canvas(ax, width))


def plot_theory(
    results: Source,
    *,
    filters: Filters | None = None,
    chance: Chance = "better",
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """Measured against predicted metrics, for a sweep with `mode=labels`. The rest is as in `plot_means`."""
    return mean_figures.draw_theory(agreement(Selection(results, filters, (), chance)), Canvas(ax, width))


def plot_tolerance(
    results: Source,
    variables: Names,
    metrics: Names = JUDGED_METRICS,
    *,
    over: str | None = None,
    within_db: float = WITHIN_DB,
    within: Within = None,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """The loss over each variable with the limit that `tolerance` sets on it, or the tolerated error `over` an axis.

    `over` may also be another variable. The rest is as in `tolerance` and `plot_means`.
    """
    selection = Selection(results, filters, pool, bins=bins)
    margins, canvas = margins_of(selection, as_names(metrics, "metrics"), within_db, within), Canvas(ax, width)
    found = {
        name: losses(selection, name, [*margins], [over] if over else []) for name in as_names(variables, "variables")
    }
    tables = [limits_of(own, name, margins) for name, own in found.items()]
    if over is None:
        return error_figures.draw_losses(selection, found, margins, canvas)
    return error_figures.draw_limits(selection, tables, over, margins, canvas)


def plot_sensitivity(
    results: Source,
    metrics: Names = JUDGED_METRICS,
    *,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
    ax: Target = None,
    width: Width = None,
) -> Figure:
    """How much each metric varies, and which variable explains it; see `sensitivity` and `plot_means`."""
    selection = Selection(results, filters, pool, chance, bins)
    table = pd.concat([shares_of(selection, metric) for metric in as_names(metrics, "metrics")])
    return error_figures.draw_shares(selection, table, Canvas(ax, width))
