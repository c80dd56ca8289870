"""A formula on the sums of another formula's steps, for many subsets of those steps.

A GPU computes every step's term, then all sums as one matrix product, and then the second formula. A CPU would spend
its time moving the terms and the sums through memory. So one kernel does all three within its cache, and shares what
the subsets have in common:

1. Steps that are in the same subsets form a class, whose terms are summed once.
2. The subsets are the leaves of a binary tree. A node sums the classes that are in all of its leaves, by adding to its
   parent's sum those that the parent lacks.

Nothing is subtracted, so each sum is as exact as if it were taken alone, and a sum of zeros is exactly 0.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.entries import Block, Complex, Form, runs
from torch_geic.kernels.codegen.lowering import lower
from torch_geic.kernels.codegen.program import Index, Program, Real
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.graph.matrix import Matrix, ancestors
from torch_geic.kernels.graph.operations import Op
from torch_geic.kernels.graph.recording import Definition, Job, Recording, measure, record
from torch_geic.kernels.graph.slots import Slot
from torch_geic.kernels.runtime.execution import are_plain, resolved
from torch_geic.kernels.runtime.formula import Formula
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.routes import has_kernels, ready

_SUMS_AT_ONCE = 16  # as many as a processor has vector registers
MOST_STEPS = 2048  # whose terms are in memory at once


class _Plan(NamedTuple):
    """What each sum adds up. The classes come first and add steps. The nodes add earlier sums, the leaves last."""

    starts: np.ndarray  # of each sum's stretch of `members`, and the end of the last
    members: np.ndarray
    classes: int

    @classmethod
    def of(cls, chosen: np.ndarray) -> "_Plan":
        """For the booleans (tree, leaf, step)."""
        by_step = chosen.reshape(-1, chosen.shape[-1]).T
        used = np.flatnonzero(by_step.any(1))
        keys = np.packbits(np.ascontiguousarray(by_step[used]), axis=1)
        _, firsts, class_of = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True)
        classes, (lefts, rights, parents) = len(firsts), _forest(*chosen.shape[:2])

        # A row for each node says which classes it holds. One more row, of none, stands above the roots.
        held = np.zeros((len(parents) + 1, classes), bool)
        after = len(parents) - by_step.shape[1]
        held[after:-1] = by_step[used[firsts]].T
        for left, right in zip(lefts, rights, strict=True):
            held[after - len(left) : after] = held[left] & held[right]
            after -= len(left)
        lacking = held[:-1] & ~held[parents]
        node, column = np.divmod(np.flatnonzero(np.column_stack([lacking, parents >= 0])), classes + 1)

        sizes = [np.zeros(1, int), np.bincount(class_of), np.bincount(node, minlength=len(parents))]
        members = [used[class_of.argsort(kind="stable")], np.where(column < classes, column, classes + parents[node])]
        return cls(np.concatenate(sizes).cumsum(dtype=np.int64), np.concatenate(members, dtype=np.int64), classes)


@functools.lru_cache(maxsize=16)
def _forest(trees: int, leaves: int) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """The nodes' left and right children, level by level from the leaves' parents up, and each node's parent or −1.

    Nodes are numbered level by level from the roots down. An only child is both the left and the right one.
    """
    widths = [-(-leaves // 2**level) for level in range((leaves - 1).bit_length() + 1)]
    numbers = [trees * sum(widths[k + 1 :]) + np.arange(trees * n).reshape(trees, n) for k, n in enumerate(widths)]
    lefts, rights, parents = [], [], np.full(trees * sum(widths), -1)
    for children, above in itertools.pairwise(numbers):
        places = np.arange(children.shape[1])
        lefts.append(children[:, places[::2]].ravel())
        rights.append(children[:, np.minimum(places[::2] + 1, places[-1])].ravel())
        parents[children] = above[:, places // 2]
    return lefts, rights, parents


def _by_leaf(slot: Slot) -> Slot:
    """The slot of a tensor (leaf, lane, ...), with the leaves as its steps."""
    return slot._replace(dims=f"t{slot.dims}" if "." in slot.dims else f"t.{slot.dims}")


@functools.cache
def _joined(terms: Definition, use: Definition, slots: tuple[Slot, ...]) -> Definition:
    """Both formulas in one graph, with the outputs [result, term]. The sums are inputs that no tensor holds.

    Args:
        slots: of the second formula's inputs after the sums.
    """
    count, trees = len(terms.inputs), len(use.inputs) - len(slots)

    def both(*inputs: Matrix, **options: int) -> list[Matrix]:
        term = terms.function(*inputs[:count])
        sums = [term.graph.input(("sum", tree), term.shape, False) for tree in range(trees)]
        return [use.function(*sums, *inputs[count:], **options), term]

    return Definition(use.name, both, (*terms.inputs, *slots), (_by_leaf(use.outputs[0]), *terms.outputs))


def _program(recording: Recording, width: int) -> Program:
    """The kernel of a `_joined` graph. Its steps are the leaves, and it takes a `_Plan` as further parameters."""
    frame = assembly.Frame(recording, width)
    program, (result, term), leaves = frame.program, recording.outputs, frame.header.steps
    starts, members, classes, first_leaf, count = [program.parameter() for _ in range(5)]
    form, stored = Form.of(term), program.array(None)
    as_column = Form((form.reals, 1), False, False)

    def span(number: Index) -> tuple[Index, Index]:
        return program.lookup(starts, number), program.lookup(starts, number + 1)

    def sum_of(number: Index, shape: Form = form) -> Block:
        return Block(program, shape, False, stored, number * form.reals)

    for number in program.range(0, classes):
        total = sum_of(number).assign(lambda i, j: Complex())
        for k in program.range(*span(number)):
            known = frame.known(program.lookup(members, k), [], needed_by=term)
            assembly.add([total], lower(program, [term], known))
    # A few entries go through all nodes at a time, so that even those of large matrices stay in the cache.
    for places in runs(program, 0, form.reals, _SUMS_AT_ONCE):
        for number in program.range(classes, count):
            totals: dict[Any, Real] = dict.fromkeys(range(len(places)), 0.0)
            for k in program.range(*span(number), carry=[totals]):
                earlier = sum_of(program.lookup(members, k), as_column)
                for n, place in enumerate(places):
                    totals[n] = totals[n] + earlier.get(place, 0).re
            for n, place in enumerate(places):
                sum_of(number, as_column).set(place, 0, Complex(totals[n]))
    sums = [node for node in ancestors([result]) if node.op is Op.INPUT and node not in recording.inputs]
    for leaf in program.range(0, leaves):
        known = frame.known(leaf, [], needed_by=result)
        known |= {node: sum_of(first_leaf + node.detail[1] * leaves + leaf).get for node in sums}
        frame.outputs[0].write(lower(program, [result], known)[0], result, leaf)
    return finish(program)


class Subsets:
    """Subsets of the steps, in each member of a batch.

    Args:
        chosen: boolean, (batch, tree, leaf, step). A CPU is quickest where neighbouring leaves are alike.

    Attributes:
        stored: for each lane of each member, how many terms and sums `evaluate` keeps in tensors.
    """

    def __init__(self, chosen: Tensor) -> None:
        self.chosen, (_, trees, leaves, steps) = chosen, chosen.shape
        in_one_kernel = chosen.is_cpu and are_plain([chosen]) and has_kernels(chosen.device)
        self._plans = [_Plan.of(x) for x in chosen.numpy()] if in_one_kernel else []
        self.stored = 0 if in_one_kernel else trees * leaves + min(steps, MOST_STEPS)

    def evaluate(
        self, terms: Formula, stepped: Sequence[Tensor], use: Formula, others: Sequence[Tensor], **options: int
    ) -> Tensor:
        """`use(*sums, *others, **options)`, with a sum Σ_step chosen·term from each tree.

        Args:
            terms: it has the one output `Slot("trc.", real=True)`.
            stepped: its inputs, each a scalar, or with the lanes (batch, lane) and ending in the steps.
            use: it has one output and no steps, and takes each sum as `Slot("rc.", real=True)`.
            others: each a scalar, or with the lanes (batch, leaf or 1, lane or 1).
        """
        if self._plans and (result := self._in_one_kernel(terms, stepped, use, others, options)) is not None:
            return result
        return use(*self._sums_by_product(terms, stepped).unbind(1), *others, **options)[0]

    def _in_one_kernel(
        self, terms: Formula, stepped: Sequence[Tensor], use: Formula, others: Sequence[Tensor], options: dict[str, int]
    ) -> Tensor | None:
        """None if the kernel cannot be built."""
        _, trees, leaves, _ = self.chosen.shape
        by_leaf = [x.ndim > 0 and x.shape[1] > 1 for x in others]
        slots = tuple(_by_leaf(s) if own else s for s, own in zip(use.definition.inputs[trees:], by_leaf, strict=True))
        others = [x if own or not x.ndim else x.squeeze(1) for x, own in zip(others, by_leaf, strict=True)]
        members = [[x[k] if x.ndim else x for x in resolved([*stepped, *others])] for k in range(len(self._plans))]

        of_terms, lanes, _ = measure(terms.name, terms.definition.inputs, members[0][: len(stepped)])
        of_use, _, _ = measure(use.name, slots, members[0][len(stepped) :])
        recording = record(_joined(terms.definition, use.definition, slots), tuple(options.items()), of_terms + of_use)
        if (kernel := ready(recording, None, self.chosen.device, _program)) is None:
            return None
        launch = Launch(kernel, Job(recording, lanes, leaves), members[0])
        layout, reals = launch.results[0].layout, Form.of(recording.outputs[1]).reals
        result = torch.empty(len(members), *layout.shape, dtype=layout.dtype, device="cpu")
        for inputs, out, plan in zip(members, result, self._plans, strict=True):
            count = len(plan.starts) - 1
            further = plan.starts.ctypes.data, plan.members.ctypes.data, plan.classes, count - trees * leaves, count
            launch.run([*inputs, out, out], further, count * reals)  # the term, its second output, is never written
        return result

    def _sums_by_product(self, terms: Formula, stepped: Sequence[Tensor]) -> Tensor:
        """(batch, tree, leaf, row, column, lane)"""
        steps, total = self.chosen.shape[-1], None
        for first in range(0, steps, MOST_STEPS):
            count = min(MOST_STEPS, steps - first)
            (each,) = terms(*[x.narrow(-1, first, count + x.shape[-1] - steps) if x.ndim else x for x in stepped])
            weights = self.chosen.narrow(-1, first, count).flatten(1, 2).to(each.dtype)
            total = weights @ each.flatten(2) if total is None else total.baddbmm_(weights, each.flatten(2))
        assert total is not None
        return total.view(*self.chosen.shape[:3], *each.shape[2:])
