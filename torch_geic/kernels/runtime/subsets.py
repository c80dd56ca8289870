"""A formula on the sums Σ xxᴴ of a vector in each step, for many subsets of the steps.

A GPU computes every step's product, then all sums as one matrix product, and then the formula. A CPU would spend
its time moving those through memory. So one kernel does all three within its cache, in the order of `subset_plan`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.entries import Block, Complex, Form
from torch_geic.kernels.codegen.lowering import lower
from torch_geic.kernels.codegen.program import Index, Program, Real, equal, select
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.graph.matrix import Matrix, ancestors
from torch_geic.kernels.graph.operations import Op
from torch_geic.kernels.graph.recording import Definition, Job, Recording, measure, record
from torch_geic.kernels.graph.slots import PACKED, Slot
from torch_geic.kernels.runtime.execution import are_plain, resolved
from torch_geic.kernels.runtime.formula import Formula
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.routes import has_kernels, ready
from torch_geic.kernels.runtime.subset_plan import Plan, first_leaf, plan_of

MOST_STEPS = 2048  # whose products are in memory at once
_MOST_SMALL_ROWS = 10  # up to here, reading a stored product is quicker than computing it again
_SUMS_AT_ONCE = 16  # as many as a processor has vector registers
_TILE = 2, 4  # the most rows and columns of a large sum that stay in those registers
_STEPS_AT_ONCE = 8  # whose vectors stay in the first cache


def vectors_of(*inputs: Slot) -> Callable[[Callable[..., Matrix]], Definition]:
    """Mark a function as giving the vector x of each step. It runs only within `Subsets.evaluate`."""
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

    Args:
        slots: of the formula's inputs after the sums.
    """
    count, trees = len(vectors.inputs), len(use.inputs) - len(slots)

    def both(*inputs: Matrix, **options: int) -> list[Matrix]:
        x = vectors.function(*inputs[:count])
        sums = [x.graph.input(("sum", tree), (len(x), len(x)), len(x) > 1, True).hermitian() for tree in range(trees)]
        return [use.function(*sums, *inputs[count:], **options), x]

    return Definition(use.name, both, (*vectors.inputs, *slots), (_by_leaf(use.outputs[0]), *vectors.outputs))


def _form_of_sums(rows: int) -> Form:
    """A large sum has room for whole tiles, of which only the lower triangle counts."""
    if rows <= _MOST_SMALL_ROWS:
        return Form((rows, rows), True, True)
    return Form((rows + -rows % _TILE[0], rows + -rows % _TILE[1]), True, False)


