"""What readers see for the names of columns and algorithms: the paper's symbols, and plain words."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd

from torch_geic.catalog.algorithms import ALGORITHMS
from torch_geic.catalog.metrics import METRICS, SILENCED, metric_of
from torch_geic.catalog.vad_errors import FACTORS, LABEL_ERRORS, RATES, VAD_ERRORS
from torch_geic.results.analysis.selection import Selection
from torch_geic.settings.sweep import AXES

_WORDS = {"any": "any echo", "linear": "linear echo", "hammerstein": "Hammerstein echo", "echo_path": "echo path"}
_PATHS = ("speech", "noise", "room", "responses", "labels", "output")
RATE_VARIABLES = [name for name, error in VAD_ERRORS.items() if error.is_rate]
FACTOR_SYMBOL = re.compile(r"([αβγ])_([se])")


def _record(name: str) -> Any:
    return METRICS.get(name) or VAD_ERRORS.get(name) or AXES.get(name) or ALGORITHMS.get(name)


def display(name: str) -> str:
    return getattr(_record(name), "label", "") or (_WORDS | RATES).get(name, name)


def _unit(name: str) -> str:
    return getattr(_record(name), "unit", "")


def with_unit(name: str) -> str:
    return display(name) + (f" ({unit})" if (unit := _unit(name)) else "")


def explained(name: str) -> str:
    """The label of an axis of a figure."""
    return with_unit(name) + (f", {FACTORS[name].meaning}" if name in FACTORS else "")


def error_name(variable: str) -> str:
    """The distance of a variable from its error-free value."""
    error = VAD_ERRORS[variable]
    if error.none == error.bounds[1]:
        return f"{error.none:g} − {with_unit(variable)}"
    return f"{error.label} − {error.none:g}" if error.none else with_unit(variable)


def amount(value: float, metric: str) -> str:
    return f"{value:g} {_unit(metric)}".rstrip()


def in_words(metrics: Iterable[str], conjunction: str) -> str:
    *others, last = map(display, metrics)
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def describe_margins(margins: Mapping[str, float]) -> str:
    """As in "3 dB", or "3 dB and 0.05"."""
    amounts = [amount(margin, metric) for metric, margin in margins.items()]
    return amounts[0] if len(set(amounts)) == 1 else in_words(amounts, "and")


def level(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def describe_cell(cell: Mapping[str, Any]) -> str:
    """As in "linear echo, 4 microphones, T60 = 0.5 s"."""

    def words(name: str, value: Any) -> str:
        if name in ("echo_path", "algorithm"):
            return display(value)
        if name in ("array.mics", "loudspeakers"):
            return f"{value} {display(name).removesuffix('s' if value == 1 else '')}"
        return f"{display(name)} = {level(value)} {'' if value == 'none' else _unit(name)}".rstrip()

    return ", ".join(words(name, value) for name, value in cell.items())


def describe_row(row: pd.Series) -> str:
    """As in "MWF_ext in scene 3, linear echo, miss rate = 0.1". Its axes stand between the algorithm and the errors."""
    names = [str(name) for name in row.index]
    errors = [name for name in (LABEL_ERRORS if LABEL_ERRORS.keys() & {*names} else FACTORS) if name in names]
    axes = names[names.index("algorithm") + 1 : names.index(errors[0])]
    shown = ["echo_path", *axes, *[name for name in errors if row[name] != VAD_ERRORS[name].none]]
    return f"{display(row['algorithm'])} in scene {row['scene']}, {describe_cell({name: row[name] for name in shown})}"


def describe_scores(scores: Mapping[str, float]) -> str:
    """Those that a summary shows, and the silenced share if there is any."""
    shown = [(metric_of(name), value) for name, value in scores.items() if metric_of(name).in_summary]
    shown.sort(key=lambda item: item[0].of_losses is not None)
    texts = []
    for metric, value in shown:
        number = format(value, ".3g" if metric.digits is None else f".{metric.digits}f")
        texts.append(f"{metric.label} {'unjudged' if math.isnan(value) else f'{number} {metric.unit}'}".rstrip())
    return ", ".join(texts) + (f", {100 * share:.2g} % of the bins silenced" if (share := scores.get(SILENCED)) else "")


def describe_average(selection: Selection, table: pd.DataFrame) -> str:
    """In words, what a summary has averaged over and what it has kept apart."""
    fixed = [*table, *[name for name, relation, _ in selection.filters if relation in ("=", "==")]]
    others = [display(name) for name in (*selection.varied, *selection.pool) if name not in fixed]
    scenes = int(table["scenes"].max()) or selection.results.scenes
    text = f"Means over {scenes} scene{'s' * (scenes != 1)}" + (f" and over {', '.join(others)}." if others else ".")
    if selection.chance == "worse":
        text += " Only detectors worse than chance count."
    elif selection.chance == "better" and table["worse_than_chance"].any():
        text += " Detectors worse than chance are left out."
    of_ratios = " of the power ratios" * bool(selection.results.heard)
    text += f" Muted rows, in which the talker is lost, are left out{of_ratios}." * bool(table["muted"].any())
    is_unjudged = "unjudged" in table and table["unjudged"][table["metric"].isin(selection.results.heard)].any()
    return text + " Clips that a metric cannot judge, such as silent or short ones, are left out." * bool(is_unjudged)


def credits_for(sources: Mapping[str, str]) -> str:
    return " ".join(f"{key.capitalize()}: {value}." for key, value in sources.items())


def without_folders(value: Any, key: str = "") -> Any:
    """Settings or sources with each path cut down to its last name, so that what is shared tells nothing of a disk."""
    if isinstance(value, Mapping):
        return {name: without_folders(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [without_folders(item, key) for item in value]
    # The arguments of a user's own function may be paths too.
    if isinstance(value, str) and (key in _PATHS or value.startswith("~") or PurePath(value).is_absolute()):
        return PurePath(value).name or value
    return value
