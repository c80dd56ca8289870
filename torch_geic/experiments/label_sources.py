"""A sweep's labels before errors are added: from the truth, an energy threshold, the network, or the user."""

import functools
import inspect
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic import vad
from torch_geic.common.devices import upload
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.label_mode import Labels
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import Scenes


def read_labels(settings: SweepSettings) -> np.ndarray:
    """The `speech` and `echo` arrays of the settings' file, as booleans (2, scene, frame)."""
    assert settings.labels_file is not None
    status = settings.labels_file.stat()
    frames = F.num_frames(settings.num_samples, settings.n_fft, settings.hop)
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


def base_labels(settings: SweepSettings, scenes: Scenes, o: Observation) -> dict[str, Labels]:
    """For each echo path, the labels of speech and echo, each boolean (scene, 1, frame)."""
    if settings.labels_file is not None:
        speech, echo = upload(o.speech.device, *read_labels(settings)[:, o.indices, None])
        return dict.fromkeys(o.echo, (speech, echo))
    if settings.labels == "oracle":
        return dict.fromkeys(o.echo, (o.speech_active, o.echo_active))
    return {path: _detected(settings.labels, scenes, o, path) for path in o.echo}


def _detected(detector: str | Callable[..., Any], scenes: Scenes, o: Observation, echo_path: str) -> Labels:
    if not isinstance(detector, str):
        return _checked(_detect(detector, scenes, o, echo_path), o, scenes.speech.shape[-1])
    if detector == "energy":
        return vad.energy_labels(o.mic(echo_path).select(1, o.reference), o.loudspeaker)
    mic, rate = scenes.mic(echo_path).select(1, o.reference), scenes.settings.sample_rate
    return vad.detector_labels(mic, scenes.loudspeaker, rate, *o.transform[:2])


def _detect(detector: Callable[..., Any], scenes: Scenes, observation: Observation, echo_path: str) -> Any:
    """Call a user's detector with what its signature names. It gets the spectra unless it starts with such a name."""
    try:
        parameters = inspect.signature(getattr(detector, "forward", detector)).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return detector(observation.mic(echo_path), observation.loudspeaker)
    # Copies, since a detector may well scale its input in place.
    offered: dict[str, Callable[[], Any]] = {
        "mic_waveform": lambda: scenes.mic(echo_path),
        "loudspeaker_waveform": scenes.loudspeaker.clone,
        "sample_rate": lambda: scenes.settings.sample_rate,
    }
    # With a default, these two describe the detector's own frames.
    for name in ("n_fft", "hop"):
        if name in parameters and parameters[name].default is inspect.Parameter.empty:
            offered[name] = functools.partial(getattr, observation.transform, name)
    configured = detector.keywords if isinstance(detector, functools.partial) else {}
    keywords = {name: make() for name, make in offered.items() if name in parameters and name not in configured}
    spectra = [] if next(iter(parameters), None) in offered else [observation.mic(echo_path), observation.loudspeaker]
    try:
        inspect.Signature(list(parameters.values())).bind(*spectra, **keywords)
    except TypeError as error:
        raise InputError(
            f"labels: the detector cannot be called ({error}); it may take the spectra (mic, loudspeaker) first, and "
            "mic_waveform, loudspeaker_waveform, sample_rate, n_fft and hop by name"
        ) from None
    return detector(*spectra, **keywords)


def _checked(result: Any, observation: Observation, samples: int) -> Labels:
    """A detector's two answers, each for frames or for samples, as labels of frames."""
    framing, truth = observation.transform[:2], observation.speech_active
    shapes = tuple(truth.shape), (len(truth), samples)
    found: Any = type(result)
    if isinstance(result, tuple | list):
        result = [torch.from_numpy(x.copy()) if isinstance(x, np.ndarray) else x for x in result]
        found = [(x.dtype, tuple(x.shape)) if isinstance(x, Tensor) else type(x) for x in result]
        if len(found) == 2 and all(x in [(torch.bool, shape) for shape in shapes] for x in found):
            speech, echo = [x if x.ndim == 3 else vad.frame_activity(x, *framing) for x in result]
            return speech.to(truth.device), echo.to(truth.device)
    raise InputError(
        f"labels: expected two boolean tensors of shape {shapes[0]} for frames or {shapes[1]} for samples, "
        f"found {found}"
    )
