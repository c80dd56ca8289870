"""What a sweep is: its identity, the shape of its rows, and its conflicts with a stored one."""

import hashlib
import json
import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torch_geic.audio.talkers import fingerprint_talkers
from torch_geic.catalog.masks import MASKS
from torch_geic.catalog.metrics import PREDICTED, SILENCED, power_ratios
from torch_geic.catalog.vad_errors import FACTORS, FRAME_COUNTS, RATES
from torch_geic.common.versions import __version__, version_of
from torch_geic.compat.sweeps import CODE, knows_only_targets, without_later_defaults
from torch_geic.experiments.evaluation.plugins import in_eval_mode
from torch_geic.experiments.label_sources import labels_identity, read_labels
from torch_geic.experiments.user_code import mask_estimator
from torch_geic.results.store.format import Manifest
from torch_geic.settings.code import changed_names, hashes_of, weights_of
from torch_geic.settings.description import defaults_of, describe, differences, fingerprint_code
from torch_geic.settings.points import Interval
from torch_geic.settings.sweep import EXECUTION, PaperSettings, SweepSettings
from torch_geic.settings.targets import DIRECTION, WEIGHTS
from torch_geic.simulation import describe_sources, fingerprint_sources

_TALKERS = "the talkers"
_WEIGHTS_OF = "the weights of "
_GROWING = ("extra_algorithms", "extra_systems")
_SIZE = ("scenes", "algorithms", "baselines", "the order of extra_algorithms", *_GROWING)
# These count by the recipes that built them, and by all that their layers hold.
_NETWORKS = ("masks", "extra_masks", "extra_systems", "extra_metrics")
_MOST_NAMED = 4
_LIBRARIES = ("torch", "numpy", "pyroomacoustics", "pyarrow", "hydra-core")
# A part is what a crash can lose, and the least that a shard can get.
_POINTS_PER_PART = {"model": 32768, "labels": 256}
_MOST_SCENES_PER_PART = 256
_PARTS_TO_SHARE = 64
_UNSHARDED = 4


def _without_weight_files(node: Any) -> Any:
    """The weights themselves are in the identity, so their file may move."""
    if isinstance(node, dict):
        return {key: _without_weight_files(value) for key, value in node.items() if key != WEIGHTS}
    return [_without_weight_files(item) for item in node] if isinstance(node, list) else node


def _without_files(labels: Any) -> Any:
    if isinstance(labels, list):
        return [_without_files(item) for item in labels]
    return "a file" if isinstance(labels, str) and re.fullmatch("[0-9a-f]{16}", labels) else labels


def _fixed(manifest: Manifest, other: Manifest, same_labels: bool) -> dict[str, Any]:
    """The identity, without what may grow."""
    identity: dict[str, Any] = {"the command": manifest.kind} | manifest.identity
    if manifest.kind == other.kind == "sweep":
        shared = {
            key: {x: node for x, node in identity.get(key, {}).items() if x in other.algorithms} for key in _GROWING
        }
        added = [f"{_WEIGHTS_OF}extra_systems.{name}" for name in manifest.systems if name not in other.algorithms]
        identity = {key: value for key, value in identity.items() if key not in (*_SIZE, *added)} | shared
    if same_labels:
        identity["labels"] = _without_files(identity["labels"])
        identity["axes"] = {key: _without_files(values) for key, values in identity["axes"].items()}
    return {key: value for key, value in identity.items() if key not in (CODE, _TALKERS)}


