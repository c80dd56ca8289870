"""Settings as plain data, to store beside results and to compare with stored ones."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from torch_geic.settings.targets import DIRECTION, recipe_of


def target_of(value: Any) -> Any:
    """The function or the class behind a callable."""
    if isinstance(value, functools.partial):
        return target_of(value.func)
    return value if inspect.isroutine(value) or inspect.isclass(value) else type(value)


def describe(value: Any, recipes: bool = False) -> Any:
    """Nested dicts and lists of numbers and text. A callable becomes its `_target_` and its arguments or attributes.

    Args:
        recipes: take what a callable was built from, where that is known.
    """
    if recipes and (recipe := recipe_of(value)):
        return describe(recipe.node)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item, recipes) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item, recipes) for item in value]
    if hasattr(value, "tolist"):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()[:16]
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, functools.partial):
        fields = ({"_args_": value.args} if value.args else {}) | value.keywords
        fields |= {DIRECTION: getattr(value, DIRECTION)} if hasattr(value, DIRECTION) else {}
    elif not callable(value):
        return type(value).__name__
    else:
        fields = {key: item for key, item in getattr(value, "__dict__", {}).items() if not key.startswith("_")}
    if not callable(value):
        return describe(fields, recipes)
    return {"_target_": f"{target_of(value).__module__}.{target_of(value).__name__}"} | describe(fields, recipes)


def defaults_of(cls: Any) -> dict[str, Any]:
    """The described default of each field of a class of settings."""
    fields = cls.__pydantic_fields__
    return {name: describe(field.get_default(call_default_factory=True)) for name, field in fields.items()}


def fingerprint_code(function: Any) -> str | None:
    """A hash of the text of a user's function or class alone. It names default folders, and checks old sweeps."""
    if str(target_of(function).__module__).startswith("torch_geic."):
        return None
    try:
        return hashlib.sha256(inspect.getsource(target_of(function)).encode()).hexdigest()[:16]
    except (OSError, TypeError):
        return None


def label(value: Any, others: Iterable[Any]) -> str:
    """A short name for a value of an axis. Two callables of one kind are told apart by their arguments."""
    if not callable(value):
        return "none" if value is None else str(value)
    name = target_of(value).__name__.lower()
    if sum(target_of(other) is target_of(value) for other in others) == 1:
        return name
    return f"{name}({', '.join(f'{key}={item}' for key, item in describe(value).items() if key != '_target_')})"


def detector_names(described: Sequence[Any]) -> list[str]:
    """A name for each described value of `labels`. Folders, modules and arguments appear only to tell two apart."""

    def spellings(value: Any) -> tuple[str, str, str]:
        if not isinstance(value, dict):
            return PurePath(str(value)).name, str(value), str(value)
        target = str(value.get("_target_"))
        arguments = ", ".join(f"{key}={item}" for key, item in value.items() if key != "_target_")
        name, brackets = target.rpartition(".")[2], f"({arguments})" if arguments else ""
        return name, name + brackets, target + brackets

    options = [spellings(value) for value in described]
    return [
        next((name for k, name in enumerate(mine) if sum(other[k] == name for other in options) == 1), mine[-1])
        for mine in options
    ]


def differences(stored: Any, given: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key at which two descriptions differ, with both values. Two different targets differ as wholes."""
    both_have_keys = isinstance(stored, dict) and isinstance(given, dict)
    if both_have_keys and (stored.keys() == given.keys() or "_target_" not in stored | given):
        for name in given | stored:
            yield from differences(stored.get(name), given.get(name), f"{key}.{name}" if key else name)
    elif stored != given:
        yield key, stored, given
