"""What a folder of results records about the job that fills it."""

import hashlib
import platform
from pathlib import Path
from typing import Any

from torch_geic.audio.talkers import fingerprint_talkers
from torch_geic.common.versions import __version__, version_of
from torch_geic.experiments.jobs.label_sources import read_labels
from torch_geic.results.store.format import Manifest
from torch_geic.results.store.growth import CODE, TALKERS
from torch_geic.settings.code import hashes_of
from torch_geic.settings.description import defaults_of, describe, fingerprint_code
from torch_geic.settings.points import Interval
from torch_geic.settings.sweep import EXECUTION, LABELS, LATER_KEYS, PaperSettings, SweepSettings
from torch_geic.simulation import describe_sources, fingerprint_sources
from torch_geic.vad.network import detector_hash

_LIBRARIES = ("torch", "numpy", "pyroomacoustics", "pyarrow", "hydra-core")
# A part is what a crash can lose, and the least that a shard can get.
_POINTS_PER_PART = {"model": 32768, "labels": 256}
_MOST_SCENES_PER_PART = 256
_PARTS_TO_SHARE = 64
_UNSHARDED = 4


def _labels(labels: Any) -> Any:
    if labels == "detector":  # other weights would give other rows
        return f"the detector {detector_hash()}"
    if callable(labels) or labels in LABELS:
        return describe(labels)
    return hashlib.sha256(Path(labels).expanduser().read_bytes()).hexdigest()[:16]


def _identity(settings: SweepSettings) -> dict[str, Any]:
    """All that the results depend on. Files count by what they are, so a corpus may be reached by another path."""
    identity = {key: value for key, value in describe(settings).items() if key not in EXECUTION}
    del identity["scene_version"]  # a job takes that of the stored sweep
    defaults = defaults_of(SweepSettings)
    for key in LATER_KEYS:
        group, _, field = key.rpartition(".")
        node, default = (identity[group], defaults[group]) if group else (identity, defaults)
        if node[field] in (default[field], {}):  # a group is empty once all its keys have gone
            del node[field]
    for node, key in ((identity, "speech"), (identity, "noise"), (identity["room"], "responses")):
        node[key] = node[key] and Path(node[key]).expanduser().resolve().name
    if "labels" in settings.axes:
        identity["axes"]["labels"] = [_labels(labels) for labels in settings.axes["labels"]]
    identity["labels"] = _labels(settings.labels)
    functions = [*settings.extra_algorithms.values(), *settings.axes.get("labels", [settings.labels])]
    functions += [condition.settings.nonlinearity for condition in settings.conditions]
    functions += settings.vary.get("nonlinearity", ())
    if talkers := fingerprint_talkers(settings.speech_root, settings.talkers, settings.speech_files):
        identity[TALKERS] = talkers
    return identity | {
        "the order of the axes": list(settings.axes),
        "the order of extra_algorithms": list(settings.extra_algorithms),
        "the audio files": fingerprint_sources(settings),
        CODE: sorted({fingerprint_code(f) or "" for f in functions if callable(f)} - {""}),
    }


def _code(settings: SweepSettings) -> dict[str, dict[str, str]]:
    roles: dict[str, Any] = {f"extra_algorithms.{name}": f for name, f in settings.extra_algorithms.items()}
    for key in ("labels", "nonlinearity"):
        values = settings.axes.get(key, [getattr(settings, key)])
        roles |= {f"{key}[{k}]" if k else key: value for k, value in enumerate(values)}
    roles |= {f"vary.nonlinearity[{k}]": value for k, value in enumerate(settings.vary.get("nonlinearity", ()))}
    return {role: found for role, f in roles.items() if callable(f) and (found := hashes_of(f))}


def labels_digest(settings: SweepSettings, scenes: int) -> str | None:
    """A hash of the first scenes' labels, where they come from files."""
    digest = hashlib.sha256()
    conditions = [c.settings for c in settings.conditions if c.settings.labels_file]
    for condition in conditions:
        digest.update(read_labels(condition)[:, :scenes].tobytes())
    return digest.hexdigest()[:16] if conditions else None


def _part_size(settings: SweepSettings) -> tuple[int, int]:
    """The scenes and the points of a part. Each file takes time, so a sweep that is not sharded has fewer."""
    larger = _UNSHARDED if settings.shards == 1 else 1
    most_points = min(larger * _POINTS_PER_PART[settings.mode], _POINTS_PER_PART["model"])
    points = min(settings.num_points, most_points)
    scenes = min(most_points // points, larger * settings.scenes // _PARTS_TO_SHARE, _MOST_SCENES_PER_PART)
    return max(1, scenes), points


def manifest_of(settings: SweepSettings) -> Manifest:
    scenes, points = _part_size(settings)
    versions = {"torch_geic": __version__, "python": platform.python_version()}
    return Manifest(
        kind="paper" if isinstance(settings, PaperSettings) else "sweep",
        mode=settings.mode,
        scenes=settings.scenes,
        points=settings.num_points,
        scenes_per_part=scenes,
        points_per_part=points,
        echo_paths=list(settings.echo_paths),
        algorithms=list(settings.algorithm_names),
        variables={
            key: {"interval": [v.low, v.high]} if isinstance(v, Interval) else {"values": list(v)}
            for key, v in settings.variables.items()
        },
        conditions=[condition.labels for condition in settings.conditions],
        sources=describe_sources(settings),
        versions=versions | {library: version_of(library) for library in _LIBRARIES},
        # They describe the whole sweep, and not this one job.
        settings=describe(settings) | {"shard": 0, "shards": 1, "accept_changed_code": False},
        identity=_identity(settings),
        rates=settings.mode == "labels",
        code=_code(settings),
        labels=labels_digest(settings, settings.scenes),
    )
