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
from torch_geic.simulation.acoustics.tensors import first_tensor, values_and_tensor

_OWN_DIMS = {"size": 1, "sources": 2, "mics": 2, "reflection": 0, "seeds": 0}  # those before them broadcast


def room_responses(
    size: ArrayLike | Tensor,
    sources: ArrayLike | Tensor,
    mics: ArrayLike | Tensor,
    *,
    reflection: ArrayLike | Tensor,
    taps: int,
    sample_rate: int = 16000,
    randomisation: float = 0.0,
    seed: ArrayLike = 0,
    backend: Literal["torch", "pyroomacoustics"] = "torch",
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """Impulse responses of many shoebox rooms by the randomised image method.

    h[n] = Σᵢ reflection^(orderᵢ) / dᵢ · sinc(n − dᵢ·sample_rate/c) over the images at the distances dᵢ, with
    c = 343 m/s and a Hann window of ±40 samples on the sinc. No delay is added and nothing is high-passed. So a
    source that is nearer than 40 samples (0.86 m at 16 kHz) loses the faint start of its pulse.

    The geometry is in metres, and its leading dimensions broadcast. Gradients reach `size`, `sources`, `mics` and
    `reflection` where they are tensors. The forward pass reads their values, to check them and to choose the images.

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
        backend: "pyroomacoustics" computes room by room on the CPU, without gradients.
        device: Of the result. By default it is that of the tensors, or else the CPU.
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
    if values_and_tensor("randomisation", randomisation)[1] is not None:
        raise InputError("randomisation: passes no gradient, so give a number")
    if not 0 <= randomisation < math.inf:
        raise InputError(f"randomisation={randomisation}: must be a distance of 0 or more")
    seeds = np.asarray(seed)
    if seeds.dtype.kind not in "iu" or (seeds.astype(np.int64) < 0).any():
        raise InputError("seed: must hold integers from 0 to 2⁶³ − 1")
    given = {"size": size, "sources": sources, "mics": mics, "reflection": reflection}
    shape, fields = _broadcast(given, seeds.astype(np.int64))
    rooms = Shoeboxes(**fields, randomisation=randomisation, taps=int(taps), sample_rate=int(sample_rate))
    _check_rooms(rooms)
    if rooms.tensors and backend != "torch":
        raise InputError(f"backend={backend}: passes no gradient to {', '.join(rooms.tensors)}; use backend=torch")
    if device is None:
        device = getattr(first_tensor([*rooms.tensors.values(), *given.values()]), "device", "cpu")
    if backend == "torch":
        responses = image_responses(rooms, torch.device(device), dtype)
    else:
        responses = torch.from_numpy(pyroom_responses(rooms)).to(device, dtype)
    return responses.reshape(*shape, *responses.shape[1:])


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype={dtype}: must be torch.float32 or torch.float64")


def _check_points(name: str, points: np.ndarray) -> None:
    dims = _OWN_DIMS[name]
    if points.ndim < dims or points.shape[-1] != 3 or 0 in points.shape[-dims:]:
        expected = "(..., 3)" if dims == 1 else "(..., point, 3) with at least one point"
        raise InputError(f"{name}: expected the shape {expected}, found {points.shape}")


def _broadcast(given: dict[str, Any], seeds: np.ndarray) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The common leading shape, and the fields of `Shoeboxes`, in which it is flattened to one dimension."""
    read = {name: values_and_tensor(name, value) for name, value in given.items()} | {"seeds": (seeds, None)}
    for name in ("size", "sources", "mics"):
        _check_points(name, read[name][0])
    leading = {name: array.shape[: array.ndim - _OWN_DIMS[name]] for name, (array, _) in read.items()}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise InputError(f"the leading dimensions do not broadcast: {leading}") from None
    fields: dict[str, Any] = {"tensors": {}}
    for name, (array, tensor) in read.items():
        own = array.shape[len(leading[name]) :]
        fields[name] = np.broadcast_to(array, shape + own).reshape(-1, *own).copy()
        if tensor is not None:
            fields["tensors"][name] = tensor.expand(shape + own).reshape(-1, *own)
    return shape, fields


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
