"""The variables that differ from point to point of a sweep, and the ways to set one."""

from typing import Annotated

from pydantic import Field

from torch_geic.catalog.vad_errors import check_bounds
from torch_geic.errors import InputError
from torch_geic.settings.base import Count, Number, settings

MOST_GRID_VALUES = 1_000_000  # of one variable
MOST_LISTED = 10_000  # values that a range(...) spells out, combinations of the axes, or jobs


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
        if choice.count > MOST_GRID_VALUES:
            raise InputError(f"{name}.count={choice.count}: the limit is {MOST_GRID_VALUES:,} values")
        step = (choice.stop - choice.start) / max(choice.count - 1, 1)
        choice = tuple(round(choice.start + k * step, 12) for k in range(choice.count))
    values = choice if isinstance(choice, tuple) else (choice,)
    for value in values:
        check_bounds(name, value)
    if len(set(values)) < len(values):
        raise InputError(f"{name}={list(values)}: a value is repeated")
    return values
