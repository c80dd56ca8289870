"""The user's code among the settings: where it stands, how it was built, and the same code with another argument."""

import contextlib
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from torch_geic.errors import InputError
from torch_geic.settings.base import within_group

SINGLE = ("nonlinearity", "labels", "masks")  # each of these keys may hold a callable
BY_NAME = ("extra_algorithms", "extra_systems", "extra_masks", "extra_metrics")  # and each of these several
WEIGHTS = "_weights_"  # beside a `_target_`, the file of a module's weights
DIRECTION = "higher_is_better"  # beside a metric's `_target_`, or as its attribute


class Recipe(NamedTuple):
    """A `_target_` with its arguments, and what made an object of them. The object alone does not tell them."""

    node: dict[str, Any]
    build: Callable[[dict[str, Any]], Any]

    def attach(self, built: Any) -> None:
        with contextlib.suppress(AttributeError, TypeError):  # an object with slots has no room
            object.__setattr__(built, "__recipe__", self)


def recipe_of(value: Any) -> Recipe | None:
    return getattr(value, "__dict__", {}).get("__recipe__")


def split_parameter(key: str) -> tuple[tuple[str, ...], str] | None:
    """For a key such as `extra_algorithms.mine.loading`, the code's place in the settings, and the parameter."""
    group, *rest = key.split(".")
    depth = 1 if group in BY_NAME else 0
    if group not in (*SINGLE, *BY_NAME) or len(rest) <= depth:
        return None
    return (group, *rest[:depth]), ".".join(rest[depth:])


def with_argument(role: str, function: Any, parameter: str, value: Any) -> Any:
    """The code at a place among the settings, with another value for one of its parameters."""
    if recipe := recipe_of(function):
        node = inner = copy.deepcopy(recipe.node)
        *groups, name = parameter.split(".")
        for group in groups:
            if not isinstance(inner := inner.get(group), dict):  # type: ignore[assignment]
                raise InputError(f"{role}.{parameter}: {role} has no group of arguments {group}")
        inner[name] = value
        return recipe.build(node)
    if dataclasses.is_dataclass(function) and not isinstance(function, type) and hasattr(function, parameter):
        with within_group(role):
            return dataclasses.replace(function, **{parameter: value})
    if not (inspect.isroutine(function) or isinstance(function, functools.partial)):
        raise InputError(
            f"{role}.{parameter}: to take several values, {role} must be a function, a _target_, or a dataclass with "
            f"the field {parameter}"
        )
    changed = functools.partial(function, **{parameter: value})
    try:
        inspect.signature(changed)
    except ValueError:
        raise InputError(f"{role}.{parameter}: the function has no such parameter") from None
    vars(changed).update({DIRECTION: getattr(function, DIRECTION)} if hasattr(function, DIRECTION) else {})
    return changed