class _Summing:
    """Writes the kernel of a `_joined` graph. Its steps are the leaves, and its last parameters are a `Plan`."""

    def __init__(self, recording: Recording, width: int) -> None:
        self.frame = assembly.Frame(recording, width)
        self.program, (self.result, self.vector) = self.frame.program, recording.outputs
        self.plan: Any = Plan(*[self.program.parameter() for _ in Plan._fields])  # type: ignore[arg-type]
        self.first_leaf, self.first_class, self.classes = [self.program.parameter() for _ in range(3)]
        self.form, self.stored = _form_of_sums(len(self.vector)), self.program.array(None)
        self.sums = [x for x in ancestors([self.result]) if x.op is Op.INPUT and x not in recording.inputs]

    def _sum(self, number: Index, form: Form | None = None) -> Block:
        return Block(self.program, form or self.form, False, self.stored, number * self.form.reals)

    def _span(self, starts: Index, number: Index) -> tuple[Index, Index]:
        return self.program.lookup(starts, number), self.program.lookup(starts, number + 1)

    def _vector_at(self, step: Index) -> Block:
        (entry,) = lower(self.program, [self.vector], self.frame.known(step, [], needed_by=self.vector))
        return Block(self.program, Form((len(self.vector), 1), True, False), self.form.is_lower).assign(entry, True)

    def _sum_classes(self) -> None:
        program, plan = self.program, self.plan
        for number in program.range(0, self.classes):
            total = self._sum(self.first_class + number).assign(lambda i, j: Complex())
            for k in program.range(*self._span(plan.class_starts, number)):
                x = self._vector_at(program.lookup(plan.class_members, k)).get
                total.assign(lambda i, j: total.get(i, j).plus_product(x(i, 0), x(j, 0).conj()), True)  # noqa: B023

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

    def _add_steps(self, source: Index, target: Index, start: Index, stop: Index) -> None:
        program, (height, width), rows = self.program, _TILE, len(self.vector)
        width = width if 2 * height * width <= program.accumulators else width // 2
        x = Block(program, Form((_STEPS_AT_ONCE, self.form.shape[1]), True, False), False)
        for k in program.range(0, stop - start):
            step = program.lookup(self.plan.members, start + k)
            (entry,) = lower(program, [self.vector], self.frame.known(step, [], needed_by=self.vector))
            for i in range(x.form.shape[1]):
                x.set(k, i, entry(i, 0) if i < rows else Complex())
        for down in program.range(0, self.form.shape[0] // height):
            for across in program.range(0, down * height // width + 1):
                tile = [
                    (down * height + i, across * width + j) for i, j in itertools.product(range(height), range(width))
                ]
                totals: list[dict[Any, Real]] = [
                    {0: z.re, 1: z.im} for z in itertools.starmap(self._sum(source).get, tile)
                ]
                for k in program.range(0, stop - start, carry=totals):
                    read = functools.cache(functools.partial(x.get, k))
                    for total, (i, j) in zip(totals, tile, strict=True):
                        z = Complex(*total.values()).plus_product(read(i), read(j).conj())
                        total |= {0: z.re, 1: z.im}
                for total, place in zip(totals, tile, strict=True):
                    self._sum(target).set(*place, Complex(*total.values()))

    def _entry_of_sum(self, number: Index, i: Index, j: Index) -> Complex:
        value = self._sum(number).get(i, j)
        return Complex(value.re, select(equal(i, j), 0.0, value.im))

    def write(self) -> Program:
        program, plan, frame = self.program, self.plan, self.frame
        self._sum(0).assign(lambda i, j: Complex())
        if self.form.is_lower:
            self._sum_classes()
        add = self._add_classes if self.form.is_lower else self._add_steps
        for leaf in program.range(0, frame.header.steps):
            for k in program.range(*self._span(plan.leaves, leaf)):
                add(program.lookup(plan.sources, k), program.lookup(plan.targets, k), *self._span(plan.starts, k))
            known = frame.known(leaf, [], needed_by=self.result)
            known |= {x: functools.partial(self._entry_of_sum, self.first_leaf + x.detail[1]) for x in self.sums}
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
        self._plans: dict[int | None, list[Plan]] = {}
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

    def _plans_for(self, form: Form) -> list[Plan]:
        most_steps = None if form.is_lower else _STEPS_AT_ONCE
        if most_steps not in self._plans:
            self._plans[most_steps] = [plan_of(x, most_steps) for x in self.chosen.numpy()]
        return self._plans[most_steps]

    def _in_one_kernel(
        self,
        vectors: Definition,
        stepped: Sequence[Tensor],
        use: Formula,
        others: Sequence[Tensor],
        options: dict[str, int],
    ) -> Tensor | None:
        """None if the kernel cannot be built."""
        _, trees, leaves, _ = self.chosen.shape
        by_leaf = [x.ndim > 0 and x.shape[1] > 1 for x in others]
        slots = tuple(_by_leaf(s) if own else s for s, own in zip(use.definition.inputs[trees:], by_leaf, strict=True))
        others = [x if own or not x.ndim else x.squeeze(1) for x, own in zip(others, by_leaf, strict=True)]
        members = [[x[k] if x.ndim else x for x in resolved([*stepped, *others])] for k in range(len(self.chosen))]

        of_vectors, lanes, _ = measure(vectors.name, vectors.inputs, members[0][: len(stepped)])
        of_use, _, _ = measure(use.name, slots, members[0][len(stepped) :])
        joined = _joined(vectors, use.definition, slots)
        recording = record(joined, tuple(options.items()), of_vectors + of_use)
        if (kernel := ready(recording, None, self.chosen.device, _program)) is None:
            return None
        launch = Launch(kernel, Job(recording, lanes, leaves), members[0])
        layout, form = launch.results[0].layout, _form_of_sums(len(recording.outputs[1]))
        result = torch.empty(len(members), *layout.shape, dtype=layout.dtype, device="cpu")
        for inputs, out, plan in zip(members, result, self._plans_for(form), strict=True):
            first, classes = first_leaf(trees, leaves), len(plan.class_starts) - 1
            further = *[table.ctypes.data for table in plan], first, first + trees, classes
            # The vector, which is the second output, is never written.
            launch.run([*inputs, out, out], further, (first + trees + classes) * form.reals)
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
