"""A sweep's axes: the names of their values, and the fields that one combination of those values changes."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from torch_geic.errors import InputError
from torch_geic.settings.description import describe, detector_names, label
from torch_geic.settings.targets import WEIGHTS, split_parameter, with_argument
from torch_geic.settings.variation import changed_fields


def _with_file_name(node: Any) -> Any:
    """A name is shown in reports, so it has the folder of some weights only where that tells two apart."""
    has_weights = isinstance(node, dict) and node.get(WEIGHTS)
    return node | {WEIGHTS: PurePath(str(node[WEIGHTS])).name} if has_weights else node


def names_on_axis(key: str, values: Sequence[Any], known: Collection[str]) -> list[Any]:
    """What the results' column holds for each value."""
    if key not in known and not split_parameter(key):
        raise InputError(f"axes.{key}: cannot be an axis; these can: {', '.join(known)}, and your code's parameters")
    if key in ("labels", "masks"):
        described = [describe(value, recipes=key == "masks") for value in values]
        names: list[Any] = detector_names([_with_file_name(node) for node in described])
        names = names if len(set(names)) == len(names) else detector_names(described)
    else:
        numeric = all(isinstance(value, int | float) for value in values)
        names = [value if numeric else label(value, values) for value in values]
    if len(set(names)) < len(values):
        raise InputError(f"{key}={names}: a value is repeated")
    return names


def fields_at(settings: Any, choice: Mapping[str, Any]) -> dict[str, Any]:
    """The new values of the settings' own fields, for a value of each axis."""
    parameters = {key: found for key in choice if (found := split_parameter(key))}
    top = changed_fields(settings, {key: value for key, value in choice.items() if key not in parameters})
    for key, ((group, *name), parameter) in parameters.items():
        held = top.get(group, getattr(settings, group))
        if name and name[0] not in held:
            raise InputError(f"{key}: {group} has no {name[0]}")
        changed = with_argument(".".join([group, *name]), held[name[0]] if name else held, parameter, choice[key])
        top[group] = held | {name[0]: changed} if name else changed
    if "n_fft" in choice and settings.hop is None and isinstance(choice["n_fft"], int):
        top["hop"] = choice["n_fft"] // 2
    masks = top.get("masks", settings.masks)
    top["extra_masks"] = {name: f for name, f in top.get("extra_masks", settings.extra_masks).items() if name == masks}
    return top
