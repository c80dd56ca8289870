"""Reading room responses from audio, SOFA, MATLAB and NumPy files, without PyTorch.

Of an array, the longest axis is time. With three axes, the outermost of the other two counts the source positions:
(position, microphone, sample) as in SOFA and NumPy, or (sample, microphone, position) as in MATLAB.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_geic.audio.reading import UNKNOWN_LENGTH, check_finite, open_audio
from torch_geic.errors import InputError

_FEWEST_TAPS = 32
_RATE_NAME = re.compile(r"fs|sr|rate|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
_RESPONSE_NAME = re.compile(r"(^|_)(h|[abr]*irs?|imp|impulse|responses?)($|_|\d|response)", re.IGNORECASE)


class ResponseFile(NamedTuple):
    samples: np.ndarray  # (position, channel, sample)
    rate: int | None  # None if the file does not state it
    length: int  # of which `samples` may be only the start
    arrays: tuple[int, ...]  # for each position, which placement of the microphones it was measured with


def read_responses(path: Path, most_seconds: float | None = None) -> ResponseFile:
    """All responses in a file. Of an audio file, only the first `most_seconds` are read."""
    reader = {".sofa": _read_sofa, ".mat": _read_matlab, ".npy": _read_numpy}.get(path.suffix.lower())
    try:
        found = _read_audio(path, most_seconds) if reader is None else reader(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, IndexError, TypeError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as a {path.suffix} file: {error}") from error
    check_finite(path, found.samples)
    return found


def _read_audio(path: Path, most_seconds: float | None) -> ResponseFile:
    with open_audio(path) as sound:
        if sound.frames == UNKNOWN_LENGTH:
            raise InputError(f"{path}: the file does not state its length, which a room response must")
        count = sound.frames if most_seconds is None else min(sound.frames, round(most_seconds * sound.samplerate))
        return ResponseFile(sound.read(count, "float32", always_2d=True).T[None], sound.samplerate, sound.frames, (0,))


def _h5py(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path}: reading this format needs h5py; run pip install h5py") from None
    return h5py


def _from_array(path: Path, array: np.ndarray, rate: int | None) -> ResponseFile:
    shape, array = array.shape, np.squeeze(array)
    if array.dtype.kind not in "fi" or not 1 <= array.ndim <= 3 or max(shape) < _FEWEST_TAPS:
        raise InputError(f"{path}: expected real responses with up to three axes, found {array.dtype} of shape {shape}")
    if array.shape[-1] < max(shape):
        array = array.T
    if array.shape[-1] < max(shape):
        raise InputError(f"{path}: time, which is the longest axis of {shape}, must come first or last")
    # A single channel's axis stays, or its positions would pass for channels.
    channels = 1 if len(shape) == 3 and shape[1] == 1 else array.shape[-2] if array.ndim > 1 else 1
    samples = array.reshape(-1, channels, array.shape[-1]).astype(np.float32)
    return ResponseFile(samples, rate, samples.shape[-1], (0,) * len(samples))


def _read_numpy(path: Path) -> ResponseFile:
    return _from_array(path, np.load(path, allow_pickle=False), None)


def _one_rate(path: Path, rates: np.ndarray) -> int | None:
    found = np.unique(np.round(rates))
    if len(found) > 1 or not (found >= 1000).all():
        raise InputError(f"{path}: expected one sample rate in Hz, found {found.tolist()}")
    return int(found[0]) if len(found) else None


def _variables(node: Mapping[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric variables of a MATLAB file, and the fields of its structures."""
    for name, value in node.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, Mapping):
            yield from _variables(value)
        elif not isinstance(value, list) and (array := np.asarray(value)).dtype.kind in "fiuc":
            yield name, array


def _read_matlab(path: Path) -> ResponseFile:
    from scipy.io import loadmat, matlab

    try:
        variables = list(_variables(loadmat(path, simplify_cells=True)))
    except NotImplementedError:  # version 7.3, which is HDF5 with its axes reversed
        with _h5py(path).File(path) as file:
            variables = [(name, array.T) for name, array in _variables(file)]
    except matlab.MatReadError as error:
        raise ValueError(error) from error
    rates = [array.item() for name, array in variables if array.size == 1 and _RATE_NAME.fullmatch(name)]
    # Text is stored as unsigned integers.
    long = [(name, x) for name, x in variables if max(x.shape, default=0) >= _FEWEST_TAPS and x.dtype.kind != "u"]
    chosen = long if len(long) == 1 else [(name, x) for name, x in long if _RESPONSE_NAME.search(name)]
    if len(chosen) != 1:
        found = ", ".join(name for name, _ in chosen or long) or "none"
        raise InputError(f"{path}: expected one array of responses, named like h, ir or rir, found {found}")
    return _from_array(path, chosen[0][1], _one_rate(path, np.array(rates)))


def _read_sofa(path: Path) -> ResponseFile:
    """Each emitter of each measurement is a position. A listener who is moved or turned is another array."""
    with _h5py(path).File(path) as file:
        if "Data.IR" not in file:
            raise InputError(f"{path}: holds no impulse responses, which a SOFA file has in Data.IR")
        samples, rate = file["Data.IR"][()].astype(np.float32), _one_rate(path, file["Data.SamplingRate"][()])
        delays = np.round(file["Data.Delay"][()]).astype(int) if "Data.Delay" in file else np.zeros((1, 1), int)
        poses = [file[name][()] for name in ("ListenerPosition", "ListenerView") if name in file]
    if samples.ndim == 3:
        samples = samples[:, :, None]
    elif samples.shape[2] > samples.shape[3]:  # newer conventions have time before the emitters
        samples = samples.swapaxes(2, 3)
    measurements, channels, emitters, taps = samples.shape
    delays = np.broadcast_to(np.atleast_3d(delays - delays.min()), samples.shape[:3])
    samples = np.pad(samples, [(0, 0)] * 3 + [(0, delays.max())])
    for place in zip(*np.nonzero(delays), strict=True):
        samples[place] = np.roll(samples[place], delays[place])
    listeners = np.hstack([np.zeros((measurements, 1)), *(np.broadcast_to(x, (measurements, 3)) for x in poses)])
    arrays = np.unique(listeners.round(2), axis=0, return_inverse=True)[1].ravel().repeat(emitters)
    by_position = samples.swapaxes(1, 2).reshape(measurements * emitters, channels, -1)
    return ResponseFile(by_position, rate, taps + int(delays.max()), tuple(arrays.tolist()))
