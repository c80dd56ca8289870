"""Which algorithm wins where. Algorithms share their scenes and points, so they are compared by paired differences."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from torch_geic.errors import InputError
from torch_geic.results.analysis.intervals import Estimate, View, estimate_views, is_clear
from torch_geic.results.analysis.selection import Chance, Names, Rows, Selection, Series, Source, as_names
from torch_geic.results.store.reading import Filters

NOBODY = "none"


def _series(metric: str, chosen: list[int]) -> Callable[[Rows], list[Series]]:
    """What `compare` averages: whether a row is muted, worse than chance or capped, then each pair's lead."""
    left, right = [np.array(chosen)[k] for k in np.triu_indices(len(chosen), 1)]

    def series(rows: Rows) -> list[Series]:
        values, valid = rows.measured(metric)
        capped = Series(rows.bounded(metric).valid & ~valid, rows.counted)
        each = [rows.lost(metric), Series(rows.worse_than_chance, rows.selected), capped]
        leads = Series(
            rows.selection.results.metric(metric).sign * (values[left] - values[right]), valid[left] & valid[right]
        )
        return [*[Series(x[chosen], counted[chosen]) for x, counted in each], leads]

    return series


def _pair_matrix(pairs: np.ndarray, count: int, sign: int) -> np.ndarray:
    """Spread values (pair, cell) over (algorithm, algorithm, cell). A reversed pair gets the value times `sign`."""
    left, right = np.triu_indices(count, 1)
    square = np.zeros((count, count, pairs.shape[-1]))
    square[left, right], square[right, left] = pairs, sign * pairs
    return square


def _winners(cells: pd.DataFrame, names: np.ndarray, estimate: Estimate, rounding: float) -> pd.DataFrame:
    count, cell = len(names), np.arange(len(cells))
    mean, ci = estimate.mean, estimate.ci
    (muted, _, capped), (muted_rows, worse_rows, _), (_, selected, _), (scenes, _, _) = [
        x[: 3 * count].reshape(3, count, -1) for x in (mean, estimate.true_rows, estimate.rows, estimate.scenes)
    ]
    leads, margins = _pair_matrix(mean[3 * count :], count, -1), _pair_matrix(ci[3 * count :], count, 1)
    # Judged by its audible rows alone, an algorithm that is mostly silent would be flattered.
    able = muted <= 0.5
    rivals = able & ~np.eye(count, dtype=bool)[..., None] & ~np.isnan(leads)
    least = np.where(rivals, leads, np.inf).min(1)
    best = np.where(able, np.where(capped > 0.5, np.inf, np.minimum(least, 1e9)), -np.inf).argmax(0)
    lead, margin, rival = leads[best, :, cell].T, margins[best, :, cell].T, rivals[best, :, cell].T
    second = np.where(rival.any(0), np.where(rival, lead, np.inf).argmin(0), best)
    beaten = (is_clear(lead, margin, rounding) & (muted_rows[best, cell] <= muted_rows)) | (muted - ci[:count] > 0.5)
    settled = beaten | (selected == 0) | (np.arange(count)[:, None] == best)
    anybody = able.any(0)
    table = cells.assign(
        scenes=scenes.max(0),
        winner=np.where(anybody, names[best], NOBODY),
        runner_up=np.where(anybody, names[second], NOBODY),
        lead=np.where(anybody, lead[second, cell], np.nan),
        ci=np.where(anybody, margin[second, cell], np.nan),
        clear=anybody & settled.all(0) & ~(capped > 0).any(0),
        muted=muted_rows.sum(0),
        worse_than_chance=worse_rows.sum(0),
    )
    return table[selected.any(0)]


def contests(
    selection: Selection, wanted: Sequence[tuple[Sequence[str], str]], among: Names | None = None
) -> list[pd.DataFrame]:
    """`compare` for each pair of variables to group by and a metric, in one pass over the results."""
    names = selection.algorithms if among is None else as_names(among)
    if not names or len(set(names) & set(selection.algorithms)) < len(names):
        raise InputError(f"among={names}: must be some of {', '.join(selection.algorithms)}, each once")
    results = selection.results
    with_weights = [name for name in names if name not in results.systems] or names
    rivals = {metric: names if results.metric(metric).is_heard else with_weights for _, metric in wanted}
    series = {metric: _series(metric, [*map(selection.algorithms.index, own)]) for metric, own in rivals.items()}
    views, tables = [View(selection.grouping(by), series[metric]) for by, metric in wanted], []
    for (_, metric), view, estimate in zip(wanted, views, estimate_views(selection, views), strict=True):
        table = _winners(selection.cells(view.by), np.array(rivals[metric]), estimate, results.metric(metric).rounding)
        tables.append(selection.require_rows(table))
    return tables


def compare(
    results: Source,
    by: Names = (),
    metric: str = "delta_snr_i",
    *,
    among: Names | None = None,
    bins: int = 8,
    filters: Filters | None = None,
    pool: Names = (),
    chance: Chance = "better",
) -> pd.DataFrame:
    """The `winner` in each group of `summarise`, its `lead` over the `runner_up`, and that lead's `ci`.

    Two algorithms are compared on the rows in which neither is muted, and one that is muted in most of a group cannot
    win it. A winner without a rival is its own runner-up, and a group without any has the winner "none". `clear` says
    that the lead over every rival exceeds the 95 % interval of their paired differences, which includes the error of
    sampling points, and that the winner is muted no more often. `muted` and `worse_than_chance` count the rows that
    were kept apart. For a metric on waveforms, a row is muted if it is unjudged. Systems compete only in those.

    `among` names the algorithms that compete, for instance to leave out those that know the true RTF. The other
    arguments are those of `summarise`.
    """
    return contests(Selection(results, filters, pool, chance, bins), [(as_names(by), metric)], among)[0]
