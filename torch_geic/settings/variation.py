"""Settings that are changed by a dotted key: along a sweep's axes, and anew for each scene under `vary`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from torch_geic.errors import InputError
from torch_geic.settings.base import within_group
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.materials import WALLS
from torch_geic.settings.points import Interval

# What makes a scene less ideal. Each came after the first stored sweeps, and can be an axis or vary.
REALISM = (
    *("diffuse_share", "sources.talker_speed", "sources.pattern", "array.pattern"),
    *("steering_error.degrees", "steering_error.gain_db", "steering_error.phase"),
    *(f"room.{key}" for key in ("material", *WALLS)),
)
# None of these changes the shape of a scene's signals.
VARIABLE = (
    *("snr_db", "ser_db", "sir_db", "sensor_noise_db", "feed_noise_db", "nonlinearity", "nonlinearity.strength"),
    *("room.size", "room.t60", "room.reflection", "array.spacing", "activity.turn"),
    *("sources.distance", "sources.talker", "sources.noise", "sources.loudspeakers", "sources.move"),
    *("sources.talker_end", "array.facing", *REALISM),
    *(f"hardware.{field.name}" for field in dataclasses.fields(HardwareSettings)),
)
Options = tuple[Any, ...]  # equally likely; each is a value, or an interval to draw one from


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


def options_of(vary: Mapping[str, Any]) -> dict[str, Options]:
    """`vary` as people write it, as a tuple of options for each dotted key."""
    result = {}
    for key, given in _dotted(vary):
        if key not in VARIABLE:
            raise InputError(f"vary.{key}: cannot differ from scene to scene; these can: {', '.join(VARIABLE)}")
        result[key] = tuple(_option(key, x) for x in (given if isinstance(given, list | tuple) else [given]))
        if not result[key]:
            raise InputError(f"vary.{key}=[]: must not be empty")
    return result


def extremes(options: Options) -> list[Any]:
    """Every value among the options, and both ends of every interval."""
    return [x for option in options for x in ((option.low, option.high) if isinstance(option, Interval) else [option])]
