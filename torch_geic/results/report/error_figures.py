"""Drawing the tables of `tolerance` and `sensitivity`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torch_geic.catalog.metrics import metric_of
from torch_geic.common.figures import colour
from torch_geic.errors import InputError
from torch_geic.results.analysis.selection import Selection
from torch_geic.results.analysis.tolerance import Loss
from torch_geic.results.report.mean_figures import place
from torch_geic.results.report.panels import Canvas, Panels, facets, style, typeset
from torch_geic.results.report.tables import keys_of
from torch_geic.results.report.wording import (
    RATE_VARIABLES,
    amount,
    describe_cell,
    describe_margins,
    display,
    error_name,
    in_words,
    with_unit,
)


def draw_losses(
    selection: Selection, found: Mapping[str, Sequence[Loss]], margins: Mapping[str, float], canvas: Canvas
) -> Figure:
    """The largest loss among the metrics over each variable, which is tolerated until it crosses the limit."""
    lines: dict[tuple[str, str], list[Loss]] = {}
    for variable, losses in found.items():
        for loss in losses:
            title = describe_cell({key: value for key, value in loss.cell.items() if key != "algorithm"})
            lines.setdefault((variable, title), []).append(loss)
    columns = len(found) if len({title for _, title in lines}) * len(found) == len(lines) else 1
    order = list(lines)
    if columns > 3:  # too many for one row, so each variable gets a row of its own
        columns = len(lines) // columns
    else:
        order = [key for start in range(len(lines) // columns) for key in order[start :: len(lines) // columns]]
    panels = Panels(selection, canvas, len(lines) // columns, columns)
    # Losses in different units, or with different margins, meet as multiples of their margins.
    first, is_alike = next(iter(margins)), len({amount(margin, metric) for metric, margin in margins.items()}) == 1
    limit, unit = (margins[first], metric_of(first).unit) if is_alike else (1, "margins")
    scales = limit / np.array([*margins.values()])[:, None]
    for row, column, axes in panels:
        variable, title = key = order[row * columns + column]
        for loss in lines[key]:
            name, mean, ci = loss.cell["algorithm"], scales * loss.mean[:-1], scales * loss.ci[:-1]
            look = style(selection.algorithms.index(name))
            axes.plot(loss.errors, mean.max(0), label=typeset(display(name)), **look)
            band = (mean - ci).max(0), (mean + ci).max(0)
            axes.fill_between(loss.errors, *band, alpha=0.15, linewidth=0, color=look["color"])
        axes.axhline(limit, color="black", linestyle="--", linewidth=0.8)
        panels.title(axes, title)
        panels.label_x(axes, variable, error=True)
        axes.set(ylabel="largest loss" + f" ({unit})" * bool(unit), ylim=(-0.2 * limit, 3 * limit))
        axes.grid(alpha=0.3)
    scenes = max(loss.scenes for losses in found.values() for loss in losses)
    return panels.finish(
        f"The largest mean loss in {in_words(margins, 'or')} against the same {scenes} scenes without that error, with "
        f"95 % intervals. An error is tolerated up to the dashed line at {describe_margins(margins)}."
    )


def draw_limits(
    selection: Selection,
    tables: Sequence[pd.DataFrame],
    over: str,
    margins: Mapping[str, float],
    canvas: Canvas,
) -> Figure:
    """The tolerated error over an axis."""
    if over not in keys_of(tables[0])[1:]:
        raise InputError(f"over={over}: must be an axis that is not pooled, or a variable in by")
    groups = [group for table in tables for group in facets(table, [key for key in keys_of(table) if key != over])]
    scale, paths = selection.scale(over), tables[0]["echo_path"].nunique()
    columns = len(groups) // paths if len(tables) == 1 and len(groups) % paths == 0 else 1
    panels = Panels(selection, canvas, len(groups) // columns, columns)
    for row, column, axes in panels:
        title, own = groups[row * columns + column]
        variable, names = own["variable"].iloc[0], list(own["algorithm"].unique())
        for k, name in enumerate(names):
            rows, look = own[own["algorithm"] == name], style(selection.algorithms.index(name))
            at = place(axes, scale, rows[over]).astype(float)
            at += 0.1 * (np.ptp(at) or 1) * ((k + 0.5) / len(names) - 0.5)  # or the intervals hide each other
            axes.plot(at, rows["tolerated"], label=typeset(display(name)), **look)
            axes.vlines(at, rows["low"], np.minimum(rows["high"], rows["tried"]), look["color"], linewidth=0.8)
            beyond = rows["beyond_range"].to_numpy()
            axes.scatter(
                at[beyond], 1.06 * rows["tried"][beyond], 25, look["color"], marker=r"$\uparrow$", linewidths=0.3
            )
        panels.title(axes, title)
        panels.label_x(axes, over)
        axes.set(ylabel=panels.wrap(f"tolerated {error_name(variable)}"), ylim=(0, 1.13 * own["tried"].max()))
        if variable in RATE_VARIABLES:
            axes.yaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
        axes.grid(alpha=0.3)
    return panels.finish(
        f"The error up to which none of {in_words(margins, 'or')} is more than {describe_margins(margins)} worse, with "
        f"95 % intervals over {tables[0]['scenes'].max()} scenes. Arrows: the limit lies beyond the range tried."
    )


def draw_shares(selection: Selection, table: pd.DataFrame, canvas: Canvas) -> Figure:
    """A bar for each algorithm, as long as the metric's standard deviation and divided by the variables' shares."""
    metrics, groups = list(table["metric"].unique()), facets(table, keys_of(table))
    names = list(table["algorithm"].unique())
    panels = Panels(selection, canvas, len(groups), len(metrics), (3.4, 1.2 + 0.3 * len(names)))
    for row, column, axes in panels:
        title, own = groups[row]
        own = own[own["metric"] == metrics[column]]
        shares = own.pivot(index="algorithm", columns="variable", values="share").reindex(names)[selection.varied]
        std = own.groupby("algorithm")["std"].first().reindex(names).to_numpy()
        shares["together"] = (1 - shares.sum(axis=1)).clip(lower=0)
        lengths = shares.to_numpy() * std[:, None]
        for k, name in enumerate(shares.columns):
            fill = "#CCCCCC" if name == "together" else colour(k)
            start = lengths[:, :k].sum(1)
            axes.barh(range(len(names)), lengths[:, k], 0.7, start, color=fill, label=typeset(display(name)))
        panels.label_bars(axes, [display(name) for name in names])
        axes.set_xlabel(f"std of {with_unit(metrics[column])}")
        panels.title(axes, title)
    return panels.finish(
        "A bar is as long as the metric's standard deviation between points, and is divided by the share of the "
        "variance that each variable explains by itself. Muted rows are left out"
        + {"better": ", as are detectors worse than chance.", "worse": ", as are detectors better than chance."}.get(
            selection.chance, "."
        )
    )
