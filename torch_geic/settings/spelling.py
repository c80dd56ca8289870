"""From a value as people write it to the value that a setting's type wants, where only one can be meant."""

import dataclasses
import functools
import re
import types
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

_EXACT = 2**53  # up to here, a float holds every whole number


def _fold(word: str) -> str:
    return re.sub(r"[-→ ]", "_", word.strip().casefold())


def choose(word: Any, options: Iterable[Any]) -> Any:
    """The option that a word names in any case, such as `mwf_ext` for `MWF-ext`. Failing that, the word itself."""
    options = [option for option in options if isinstance(option, str)]
    if not isinstance(word, str) or word in options:
        return word
    return next((option for option in options if _fold(option) == _fold(word)), word)


def _members(hint: Any) -> Iterator[Any]:
    """The types that a hint allows."""
    if get_origin(hint) is Annotated:
        yield from _members(get_args(hint)[0])
    elif get_origin(hint) in (Union, types.UnionType):
        for member in get_args(hint):
            yield from _members(member)
    else:
        yield hint


@functools.cache
def _hints(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def _tidy(value: Any, hint: Any) -> Any:
    members = [member for member in _members(hint) if member is not type(None)]
    lists = [m for m in members if get_origin(m) is list or (get_origin(m) is tuple and get_args(m)[-1] is Ellipsis)]
    if isinstance(value, dict):
        for member in members:
            if hasattr(member, "__dataclass_fields__") and value.keys() <= _hints(member).keys():
                return tidy_fields(member, value)
        return value
    if lists == members and isinstance(value, str | int | float):
        value = [item.strip() for item in value.split(",")] if isinstance(value, str) else [value]
    if lists and isinstance(value, list | tuple):
        return [_tidy(item, get_args(lists[0])[0]) for item in value]
    if isinstance(value, float) and int in members and float not in members:
        return int(value) if value.is_integer() and abs(value) <= _EXACT else value
    return choose(value, [option for m in members if get_origin(m) is Literal for option in get_args(m)])


def tidy_fields(cls: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Take one item for a list of one, `1e3` for a whole number, and a choice in any case. The rest is left alone."""
    hints = _hints(cls)
    return {key: _tidy(value, hints[key]) if key in hints else value for key, value in given.items()}


def tidy_key(cls: Any, key: str, value: Any) -> Any:
    """The same for one value of a key such as `array.mics`."""
    group, _, field = key.rpartition(".")
    return tidy_fields(cls, {group: {field: value}})[group][field] if group else tidy_fields(cls, {key: value})[key]
