"""The summaries as tables of text, the way an article would print them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from torch_geic.catalog.metrics import SILENCED, metric_of
from torch_geic.catalog.vad_errors import VAD_ERRORS
from torch_geic.results.analysis.comparison import NOBODY
from torch_geic.results.analysis.tolerance import UNCERTAIN
from torch_geic.results.report.wording import RATE_VARIABLES, display, error_name, level, with_unit

Row = dict[Any, Any]
_NAMED = ("algorithm", "metric", "variable", "quantity")
_NO_WEIGHTS = "–"
_WORTH_SHOWING = 0.005  # the least share of silenced bins
_WORTH_NAMING = 0.15  # the least share of a variance


def keys_of(table: pd.DataFrame) -> list[str]:
    """The columns that name a summary's cell: the echo path, the variables and the axes. They stand first."""
    ends = ("scenes", "rows", *_NAMED)
    names = list(table.columns[table.columns.get_loc("echo_path") :])
    return names[: min(names.index(end) for end in ends if end in names)]


def _pivot(rows: Sequence[Row], keys: Sequence[str], texts: Callable[[Row], dict[str, str]]) -> pd.DataFrame:
    """A line for each combination of the keys, in the order of their first appearance, which `texts` fills."""
    ranks = {key: {value: k for k, value in enumerate(dict.fromkeys(row[key] for row in rows))} for key in keys}
    lines: dict[tuple, dict[str, str]] = {}
    for row in sorted(rows, key=lambda row: [ranks[key][row[key]] for key in keys]):
        names = {with_unit(key): display(row[key]) if key in _NAMED else level(row[key]) for key in keys}
        lines.setdefault(tuple(names.values()), names).update(texts(row))
    return pd.DataFrame(list(lines.values())).fillna("")


def without_repeats(text: pd.DataFrame, axis: str = "masks") -> pd.DataFrame:
    """A line that reads the same at every value of the axis, as a system's does, stands once."""
    if (column := display(axis)) not in text or text[column].nunique() == 1:
        return text
    others = list(text.columns.drop(column))
    is_same = text.groupby(others)[column].transform("size") == text[column].nunique()
    return text.assign(**{column: text[column].mask(is_same, "any")}).drop_duplicates(keep="last")


def _number(value: float, spread: float = math.nan, digits: int | None = 1) -> str:
    """Without `digits`, the value gets three that are significant."""
    if digits is None:
        digits = max(0, 2 - math.floor(math.log10(abs(value)))) if 0 < abs(value) < math.inf else 2
    return f"{round(value, digits) + 0.0:.{digits}f}" + ("" if math.isnan(spread) else f" ± {spread:.{digits}f}")


def _percent(share: float) -> str:
    return "< 1 %" if 0 < share < 0.005 else f"{100 * share:.0f} %"


def moves_a_mean(means: pd.DataFrame) -> bool:
    """Whether some row of `summarise` has enough silenced bins to move its weighted ratios."""
    return SILENCED in means and bool((means[SILENCED] >= _WORTH_SHOWING).any())


def means_table(means: pd.DataFrame, spread: str = "ci") -> pd.DataFrame:
    """The result of `summarise`, with a column for each metric."""
    shares = {"muted": means["muted"].any(), SILENCED: moves_a_mean(means)}

    def texts(row: Row) -> dict[str, str]:
        record, unjudged = metric_of(row["metric"]), row.get("unjudged", 0)
        if row["muted"] > row["rows"] + row["capped"]:
            text = "mostly muted" if row["rows"] else "muted"  # the mean of the rest would mislead
        elif row["rows"]:
            text = _number(row["mean"], row[spread], record.digits) + f" ({row['capped']} capped)" * (row["capped"] > 0)
            text += f" ({unjudged} unjudged)" * (unjudged > 0)
        elif unjudged:
            text = _NO_WEIGHTS if record.of_losses or record.of_columns else "unjudged"
        else:
            text = "all removed" if row["capped"] else "other side of chance"
        if not math.isnan(row.get("reference", math.nan)):
            text += f" [{_number(row['reference'], digits=record.digits)}]"
        counted = max(row["rows"] + row["capped"] + row["muted"], 1)
        found = {"muted": row["muted"] / counted, SILENCED: row.get(SILENCED, math.nan)}
        of_filter = {display(key): _percent(x) for key, x in found.items() if shares[key] and not math.isnan(x)}
        return {with_unit(row["metric"]): text} | ({} if record.is_heard or unjudged else of_filter)

    table = _pivot(means.to_dict("records"), [*keys_of(means), "algorithm"], texts)
    last = [name for name in map(display, shares) if name in table]
    return table[[*table.columns.drop(last), *last]]


def _tolerated(row: Row) -> str:
    scale, unit = (100, " %") if row["variable"] in RATE_VARIABLES else (1, "")

    def size(key: str) -> str:
        return f"{float(f'{scale * row[key]:.2g}'):g}"

    if row["limited_by"] == UNCERTAIN:
        return f"≥ {size('low')}{unit}"
    if row["beyond_range"]:
        return f"> {size('tried')}{unit}" + (f" (from {size('low')})" if row["low"] < row["tried"] else "")
    high = f"> {size('tried')}" if math.isinf(row["high"]) else size("high")
    return f"{size('tolerated')}{unit}" + ("" if math.isnan(row["low"]) else f" ({size('low')} to {high})")


