"""How far measured metrics lie from the model's prediction at the realised factors."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import MUTED_DB, MUTING, PREDICTED
from torch_geic.catalog.vad_errors import FRAME_COUNTS
from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import cell_of
from torch_geic.results.analysis.selection import Chance, Names, Selection, Source
from torch_geic.results.store.reading import Filters

EDGES = np.linspace(-20.25, 60.25, 162)  # dB; values beyond count in the outermost bins
_STEP = 0.01  # dB
_STEPS = 20000


class Agreement(NamedTuple):
    """Histograms by (metric, cell, algorithm). A cell is an echo path with a value of each axis."""

    selection: Selection
    cells: pd.DataFrame
    joint: np.ndarray  # (..., predicted, measured)
    gaps: np.ndarray  # (..., step), of |measured − predicted|
    muted: np.ndarray  # (cell, algorithm)

    def table(self) -> pd.DataFrame:
        rows, cells = [], list(self.cells.itertuples(index=False))
        for k, c, a in np.ndindex(self.gaps.shape[:3]):
            if count := int(self.gaps[k, c, a].sum()):
                median, p90 = _STEP * np.searchsorted(self.gaps[k, c, a].cumsum(), [0.5 * count, 0.9 * count])
                names = (list(PREDICTED)[k], *cells[c], self.selection.algorithms[a])
                rows.append((*names, count, median, p90, self.muted[c, a]))
        return pd.DataFrame(rows, columns=["metric", *self.cells, "algorithm", "rows", "median", "p90", "muted"])


def agreement(selection: Selection) -> Agreement:
    results, by = selection.results, selection.grouping(())
    if results.mode != "labels":
        raise InputError(f"{results.folder}: has mode={results.mode}, and only mode=labels measures beside the model")
    cells = selection.cells(by)
    shape = (len(PREDICTED), len(cells), len(results.algorithms))
    joint = np.zeros((*shape, len(EDGES) - 1, len(EDGES) - 1), int)
    gaps = np.zeros((*shape, _STEPS), int)
    muted = np.zeros(shape[1:], int)
    for rows in itertools.chain.from_iterable(parts for _, parts in selection.scene_runs()):
        places = cell_of(rows, by, np.arange(len(results.echo_paths)))
        # A mask that selects nothing has no factors.
        defined = rows.counted & np.all([rows[name] > 0 for name in FRAME_COUNTS], 0)
        heard = defined & rows.audible & (rows[PREDICTED[MUTING]] < MUTED_DB)
        muted[places] += (defined & ~heard).sum((1, 3)).T
        for k, (metric, prediction) in enumerate(PREDICTED.items()):
            valid = heard & rows.measured(metric).valid & rows.measured(prediction).valid
            algorithm, _, path, _ = np.nonzero(valid)
            measured, predicted = rows[metric][valid], rows[prediction][valid]
            bins = [np.searchsorted(EDGES[1:-1], x, side="right") for x in (predicted, measured)]
            np.add.at(joint[k], (places[path], algorithm, bins[0], bins[1]), 1)
            steps = np.minimum(np.round(np.abs(measured - predicted) / _STEP), _STEPS - 1).astype(int)
            np.add.at(gaps[k], (places[path], algorithm, steps), 1)
    return Agreement(selection, cells, joint, gaps, muted)


def theory_gap(
    results: Source, *, filters: Filters | None = None, pool: Names = (), chance: Chance = "better"
) -> pd.DataFrame:
    """The `median` and the 90th percentile `p90` of |measured − predicted| in dB, for a sweep with `mode=labels`.

    There is a row for each metric, echo path, value of each axis and algorithm. Rows in which a mask selected no frame
    are left out, and so are those that are `muted` as measured or as predicted. The arguments are those of `summarise`.
    """
    return agreement(Selection(results, filters, pool, chance)).table()
