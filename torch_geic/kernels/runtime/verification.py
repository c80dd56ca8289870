"""Comparing a kernel with the dense route, on random inputs that are well conditioned."""

from typing import Any

import torch
from torch import Tensor

from torch_geic.kernels.codegen.schedule import shortest_segment
from torch_geic.kernels.graph import dense_steps
from torch_geic.kernels.graph.dense import pack
from torch_geic.kernels.graph.recording import Job, Recording, Signature
from torch_geic.kernels.graph.slots import Slot
from torch_geic.kernels.runtime.compiling import Kernel
from torch_geic.kernels.runtime.launching import Launch

_LANES = 2, 35  # more than one block of threads, with a ragged end
# A wrong kernel is off by about 1. Rounding stays far below these, even where two eigenvalues are near each other.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-7}


def _steps(recording: Recording) -> int:
    """Several blocks of steps with a ragged end, and the same of segments where there can be any."""
    if recording.steps_are_independent:
        return 3 * shortest_segment(recording) + 2
    return 5 if recording.stepped else 1


def _random_input(slot: Slot, s: Signature, steps: int, generator: torch.Generator) -> Tensor:
    """Numbers lie between 0.2 and 0.8 in each part, but for complex vectors. Square matrices are far from singular."""
    options: dict[str, Any] = {"dtype": s.dtype, "generator": generator, "device": "cpu"}
    shape = slot.join(_LANES, slot.sizes((s.rows, s.columns), steps) | {"w": steps + s.window - 1})
    if slot.hermitian:
        root = torch.randn(*shape[: -1 if "p" in slot.dims else -2], s.rows, 2 * s.rows + 2, **options)
        x = root @ root.mH / root.shape[-1]
        return pack(x) if "p" in slot.dims else x
    if s.dtype.is_complex and slot.dims:
        return torch.randn(shape, **options)
    x = 0.6 * torch.rand(shape, **options) + (0.2 + 0.2j if s.dtype.is_complex else 0.2)
    if "rc" in slot.dims and s.rows == s.columns:
        row = slot.dims.index("r") - len(slot.dims)
        x.diagonal(0, row, row + 1).add_(4 * s.rows)
    return x


def difference(kernel: Kernel, device: torch.device) -> float:
    """How far the kernel on this device is from the dense route on the CPU, relative to the size of the results."""
    recording, generator = kernel.recording, torch.Generator().manual_seed(0)
    with torch.inference_mode(False), torch.no_grad():
        job = Job(recording, _LANES, _steps(recording))
        pairs = zip(recording.definition.inputs, recording.signatures, strict=True)
        tensors = [_random_input(slot, signature, job.steps, generator) for slot, signature in pairs]
        expected = dense_steps.run(job, tensors)
        if kernel.needed is not None:
            grads = [torch.randn(y.shape, dtype=y.dtype, generator=generator, device="cpu") for y in expected]
            tensors, expected = [*tensors, *grads], dense_steps.gradients(job, tensors, grads, kernel.needed)
        on_device = [x.to(device) for x in tensors]
        found = Launch(kernel, job, on_device)(on_device)
        # The inputs are of order 1, so a result far below that is the rounding error of an exact 0.
        errors = [(x.cpu() - y).norm() / y.norm().clamp_min(1) for x, y in zip(found, expected, strict=True)]
        return float(torch.stack(errors).max())


def tolerance(kernel: Kernel) -> float:
    return _TOLERANCES[kernel.recording.output_types[0].to_real()]


def verify(kernel: Kernel, device: torch.device) -> None:
    """Raise a `RuntimeError` unless the kernel agrees with the dense route."""
    if not (error := difference(kernel, device)) < tolerance(kernel):
        raise RuntimeError(f"its result differs from plain PyTorch's by {error:.2g} of its size")
