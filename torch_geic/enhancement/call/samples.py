"""Between the forms in which applications hold audio and float32 arrays of (sample, channel)."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Audio = TypeVar("Audio", np.ndarray, Tensor, bytes, bytearray, memoryview)
_FULL_SCALE = {np.dtype(np.int16): 2**15, np.dtype(np.int32): 2**31}


def _as_array(name: str, audio: Audio, channels: int) -> np.ndarray:
    if isinstance(audio, Tensor):
        return audio.detach().cpu().numpy()
    if isinstance(audio, np.ndarray):
        return audio
    if not isinstance(audio, bytes | bytearray | memoryview):
        raise TypeError(f"{name}: expected a NumPy array, a tensor or bytes, found {type(audio).__name__}")
    view = memoryview(audio)
    if view.format not in ("B", "b", "c", "h"):
        raise TypeError(f"{name}: a buffer must hold 16-bit samples, found the format {view.format!r}; pass an array")
    if view.nbytes % (2 * channels):
        raise ValueError(f"{name}: {view.nbytes} bytes are no whole number of 16-bit samples of {channels} channel(s)")
    return np.frombuffer(view, np.int16).reshape(-1, channels)


def to_floats(name: str, audio: Audio, channels: int) -> np.ndarray:
    """A copy, since a sound card reuses its buffer. Integers are scaled to ±1."""
    array = _as_array(name, audio, channels)
    is_mono = array.ndim == 1 and channels == 1
    if array.shape[1:] != (channels,) and not is_mono:
        raise ValueError(f"{name}: expected the shape (sample, {channels}), as set for the call; found {array.shape}")
    if array.dtype.kind != "f" and array.dtype not in _FULL_SCALE:
        raise TypeError(f"{name}: expected floats, int16 or int32, found {array.dtype}")
    floats = array.reshape(-1, channels).astype(np.float32)
    return floats if array.dtype.kind == "f" else floats / np.float32(_FULL_SCALE[array.dtype])


def in_form_of(audio: Audio, samples: np.ndarray) -> Audio:
    """One channel of floats, (sample,), in the type of `audio`."""
    given = _as_array("", audio, 1)
    if given.dtype in _FULL_SCALE:
        scale = _FULL_SCALE[given.dtype]
        samples = np.rint(np.multiply(samples, scale, dtype=float))
        samples = np.minimum(np.maximum(samples, -scale), scale - 1)  # `clip` takes several times as long
    array = samples.astype(given.dtype).reshape(-1, *[1] * (given.ndim - 1))
    if isinstance(audio, Tensor):
        return torch.from_numpy(array).to(audio.device)
    if isinstance(audio, memoryview):
        return memoryview(bytearray(array.tobytes())).cast(audio.format)  # type: ignore[call-overload]
    return array if isinstance(audio, np.ndarray) else type(audio)(array.tobytes())
