"""Where a sweep's labels come from, before errors are added: the truth, an energy detector, or the user."""

import functools
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic import vad
from torch_geic.errors import InputError
from torch_geic.experiments.observation import Observation
from torch_geic.settings.sweep import SweepSettings


def read_labels(settings: SweepSettings) -> np.ndarray:
    """The `speech` and `echo` arrays of the settings' file, as booleans (2, scene, frame)."""
    assert settings.labels_file is not None
    status, frames = settings.labels_file.stat(), F.num_frames(settings.num_samples, settings.n_fft, settings.hop)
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


def base_labels(observation: Observation, echo_path: str) -> tuple[Tensor, Tensor]:
    """The labels of speech and echo, each boolean (scene, 1, frame)."""
    settings, truth = observation.settings, observation.speech_active
    if settings.labels == "oracle":
        return truth, observation.echo_active
    if settings.labels == "energy":
        return vad.energy_labels(observation.mic(echo_path).select(1, settings.reference), observation.loudspeaker)
    if isinstance(settings.labels, str):
        speech, echo = torch.from_numpy(read_labels(settings)[:, observation.indices, None]).to(truth.device)
        return speech, echo
    result = settings.labels(observation.mic(echo_path), observation.loudspeaker)
    found = (
        [(x.dtype, tuple(x.shape)) if isinstance(x, Tensor) else x for x in result]
        if isinstance(result, tuple | list)
        else type(result)
    )
    if found != [(torch.bool, tuple(truth.shape))] * 2:
        raise InputError(f"labels: expected two boolean tensors of shape {tuple(truth.shape)}, found {found}")
    return result[0], result[1]
