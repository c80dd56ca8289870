"""Whether a job may write into stored results: it must have their settings and code, and may ask for more of them."""

import dataclasses
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch_geic.results.store.format import Manifest
from torch_geic.settings.code import changed_names
from torch_geic.settings.description import differences

CODE = "the code of a _target_"
TALKERS = "the talkers"
_SIZE = ("scenes", "algorithms", "baselines", "extra_algorithms", "the order of extra_algorithms")
_MOST_NAMED = 4
# From a number of scenes to a hash of their labels in the job's files.
LabelDigest = Callable[[int], str | None]


def _without_files(labels: Any) -> Any:
    if isinstance(labels, list):
        return [_without_files(item) for item in labels]
    return "a file" if isinstance(labels, str) and re.fullmatch("[0-9a-f]{16}", labels) else labels


def _settings(manifest: Manifest, other: Manifest, same_labels: bool) -> dict[str, Any]:
    """The identity, without what may grow."""
    identity: dict[str, Any] = {"the command": manifest.kind} | manifest.identity
    if manifest.kind == other.kind == "sweep":
        extra = identity["extra_algorithms"]
        shared = extra.keys() & other.identity["extra_algorithms"].keys()
        identity = {key: value for key, value in identity.items() if key not in _SIZE}
        identity["extra_algorithms"] = {name: extra[name] for name in sorted(shared)}
    if same_labels:
        identity["labels"] = _without_files(identity["labels"])
        identity["axes"] = {key: _without_files(values) for key, values in identity["axes"].items()}
    return {key: value for key, value in identity.items() if key not in (CODE, TALKERS)}


def knows_only_targets(stored: Manifest, given: Manifest) -> bool:
    """Whether an earlier release began the sweep. Only its hashes of each target's own text can be compared."""
    names = [{name for hashes in (m.code or {}).values() for name in hashes} for m in (stored, given)]
    return bool(stored.identity[CODE] or names[0]) and names[0].isdisjoint(names[1])


def changed_code(stored: Manifest, given: Manifest) -> str | None:
    """A sentence on the user's code that has changed, if any has."""
    before, roles = stored.code or {}, given.code or {}
    if knows_only_targets(stored, given):
        same = set(stored.identity[CODE]) <= set(given.identity[CODE])
        return None if same else f"{CODE} has changed, in {' or '.join(roles) or 'the settings'}"
    names = sorted({name for role in roles for name in changed_names(before.get(role, {}), roles[role])})
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"{CODE} has changed: {', '.join(names[:_MOST_NAMED])}{more}" if names else None


def conflicts(stored: Manifest, given: Manifest, labels: LabelDigest) -> Iterator[str]:
    """Each reason in the settings why the job's rows would not be those that are stored."""
    # A file of labels has to grow with the scenes, so only those of the stored scenes must be the same.
    same_labels = stored.labels is not None and stored.scenes <= given.scenes and stored.labels == labels(stored.scenes)
    there, here = _settings(stored, given, same_labels), _settings(given, stored, same_labels)
    found = [d for key in here | there for d in differences(there.get(key), here.get(key), key)]
    for key, old, new in found[:_MOST_NAMED]:
        yield f"{key} is {json.dumps(old)} there and {json.dumps(new)} here"
    if found:
        return
    if stored.identity.get(TALKERS) != given.identity.get(TALKERS):
        yield "the same audio files were sorted into other talkers there, so its scenes are not these"
    if given.scene_version < stored.scene_version:
        yield f"scene_version is {stored.scene_version} there and {given.scene_version} here"
    if given.scenes < stored.scenes:
        yield f"scenes is {stored.scenes} there and {given.scenes} here, and a sweep cannot shrink"
    if lacking := [name for name in stored.algorithms if name not in given.algorithms]:
        yield f"it has {', '.join(lacking)}, and a sweep cannot shrink, so name those algorithms too"


def same_size(stored: Manifest, given: Manifest) -> bool:
    return stored.scenes == given.scenes and set(stored.algorithms) == set(given.algorithms)


def stage_for(history: Sequence[Manifest], given: Manifest) -> Manifest:
    """The stage that a job resumes, or else the last, which it would grow."""
    return next((stage for stage in history if same_size(stage, given)), history[-1])


def as_next_stage(stored: Manifest, given: Manifest) -> Manifest:
    """The job as a further stage. It keeps the stored parts' columns and bounds."""
    kept = {key: getattr(stored, key) for key in ("rates", "variables", "conditions", "points_per_part", "versions")}
    settings = given.settings | {"scene_version": stored.scene_version}
    return dataclasses.replace(given, earlier=stored.stages, settings=settings, **kept)
