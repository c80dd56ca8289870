"""The errors that a detector really made."""

import numpy as np
import pandas as pd

from torch_geic.catalog.vad_errors import FACTORS, RATES
from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import View, estimate_views
from torch_geic.results.analysis.selection import Names, Rows, Selection, Series, Source, as_names
from torch_geic.results.store.reading import Filters


def realised(
    results: Source, by: Names = (), *, bins: int = 8, filters: Filters | None = None, pool: Names = ()
) -> pd.DataFrame:
    """The miss rates, false-alarm rates and factors that were measured on the labels of a sweep with `mode=labels`.

    There is a row for each echo path, `detector`, value of each axis, level of `by` and `quantity`, with its `mean`
    over `scenes` and its `ci`. A factor counts only where its matrix got a frame, and has no row if it never did.
    Results of format version 1 hold no rates. The arguments are those of `summarise`.
    """
    selection = Selection(results, filters, pool, "all", bins)
    found = selection.results
    if found.mode != "labels":
        raise InputError(f"{found.folder}: has mode={found.mode}, and only mode=labels has a detector")
    rates = [name for name in RATES if name in found.measured]

    def series(rows: Rows) -> list[Series]:
        selected = rows.selected.max(0)[None]  # the algorithms share their labels

        def shared(name: str) -> np.ndarray:
            return np.nan_to_num(np.fmax.reduce(rows[name]))[None]

        factors = [Series(shared(name), selected & (shared(f"{name[:-2]}_frames") > 0)) for name in FACTORS]
        return [*[Series(shared(name), selected) for name in rates], *factors]

    view = View(selection.grouping(as_names(by)), series)
    (estimate,), cells = estimate_views(selection, [view]), selection.cells(view.by)
    cells.insert(1, "detector", cells.pop("labels") if "labels" in cells else " and ".join(found.detectors))
    columns = zip((*rates, *FACTORS), estimate.scenes, estimate.mean, estimate.ci, strict=True)
    table = pd.concat(cells.assign(quantity=name, scenes=n, mean=mean, ci=ci) for name, n, mean, ci in columns)
    return selection.require_rows(table[table["scenes"] > 0])
