"""How many scenes would halve the widest interval of a sweep's summary.

Half an interval's width h has a part from sampling scenes, and a part p from the drawn points, which more scenes leave
as it is. With Student's quantile t, the part from S scenes is proportional to t(S − 1) / √S, and h² is about the sum
of the two parts' squares. So more scenes can halve an interval only if p < h / 2.
"""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import JUDGED_METRICS, PAPER_METRICS
from torch_geic.results.analysis.intervals import estimate_views, half_width
from torch_geic.results.analysis.means import means_view
from torch_geic.results.analysis.selection import Selection
from torch_geic.results.analysis.tolerance import Loss, allowed

_MOST_GROWTH = 100  # an interval that needs more times as many scenes is better narrowed by more points


class Interval(NamedTuple):
    half_width: float
    from_points: float
    scenes: int


def widest_tolerance(losses: Sequence[Loss], limits: pd.DataFrame, margins: Mapping[str, float]) -> Interval | None:
    """A tolerance's interval is as wide as that of the loss which sets it, at the first level beyond its low end."""
    widths = (np.minimum(limits["high"], limits["tried"]) - limits["low"]).to_numpy()
    if not (widths > 0).any():
        return None
    row = int(np.nanargmax(widths))
    loss = losses[row]
    level = np.searchsorted(loss.errors, limits["low"][row], side="right")
    upper = np.nan_to_num(loss.mean + loss.ci, nan=-np.inf)[:, level]
    at = np.argmax(upper / allowed(margins)), level
    return Interval(loss.ci[at], loss.ci_from_points[at], loss.scenes) if loss.ci[at] > 0 else None


def widest_mean(selection: Selection) -> Interval | None:
    view = means_view(selection, (), selection.results.heard[:1] or list({*PAPER_METRICS, *JUDGED_METRICS}))
    (estimate,) = estimate_views(selection, [view])
    widths = np.nan_to_num(estimate.ci)
    widths[: 2 * len(selection.algorithms)] = 0  # these series are shares of the rows, and no metrics
    at = divmod(int(widths.argmax()), widths.shape[1])
    return Interval(widths[at], estimate.ci_from_points[at], estimate.scenes[at]) if widths[at] else None


def _spread(scenes: int) -> float:
    return float(half_width((np.array(1 / scenes), scenes - 1)))


def scenes_to_halve(widest: Interval, scenes_of_sweep: int) -> float:
    """The scenes that halve an interval, to two digits. It is infinite where the drawn points keep it wide."""
    now, from_points, scenes = widest
    if from_points >= now / 2:
        return math.inf
    shrinking = math.sqrt((now**2 / 4 - from_points**2) / (now**2 - from_points**2))
    sizes = range(scenes, _MOST_GROWTH * scenes)
    needed = scenes + bisect.bisect(sizes, False, key=lambda size: _spread(size) <= shrinking * _spread(scenes))
    # Not every scene need have counted, as where the talker was muted.
    total = needed * scenes_of_sweep / scenes
    return float(f"{math.ceil(total):.2g}") if needed in sizes else math.inf
