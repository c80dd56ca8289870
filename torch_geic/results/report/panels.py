"""The panels of a figure of results: on a new figure for the screen or for an article, or on the user's own axes."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import PercentFormatter

from torch_geic.common.figures import add_legend, colour, labelled, new_figure, plain
from torch_geic.errors import InputError
from torch_geic.results.analysis.selection import ERROR_FREE, Selection
from torch_geic.results.report.wording import (
    FACTOR_SYMBOL,
    RATE_VARIABLES,
    describe_cell,
    error_name,
    explained,
    without_folders,
)

Width = float | Literal["column", "page"] | None
Target = Axes | Sequence[Axes] | np.ndarray | None
_WIDTHS = {"column": 3.39, "page": 7.0}  # inches, as in ICASSP's two columns
_ARTICLE_FONT = 7
_MARKERS = "osD^vP<X>*"


class TooManyPanelsError(InputError):
    """A figure would be too large to read."""


class Canvas(NamedTuple):
    """Where to draw."""

    ax: Target = None
    width: Width = None
    most_panels: int = 200


def typeset(text: object) -> str:
    """A text with the factors' subscripts lowered, and otherwise safe from being read as a formula."""
    return FACTOR_SYMBOL.sub(r"$\1_\2$", plain(text))


def style(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 3.5, "linewidth": 1.2}


def facets(table: pd.DataFrame, keys: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each combination of the keys, with its name in words."""
    if not keys:
        return [("", table)]
    groups = table.groupby(list(keys), sort=False)
    return [(describe_cell(dict(zip(keys, values, strict=True))), rows) for values, rows in groups]


def _inches(width: Width) -> float:
    inches = _WIDTHS.get(width, width) if isinstance(width, str) else width
    if not isinstance(inches, int | float) or not 2 <= inches <= 50:
        raise InputError(f"width={width!r}: must be 'column', 'page', or from 2 to 50 inches")
    return inches


class Panels:
    """A table of panels. For an article it is turned or wrapped to fit, so each panel must name itself."""

    def __init__(
        self, selection: Selection, canvas: Canvas, rows: int, columns: int, size: tuple[float, float] = (3.4, 2.7)
    ) -> None:
        self.selection, self.ours, self.article = selection, canvas.ax is None, canvas.width is not None
        count, self._letters = rows * columns, round(15 * (size[0] - 1.1))
        if canvas.ax is not None:
            self.axes = self._given(canvas, rows, columns)
            self.figure: Figure = self.axes[0, 0].figure.figure
            return
        if count > canvas.most_panels:
            raise TooManyPanelsError(f"the figure would have {count} panels; select fewer rows, or pool an axis")
        if canvas.width is None:
            self.figure = new_figure(max(columns * size[0], 7), rows * size[1] + 0.9)
            self.axes = np.asarray(self.figure.subplots(rows, columns, squeeze=False))
            return
        width = _inches(canvas.width)
        fit = max(1, int(width / 1.6))
        turned = rows <= fit and (columns > fit or columns == 1)
        across = rows if turned else min(columns if columns > 1 else count, fit)
        down, self._letters = math.ceil(count / across), round(13.5 * width / across)
        self.figure = new_figure(width, down * min(1.9, max(1.55, width / across * size[1] / size[0])) + 0.35)
        grid = self.figure.add_gridspec(down, across)
        axes = np.array([self.figure.add_subplot(grid[k]) for k in range(count)])
        self.axes = axes.reshape(columns, rows).T if turned else axes.reshape(rows, columns)

    @staticmethod
    def _given(canvas: Canvas, rows: int, columns: int) -> np.ndarray:
        axes = np.array(canvas.ax, dtype=object).ravel()
        if canvas.width is not None:
            raise InputError("width: sizes a new figure, so it cannot go with ax")
        if not all(isinstance(one, Axes) for one in axes):
            raise InputError(f"ax: must be matplotlib axes, found {type(canvas.ax).__name__}")
        if len(axes) != rows * columns:
            raise InputError(
                f"ax: the figure has {rows} × {columns} panels, and {len(axes)} were given; "
                "pass as many, or choose fewer metrics and rows"
            )
        return axes.reshape(rows, columns)

    def __iter__(self) -> Iterator[tuple[int, int, Axes]]:
        return ((row, column, axes) for (row, column), axes in np.ndenumerate(self.axes))

    def wrap(self, text: str) -> str:
        return typeset(textwrap.fill(text, self._letters, break_on_hyphens=False))

    def title(self, axes: Axes, text: str) -> None:
        phrases = text.split(", ") if len(text) > self._letters else [text]
        axes.set_title(",\n".join(map(self.wrap, phrases)), fontsize="medium", y=1)

    def label_bars(self, axes: Axes, names: Sequence[str]) -> None:
        axes.set_yticks(range(len(names)), [typeset(name) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(labelleft=not self.ours or axes.get_subplotspec().is_first_col())  # type: ignore[union-attr]

    def label_x(self, axes: Axes, variable: str, error: bool = False) -> None:
        """With `error`, x is the distance from the variable's error-free value."""
        lowered = error and ERROR_FREE[variable] != 0
        axes.set_xlabel(self.wrap(error_name(variable) if lowered else explained(variable)))
        if variable in RATE_VARIABLES:
            axes.xaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))

    def finish(self, note: str, handles: Sequence[Artist] | None = None) -> Figure:
        """Add the legend and the note. An article has a caption for that note, and the user's figure is the user's."""
        handles = labelled(self.axes.flat) if handles is None else handles
        if not self.ours:
            if handles:
                add_legend(self.axes[0, 0], handles, fontsize="small")
            return self.figure
        width, results = self.figure.get_figwidth(), self.selection.results
        if handles:
            longest = max(len(str(handle.get_label())) for handle in handles)
            across = max(1, min(len(handles), int(width * (17 if self.article else 11.5) / (longest + 5))))
            options = {"fontsize": _ARTICLE_FONT, "columnspacing": 1, "handlelength": 1.4} if self.article else {}
            add_legend(self.figure, handles, loc="outside upper center", ncols=across, **options)
        sources = without_folders(results.sources)
        lines = [] if self.article else [note, f"Speech: {sources['speech']}. Noise: {sources['noise']}."]
        lines += [] if results.complete else [f"The sweep is {results.status}."]
        if lines:
            text = textwrap.fill(" ".join(lines), int(width * 16))
            self.figure.supxlabel(typeset(text), fontsize="small", color="#555555")
        if self.article:
            for axes in self.figure.axes:
                axes.tick_params(labelsize=_ARTICLE_FONT, length=2, pad=2)
            for label in self.figure.findobj(Text):
                label.set_fontsize(_ARTICLE_FONT)
        return self.figure
