"""A sweep's labels before errors are added: from the truth, an energy threshold, the network, or the user."""

import functools
import hashlib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import torch_geic.functional as F
from torch_geic import vad
from torch_geic.common.devices import upload
from torch_geic.enhancement.detection.network import WEIGHTS, shipped_detector
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.player import Labels, Player
from torch_geic.experiments.evaluation.plugins import Plugin
from torch_geic.settings.description import describe
from torch_geic.settings.sweep import LABELS, SweepSettings
from torch_geic.vad.network import detector_hash


def read_labels(settings: SweepSettings) -> np.ndarray:
    """The `speech` and `echo` arrays of the settings' file, as booleans (2, scene, frame)."""
    assert settings.labels_file is not None
    status = settings.labels_file.stat()
    frames = F.num_frames(settings.num_samples, *settings.framing)
    version = status.st_ino, status.st_mtime_ns, status.st_size
    return _read(f"labels={settings.labels}", settings.labels_file.absolute(), version, settings.scenes, frames)


@functools.lru_cache(maxsize=1)  # every batch asks, and the file holds all scenes
def _read(name: str, path: Path, version: tuple[int, ...], scenes: int, frames: int) -> np.ndarray:
    try:
        with np.load(path) as file:
            arrays = {key: file[key] for key in ("speech", "echo")}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{name}: must be a .npz file with the arrays 'speech' and 'echo'") from None
    for key, array in arrays.items():
        if array.ndim != 2 or len(array) < scenes or array.shape[1] != frames:
            raise InputError(f"{name}: expected {key} of shape (scene={scenes}, frame={frames}), found {array.shape}")
        if not np.isin(array, (0, 1)).all():
            raise InputError(f"{name}: {key} must hold only 0 and 1")
    return np.stack([array[:scenes].astype(bool) for array in arrays.values()])


def base_labels(settings: SweepSettings, player: Player) -> dict[str, Labels]:
    """For each echo path, the labels of speech and echo, each boolean (scene, 1, frame)."""
    o = player.observation
    if settings.labels_file is not None:
        speech, echo = upload(o.speech.device, *read_labels(settings)[:, o.indices, None])
        return dict.fromkeys(o.echo, (speech, echo))
    if settings.labels == "oracle":
        return dict.fromkeys(o.echo, (o.speech_active, o.echo_active))
    return {path: _detected(settings.labels, player, path) for path in o.echo}


def _detected(source: str | Callable[..., Any], player: Player, echo_path: str) -> Labels:
    scenes, o = player.scenes, player.observation
    if not isinstance(source, str):
        return player.labels(Plugin("labels", source, as_network=False), echo_path)
    if source == "energy":
        return vad.energy_labels(o.mic(echo_path).select(1, o.reference), o.loudspeaker)
    mic, rate = scenes.mic(echo_path).select(1, o.reference), scenes.settings.sample_rate
    network = shipped_detector(mic.device) if source == "network" else None
    return vad.detector_labels(mic, scenes.loudspeaker, rate, *o.transform[:2], detector=network)


def labels_identity(labels: Any) -> Any:
    """A source of labels as a sweep's identity has it. A network and a file count by what they hold."""
    if labels == "detector":
        return f"the detector {detector_hash()}"
    if labels == "network":
        return f"the network {hashlib.sha256(WEIGHTS.read_bytes()).hexdigest()[:8]}"
    if callable(labels) or labels in LABELS:
        return describe(labels)
    return hashlib.sha256(Path(labels).expanduser().read_bytes()).hexdigest()[:16]
