"""The variables that differ from point to point of a sweep, and the ways to set one."""

import math
from typing import Annotated

from pydantic import Field

from torch_geic.errors import InputError
from torch_geic.settings.base import Count, Number, settings

FACTORS = ("alpha_s", "alpha_e", "beta_s", "beta_e", "gamma_s", "gamma_e")
VAD_PRESETS = {
    "error_free": (0.0, 1.0, 1.0, 1.0, 0.0, 1.0),
    "double_talk": (1.0, 1.0, 1.0, 1.0, 0.0, 0.0),
    # The paper fixes only γ here. With four regimes of equal length, each source is on in 2 of the 3 active ones.
    "microphones_only": (2 / 3, 2 / 3, 2 / 3, 2 / 3, 0.0, 0.0),
}
# Each error of the labels, with its value where there is none.
LABEL_ERRORS = {"miss": 0.0, "false_alarm": 0.0, "burst": 1.0, "onset_delay": 0.0, "confusion": 0.0}
_BOUNDS = {"burst": (1, math.inf), "onset_delay": (0, math.inf)}


@settings
class Interval:
    """Quasi-random values between two bounds."""

    low: Number
    high: Number


@settings
class Range:
    """`count` evenly spaced values, both ends included."""

    start: Number
    stop: Number
    count: Count


Choice = Number | Annotated[tuple[Number, ...], Field(min_length=1)] | Interval | Range | None
Variable = tuple[float, ...] | Interval


def check_bounds(name: str, value: float) -> None:
    low, high = _BOUNDS.get(name, (0, 1))
    if not low <= value <= high:
        raise InputError(f"{name}={value:g}: must be " + (f"at least {low}" if high == math.inf else "from 0 to 1"))


def resolve(name: str, choice: Choice, default: Variable) -> Variable:
    """A setting as the values of a grid, or as an interval to draw from."""
    if choice is None:
        return default
    if isinstance(choice, Interval):
        check_bounds(name, choice.low)
        check_bounds(name, choice.high)
        if choice.low >= choice.high:
            raise InputError(f"{name}=interval({choice.low:g},{choice.high:g}): the lower bound must come first")
        return choice
    if isinstance(choice, Range):
        step = (choice.stop - choice.start) / max(choice.count - 1, 1)
        choice = tuple(round(choice.start + k * step, 12) for k in range(choice.count))
    values = choice if isinstance(choice, tuple) else (choice,)
    for value in values:
        check_bounds(name, value)
    if len(set(values)) < len(values):
        raise InputError(f"{name}={list(values)}: a value is repeated")
    return values
