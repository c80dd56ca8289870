"""The summaries as tables of text, the way an article would print them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from torch_geic.catalog.vad_errors import VAD_ERRORS
from torch_geic.results.analysis.comparison import NOBODY
from torch_geic.results.analysis.tolerance import UNCERTAIN
from torch_geic.results.report.wording import RATE_VARIABLES, display, error_name, level, with_unit

Row = dict[Any, Any]
_NAMED = ("algorithm", "metric", "variable", "quantity")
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


def _number(value: float, spread: float = math.nan, digits: int = 1) -> str:
    return f"{round(value, digits) + 0.0:.{digits}f}" + ("" if math.isnan(spread) else f" ± {spread:.{digits}f}")


def _percent(share: float) -> str:
    return "< 1 %" if 0 < share < 0.005 else f"{100 * share:.0f} %"


def means_table(means: pd.DataFrame, spread: str = "ci") -> pd.DataFrame:
    """The result of `summarise`, with a column for each metric."""
    any_muted = means["muted"].any()

    def texts(row: Row) -> dict[str, str]:
        if row["muted"] > row["rows"] + row["capped"]:
            text = "mostly muted" if row["rows"] else "muted"  # the mean of the rest would mislead
        elif row["rows"]:
            text = _number(row["mean"], row[spread]) + f" ({row['capped']} capped)" * (row["capped"] > 0)
        else:
            text = "all removed" if row["capped"] else "other side of chance"
        text += f" [{_number(row['reference'])}]" if not math.isnan(row.get("reference", math.nan)) else ""
        share = row["muted"] / max(row["rows"] + row["capped"] + row["muted"], 1)
        return {with_unit(row["metric"]): text} | ({"muted": _percent(share)} if any_muted else {})

    table = _pivot(means.to_dict("records"), [*keys_of(means), "algorithm"], texts)
    return table[[*table.columns.drop("muted"), "muted"]] if any_muted else table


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

    def texts(row: Row) -> dict[str, str]:
        if math.isnan(row["share"]):
            return {"std (dB)": "too few rows"}
        text = _number(100 * row["share"], 100 * row["ci"], 0)
        return {"std (dB)": _number(row["std"]), f"{display(row['variable'])} (%)": text}

    return _pivot(shares.to_dict("records"), ["metric", *keys_of(shares), "algorithm"], texts)


def leaders_table(shares: pd.DataFrame) -> pd.DataFrame:
    """The same in short: for each algorithm, the two variables that explain most."""
    keys, rows = ["metric", *keys_of(shares)], []
    names = {name: error.plural or error.label for name, error in VAD_ERRORS.items()}
    for _, own in shares.groupby([*keys, "algorithm"], sort=False):
        first = own.iloc[0].to_dict()
        leaders = own[own["share"] >= _WORTH_NAMING].nlargest(2, "share").to_dict("records")
        text = ", ".join(f"{names[row['variable']]} {_percent(row['share'])}" for row in leaders) or "no single one"
        text = "steady" if first["std"] < 0.05 else f"{text} (of {_number(first['std'])} dB)"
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
    """The result of `difference`, with a column for each metric and a star where it is clear."""

    def texts(row: Row) -> dict[str, str]:
        text = _number(row["difference"], row["ci"], 2) + " *" * row["clear"] if row["scenes"] else "no pair"
        return {with_unit(row["metric"]): text}

    return _pivot(differences.to_dict("records"), [*keys_of(differences), "algorithm"], texts)


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """A result of `summarise`, `tolerance`, `sensitivity`, `realised` or `difference` as text to print or to quote.

    Any other table keeps its rows and columns, and its numbers are rounded to four digits.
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
            return layout(table)
    return table.map(lambda value: level(value) if isinstance(value, float) else str(value))