def tolerance_table(limits: pd.DataFrame) -> pd.DataFrame:
    """One or more results of `tolerance`, with a column for each algorithm."""
    keys, rows = keys_of(limits), []
    for variable, own in limits.groupby("variable", sort=False):
        # Where a variable reaches no limit in any of many cells, one line says so.
        if len(keys) > 1 and own["beyond_range"].all() and (own["low"] == own["tried"].max()).all():
            own = own.drop_duplicates("algorithm").assign(**dict.fromkeys(keys, "all"))
        own = own.astype(dict.fromkeys(keys, object)).fillna(dict.fromkeys(keys, ""))
        rows += own.assign(error=error_name(str(variable))).to_dict("records")
    return _pivot(rows, ["error", *keys], lambda row: {display(row["algorithm"]): _tolerated(row)})


def sensitivity_table(shares: pd.DataFrame) -> pd.DataFrame:
    """One or more results of `sensitivity`, with a column for each variable."""
    std = "std (dB)" if all(metric_of(metric).unit == "dB" for metric in shares["metric"]) else "std"

    def texts(row: Row) -> dict[str, str]:
        if math.isnan(row["share"]):
            return {std: "too few rows"}
        text = _number(100 * row["share"], 100 * row["ci"], 0)
        return {
            std: _number(row["std"], digits=metric_of(row["metric"]).digits),
            f"{display(row['variable'])} (%)": text,
        }

    return _pivot(shares.to_dict("records"), ["metric", *keys_of(shares), "algorithm"], texts)


def leaders_table(shares: pd.DataFrame) -> pd.DataFrame:
    """The same in short: for each algorithm, the two variables that explain most."""
    keys, rows = ["metric", *keys_of(shares)], []
    names = {name: error.plural or error.label for name, error in VAD_ERRORS.items()}
    for _, own in shares.groupby([*keys, "algorithm"], sort=False):
        first = own.iloc[0].to_dict()
        leaders = own[own["share"] >= _WORTH_NAMING].nlargest(2, "share").to_dict("records")
        text = ", ".join(f"{names[row['variable']]} {_percent(row['share'])}" for row in leaders) or "no single one"
        record = metric_of(first["metric"])
        spread = f"{_number(first['std'], digits=record.digits)} {record.unit}".rstrip()
        text = "steady" if first["std"] <= 5 * record.rounding else f"{text} (of {spread})"
        rows.append(first | {"text": "too few rows" if math.isnan(first["std"]) else text})
    return _pivot(rows, keys, lambda row: {display(row["algorithm"]): row["text"]})


def winners_table(winners: pd.DataFrame, over: str | None) -> pd.DataFrame:
    """Results of `compare` with the columns `metric` and `among`: the runs of `over` in which one clearly wins."""
    keys, rows = [*[key for key in keys_of(winners) if key != over], "among"], []
    for _, own in winners.groupby([*keys, "metric"], sort=False):
        heard = own[own["winner"] != NOBODY]
        verdicts = heard["winner"].map(display).where(heard["clear"], "")
        runs = [run for _, run in verdicts.groupby((verdicts != verdicts.shift()).cumsum()) if run.iloc[0]]
        texts = [run.iloc[0] for run in runs]
        if over and any(len(run) < len(heard) for run in runs):
            spans = [dict.fromkeys(map(level, heard[over][run.index[[0, -1]]])) for run in runs]
            texts = [f"{text} at {' to '.join(span)}" for text, span in zip(texts, spans, strict=True)]
        elif over and texts:
            texts = [f"{texts[0]} throughout"]
        rows.append(own.iloc[0].to_dict() | {"text": "; ".join(texts) or "no clear winner"})
    return _pivot(rows, keys, lambda row: {f"best {display(row['metric'])}": row["text"]})


def realised_table(errors: pd.DataFrame) -> pd.DataFrame:
    """The result of `realised`, with a column for each rate and factor."""
    rows = errors.to_dict("records")
    return _pivot(rows, keys_of(errors), lambda row: {display(row["quantity"]): _number(row["mean"], row["ci"], 2)})


def difference_table(differences: pd.DataFrame) -> pd.DataFrame:
    """The result of `difference` or `paired`, with a column for each metric and a star where it is clear."""

    def texts(row: Row) -> dict[str, str]:
        digits = metric_of(row["metric"]).digits
        text = _number(row["difference"], row["ci"], digits and max(digits, 2)) + " *" * row["clear"]
        return {with_unit(row["metric"]): text if row["scenes"] else "no pair"}

    return _pivot(differences.to_dict("records"), [*keys_of(differences), "algorithm"], texts)


class TextTable(pd.DataFrame):
    """A frame of texts that prints whole, and without its index."""

    def __repr__(self) -> str:
        return self.to_string(index=False)

    def _repr_html_(self) -> str:
        return self.to_html(index=False)


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """A result of `summarise`, `tolerance`, `sensitivity`, `realised`, `difference` or `paired`, to print or to quote.

    It is a frame of texts, which `print` and `str` give whole. Any other table keeps its rows and columns, and its
    numbers are rounded to four digits.
    """
    layouts: dict[tuple[str, ...], Callable[[pd.DataFrame], pd.DataFrame]] = {
        ("algorithm", "variable", "tolerated", "low", "high", "beyond_range", "limited_by", "tried"): tolerance_table,
        ("algorithm", "metric", "variable", "share", "ci", "std"): sensitivity_table,
        ("quantity", "mean", "ci"): realised_table,
        ("algorithm", "metric", "scenes", "difference", "ci", "clear"): difference_table,
        ("algorithm", "metric", "mean", "ci", "rows", "muted", "capped"): means_table,
    }
    for columns, layout in layouts.items():
        if len(table) and {"echo_path", *columns} <= set(table.columns):
            return TextTable(layout(table))
    return TextTable(table.map(lambda value: level(value) if isinstance(value, float) else str(value)))
