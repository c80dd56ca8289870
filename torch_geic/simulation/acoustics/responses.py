"""Impulse responses of shoebox rooms, from either back end."""

import math
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_geic.errors import InputError
from torch_geic.simulation.acoustics.images import Shoeboxes, image_responses
from torch_geic.simulation.acoustics.pyroom import pyroom_responses


def room_responses(
    size: ArrayLike,
    sources: ArrayLike,
    mics: ArrayLike,
    *,
    reflection: ArrayLike,
    taps: int,
    sample_rate: int = 16000,
    randomisation: float = 0.0,
    seed: ArrayLike = 0,
    backend: Literal["torch", "pyroomacoustics"] = "torch",
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """Impulse responses of many shoebox rooms by the randomised image method.

    h[n] = Σᵢ reflection^(orderᵢ) / dᵢ · sinc(n − dᵢ·sample_rate/c) over the images at the distances dᵢ, with
    c = 343 m/s and a Hann window of ±40 samples on the sinc. No delay is added and nothing is high-passed.

    The geometry is given on the host, in metres, and its leading dimensions broadcast.

    Args:
        size: `(..., 3)`. A room spans from the origin to this corner.
        sources: `(..., source, 3)`.
        mics: `(..., mic, 3)`.
        reflection: `(...)`, the walls' amplitude reflection coefficient, in [0, 1).
        taps: The length of a response.
        sample_rate: In Hz.
        randomisation: Every image but the source itself is displaced by up to this much along each axis, though it
            never arrives before the direct sound.
        seed: `(...)`, non-negative integers that fix the displacements. The back ends draw different ones.
        backend: "pyroomacoustics" computes room by room on the CPU.
        device: Of the result.
        dtype: Of the result, `torch.float32` or `torch.float64`.

    Returns:
        `(..., source, mic, tap)`.
    """
    check_dtype(dtype)
    if backend not in ("torch", "pyroomacoustics"):
        raise InputError(f"backend={backend}: must be torch or pyroomacoustics")
    for name, value in (("taps", taps), ("sample_rate", sample_rate)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise InputError(f"{name}={value}: must be a positive integer")
    if not 0 <= randomisation < math.inf:
        raise InputError(f"randomisation={randomisation}: must be a distance of 0 or more")
    seeds = np.asarray(seed)
    if seeds.dtype.kind not in "iu" or (seeds.astype(np.int64) < 0).any():
        raise InputError("seed: must hold integers from 0 to 2⁶³ − 1")
    shape, arrays = _broadcast(
        size=(_points("size", size, 1), 1),
        sources=(_points("sources", sources, 2), 2),
        mics=(_points("mics", mics, 2), 2),
        reflection=(np.asarray(reflection, float), 0),
        seeds=(seeds.astype(np.int64), 0),
    )
    rooms = Shoeboxes(**arrays, randomisation=randomisation, taps=int(taps), sample_rate=int(sample_rate))
    _check_rooms(rooms)
    if backend == "torch":
        responses = image_responses(rooms, torch.device(device), dtype)
    else:
        responses = torch.from_numpy(pyroom_responses(rooms)).to(device, dtype)
    return responses.reshape(*shape, *responses.shape[1:])


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype={dtype}: must be torch.float32 or torch.float64")


def _points(name: str, value: ArrayLike, dims: int) -> np.ndarray:
    points = np.asarray(value).astype(float)
    if points.ndim < dims or points.shape[-1] != 3 or 0 in points.shape[-dims:]:
        expected = "(..., 3)" if dims == 1 else "(..., point, 3) with at least one point"
        raise InputError(f"{name}: expected the shape {expected}, found {points.shape}")
    return points


def _broadcast(**arrays: tuple[np.ndarray, int]) -> tuple[tuple[int, ...], dict[str, Any]]:
    """Given (array, number of its own trailing dimensions), flatten all leading dimensions into a common one."""
    leading = {name: array.shape[: array.ndim - dims] for name, (array, dims) in arrays.items()}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise InputError(f"the leading dimensions do not broadcast: {leading}") from None
    flat = {}
    for name, (array, dims) in arrays.items():
        own = array.shape[array.ndim - dims :]
        flat[name] = np.broadcast_to(array, shape + own).reshape(-1, *own).copy()
    return shape, flat


def _check_rooms(rooms: Shoeboxes) -> None:
    if (wrong := ~((rooms.size > 0) & np.isfinite(rooms.size)).all(-1)).any():
        raise InputError(f"size={rooms.size[wrong][0].tolist()}: must be positive and finite")
    if (wrong := ~((rooms.reflection >= 0) & (rooms.reflection < 1))).any():
        raise InputError(f"reflection={rooms.reflection[wrong][0]}: must be in [0, 1)")
    for name, points in (("sources", rooms.sources), ("mics", rooms.mics)):
        if (wrong := ~((points > 0) & (points < rooms.size[:, None])).all(-1)).any():
            raise InputError(f"{name}: {points[wrong][0].tolist()} is outside its room")
    if (wrong := (np.linalg.norm(rooms.sources[:, :, None] - rooms.mics[:, None], axis=-1) < 1e-3).any(-1)).any():
        raise InputError(f"sources: {rooms.sources[wrong][0].tolist()} is within 1 mm of a microphone")
