"""What all figures share. They are not registered with pyplot, so they need no display and no closing."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
_DPI = 110
_UNLABELLED = r"|_child\d+|_container\d+|_nolegend_"  # what matplotlib calls an artist without a label


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def to_png(figure: Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    return image.getvalue()


def final_png(figure: Figure) -> bytes:
    """`to_png` for a figure that will not change again. It fixes the layout, which `savefig` would draw twice for."""
    figure.set_dpi(_DPI)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    figure.set_layout_engine(None)
    return to_png(figure)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure even if pyplot has not been used."""
        return to_png(self)


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def labelled(axes: Iterable[Axes]) -> list[Artist]:
    """One artist for each label that was given. Matplotlib's own search would skip a name such as `_mine`."""
    artists: list[Any] = [x for one in axes for x in (*one.lines, *one.collections, *one.containers)]
    own = {str(x.get_label()): x for x in artists if not re.fullmatch(_UNLABELLED, str(x.get_label()))}
    return list(own.values())


def add_legend(owner: Figure | Axes, handles: Sequence[Artist], **options: Any) -> None:
    """The texts are set afterwards, since matplotlib would drop one that begins with an underscore."""
    legend = owner.legend(handles, [" "] * len(handles), frameon=False, **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))


def plain(text: object) -> str:
    """A user's text, safe from being read as a formula."""
    return str(text).replace("$", r"\$")
