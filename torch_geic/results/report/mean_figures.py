"""Drawing the tables of `summarise`, `compare` and `theory_gap`."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from torch_geic.catalog.metrics import PAPER_METRICS
from torch_geic.common.figures import COLOURS, colour
from torch_geic.errors import InputError
from torch_geic.results.analysis.comparison import NOBODY
from torch_geic.results.analysis.model_fit import EDGES, Agreement
from torch_geic.results.analysis.selection import Scale, Selection
from torch_geic.results.report.panels import Canvas, Panels, facets, style, typeset
from torch_geic.results.report.wording import describe_average, describe_cell, display, explained, level, with_unit

_GREY = "#DDDDDD"
_DASHES = ("-", "--", ":", "-.")


def _keys(selection: Selection, *used: str) -> list[str]:
    return [name for name in ("echo_path", *selection.axes) if name not in used]


def place(axes: Axes, scale: Scale, values: pd.Series) -> np.ndarray:
    """Where the values of a scale go along x. Names are spaced evenly."""
    if not isinstance(scale.levels[0], str):
        if all(isinstance(value, int) for value in scale.levels) and len(scale.levels) <= 8:
            axes.set_xticks(scale.levels)
        return values.to_numpy(float)
    axes.set_xticks(range(len(scale.levels)), [typeset(name) for name in scale.levels])
    return scale.locate(values.to_numpy())


def _map_axes(panels: Panels, axes: Axes, x: Scale, y: Scale) -> None:
    """Label a map whose cell k spans k to k + 1."""
    for axis, scale in ((axes.xaxis, x), (axes.yaxis, y)):
        count = len(scale.levels)
        if scale.edges is None:
            shown = range(0, count, -(-count // (4 if panels.article else 5)))
            axis.set_ticks([k + 0.5 for k in shown], [typeset(level(scale.levels[k])) for k in shown])
        else:
            axis.set_ticks([0, count / 2, count], [f"{v:g}" for v in np.linspace(scale.edges[0], scale.edges[-1], 3)])
        axis.set_label_text(panels.wrap(with_unit(scale.name) if panels.article else explained(scale.name)))
    axes.set(xlim=(0, len(x.levels)), ylim=(0, len(y.levels)), facecolor=_GREY)
    if panels.ours:
        axes.label_outer()


def draw_means(
    selection: Selection, table: pd.DataFrame, metrics: Sequence[str], spread: Literal["ci", "std"], canvas: Canvas
) -> Figure:
    names, groups = list(table["algorithm"].unique()), facets(table, selection.axes)
    paths, reference = list(table["echo_path"].unique()), "reference" in table and selection.varied
    panels = Panels(selection, canvas, len(groups), len(metrics), (3.4, 1.2 + 0.45 * len(names)))
    for row, column, axes in panels:
        title, own = groups[row][0], groups[row][1][groups[row][1]["metric"] == metrics[column]]
        for k, path in enumerate(paths):
            rows = own[own["echo_path"] == path]
            at = rows["algorithm"].map(names.index).to_numpy() + 0.36 * (k - (len(paths) - 1) / 2)
            axes.barh(at, 2 * rows[spread], 0.3, rows["mean"] - rows[spread], color=colour(k), alpha=0.3)
            axes.plot(rows["mean"], at, style(k)["marker"], color=colour(k), markersize=5, label=display(path))
            if reference:
                axes.vlines(rows["reference"], at - 0.15, at + 0.15, "black", label="without VAD errors")
        counts = own.groupby("algorithm")[["muted", "rows", "capped"]].sum().reindex(names)
        muted = (counts["muted"] / counts.sum(axis=1)).fillna(0)
        ticks = [display(str(name)) + f"\n{share:.0%} muted" * (share >= 0.005) for name, share in muted.items()]
        axes.use_sticky_edges = False
        panels.label_bars(axes, ticks)
        axes.set_xlabel(with_unit(metrics[column]))
        axes.grid(axis="x", alpha=0.3)
        panels.title(axes, title)
    shading = "the 95 % interval" if spread == "ci" else "one standard deviation"
    return panels.finish(f"{describe_average(selection, table)} Shading: {shading}.")


def _limit_y_axis(axes: Axes, rows: pd.DataFrame) -> None:
    """Let the vast interval of a bin with few points run off the panel, rather than flatten every curve."""
    if rows["ci"].max() > (most := 4 * rows["ci"].quantile(0.75)) > 0:
        values = rows.filter(["mean", "reference"])
        axes.set_ylim(values.min().min() - most, values.max().max() + most)


def draw_curves(
    selection: Selection, table: pd.DataFrame, x: str, metrics: Sequence[str], lines: str, canvas: Canvas
) -> Figure:
    keys = [*_keys(selection, x), "algorithm"]
    if lines not in keys:
        raise InputError(f"lines={lines!r}: must be one of {', '.join(keys)}")
    keys.remove(lines)
    # Given axes for the metrics alone, every line goes into them.
    crowded = canvas.ax is not None and np.size(np.array(canvas.ax, dtype=object)) == len(metrics)
    groups = facets(table, [] if crowded else keys)
    kinds = [key for key in keys if table[key].nunique() > 1] * crowded
    named = {"algorithm": selection.algorithms, "echo_path": selection.echo_paths}
    hues, scale = list(named.get(lines) or selection.scale(lines).levels), selection.scale(x)
    has_reference = "reference" in table and x in selection.varied
    panels = Panels(selection, canvas, len(groups), len(metrics))
    for row, column, axes in panels:
        title, own = groups[row]
        for dash, (kind, some) in enumerate(facets(own[own["metric"] == metrics[column]], kinds)):
            for hue, rows in some.groupby(lines, sort=False):
                if not rows["rows"].any() and rows["unjudged"].any():
                    continue
                at, look = place(axes, scale, rows[x]), style(hues.index(hue))
                name = typeset(", ".join(filter(None, [describe_cell({lines: hue}), kind])))
                axes.plot(at, rows["mean"], label=name, linestyle=_DASHES[dash % len(_DASHES)], **look)
                band = rows["mean"] - rows["ci"], rows["mean"] + rows["ci"]
                axes.fill_between(at, *band, alpha=0.15, linewidth=0, color=look["color"])
                if (muted := (rows["muted"] > 0).to_numpy()).any():
                    axes.scatter(
                        at[muted], rows["mean"][muted], 22, "white", marker=look["marker"], ec=look["color"], zorder=3
                    )
                if has_reference:
                    axes.hlines(rows["reference"].iloc[0], at.min(), at.max(), look["color"], "dotted", linewidth=0.8)
        if panels.ours:
            _limit_y_axis(axes, own[own["metric"] == metrics[column]])
        panels.title(axes, title)
        panels.label_x(axes, x)
        axes.set_ylabel(with_unit(metrics[column]))
        axes.grid(alpha=0.3)
    note = f"{describe_average(selection, table)} Bands: 95 % intervals."
    note += " Hollow: some rows are muted." * bool(table["muted"].any())
    return panels.finish(note + " Dotted: without VAD errors." * has_reference)


def draw_heatmaps(
    selection: Selection, table: pd.DataFrame, pair: Sequence[str], metric: str, canvas: Canvas
) -> Figure:
    table, (x, y) = table[table["metric"] == metric], map(selection.scale, pair)
    names, groups = list(table["algorithm"].unique()), facets(table, _keys(selection, *pair))
    if not table["rows"].any():
        raise InputError(
            f"{metric}: every row is muted, capped or on the other side of chance, so nothing can be drawn"
        )
    panels = Panels(selection, canvas, len(groups), len(names), (2.6, 2.5))
    for row, column, axes in panels:
        title, own = groups[row]
        rows = own[own["algorithm"] == names[column]]
        across, up = x.locate(rows[x.name].to_numpy()), y.locate(rows[y.name].to_numpy())
        image = np.full((len(y.levels), len(x.levels)), np.nan)
        image[up, across] = rows["mean"]
        mesh = axes.pcolormesh(image, cmap="viridis", vmin=table["mean"].min(), vmax=table["mean"].max())
        muted = (rows["muted"] > rows["rows"]).to_numpy()
        axes.scatter(across[muted] + 0.5, up[muted] + 0.5, 12, COLOURS[3], marker="x", linewidths=0.8)
        panels.title(axes, f"{display(names[column])}, {title}")
        _map_axes(panels, axes, x, y)
    side = "bottom" if panels.article else "right"
    panels.figure.colorbar(mesh, ax=list(panels.axes.flat), label=with_unit(metric), location=side, aspect=30)
    note = describe_average(selection, table) + " Grey: no row is left." * (not table["rows"].all())
    return panels.finish(note + " Crosses: most rows are muted." * bool((table["muted"] > table["rows"]).any()))


def draw_winners(selection: Selection, tables: dict[str, pd.DataFrame], pair: Sequence[str], canvas: Canvas) -> Figure:
    (x, y), metrics = map(selection.scale, pair), list(tables)
    groups = [facets(table, _keys(selection, *pair)) for table in tables.values()]
    panels = Panels(selection, canvas, len(groups[0]), len(metrics), (3.4, 2.9))
    for row, column, axes in panels:
        title, rows = groups[column][row]
        rows = rows[rows["winner"] != NOBODY]
        corners = zip(x.locate(rows[x.name].to_numpy()), y.locate(rows[y.name].to_numpy()), strict=True)
        for corner, winner, clear in zip(corners, rows["winner"], rows["clear"], strict=True):
            fill = colour(selection.algorithms.index(winner))
            axes.add_patch(Rectangle(corner, 1, 1, fc=fill, ec="white", lw=0, hatch=None if clear else "////"))
        panels.title(axes, f"best {display(metrics[column])}, {title}")
        _map_axes(panels, axes, x, y)
    won = {name for table in tables.values() for name in table["winner"]}
    keys = [Patch(color=colour(k), label=typeset(display(n))) for k, n in enumerate(selection.algorithms) if n in won]
    note = f"{describe_average(selection, tables[metrics[0]])} Hatched: the lead lies within its 95 % interval."
    return panels.finish(note + " Grey: no row is left." * (NOBODY in won), keys)


def draw_theory(found: Agreement, canvas: Canvas) -> Figure:
    counts = found.joint.sum(1)
    shown = np.flatnonzero(counts.any((0, 2, 3)))
    if not shown.size:
        raise InputError("no selected row has a prediction: each is muted, or has a matrix that got no frame")
    panels = Panels(found.selection, canvas, len(PAPER_METRICS), len(shown), (2.7, 2.5))
    for row, column, axes in panels:
        own, norm = counts[row, shown[column]], LogNorm(1, max(counts.max(), 10))
        mesh = axes.pcolormesh(EDGES, EDGES, own.T, cmap="viridis", norm=norm, rasterized=True)
        used = np.flatnonzero(own.any(0) | own.any(1))
        limits = (EDGES[used[0]] - 1, EDGES[used[-1] + 1] + 1) if len(used) else (0, 1)
        axes.axline((0, 0), slope=1, color=COLOURS[3], linewidth=0.8)
        name = with_unit(PAPER_METRICS[row])
        axes.set(xlim=limits, ylim=limits, xlabel=f"predicted {name}", ylabel=f"measured {name}")
        panels.title(axes, display(found.selection.algorithms[shown[column]]))
    side = "bottom" if panels.article else "right"
    panels.figure.colorbar(mesh, ax=list(panels.axes.flat), label="rows", shrink=0.6, location=side)
    return panels.finish("Each row that is not muted, of all echo paths and axes. On the line, the model is exact.")
