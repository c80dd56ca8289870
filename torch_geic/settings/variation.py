"""Settings that are changed by a dotted key: along a sweep's axes, and anew for each scene under `vary`."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

from torch_geic.errors import InputError
from torch_geic.settings.base import within_group
from torch_geic.settings.points import Interval

Options = tuple[Any, ...]  # equally likely; each is a value, or an interval to draw one from


@dataclasses.dataclass(frozen=True)
class Free:
    """Marks a field that can be an axis, or be drawn for each scene if it changes no signal's shape, or both."""

    label: str = ""  # as readers see it, if not by its key
    unit: str = ""
    as_axis: bool = True
    by_scene: bool = True


Axis, Drawn = functools.partial(Free, by_scene=False), Free(as_axis=False)


def free_keys(cls: Any) -> dict[str, Free]:
    """The dotted keys of the marked fields of some settings."""
    found: dict[str, Free] = {}
    for name, field in cls.__pydantic_fields__.items():
        if marks := [mark for mark in field.metadata if isinstance(mark, Free)]:
            found[name] = marks[0]
        if dataclasses.is_dataclass(field.default):
            found |= {f"{name}.{key}": mark for key, mark in free_keys(type(field.default)).items()}
    return found


def changed_fields(settings: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The new values of the settings' own fields, for changes whose keys may be dotted, such as `room.t60`."""
    top = {key: value for key, value in changes.items() if "." not in key}
    for key, value in changes.items():
        group, _, field = key.partition(".")
        if field:
            node = top.get(group, getattr(settings, group))
            if not dataclasses.is_dataclass(node) or isinstance(node, type) or not hasattr(node, field):
                raise InputError(f"{key}: to take several values, {group} must be a dataclass with the field {field}")
            with within_group(group):
                top[group] = dataclasses.replace(node, **{field: value})
    return top


def _is_interval(value: Any) -> bool:
    return isinstance(value, Mapping) and not value.keys().isdisjoint(("low", "high"))


def _dotted(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """On the command line, `vary.room.t60` nests."""
    for key, value in node.items():
        if isinstance(value, Mapping) and not _is_interval(value):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _option(key: str, value: Any) -> Any:
    if _is_interval(value):
        with within_group(f"vary.{key}"):
            value = Interval(**value)
    if isinstance(value, Interval) and value.low >= value.high:
        raise InputError(f"vary.{key}=interval({value.low:g},{value.high:g}): the lower bound must come first")
    return value


def options_of(vary: Mapping[str, Any], settings: type) -> dict[str, Options]:
    """`vary` as people write it, as a tuple of options for each dotted key."""
    result = {}
    for key, given in _dotted(vary):
        if key not in (known := [name for name, mark in free_keys(settings).items() if mark.by_scene]):
            raise InputError(f"vary.{key}: cannot differ from scene to scene; these can: {', '.join(known)}")
        result[key] = tuple(_option(key, x) for x in (given if isinstance(given, list | tuple) else [given]))
        if not result[key]:
            raise InputError(f"vary.{key}=[]: must not be empty")
    return result


def extremes(options: Options) -> list[Any]:
    """Every value among the options, and both ends of every interval."""
    return [x for option in options for x in ((option.low, option.high) if isinstance(option, Interval) else [option])]
