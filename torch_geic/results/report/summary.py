"""What a sweep answers, as tables with their captions. The command prints these, and the report opens with them."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from torch_geic.catalog.algorithms import ALGORITHMS
from torch_geic.catalog.metrics import JUDGED_METRICS, METRICS, PAPER_METRICS
from torch_geic.catalog.vad_errors import RATES, SHAPING
from torch_geic.results.analysis import sample_size
from torch_geic.results.analysis.comparison import contests
from torch_geic.results.analysis.error_rates import realised
from torch_geic.results.analysis.means import error_free, summaries
from torch_geic.results.analysis.pairing import NoBestError, differences_from
from torch_geic.results.analysis.selection import ERROR_FREE, Selection
from torch_geic.results.analysis.sensitivity import TooFewPointsError, shares_of
from torch_geic.results.analysis.tolerance import (
    UNCERTAIN,
    WITHIN_DB,
    Loss,
    NoToleranceError,
    limits_of,
    losses,
    margins_of,
)
from torch_geic.results.report import tables
from torch_geic.results.report.wording import describe_average, describe_cell, describe_margins, display, in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_geic.results.report.panels import Canvas

TERMS = (
    "ΔSNR is the gain in signal-to-noise ratio, ERLE the echo that is removed, SD the speech that is lost, and ΔSER is "
    "ERLE less SD; ᴵ marks weighting for intelligibility."
)


class Answer(NamedTuple):
    name: str  # the stem of its exported files
    title: str
    caption: str
    data: pd.DataFrame
    text: pd.DataFrame


class Answers:
    """Each answer is worked out when it is first asked for, and is None if the sweep cannot give it."""

    def __init__(
        self,
        selection: Selection,
        within_db: float = WITHIN_DB,
        among: Sequence[str] | None = None,
        within: Mapping[str, float] | None = None,
    ) -> None:
        self.selection, self.among, results = selection, among, selection.results
        # A sweep that has metrics on waveforms is judged by those.
        self.judged, self.drawn = results.heard or list(JUDGED_METRICS), results.heard or list(PAPER_METRICS)
        limited = [name for name in self.judged if results.metric(name).margin]
        limited = list(dict.fromkeys([*limited, *(within or ())])) or list(JUDGED_METRICS)
        self.margins = margins_of(selection, limited, within_db, within)

    @cached_property
    def losses(self) -> dict[str, list[Loss]]:
        found = {}
        for name in self.selection.varied:
            with contextlib.suppress(NoToleranceError):
                if name not in SHAPING:
                    found[name] = losses(self.selection, name, [*self.margins])
        return found

    @cached_property
    def _limits(self) -> dict[str, pd.DataFrame]:
        return {name: limits_of(found, name, self.margins) for name, found in self.losses.items()}

    @cached_property
    def tolerance(self) -> Answer | None:
        if not self._limits:
            return None
        keys = list(dict.fromkeys(key for table in self._limits.values() for key in tables.keys_of(table)))
        data, selection = pd.concat(self._limits.values(), ignore_index=True), self.selection
        data = data[[*keys, *data.columns.drop(keys)]]
        metrics, margins = in_words(self.margins, "and"), describe_margins(self.margins)
        stay = f"each stay within {margins} of their values"
        stay = stay if len(self.margins) > 1 else f"stays within {margins} of its value"
        caption = (
            f"The largest error up to which {metrics} {stay} without it, "
            f"with its 95 % interval over {data['scenes'].max()} scenes. "
            '">" marks a limit beyond the range that was tried.'
        )
        if len(self._limits) > 1 and not selection.drawn:
            caption += " Each error is taken alone."
        if selection.drawn and len(selection.varied) > 1:
            caption += " Any other error that was drawn is averaged over."
        if selection.pool:
            caption += f" Pooled: {', '.join(map(display, selection.pool))}."
        if set(selection.drawn) & set(self._limits):
            caption += " For a drawn error, the value without it is extrapolated, so its tolerance is rough."
        if (data["limited_by"] == UNCERTAIN).any():
            caption += ' "≥" marks a lower bound, where too few points were drawn to find the limit.'
        return Answer("tolerance", "How much VAD error is tolerated", caption, data, tables.tolerance_table(data))

    @cached_property
    def sensitivity(self) -> Answer | None:
        if len(self.selection.varied) < 2:
            return None
        try:
            data = pd.concat([shares_of(self.selection, metric) for metric in self.judged], ignore_index=True)
        except TooFewPointsError:
            return None
        caption = (
            "The share of a metric's variance between points that each error explains by itself, over the ranges that "
            "were swept. The standard deviation (std) says how much there is to explain."
        )
        return Answer("sensitivity", "Which error matters", caption, data, tables.sensitivity_table(data))

    @cached_property
    def leaders(self) -> Answer | None:
        """The sensitivity table, cut down to the errors that explain the most."""
        if (shares := self.sensitivity) is None:
            return None
        shown = shares.data[shares.data["metric"] == self.judged[0]] if self.selection.axes else shares.data
        caption = (
            "The errors that explain the largest share of a metric's variance over the ranges that were swept, and in "
            "brackets its standard deviation."
        )
        return shares._replace(caption=caption, text=tables.leaders_table(shown))

    @cached_property
    def winners(self) -> Answer | None:
        selection, over = self.selection, next(iter(self.selection.varied), None)
        if self.sensitivity is not None:
            shares = self.sensitivity.data
            over = str(
                (shares["share"] * (shares["std"] / shares["metric"].map(self.margins).fillna(1)) ** 2)
                .groupby(shares["variable"])
                .sum()
                .idxmax()
            )
        algorithms = list(self.means.data["algorithm"].unique())
        told = [name for name in algorithms if name in ALGORITHMS and ALGORITHMS[name].knows_the_talker]
        line_ups = {"all": algorithms, "those told nothing": [name for name in algorithms if name not in told]}
        line_ups = {", ".join(map(display, self.among)): list(self.among)} if self.among else line_ups
        found, compared = [], []
        for line_up, names in line_ups.items():
            if (len(names) > 1 or self.among) and names not in compared:
                compared.append(names)
                own = contests(selection, [([over] if over else [], metric) for metric in self.judged[:2]], names)
                found += [table.assign(metric=m, among=line_up) for m, table in zip(self.judged[:2], own, strict=True)]
        if not found:
            return None
        data = pd.concat(found, ignore_index=True)
        caption = "Only clear winners are named: those whose lead exceeds its 95 % interval. "
        caption += describe_average(selection, data)
        caption += f" Told where the talker is: {', '.join(map(display, told))}." * (len(compared) > 1)
        title = f"Who wins, by {display(over)}" if over else "Who wins"
        return Answer("winners", title, caption, data, tables.winners_table(data, over))

    def _means(self, name: str, title: str, selection: Selection, reference: bool) -> Answer:
        ratios = [key for key, metric in METRICS.items() if metric.in_summary and not metric.is_heard]
        (data,) = summaries(selection, [()], selection.metrics(None, ratios))
        data = data if reference else data.drop(columns="reference", errors="ignore")
        caption = f"{describe_average(selection, data)} ± gives the 95 % interval."
        caption += " In brackets: without VAD errors." * ("reference" in data)
        if tables.moves_a_mean(data):
            caption += " Silenced bins are those that a filter shuts. They raise its ERLEᴵ and SDᴵ, up to the cap."
        return Answer(name, title, caption, data, tables.without_repeats(tables.means_table(data)))

    @cached_property
    def paired(self) -> Answer | None:
        """Only where waveforms were scored, since the best by one power ratio may well be the worst by another."""
        try:
            data = differences_from(self.selection, None, (), self.judged) if self.selection.results.heard else None
        except NoBestError:
            return None
        if data is None or len(data[list(data.attrs["against"])].drop_duplicates()) == 1:  # it has no rival
            return None
        best = f"{describe_cell(data.attrs['against'])}, which has the best {display(self.judged[0])}"
        caption = f"Each less {best}, paired by scene, with 95 % intervals. A star marks a clear difference."
        if others := [*self.selection.varied, *self.selection.pool]:
            caption += f" It is averaged over {in_words(others, 'and')}."
        return Answer(
            "paired", "Against the best", caption, data, tables.without_repeats(tables.difference_table(data))
        )

    @cached_property
    def means(self) -> Answer:
        return self._means("means", "Means", self.selection, bool(self.selection.varied))

    @cached_property
    def worse(self) -> Answer | None:
        if not self.means.data["worse_than_chance"].any():
            return None
        s = self.selection
        worse = Selection(s.results, s.filters, s.pool, "worse", s.bins)
        return self._means("worse_than_chance", "Detectors worse than chance", worse, False)

    @cached_property
    def error_free(self) -> Answer | None:
        perfect = error_free(self.selection) if self.selection.varied else None
        return None if perfect is None else self._means("error_free", "Without VAD errors", perfect, False)

    @cached_property
    def detectors(self) -> Answer | None:
        s = self.selection
        if set(s.results.detectors) <= {"oracle"}:
            return None
        at_error_free = [name for name in s.varied if name not in s.drawn and ERROR_FREE[name] in s.scale(name).levels]
        at_error_free = [name for name in at_error_free if name not in [rule[0] for rule in s.filters]]
        data = realised(
            s.results, filters=[*s.filters, *[(n, "==", ERROR_FREE[n]) for n in at_error_free]], pool=s.pool
        )
        caption = (
            "The shares of frames that the detector got wrong, and the factors that followed, with 95 % intervals."
        )
        variables = s.results.variables
        if any(v.get("values") != [ERROR_FREE[n]] for n, v in variables.items() if n not in (*at_error_free, *SHAPING)):
            caption += " They include the errors that the sweep added."
        caption += "" if RATES.keys() <= {*s.results.measured} else " These results were stored without the rates."
        return Answer("detectors", "What the detector did", caption, data, tables.realised_table(data))

    @property
    def on_a_grid(self) -> bool:
        """Whether the sweep has measured a tolerance, rather than drawn its errors."""
        return any(name in self.losses for name in self.selection.varied if name not in self.selection.drawn)

    @property
    def main(self) -> Answer:
        """The one table that the sweep is best suited to give."""
        return (self.tolerance if self.on_a_grid else self.sensitivity) or self.means

    @property
    def scenes_to_halve(self) -> float | None:
        """Those for the widest interval of the tolerances, or else of the means. None where there is no interval."""
        widest = None
        if self.main.name == "tolerance":
            all_losses = [loss for found in self.losses.values() for loss in found]
            widest = sample_size.widest_tolerance(all_losses, self.main.data, self.margins)
        widest = widest or sample_size.widest_mean(self.selection)
        return widest and sample_size.scenes_to_halve(widest, self.selection.results.scenes)

    def tolerance_figure(self, canvas: "Canvas") -> "Figure":
        from torch_geic.results.report import error_figures

        s = self.selection
        if not s.axes:
            return error_figures.draw_losses(s, self.losses, self.margins, canvas)
        reached = [table for table in self._limits.values() if not table["beyond_range"].all()]
        over = max(s.axes, key=lambda name: len(s.scale(name).levels))
        return error_figures.draw_limits(s, reached or [*self._limits.values()], over, self.margins, canvas)

    def figure(self, canvas: "Canvas") -> "Figure":
        """The figure of `main`."""
        from torch_geic.results.report import error_figures, mean_figures

        if self.main.name == "tolerance":
            return self.tolerance_figure(canvas)
        if self.main.name == "sensitivity":
            return error_figures.draw_shares(self.selection, self.main.data, canvas)
        return mean_figures.draw_means(self.selection, self.means.data, self.drawn, "ci", canvas)
