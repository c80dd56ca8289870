"""Running a job as a kernel: finding or building the code, and describing the tensors' memory to it."""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.lowering import products
from torch_geic.kernels.codegen.program import Program
from torch_geic.kernels.graph.matrix import ancestors
from torch_geic.kernels.graph.operations import FACTORISATIONS, Op
from torch_geic.kernels.graph.recording import Job, Layout, Recording
from torch_geic.kernels.graph.slots import Slot
from torch_geic.kernels.runtime import cpu
from torch_geic.kernels.runtime.cache import cached

# Which inputs get a gradient in a backward kernel. None stands for the forward kernel.
Needed = tuple[bool, ...] | None
Assemble = Callable[[Recording, int], Program]
# A loop over time on small matrices, without these operations, mostly waits for memory.
_SLOW, _MOST_LIGHT_ROWS = (*FACTORISATIONS, Op.LOG), 6
_MOST_SHORT_WORK = 1200  # multiplications in a step
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child that is forked while another thread compiles would inherit LLVM half way through its work.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Function(Protocol):
    def launch(self, parameters: Sequence[int], groups: int, scratch: int, work: int) -> None: ...


class BackEnd(Hashable, Protocol):
    @property
    def checks_itself(self) -> bool:
        """Whether each kernel is compared with the dense route before its first use."""

    def summary(self) -> str: ...
    def describe(self) -> str:
        """All that its compiled code depends on."""

    def width(self, double: bool, light: bool = False, short: bool = False) -> int: ...
    def compile(self, program: Program) -> bytes: ...
    def load(self, code: bytes, vector_bytes: int, device: torch.device) -> Function: ...


def program_of(recording: Recording, needed: Needed, width: int) -> Program:
    return assembly.forward(recording, width) if needed is None else assembly.backward(recording, needed, width)


class Kernel:
    """A recording's forward or backward pass, compiled and loaded.

    Args:
        assemble: makes another program than these two, from the recording and the width.
    """

    def __init__(
        self,
        recording: Recording,
        needed: Needed,
        back_end: BackEnd,
        device: torch.device,
        assemble: Assemble | None = None,
    ) -> None:
        nodes = ancestors(recording.outputs, values_only=True)
        slow = any(x.op in _SLOW for x in nodes)
        light = recording.stepped and recording.largest <= _MOST_LIGHT_ROWS and not slow
        self.recording, self.needed = recording, needed
        self.work = sum(map(products, nodes)) * (1 if needed is None else 3)
        short = recording.stepped and slow and not recording.carried and self.work <= _MOST_SHORT_WORK
        self.width = back_end.width(recording.arithmetic == torch.float64, light, short)

        def build() -> bytes:
            program = assemble(recording, self.width) if assemble else program_of(recording, needed, self.width)
            return program.scratch.to_bytes(8, "little") + back_end.compile(program)

        with _lock:
            origin = assemble.__module__ if assemble else ""
            content = cached(origin + assembly.describe(recording, needed) + back_end.describe(), build)
            self.function = back_end.load(content[8:], self.width * recording.arithmetic.itemsize, device)
        self.scratch = int.from_bytes(content[:8], "little")


kernel_of = functools.cache(Kernel)


def _lane_dims(lanes: Sequence[int], strides: Sequence[Sequence[int]], width: int) -> list[tuple[int, list[int]]]:
    """Each dimension's size and its stride in every tensor, merged where possible. Groups lie along the last."""
    dims: list[tuple[int, list[int]]] = []
    for size, steps in zip(lanes, zip(*strides, strict=True), strict=True):
        if dims and all(outer == size * step for outer, step in zip(dims[-1][1], steps, strict=True)):
            dims[-1] = dims[-1][0] * size, list(steps)
        elif size > 1:
            dims.append((size, list(steps)))
    if dims and dims[-1][0] < width:  # groups along it would be mostly empty
        dims.sort(key=lambda dim: dim[0])
    return [(1, [0] * len(strides))] * (assembly.OUTER_DIMS + 1 - len(dims)) + dims


