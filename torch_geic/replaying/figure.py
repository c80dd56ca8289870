"""Drawing a replay."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from torch_geic.common.figures import COLOURS, new_figure, plain
from torch_geic.functional import stft
from torch_geic.results.report.wording import with_unit
from torch_geic.settings.sweep import SweepSettings

_RANGE_DB = 70
# By truth + 2·label.
_OUTCOMES = {"off": "white", "missed": COLOURS[3], "false alarm": COLOURS[0], "on": "#BBBBBB"}
_TITLES = {"mic": "microphone", "output": "output", "speech": "clean talker"}


def _draw_labels(axes: Axes, truth: Sequence[Tensor], labels: Sequence[Tensor], seconds: float) -> None:
    outcomes = (torch.cat([*truth]).int() + 2 * torch.cat([*labels]).int()).cpu().numpy()
    colours = ListedColormap(list(_OUTCOMES.values()))
    axes.imshow(outcomes, colours, vmin=0, vmax=3, aspect="auto", interpolation="nearest", extent=(0, seconds, 2, 0))
    axes.set_yticks([0.5, 1.5], ["talker", "echo"])
    keys = [Patch(fc=fill, ec="grey", lw=0.5, label=name) for name, fill in _OUTCOMES.items()]
    axes.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(keys), frameon=False, borderpad=0)


def draw(
    title: str,
    signals: Mapping[str, Tensor],
    truth: Sequence[Tensor],
    labels: Sequence[Tensor] | None,
    by_frequency: Mapping[str, pd.Series],
    settings: SweepSettings,
) -> Figure:
    figure, seconds, rate = new_figure(11, 9), settings.activity.duration, settings.sample_rate
    figure.suptitle(plain(title), fontsize="medium", wrap=True)
    over_time, over_frequency = map(figure.add_subfigure, figure.add_gridspec(2, 1, height_ratios=(3, 1)))  # type: ignore[call-overload]
    top, *panels = over_time.subplots(1 + len(signals), sharex=True, height_ratios=(0.35, *[1] * len(signals)))
    _draw_labels(top, truth, labels or truth, seconds)
    levels = 20 * stft(torch.stack(list(signals.values()))).abs().clamp_min(1e-9).log10().numpy()
    levels -= levels.max()
    for axes, name, level in zip(panels, signals, levels, strict=True):
        extent = (0, seconds, 0, rate / 2000)
        image = axes.imshow(level, "magma", vmin=-_RANGE_DB, vmax=0, aspect="auto", origin="lower", extent=extent)
        axes.set_ylabel(f"{_TITLES[name]}\nfrequency (kHz)")
    panels[-1].set_xlabel("time (s)")
    over_time.colorbar(image, ax=panels, label="level (dB)", aspect=40, pad=0.01)
    columns = np.atleast_1d(over_frequency.subplots(1, len(by_frequency)))
    for axes, (name, values) in zip(columns, by_frequency.items(), strict=True):
        axes.semilogx(values.index / 1000, values, "o-", color=COLOURS[0], markersize=3)
        axes.set_xticks([0.25, 1, 4], ["0.25", "1", "4"])
        axes.minorticks_off()
        axes.set_title(with_unit(name).replace("ᴵ", ""), fontsize="medium")  # a single band has no weighting
        axes.set_xlabel("frequency (kHz)")
        axes.grid(alpha=0.3)
    return figure
