"""Figures of stored results. Each `plot_` function reads them piece by piece, and returns a matplotlib figure."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from torch_geic.errors import InputError
from torch_geic.figures import COLOURS, colour, new_figure, plain
from torch_geic.results.names import display, with_unit
from torch_geic.results.reading import Results
from torch_geic.results.statistics import HEADLINE, Moments, Scale, Source, gather
from torch_geic.results.theory import EDGES, Agreement, agreement

_MARKERS = "osD^vP<X>*"
# A filter that outputs nothing has the best ERLE, so echo is judged against the speech that is kept.
CONTESTS = ("delta_snr_i", "delta_ser_i", "abs_sd_i")


def _panels(
    results: Results, rows: int, columns: int, note: str, width: float = 3.4, height: float = 2.7
) -> tuple[Figure, np.ndarray]:
    figure = new_figure(max(columns * width, 7), rows * height + 0.8)
    used = "; ".join(f"{key}: {results.sources[key]}" for key in ("speech", "noise"))
    status = "" if results.complete else f"; {results._status()}"
    figure.supxlabel(plain(f"{note}\n{used}{status}"), fontsize="small", color="#555555")
    return figure, np.asarray(figure.subplots(rows, columns, squeeze=False))


def _positions(scale: Scale, values: pd.Series) -> np.ndarray:
    return scale.locate(values.to_numpy()) if isinstance(scale.levels[0], str) else values.to_numpy()


def _map_axes(axes: Axes, x: Scale, y: Scale) -> None:
    """Label a map whose cell k spans k to k + 1."""
    for axis, scale in ((axes.xaxis, x), (axes.yaxis, y)):
        count = len(scale.levels)
        if scale.edges is None:
            shown = range(0, count, -(-count // 6))
            texts = [plain(v) if isinstance(v, str) else f"{v:.4g}" for v in scale.levels[:: shown.step]]
            axis.set_ticks([k + 0.5 for k in shown], texts)
        else:
            axis.set_ticks([0, count / 2, count], [f"{v:g}" for v in np.linspace(scale.edges[0], scale.edges[-1], 3)])
        axis.set_label_text(with_unit(scale.name))
    axes.set(xlim=(0, len(x.levels)), ylim=(0, len(y.levels)))
    axes.label_outer()


def draw_means(moments: Moments, metrics: Sequence[str], spread: Literal["ci", "std"]) -> Figure:
    what = "its 95 % interval" if spread == "ci" else "one standard deviation"
    note = f"Dots: the mean over {int(moments.scenes.max())} scenes. Shading: {what}."
    height = 1.2 + 0.45 * len(moments.algorithms)
    figure, panels = _panels(moments.results, 1, len(metrics), note, height=height)
    table, paths = moments.means(), moments.echo_paths
    for axes, metric in zip(panels[0], metrics, strict=True):
        for k, path in enumerate(paths):
            rows = table[(table["metric"] == metric) & (table["echo_path"] == path)]
            at = np.arange(len(rows)) + 0.36 * (k - (len(paths) - 1) / 2)
            axes.barh(at, 2 * rows[spread], 0.3, rows["mean"] - rows[spread], color=colour(k), alpha=0.3)
            axes.plot(rows["mean"], at, _MARKERS[k], color=colour(k), label=display(path))
        axes.use_sticky_edges = False
        axes.set_yticks(range(len(moments.algorithms)), [plain(display(name)) for name in moments.algorithms])
        axes.set(xlabel=with_unit(metric), ylim=(len(moments.algorithms) - 0.5, -0.5))
        axes.grid(axis="x", alpha=0.3)
        axes.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def draw_curves(moments: Moments, metrics: Sequence[str]) -> Figure:
    note = f"Means over {int(moments.scenes.max())} scenes and the other variables, with 95 % intervals."
    figure, panels = _panels(moments.results, len(moments.echo_paths), len(metrics), note)
    table, (scale,) = moments.means(), moments.by
    for (row, column), axes in np.ndenumerate(panels):
        chosen = table[(table["echo_path"] == moments.echo_paths[row]) & (table["metric"] == metrics[column])]
        for k, name in enumerate(moments.algorithms):
            rows = chosen[chosen["algorithm"] == name]
            at, style = _positions(scale, rows[scale.name]), {"color": colour(k)}
            marker = _MARKERS[k % len(_MARKERS)]
            axes.plot(at, rows["mean"], marker=marker, markersize=4, linewidth=1.3, label=plain(display(name)), **style)
            axes.fill_between(
                at, rows["mean"] - rows["ci"], rows["mean"] + rows["ci"], alpha=0.15, linewidth=0, **style
            )
        if isinstance(scale.levels[0], str):
            axes.set_xticks(range(len(scale.levels)), [plain(level) for level in scale.levels])
        axes.set_title(display(moments.echo_paths[row]), fontsize="medium")
        axes.set(xlabel=with_unit(scale.name), ylabel=with_unit(metrics[column]))
        axes.grid(alpha=0.3)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def draw_heatmaps(moments: Moments, metric: str) -> Figure:
    note = f"Means over {int(moments.scenes.max())} scenes and the other variables."
    figure, panels = _panels(moments.results, len(moments.echo_paths), len(moments.algorithms), note, 2.6, 2.5)
    table, (x, y) = moments.means(), moments.by
    table = table[table["metric"] == metric]
    for (row, column), axes in np.ndenumerate(panels):
        path, name = moments.echo_paths[row], moments.algorithms[column]
        rows = table[(table["echo_path"] == path) & (table["algorithm"] == name)]
        image = np.full((len(y.levels), len(x.levels)), np.nan)
        image[y.locate(rows[y.name].to_numpy()), x.locate(rows[x.name].to_numpy())] = rows["mean"]
        mesh = axes.pcolormesh(image, cmap="viridis", vmin=table["mean"].min(), vmax=table["mean"].max())
        axes.set_title(plain(f"{display(name)}, {display(path)}"), fontsize="small")
        _map_axes(axes, x, y)
    figure.colorbar(mesh, ax=panels, label=with_unit(metric))
    return figure


def draw_winners(moments: Moments, metrics: Sequence[str], among: Sequence[str] | None = None) -> Figure:
    note = "Hatched: the lead over some other algorithm lies within the 95 % interval of their paired differences."
    figure, panels = _panels(moments.results, len(moments.echo_paths), len(metrics), note, height=2.9)
    x, y = moments.by
    for (row, column), axes in np.ndenumerate(panels):
        table = moments.winners(metrics[column], among)
        table = table[table["echo_path"] == moments.echo_paths[row]]
        corners = zip(x.locate(table[x.name].to_numpy()), y.locate(table[y.name].to_numpy()), strict=True)
        for corner, winner, clear in zip(corners, table["winner"], table["clear"], strict=True):
            fill = colour(moments.algorithms.index(winner))
            axes.add_patch(Rectangle(corner, 1, 1, fc=fill, ec="white", lw=0, hatch=None if clear else "////"))
        axes.set_title(f"best {display(metrics[column])}, {display(moments.echo_paths[row])}", fontsize="medium")
        _map_axes(axes, x, y)
    keys = [
        Patch(color=colour(k), label=plain(display(name)))
        for k, name in enumerate(moments.algorithms)
        if among is None or name in among
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False)
    return figure


def draw_theory(found: Agreement) -> Figure:
    algorithms = found.results._manifest.algorithms
    note = "Each row of the results, on all echo paths. On the line, the model is exact."
    figure, panels = _panels(found.results, len(HEADLINE), len(algorithms), note, 2.7, 2.5)
    counts = found.joint.sum(1)
    for (row, column), axes in np.ndenumerate(panels):
        norm = LogNorm(1, max(counts.max(), 10))
        mesh = axes.pcolormesh(EDGES, EDGES, counts[row, column].T, cmap="viridis", norm=norm, rasterized=True)
        used = np.flatnonzero(counts[row, column].any(0) | counts[row, column].any(1))
        limits = (EDGES[used[0]] - 1, EDGES[used[-1] + 1] + 1) if len(used) else (0, 1)
        axes.axline((0, 0), slope=1, color=COLOURS[3], linewidth=0.8)
        name = with_unit(HEADLINE[row])
        axes.set(xlim=limits, ylim=limits, xlabel=f"predicted {name}", ylabel=f"measured {name}")
        axes.set_title(plain(display(algorithms[column])), fontsize="medium")
    figure.colorbar(mesh, ax=panels, label="rows", shrink=0.6)
    return figure


def plot_means(results: Source, metrics: Sequence[str] = HEADLINE, *, spread: Literal["ci", "std"] = "ci") -> Figure:
    """Each algorithm's mean, with its 95 % interval or, as in the paper, the standard deviation between scenes."""
    if spread not in ("ci", "std"):
        raise InputError(f"spread={spread!r}: must be 'ci' or 'std'")
    return draw_means(gather(results, [()], metrics)[0], metrics, spread)


def plot_curves(results: Source, x: str, metrics: Sequence[str] = HEADLINE, *, bins: int = 8) -> Figure:
    """The metrics over one variable or axis, with 95 % intervals."""
    return draw_curves(gather(results, [(x,)], metrics, bins)[0], metrics)


def plot_heatmaps(results: Source, x: str, y: str, metric: str = "delta_snr_i", *, bins: int = 8) -> Figure:
    """One metric over two variables, for each algorithm and echo path."""
    return draw_heatmaps(gather(results, [(x, y)], [metric], bins)[0], metric)


def plot_winners(
    results: Source,
    x: str,
    y: str,
    metrics: Sequence[str] = CONTESTS,
    *,
    among: Sequence[str] | None = None,
    bins: int = 8,
) -> Figure:
    """Which algorithm is best where; see `compare`."""
    return draw_winners(gather(results, [(x, y)], metrics, bins)[0], metrics, among)


def plot_theory(results: Source) -> Figure:
    """Measured against predicted metrics, for a sweep with `mode=labels`."""
    return draw_theory(agreement(results))
