"""A kernel's reads and writes of tensors, which stay where they are and may have any strides."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from torch_geic.kernels.codegen.entries import Block, Complex, Entry, Form
from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.lowering import anywhere
from torch_geic.kernels.codegen.program import Index, Program, equal, select
from torch_geic.kernels.graph.matrix import Matrix
from torch_geic.kernels.graph.slots import Slot

_STEPS_AHEAD = 4  # how early a step's memory is asked for
_MOST_PREFETCHED_ROWS = 16


class Group(NamedTuple):
    """The lanes that a program works on."""

    program: Program
    position: list[Index]  # the first lane's index along each dimension; the others follow it along the last
    segment: Index  # which stretch of the steps it takes; see `Schedule`
    last_lane: Index  # counted from the first; at a ragged end, it is less than the program's width allows


class TensorAccess:
    """A tensor's matrices, for the lanes of one group.

    It adds parameters to the program: the tensor's address, and its strides in reals along each dimension of the
    group's position, then along the steps, the rows, the columns, and the copies that `Schedule.copies` counts.
    """

    def __init__(self, group: Group, slot: Slot, node: Matrix, dtype: torch.dtype, window: int = 1) -> None:
        self.program = program = group.program
        self.slot, self.form, self.window = slot, Form.of(node), window
        address = program.parameter()
        strides = [program.parameter() for _ in group.position]
        self.step_stride, self.row_stride, self.column_stride, copy_stride = [program.parameter() for _ in range(4)]
        copy = group.segment - group.segment // 2 * 2 if slot.stepped else group.segment
        offset = sum(index * stride for index, stride in zip(group.position, strides, strict=True)) + copy * copy_stride
        self.cursor = program.emit(Code.CURSOR, Kind.OTHER, address, offset, strides[-1], group.last_lane, detail=dtype)

    def _positions(self, form: Form, step: Index) -> Iterator[tuple[Index, Index, Index]]:
        """Each entry's row, column and offset."""
        if self.window == 1:
            for i, j in form.positions(self.program, form.is_small(self.program)):
                row, column = (i * (i + 1) // 2 + j, 0) if "p" in self.slot.dims else (i, j)
                yield i, j, step * self.step_stride + (row * self.row_stride + column * self.column_stride)
            return
        rows = form.shape[0] // self.window
        for age in self.program.range(0, self.window, form.shape[0] <= 4):
            for i in self.program.range(0, rows, True):
                yield age * rows + i, 0, step * self.step_stride + self._window_offset(age, i)

    def _window_offset(self, age: Index, row: Index) -> Index:
        return (self.window - 1 - age) * self.step_stride + row * self.row_stride

    def _load(self, offset: Index) -> Complex:
        pair = self.program.emit(Code.LOAD, Kind.OTHER, self.cursor, offset)
        parts = range(1 + self.cursor.detail.is_complex)
        return Complex(*[self.program.emit(Code.PART, Kind.REAL, pair, detail=k) for k in parts])

    def _store(self, offset: Index, value: Complex) -> None:
        parts = (value.re, value.im) if self.cursor.detail.is_complex else (value.re,)
        self.program.emit(Code.STORE, Kind.OTHER, self.cursor, offset, *parts)

    def read(self, step: Index = 0, in_memory: bool = False) -> Block:
        is_small = self.form.is_small(self.program) if self.window == 1 else self.form.shape[0] <= 4
        block = Block(self.program, self.form, is_small and not in_memory)
        for i, j, offset in self._positions(self.form, step):
            value = self._load(offset)
            block.set(i, j, Complex(value.re, select(equal(i, j), 0.0, value.im)) if self.form.is_lower else value)
        return block

    def write(self, entry: Entry, node: Matrix | Form, step: Index = 0) -> None:
        """Windows overlap, so what is written through one is added."""
        form = self.form._replace(is_lower="p" in self.slot.dims)
        entry = entry if form.is_lower else anywhere(entry, node)
        for i, j, offset in self._positions(form, step):
            self._store(offset, entry(i, j) + self._load(offset) if self.window > 1 else entry(i, j))

    def prefetch(self, step: Index, direction: int) -> None:
        """Ask for the memory of later steps. Lanes that lie apart each run along their own lines, and take turns."""
        rows, width = self.form.shape[0] // self.window, self.program.width
        for row in range(rows if self.slot.dims in ("t", "r.t", "r.w") and rows <= _MOST_PREFETCHED_ROWS else 0):
            near, far = [
                (step + direction * ahead) * self.step_stride + self._window_offset(0, row)
                for ahead in (_STEPS_AHEAD, 2 * width)
            ]
            self.program.emit(Code.PREFETCH, Kind.OTHER, self.cursor, near)
            if not self.form.is_complex:
                self.program.emit(Code.PREFETCH, Kind.OTHER, self.cursor, far, step - step // width * width)
