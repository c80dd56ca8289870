"""What readers see for the names of columns and algorithms: the paper's symbols, and plain words."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd

from torch_geic.catalog.algorithms import ALGORITHMS
from torch_geic.catalog.metrics import METRICS
from torch_geic.catalog.vad_errors import FACTORS, RATES, VAD_ERRORS
from torch_geic.results.analysis.selection import Selection
from torch_geic.settings.sweep import AXES

_WORDS = {"linear": "linear echo", "hammerstein": "Hammerstein echo", "echo_path": "echo path"} | RATES
_PATHS = ("speech", "noise", "room", "responses", "labels", "output")
RATE_VARIABLES = [name for name, error in VAD_ERRORS.items() if error.is_rate]
FACTOR_SYMBOL = re.compile(r"([αβγ])_([se])")


def _record(name: str) -> Any:
    return METRICS.get(name) or VAD_ERRORS.get(name) or AXES.get(name) or ALGORITHMS.get(name)


def display(name: str) -> str:
    return getattr(_record(name), "label", "") or _WORDS.get(name, name)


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
    return text + " Muted rows, in which the talker is lost, are left out." * bool(table["muted"].any())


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
