"""The choice between the kernels and the dense route."""

import logging
import math
import os
from typing import Any, Literal, get_args

import torch

from torch_geic.common.devices import is_out_of_memory
from torch_geic.kernels.graph.recording import Job, Recording
from torch_geic.kernels.runtime import cpu, cuda
from torch_geic.kernels.runtime.compiling import Assemble, BackEnd, Kernel, Needed, kernel_of
from torch_geic.kernels.runtime.verification import verify

logger = logging.getLogger(__name__)
Route = Literal["auto", "kernels", "dense"]
# Below this many lanes without a loop over time, a job is over sooner than its kernel would be compiled.
FEWEST_LANES = 32
# Beyond this many rows, a group's square matrices take tens of megabytes, and LAPACK's eigensolver is the quicker.
MOST_ROWS = 160


def _checked(route: Any, name: str) -> Route:
    if route not in get_args(Route):
        raise ValueError(f"{name} must be 'auto', 'kernels' or 'dense', found {route!r}")
    return route


_route = _checked(os.environ.get("TORCH_GEIC_ROUTE") or "auto", "TORCH_GEIC_ROUTE")


class use_route:
    """Choose how the filters are computed, in the whole process: from now on, or within a `with` block.

    The environment variable `TORCH_GEIC_ROUTE` gives the first choice.

    Args:
        route: "auto" runs compiled kernels on CPUs and CUDA devices, except for tiny jobs and very large matrices.
            "dense" always runs the same formulas as batched PyTorch calls. "kernels" makes no exception for size.
    """

    def __init__(self, route: Route) -> None:
        global _route
        self.before, _route = _route, _checked(route, "route")

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        use_route(self.before)


def current_route() -> Route:
    return _route


# Why a device, or one kernel on it, runs on the dense route. Each reason is logged once.
_failures: dict[tuple[Any, ...], tuple[str, str]] = {}


def failures(device: torch.device) -> list[str]:
    return [f"cannot run {what} ({reason})" for key, (what, reason) in _failures.items() if key[-1] == device]


def _give_up(key: tuple[Any, ...], what: str, error: Exception) -> None:
    """For good, unless the device is only full at the moment. That is the caller's to handle."""
    if is_out_of_memory(error):
        raise error
    reason = f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"
    if all(reason != earlier for _, earlier in _failures.values()):
        logger.warning("Cannot run %s (%s); using plain PyTorch, which is slower.", what, reason)
    _failures[key] = what, reason


def back_end_of(device: torch.device) -> BackEnd | None:
    """None where the device has no kernels."""
    if (device,) in _failures or device.type not in ("cpu", "cuda"):
        return None
    try:
        return cpu.host() if device.type == "cpu" else cuda.gpu(device)
    except Exception as error:
        _give_up((device,), f"kernels on {device}", error)
        return None


def has_kernels(device: torch.device) -> bool:
    """Whether jobs of ordinary size run as kernels on this device."""
    return _route != "dense" and back_end_of(device) is not None


_ready: dict[Kernel, torch.device] = {}


def in_use(device: torch.device) -> list[Kernel]:
    """The kernels that this process has loaded for a device."""
    return [kernel for kernel, own in _ready.items() if own == device]


def ready(recording: Recording, needed: Needed, device: torch.device, *assemble: Assemble) -> Kernel | None:
    """The `Kernel`, or None if it cannot be built or fails its check."""
    if (back_end := back_end_of(device)) is None or (recording, needed, device) in _failures:
        return None
    try:
        kernel = kernel_of(recording, needed, back_end, device, *assemble)
        if back_end.checks_itself and kernel not in _ready:
            verify(kernel, device)
        _ready[kernel] = device
        return kernel
    except Exception as error:
        _give_up((recording, needed, device), f"the kernel of {recording.definition.name} on {device}", error)
        return None


def takes_kernel(job: Job) -> bool:
    """A stream's blocks all take the same route, however short."""
    lanes, recording = math.prod(job.lanes), job.recording
    unsuited = (lanes < FEWEST_LANES and not recording.stepped) or recording.most_entries > MOST_ROWS**2
    return lanes > 0 and (_route == "kernels" or (_route == "auto" and not unsuited))


def choose_kernel(job: Job, needed: Needed, device: torch.device) -> Kernel | None:
    """The job's kernel, or None for the dense route."""
    return ready(job.recording, needed, device) if takes_kernel(job) else None
