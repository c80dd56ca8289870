"""A formula on the sums Σ xxᴴ of a vector in each step, for many subsets of the steps.

A GPU computes every step's product, then all sums as one matrix product, and then the formula. A CPU would spend
its time moving those through memory. So one kernel does all three within its cache, in the order of `subset_plan`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.entries import Block, Complex, Form, dots
from torch_geic.kernels.codegen.lowering import lower
from torch_geic.kernels.codegen.program import Index, Program, Value, equal, larger, select, smaller
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.graph.matrix import Matrix, ancestors
from torch_geic.kernels.graph.operations import Op
from torch_geic.kernels.graph.recording import Definition, Job, Recording, measure, record
from torch_geic.kernels.graph.slots import PACKED, Slot
from torch_geic.kernels.runtime.execution import are_plain, resolved
from torch_geic.kernels.runtime.formula import Formula
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.routes import has_kernels, ready
from torch_geic.kernels.runtime.subset_plan import Plan, first_class, plan_of

MOST_STEPS = 2048  # whose products are in memory at once
_MOST_SMALL_ROWS = 10  # up to here, reading a stored product is quicker than computing it again
_SUMS_AT_ONCE = 16  # as many as a processor has vector registers
_TILE = 2, 4  # the most rows and columns of a large sum that stay in those registers


def vectors_of(*inputs: Slot) -> Callable[[Callable[..., Matrix]], Definition]:
    """Mark a function as giving the vector x of each step. It runs only within `Subsets.evaluate`.

    An input that is read through a window must be the end of x as it stands.
    """
    return lambda function: Definition(function.__name__.lstrip("_"), function, inputs, (Slot("r.t"),))


def _by_leaf(slot: Slot) -> Slot:
    """The slot of a tensor (leaf, lane, ...), with the leaves as its steps."""
    return slot._replace(dims=f"t{slot.dims}" if "." in slot.dims else f"t.{slot.dims}")


@functools.cache
def _products(vectors: Definition) -> Formula:
    def product(*inputs: Matrix) -> Matrix:
        x = vectors.function(*inputs)
        return x @ x.H

    return Formula(f"products of {vectors.name}", product, vectors.inputs, [_by_leaf(PACKED)])


@functools.cache
def _joined(vectors: Definition, use: Definition, slots: tuple[Slot, ...]) -> Definition:
    """Both in one graph, with the outputs [result, vector]. The sums are inputs that no tensor holds.

    The vector is that of a window of one step. The sums have `earlier_rows` more, for the rest of the window.

    Args:
        slots: of the formula's inputs after the sums.
    """
    count, trees = len(vectors.inputs), len(use.inputs) - len(slots)

    def both(*inputs: Matrix, earlier_rows: int, **options: int) -> list[Matrix]:
        x = vectors.function(*inputs[:count])
        rows = len(x) + earlier_rows
        sums = [x.graph.input(("sum", k, trees), (rows, rows), rows > 1, True).hermitian() for k in range(trees)]
        return [use.function(*sums, *inputs[count:], **options), x]

    return Definition(use.name, both, (*vectors.inputs, *slots), (_by_leaf(use.outputs[0]), *vectors.outputs))


def _form_of_sums(rows: int) -> Form:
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
    """Writes the kernel of a `_joined` graph. Its steps are the leaves, and its last parameters are a `Plan`."""

    def __init__(self, recording: Recording, width: int) -> None:
        self.frame = assembly.Frame(recording, width)
        self.program, self.result = self.frame.program, recording.outputs[0]
        self.plan: Any = Plan(*[self.program.parameter() for _ in Plan._fields])  # type: ignore[arg-type]
        self.first_class, self.classes, steps = [self.program.parameter() for _ in range(3)]
        self.sums = [x for x in ancestors([self.result]) if x.op is Op.INPUT and x not in recording.inputs]
        self.form, self.stored = _form_of_sums(len(self.sums[0])), self.program.array(None)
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
        for first in range(0, len(places), _SUMS_AT_ONCE):
            totals = {place: self._sum(source, column).get(place, 0).re for place in places[first:][:_SUMS_AT_ONCE]}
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


def _program(recording: Recording, width: int) -> Program:
    return _Summing(recording, width).write()


class Subsets:
    """Subsets of the steps, in each member of a batch.

    Args:
        chosen: boolean, (batch, tree, leaf, step). A CPU is quickest where neighbouring leaves are alike.

    Attributes:
        stored: for each lane of each member, how many products and sums `evaluate` keeps in tensors.
    """

    def __init__(self, chosen: Tensor) -> None:
        self.chosen, (_, trees, leaves, steps) = chosen, chosen.shape
        self._has_kernel = chosen.is_cpu and are_plain([chosen]) and has_kernels(chosen.device)
        self._plans: dict[bool, list[Plan]] = {}
        self.stored = 0 if self._has_kernel else trees * leaves + min(steps, MOST_STEPS)

    def evaluate(
        self, vectors: Definition, stepped: Sequence[Tensor], use: Formula, others: Sequence[Tensor], **options: int
    ) -> Tensor:
        """`use(*sums, *others, **options)`, with a sum Σ_step chosen·xxᴴ from each tree.

        Args:
            vectors: from `vectors_of`.
            stepped: its inputs, each a scalar, or with the lanes (batch, lane) and ending in the steps.
            use: it has one output and no steps, and takes each sum as `PACKED`.
            others: each a scalar, or with the lanes (batch, leaf or 1, lane or 1).
        """
        if self._has_kernel and (result := self._in_one_kernel(vectors, stepped, use, others, options)) is not None:
            return result
        return use(*self._sums_by_product(_products(vectors), stepped).unbind(1), *others, **options)[0]

    def _plans_for(self, by_classes: bool) -> list[Plan]:
        if by_classes not in self._plans:
            self._plans[by_classes] = [plan_of(x, by_classes) for x in self.chosen.numpy()]
        return self._plans[by_classes]

    def _in_one_kernel(
        self,
        vectors: Definition,
        stepped: Sequence[Tensor],
        use: Formula,
        others: Sequence[Tensor],
        options: dict[str, int],
    ) -> Tensor | None:
        """None if the kernel cannot be built."""
        _, trees, leaves, steps = self.chosen.shape
        by_leaf = [x.ndim > 0 and x.shape[1] > 1 for x in others]
        slots = tuple(_by_leaf(s) if own else s for s, own in zip(use.definition.inputs[trees:], by_leaf, strict=True))
        others = [x if own or not x.ndim else x.squeeze(1) for x, own in zip(others, by_leaf, strict=True)]
        members = [[x[k] if x.ndim else x for x in resolved([*stepped, *others])] for k in range(len(self.chosen))]

        of_vectors, lanes, _ = measure(vectors.name, vectors.inputs, members[0][: len(stepped)])
        of_use, _, _ = measure(use.name, slots, members[0][len(stepped) :])
        joined = _joined(vectors, use.definition, slots)
        earlier_rows = sum(s.rows * (s.window - 1) for s in of_vectors)
        signatures = (*[s._replace(window=1) for s in of_vectors], *of_use)
        recording = record(joined, (*options.items(), ("earlier_rows", earlier_rows)), signatures)
        if (kernel := ready(recording, None, self.chosen.device, _program)) is None:
            return None
        launch = Launch(kernel, Job(recording, lanes, leaves), members[0])
        layout, new_rows = launch.results[0].layout, len(recording.outputs[1])
        form, of_steps = _form_of_sums(new_rows + earlier_rows), 2 * new_rows * (steps + earlier_rows)
        result = torch.empty(len(members), *layout.shape, dtype=layout.dtype, device="cpu")
        for inputs, out, plan in zip(members, result, self._plans_for(form.is_lower), strict=True):
            first, classes = first_class(trees, leaves), len(plan.class_starts) - 1
            further = *[table.ctypes.data for table in plan], first, classes, steps
            # The vector, which is the second output, is never written.
            launch.run([*inputs, out, out], further, (first + classes) * form.reals + of_steps)
        return result

    def _sums_by_product(self, products: Formula, stepped: Sequence[Tensor]) -> Tensor:
        """(batch, tree, leaf, lane, entry)"""
        steps, total = self.chosen.shape[-1], None
        for first in range(0, steps, MOST_STEPS):
            count = min(MOST_STEPS, steps - first)
            (each,) = products(*[x.narrow(-1, first, count + x.shape[-1] - steps) if x.ndim else x for x in stepped])
            parts = torch.view_as_real(each.mT).flatten(2)
            weights = self.chosen.narrow(-1, first, count).flatten(1, 2).to(parts.dtype)
            total = weights @ parts if total is None else total.baddbmm_(weights, parts)
        assert total is not None
        return torch.view_as_complex(total.view(*self.chosen.shape[:3], *each.mT.shape[2:], 2)).mT
