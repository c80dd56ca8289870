"""The program with which a CPU follows a `Plan`, and applies a formula to each leaf's sums."""

import functools
from collections.abc import Sequence
from typing import Any

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.entries import Block, Complex, Form, dots
from torch_geic.kernels.codegen.lowering import lower
from torch_geic.kernels.codegen.program import Index, Program, Value, equal, larger, select, smaller
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.graph.matrix import ancestors
from torch_geic.kernels.graph.operations import Op
from torch_geic.kernels.graph.recording import Recording
from torch_geic.kernels.runtime.subset_plan import Plan

_MOST_SMALL_ROWS = 10  # up to here, reading a stored product is quicker than computing it again
_REALS_AT_ONCE = 16  # as many as a processor has vector registers
_TILE = 2, 4  # the most rows and columns of a large sum that stay in those registers


def form_of_sums(rows: int) -> Form:
    """A large sum has room for whole tiles, of which only the lower triangle counts."""
    if rows <= _MOST_SMALL_ROWS:
        return Form((rows, rows), True, True)
    return Form((rows + -rows % _TILE[0], rows + -rows % _TILE[1]), True, False)


class _Vectors:
    """The vectors of all steps, in the scratch memory. Each step of a window is stored once.

    Neighbouring steps then share most of their lines of the cache.
    """

    def __init__(self, frame: assembly.Frame, rows: int, array: Value, start: Index, steps: Index) -> None:
        program, vector, inputs = frame.program, frame.recording.outputs[1], frame.recording.inputs
        needed = [(x, tensor) for x, tensor in zip(inputs, frame.inputs, strict=True) if x in ancestors([vector])]
        self.rows, self.new_rows = rows, len(vector)
        self.window_rows = max([1, *[len(x) for x, tensor in needed if "w" in tensor.slot.dims]])
        self.earlier = (rows - self.new_rows) // self.window_rows
        self.program, self.array, self.start = program, array, start
        for step in program.range(0, steps + self.earlier):
            known = dict(frame.fixed)
            for x, tensor in needed:
                if tensor.slot.stepped:
                    own = step if "w" in tensor.slot.dims else larger(step - self.earlier, 0)
                    known[x] = tensor.read(own).share()
                    tensor.prefetch(own, 1)
            (entry,) = lower(program, [vector], known)
            for i in range(self.new_rows):
                self._series(i).set(step, 0, entry(i, 0))

    def _series(self, entry: Index) -> Block:
        """Its first column is this entry of each step."""
        return Block(self.program, Form((0, self.new_rows), True, False), False, self.array, self.start + 2 * entry)

    def get(self, step: Index, row: Index) -> Complex:
        """Rows beyond the last one repeat it."""
        row = smaller(row, self.rows - 1)
        age = larger(row - (self.new_rows - self.window_rows), 0) // self.window_rows
        return self._series((self.earlier - age) * self.new_rows + row - age * self.window_rows).get(step, 0)


class _Summing:
    """The graph's outputs are the result and the vector. The steps are the leaves, and a `Plan` is passed last."""

    def __init__(self, recording: Recording, width: int) -> None:
        self.frame = assembly.Frame(recording, width)
        self.program, self.result = self.frame.program, recording.outputs[0]
        self.plan: Any = Plan(*[self.program.parameter() for _ in Plan._fields])  # type: ignore[arg-type]
        self.first_class, self.classes, steps = [self.program.parameter() for _ in range(3)]
        self.sums = [x for x in ancestors([self.result]) if x.op is Op.INPUT and x not in recording.inputs]
        self.form, self.stored = form_of_sums(len(self.sums[0])), self.program.array(None)
        after_sums = (self.first_class + self.classes) * self.form.reals
        self.vectors = _Vectors(self.frame, len(self.sums[0]), self.stored, after_sums, steps)

    def _sum(self, number: Index, form: Form | None = None) -> Block:
        return Block(self.program, form or self.form, False, self.stored, number * self.form.reals)

    def _span(self, starts: Index, number: Index) -> tuple[Index, Index]:
        return self.program.lookup(starts, number), self.program.lookup(starts, number + 1)

    def _sum_classes(self) -> None:
        program, plan = self.program, self.plan
        for number in program.range(0, self.classes):
            total = self._sum(self.first_class + number).assign(lambda i, j: Complex())
            for k in program.range(*self._span(plan.class_starts, number)):
                step = program.lookup(plan.class_members, k)
                x: Any = [self.vectors.get(step, i) for i in range(self.form.shape[0])]
                total.assign(lambda i, j: total.get(i, j).plus_product(x[i], x[j].conj()), True)  # noqa: B023

    def _add_classes(self, source: Index, target: Index, start: Index, stop: Index) -> None:
        program, column = self.program, Form((self.form.reals, 1), False, False)
        positions = self.form.positions(program, True)
        places: Any = [self.form.place(i, j) + part for i, j in positions for part in range(1 + (i != j))]
        for first in range(0, len(places), _REALS_AT_ONCE):
            totals = {place: self._sum(source, column).get(place, 0).re for place in places[first:][:_REALS_AT_ONCE]}
            for k in program.range(start, stop, carry=[totals]):
                member = self._sum(program.lookup(self.plan.members, k), column)
                totals |= {place: total + member.get(place, 0).re for place, total in totals.items()}
            for place, total in totals.items():
                self._sum(target, column).set(place, 0, Complex(total))

    def _factors(self, tile: Sequence[tuple[Index, Index]], member: Index) -> list[tuple[Complex, Complex]]:
        read = functools.cache(functools.partial(self.vectors.get, self.program.lookup(self.plan.members, member)))
        return [(read(i), read(j).conj()) for i, j in tile]

    def _add_steps(self, source: Index, target: Index, start: Index, stop: Index) -> None:
        program, (height, width) = self.program, _TILE
        width = width if height * width <= 2 * program.sums_at_once else width // 2
        for down in program.range(0, self.form.shape[0] // height):
            for across in program.range(0, down * height // width + 1):
                tile = [(down * height + i, across * width + j) for i in range(height) for j in range(width)]
                before = [self._sum(source).get(*place) for place in tile]
                after = dots(program, start, stop, False, before, functools.partial(self._factors, tile))
                for place, total in zip(tile, after, strict=True):
                    self._sum(target).set(*place, total)

    def _entry_of_sum(self, number: Index, i: Index, j: Index) -> Complex:
        value = self._sum(number).get(i, j)
        return Complex(value.re, select(equal(i, j), 0.0, value.im))

    def write(self) -> Program:
        program, plan, frame = self.program, self.plan, self.frame
        self._sum(0).assign(lambda i, j: Complex())
        if self.form.is_lower:
            self._sum_classes()
        add = self._add_classes if self.form.is_lower else self._add_steps
        for turn in program.range(0, frame.header.steps):
            for k in program.range(*self._span(plan.leaves, turn)):
                add(program.lookup(plan.sources, k), program.lookup(plan.targets, k), *self._span(plan.starts, k))
            leaf = program.lookup(plan.order, turn)
            known = frame.known(leaf, [], needed_by=self.result)
            for x in self.sums:
                tree, trees = x.detail[1:]
                known[x] = functools.partial(self._entry_of_sum, program.lookup(plan.results, turn * trees + tree))
            frame.outputs[0].write(lower(program, [self.result], known)[0], self.result, leaf)
        return finish(program)


def summing_program(recording: Recording, width: int) -> Program:
    return _Summing(recording, width).write()