class Launch:
    """A kernel, prepared for tensors of given shapes and strides.

    Args:
        tensors: the job's inputs, followed in a backward pass by the gradients of its outputs.
    """

    def __init__(self, kernel: Kernel, job: Job, tensors: Sequence[Tensor]) -> None:
        self.kernel, slots = kernel, job.recording.definition
        self.device = tensors[0].device
        wanted = [k for k, wanted in enumerate(kernel.needed or ()) if wanted]
        self.results = (
            job.output_layouts() if kernel.needed is None else [job.gradient_layout(k, tensors[k]) for k in wanted]
        )
        self.zeroed = [n for n, k in enumerate(wanted) if job.recording.signatures[k].window > 1]
        sizes = [math.prod(layout.shape) * layout.dtype.itemsize for layout in self.results]
        self.large = [n for n, size in enumerate(sizes) if size >= cpu.LARGE_BYTES and self.device.type == "cpu"]
        layouts = [Layout(x.shape, x.stride(), x.dtype) for x in tensors] + self.results
        all_slots = [*slots.inputs, *slots.outputs, *[slots.inputs[k] for k in wanted]]
        strides = [_strides(slot, layout, len(job.lanes)) for slot, layout in zip(all_slots, layouts, strict=True)]
        dims = _lane_dims(job.lanes, [lanes for lanes, _ in strides], kernel.width)
        beyond, dims = dims[: -assembly.OUTER_DIMS - 1], dims[-assembly.OUTER_DIMS - 1 :]
        # Dimensions beyond those that a kernel covers take a launch for each index, at these offsets in bytes.
        self.shifts = [
            [
                sum(i * steps[k] for i, (_, steps) in zip(index, beyond, strict=True)) * layout.dtype.to_real().itemsize
                for k, layout in enumerate(layouts)
            ]
            for index in itertools.product(*[range(size) for size, _ in beyond])
        ]
        (first, second, third, lanes), block = [size for size, _ in dims], max(1, math.isqrt(job.steps))
        header = assembly.Header(
            lanes, -(-lanes // kernel.width), second, third, job.steps, block, -(-job.steps // block)
        )
        self.parameters: list = [*header]
        for k, (_, own) in enumerate(strides):
            self.parameters += [0, *[steps[k] for _, steps in dims], *own]
        self.addresses = slice(len(header), None, 1 + len(dims) + 3)
        tape = 0 if kernel.needed is None else (header.blocks + block) * assembly.state_size(job.recording)
        self.sizes = first * second * third * header.groups, kernel.scratch + tape, kernel.work * max(job.steps, 1)

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        results = [layout.empty(self.device) for layout in self.results]
        for k in self.large:
            cpu.prefer_huge_pages(results[k])
        for k in self.zeroed:
            results[k].zero_()
        self.run([*tensors, *results])
        return results

    def run(self, tensors: Sequence[Tensor], further: Sequence[int] = (), further_scratch: int = 0) -> None:
        """Launch on the inputs and the results, with any further parameters and scratch that the program takes."""
        addresses, parameters = [x.data_ptr() for x in tensors], self.parameters.copy()
        groups, scratch, work = self.sizes
        for shifts in self.shifts:
            parameters[self.addresses] = map(int.__add__, addresses, shifts)
            self.kernel.function.launch([*parameters, *further], groups, scratch + further_scratch, work)


def _strides(slot: Slot, layout: Layout, rank: int) -> tuple[list[int], list[int]]:
    """In reals: those of the lanes, and those of the steps, the rows and the columns."""
    scale = 1 + layout.dtype.is_complex
    lanes, named = slot.split([scale * step * (size > 1) for size, step in zip(*layout[:2], strict=True)])
    own = [sum(named.get(letter, 0) for letter in letters) for letters in ("tw", "rp", "c")]
    return [0] * (rank - len(lanes)) + lanes, own
