"""How far measured metrics lie from the model's prediction at the realised factors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_geic.errors import InputError
from torch_geic.results.format import FRAME_COUNTS, PREDICTED
from torch_geic.results.reading import Results, opened
from torch_geic.results.statistics import Source, cube

EDGES = np.linspace(-20.25, 60.25, 162)  # dB; values beyond count in the outermost bins
_STEP = 0.01  # dB
_STEPS = 20000


class Agreement(NamedTuple):
    """Histograms by (metric, echo path, algorithm)."""

    results: Results
    joint: np.ndarray  # (..., predicted, measured)
    gaps: np.ndarray  # (..., step), of |measured − predicted|

    def table(self) -> pd.DataFrame:
        m, rows = self.results._manifest, []
        for k, p, a in np.ndindex(self.gaps.shape[:3]):
            if count := int(self.gaps[k, p, a].sum()):
                median, p90 = _STEP * np.searchsorted(self.gaps[k, p, a].cumsum(), [0.5 * count, 0.9 * count])
                rows.append((list(PREDICTED)[k], m.echo_paths[p], m.algorithms[a], count, median, p90))
        return pd.DataFrame(rows, columns=["metric", "echo_path", "algorithm", "rows", "median", "p90"])


def agreement(source: Source) -> Agreement:
    results = opened(source)
    m = results._manifest
    if m.mode != "labels":
        raise InputError(f"{results.folder}: has mode={m.mode}, and only mode=labels measures beside the model")
    results._check()
    shape = (len(PREDICTED), len(m.echo_paths), len(m.algorithms))
    joint, gaps = np.zeros((*shape, len(EDGES) - 1, len(EDGES) - 1), int), np.zeros((*shape, _STEPS), int)
    for part in results._parts:
        table = results._read(part, [*PREDICTED, *PREDICTED.values(), *FRAME_COUNTS], None)
        # A mask that selects nothing has no factors.
        defined = np.all([cube(results, part, table, name) > 0 for name in FRAME_COUNTS], 0)
        algorithm, _, path, _ = np.nonzero(defined)
        for k, names in enumerate(PREDICTED.items()):
            measured, predicted = [cube(results, part, table, name)[defined] for name in names]
            bins = [np.searchsorted(EDGES[1:-1], x, side="right") for x in (predicted, measured)]
            np.add.at(joint[k], (path, algorithm, bins[0], bins[1]), 1)
            steps = np.minimum(np.round(np.abs(measured - predicted) / _STEP), _STEPS - 1).astype(int)
            np.add.at(gaps[k], (path, algorithm, steps), 1)
    return Agreement(results, joint, gaps)


def theory_gap(results: Source) -> pd.DataFrame:
    """The `median` and the 90th percentile `p90` of |measured − predicted| in dB, for a sweep with `mode=labels`.

    There is a row for each metric, echo path and algorithm. Rows in which a mask selected no frame are left out.
    """
    return agreement(results).table()