@dataclass(frozen=True)
class Plan:
    settings: SweepSettings

    @property
    def _networks(self) -> dict[str, Any]:
        return {role: f for role, f in self.settings.callables.items() if role.startswith(_NETWORKS)}

    def _identity(self) -> dict[str, Any]:
        """All that the results depend on. Files count by what they are, so a corpus may be reached by another path."""
        s = self.settings
        # A job takes the scenes' version from the stored sweep.
        identity = {key: value for key, value in describe(s).items() if key not in (*EXECUTION, "scene_version")}
        identity |= {key: _without_weight_files(describe(getattr(s, key), recipes=True)) for key in _NETWORKS}
        if "masks" in s.axes:
            identity["axes"]["masks"] = _without_weight_files(describe(s.axes["masks"], recipes=True))
        identity = without_later_defaults(identity, defaults_of(SweepSettings))
        for node, key in ((identity, "speech"), (identity, "noise"), (identity["room"], "responses")):
            node[key] = node[key] and Path(node[key]).expanduser().resolve().name
        if "labels" in s.axes:
            identity["axes"]["labels"] = [labels_identity(labels) for labels in s.axes["labels"]]
        if talkers := fingerprint_talkers(s.speech_root, s.talkers, s.speech_files):
            identity[_TALKERS] = talkers
        named = {f"masks={c.settings.masks}": c.settings for c in s.conditions if c.settings.masks in [*MASKS]}
        networks = self._networks | {role: mask_estimator(own) for role, own in named.items()}
        identity |= {_WEIGHTS_OF + role: digest for role, f in networks.items() if (digest := weights_of(f))}
        return identity | {
            "labels": labels_identity(s.labels),
            "the order of the axes": list(s.axes),
            "the order of extra_algorithms": list(s.extra_algorithms),
            "the audio files": fingerprint_sources(s),
            CODE: sorted({fingerprint_code(f) or "" for f in s.callables.values()} - {""}),
        }

    def _labels_digest(self, scenes: int) -> str | None:
        """A hash of the first scenes' labels, where they come from files."""
        labels = [read_labels(c.settings)[:, :scenes] for c in self.settings.conditions if c.settings.labels_file]
        return hashlib.sha256(b"".join(x.tobytes() for x in labels)).hexdigest()[:16] if labels else None

    def _part_size(self) -> dict[str, Any]:
        """The scenes and the points of a part. Each file takes time, so a sweep that is not sharded has fewer."""
        s = self.settings
        larger = _UNSHARDED if s.shards == 1 else 1
        most_points = min(larger * _POINTS_PER_PART[s.mode], _POINTS_PER_PART["model"])
        points = min(s.num_points, most_points)
        scenes = min(most_points // points, larger * s.scenes // _PARTS_TO_SHARE, _MOST_SCENES_PER_PART)
        return {"scenes_per_part": max(1, scenes), "points_per_part": points}

    @cached_property
    def manifest(self) -> Manifest:
        with in_eval_mode(*self._networks.values()):  # as they will run
            return self._manifest()

    def _manifest(self) -> Manifest:
        s, has_labels = self.settings, self.settings.mode == "labels"
        versions = {"torch_geic": __version__, "python": platform.python_version()}
        return Manifest(
            kind="paper" if isinstance(s, PaperSettings) else "sweep",
            mode=s.mode,
            scenes=s.scenes,
            points=s.num_points,
            **self._part_size(),
            echo_paths=list(s.echo_paths),
            algorithms=list(s.algorithm_names),
            variables={
                key: {"interval": [v.low, v.high]} if isinstance(v, Interval) else {"values": list(v)}
                for key, v in s.variables.items()
            },
            conditions=[condition.labels for condition in s.conditions],
            metrics=[*power_ratios(), *((SILENCED, *s.heard_metrics, *PREDICTED.values()) if has_labels else ())],
            counts=[*FACTORS, *FRAME_COUNTS, *RATES] if has_labels else [],
            metric_bytes=8 if s.precision == "double" else 4,
            sources=describe_sources(s),
            versions=versions | {library: version_of(library) for library in _LIBRARIES},
            # They describe the whole sweep, and not this one job.
            settings=describe(s, recipes=True) | {"shard": 0, "shards": 1, "accept_changed_code": False},
            scene_version=s.scene_version,
            identity=self._identity(),
            code={role: hashes for role, f in s.callables.items() if (hashes := hashes_of(f, role in self._networks))},
            labels=self._labels_digest(s.scenes),
            systems=list(s.extra_systems),
            own_metrics=list(s.extra_metrics),
            lower_is_better=[name for name, f in s.extra_metrics.items() if getattr(f, DIRECTION, True) is False],
        )

    def conflicts(self, stored: Manifest) -> Iterator[str]:
        """Each reason in the settings why this sweep's rows would not be those that are stored."""
        given = self.manifest
        # A file of labels has to grow with the scenes, so only those of the stored scenes must be the same.
        same_labels = stored.labels is not None and stored.labels == self._labels_digest(stored.scenes)
        found = list(differences(_fixed(stored, given, same_labels), _fixed(given, stored, same_labels)))
        for key, old, new in found[:_MOST_NAMED]:
            yield f"{key} is {json.dumps(old)} there and {json.dumps(new)} here"
        if found:
            return
        if stored.identity.get(_TALKERS) != given.identity.get(_TALKERS):
            yield "the same audio files were sorted into other talkers there, so its scenes are not these"
        if given.scene_version < stored.scene_version:
            yield f"scene_version is {stored.scene_version} there and {given.scene_version} here"
        if given.scenes < stored.scenes:
            yield f"scenes is {stored.scenes} there and {given.scenes} here, and a sweep cannot shrink"
        if lacking := [name for name in stored.algorithms if name not in given.algorithms]:
            yield f"it has {', '.join(lacking)}, and a sweep cannot shrink, so name those algorithms too"

    def changed_code(self, stored: Manifest) -> str | None:
        """A sentence on the user's code that has changed, if any has."""
        roles = self.manifest.code
        if knows_only_targets(stored, self.manifest):
            same = set(stored.identity[CODE]) <= set(self.manifest.identity[CODE])
            return None if same else f"{CODE} has changed, in {' or '.join(roles) or 'the settings'}"
        names = sorted({name for role in roles for name in changed_names(stored.code.get(role, {}), roles[role])})
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return f"{CODE} has changed: {', '.join(names[:_MOST_NAMED])}{more}" if names else None

    def objection(self, stored: Manifest) -> str | None:
        """Why this sweep may not write into stored results, if it may not."""
        if found := list(self.conflicts(stored)):
            return f"holds results of other settings: {'; '.join(found)}"
        if (change := self.changed_code(stored)) and not self.settings.accept_changed_code:
            return f"{change}; name a new output, or set accept_changed_code=true if the results are not affected"
        return None

    def doubt(self, stored: Manifest) -> str | None:
        """What the user should know when this sweep goes on from stored results."""
        if change := self.changed_code(stored):
            return f"Going on although {change}."
        if knows_only_targets(stored, self.manifest):
            return (
                "The stored sweep is from an earlier release, so only the text of each _target_ itself is compared. If "
                "a helper or a constant of yours has changed since, name a new output."
            )
        return None
