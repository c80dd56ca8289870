"""Choosing the device that a command runs on, and sending arrays to it."""

import functools
import logging

import numpy as np
import torch
from torch import Tensor

from torch_geic.errors import InputError

logger = logging.getLogger(__name__)
_ALIGNMENT = 16  # bytes, which suits every type
# The libraries under PyTorch report it in their own ways, as plain `RuntimeError`s.
_OUT_OF_MEMORY = (
    "can't allocate memory",
    "bad_alloc",
    "out of memory",  # the CUDA runtime and the driver
    "CUDA_ERROR_OUT_OF_MEMORY",
    "cudaErrorMemoryAllocation",
    "_ALLOC_FAILED",  # cuFFT, cuBLAS and cuSOLVER
    "_ALLOCATION_FAILED",  # cuDNN
    "CUFFT_INTERNAL_ERROR",  # which is what cuFFT says when its plan finds no room
)


def is_out_of_memory(error: BaseException) -> bool:
    reported = isinstance(error, RuntimeError) and any(text in str(error) for text in _OUT_OF_MEMORY)
    return reported or isinstance(error, torch.OutOfMemoryError | MemoryError)


def _fault_of(index: int) -> str | None:
    """Why PyTorch cannot compute on a GPU that it lists, as when its build has no code for one so old or so new."""
    try:
        torch.ones(1, device=torch.device("cuda", index)).add_(1).item()
    except RuntimeError as error:
        if is_out_of_memory(error):
            return None  # the GPU is full at the moment, which the job itself reports
        cause = str(error).strip().partition("\n")[0]
        return f"PyTorch {torch.__version__} cannot run on cuda:{index} ({cause})"
    return None


@functools.cache
def _say_once(message: str) -> None:
    logger.warning(message)


def choose_device(name: str, job: int = 0) -> torch.device:
    """The device of a `device=` setting. Where that names no index, jobs take the GPUs that work in turn."""
    count = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    named = name.partition(":")[2]
    if name not in ("cpu", "auto") and int(named or 0) >= count:
        raise InputError(f"device={name}: PyTorch finds {count or 'no'} CUDA device{'s' * (count > 1)} on this machine")
    device, faults = torch.device("cpu"), []
    for index in [int(named)] if named else [(job + k) % count for k in range(count)]:
        if (fault := _fault_of(index)) is None:
            device = torch.device("cuda", index)
            break
        faults.append(fault)
    if faults and name != "auto" and device.type == "cpu":
        raise InputError(f"device={name}: {faults[0]}; install a build of PyTorch for this GPU, or set device=cpu")
    for fault in faults:
        _say_once(f"device={name}: {fault}; using {device}.")
    return device


def upload(device: torch.device, *arrays: np.ndarray, real: torch.dtype | None = None) -> list[Tensor]:
    """The arrays as tensors on a device. A GPU gets them all in one copy from pinned memory, for which nothing waits.

    On the CPU, a tensor may share its array's memory.

    Args:
        real: the type that real numbers are to have, if not their own.
    """
    precision = None if real is None else f"f{real.itemsize}"
    arrays = tuple(np.asarray(x, precision if x.dtype.kind == "f" else None, order="C") for x in arrays)
    if device.type != "cuda":
        return [torch.from_numpy(array).to(device) for array in arrays]
    pieces = []
    for array in arrays:
        pieces += [array.reshape(-1).view(np.uint8), np.zeros(-array.nbytes % _ALIGNMENT, np.uint8)]
    packed = torch.from_numpy(np.concatenate(pieces))
    pinned = torch.empty(len(packed), dtype=torch.uint8, device="cpu", pin_memory=True).copy_(packed)
    sent = pinned.to(device, non_blocking=True).split([len(piece) for piece in pieces])
    return [
        raw.view(getattr(torch, array.dtype.name)).view(array.shape)
        for raw, array in zip(sent[::2], arrays, strict=True)
    ]
