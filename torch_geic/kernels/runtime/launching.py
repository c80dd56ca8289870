"""Running a job as a kernel: making room for its results, and describing the tensors' memory to it."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.kernels.codegen.assembly import OUTER_DIMS, Header
from torch_geic.kernels.codegen.schedule import Schedule
from torch_geic.kernels.graph.recording import Job, Layout
from torch_geic.kernels.graph.slots import Slot
from torch_geic.kernels.runtime import cpu
from torch_geic.kernels.runtime.compiling import Kernel, Needed


class _Operand(NamedTuple):
    """A tensor that a kernel reads or writes."""

    slot: Slot
    layout: Layout
    copies: int = 1  # as in `Schedule.copies`; they lie one after the other
    is_added_to: bool = False

    def strides(self, rank: int) -> tuple[list[int], list[int]]:
        """In reals: those of so many dimensions of lanes, and those of the steps, rows, columns and copies."""
        shape, strides, dtype = self.layout
        scale = 1 + dtype.is_complex
        lanes, named = self.slot.split([scale * step * (size > 1) for size, step in zip(shape, strides, strict=True)])
        own = [sum(named.get(letter, 0) for letter in letters) for letters in ("tw", "rp", "c")]
        return [0] * (rank - len(lanes)) + lanes, [*own, scale * math.prod(shape) * (self.copies > 1)]

    def room(self) -> Layout:
        """The memory of all copies."""
        shape, strides, dtype = self.layout
        return self.layout if self.copies == 1 else Layout((self.copies, *shape), (math.prod(shape), *strides), dtype)


def _results(job: Job, needed: Needed, tensors: Sequence[Tensor], schedule: Schedule) -> list[_Operand]:
    slots, results = job.recording.definition, []
    if needed is None:
        pairs = zip(slots.outputs, job.output_layouts(), strict=True)
        return [_Operand(slot, layout, schedule.copies(slot)) for slot, layout in pairs]
    for k in itertools.compress(range(len(needed)), needed):
        slot, window = slots.inputs[k], job.recording.signatures[k].window
        results.append(_Operand(slot, job.gradient_layout(k, tensors[k]), schedule.copies(slot, window), window > 1))
    return results


class _Dimension(NamedTuple):
    size: int
    strides: Sequence[int]  # in each operand


def _lane_dims(lanes: Sequence[int], strides: Sequence[Sequence[int]], width: int) -> list[_Dimension]:
    """The lanes' dimensions, merged where possible. Groups lie along the last."""
    dims: list[_Dimension] = []
    for size, steps in zip(lanes, zip(*strides, strict=True), strict=True):
        if dims and all(outer == size * step for outer, step in zip(dims[-1].strides, steps, strict=True)):
            dims[-1] = _Dimension(dims[-1].size * size, steps)
        elif size > 1:
            dims.append(_Dimension(size, steps))
    if dims and dims[-1].size < width:  # groups along it would be mostly empty
        dims.sort(key=lambda dim: dim.size)
    return [_Dimension(1, [0] * len(strides))] * (OUTER_DIMS + 1 - len(dims)) + dims


def _shifts(dims: Sequence[_Dimension], operands: Sequence[_Operand]) -> list[list[int]]:
    """For each index into these dimensions, every operand's offset in bytes."""
    shifts = []
    for index in itertools.product(*[range(dim.size) for dim in dims]):
        reals = [sum(i * dim.strides[k] for i, dim in zip(index, dims, strict=True)) for k in range(len(operands))]
        shifts.append([n * x.layout.dtype.to_real().itemsize for n, x in zip(reals, operands, strict=True)])
    return shifts


class Launch:
    """A kernel, prepared for tensors of given shapes and strides.

    Args:
        tensors: the job's inputs, followed in a backward pass by the gradients of its outputs.
    """

    def __init__(self, kernel: Kernel, job: Job, tensors: Sequence[Tensor]) -> None:
        self.kernel, self.device, slots = kernel, tensors[0].device, job.recording.definition
        schedule = Schedule.of(job, kernel.back_end.lanes_to_fill)
        self.results = _results(job, kernel.needed, tensors, schedule)
        self._rooms = [result.room() for result in self.results]
        on_cpu = self.device.type == "cpu"
        self._large = [k for k, room in enumerate(self._rooms) if on_cpu and room.nbytes >= cpu.LARGE_BYTES]
        self._zeroed = [k for k, result in enumerate(self.results) if result.is_added_to]
        self._summed = [k for k, result in enumerate(self.results) if result.copies > 1]

        given = zip((*slots.inputs, *slots.outputs), tensors, strict=False)
        operands = [_Operand(slot, Layout(x.shape, x.stride(), x.dtype)) for slot, x in given] + self.results
        lane_strides, own_strides = zip(*[operand.strides(len(job.lanes)) for operand in operands], strict=True)
        dims = _lane_dims(job.lanes, lane_strides, kernel.width)
        # Dimensions beyond those that a kernel covers take a launch for each index.
        beyond, dims = dims[: -OUTER_DIMS - 1], dims[-OUTER_DIMS - 1 :]
        self._shifts = _shifts(beyond, operands)

        *outer, lanes = [dim.size for dim in dims]
        groups = -(-lanes // kernel.width)
        self.parameters = [lanes, groups, *outer, job.steps, *schedule[1:]]  # the `Header`
        for k, own in enumerate(own_strides):
            self.parameters += [0, *[dim.strides[k] for dim in dims], *own]
        self._addresses = slice(len(Header._fields), None, 1 + len(dims) + len(own_strides[0]))
        self.groups = schedule.segments * math.prod(outer) * groups
        self._scratch = kernel.scratch + (0 if kernel.needed is None else schedule.tape(job.recording))
        self._work = kernel.work * schedule.segment_steps

    def prepared(self, tensors: Sequence[Tensor]) -> Callable[[], None] | None:
        """`run` on one thread, for tensors that the caller keeps. None unless one launch on a CPU is all it takes."""
        if self._zeroed or self._summed or len(self._shifts) > 1 or not isinstance(self.kernel.function, cpu.Function):
            return None
        parameters = self.parameters.copy()
        parameters[self._addresses] = [x.data_ptr() for x in tensors]
        return self.kernel.function.prepare(parameters, self.groups, self._scratch)

    def __call__(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        results = [room.empty(self.device) for room in self._rooms]
        for k in self._large:
            cpu.prefer_huge_pages(results[k])
        for k in self._zeroed:
            results[k].zero_()
        self.run([*tensors, *results])
        for k in self._summed:
            results[k] = torch.sum(results[k], 0, out=self.results[k].layout.empty(self.device))
        return results

    def run(self, tensors: Sequence[Tensor], further: Sequence[int] = (), further_scratch: int = 0) -> None:
        """Launch on the inputs and the results, with any further parameters and scratch that the program takes."""
        addresses, parameters = [x.data_ptr() for x in tensors], self.parameters.copy()
        scratch = self._scratch + further_scratch
        for shifts in self._shifts:
            parameters[self._addresses] = map(int.__add__, addresses, shifts)
            self.kernel.function.launch([*parameters, *further], self.groups, scratch, self._work)
