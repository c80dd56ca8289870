"""A formula on the sums Σ xxᴴ of a vector in each step, for many subsets of the steps.

A GPU computes every step's product, then all sums as one matrix product, and then the formula. A CPU would spend
its time moving those through memory. So one kernel does all three within its cache, in the order of `subset_plan`.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_geic.kernels.graph.matrix import Matrix
from torch_geic.kernels.graph.recording import Definition, Job, measure, record
from torch_geic.kernels.graph.slots import PACKED, Slot
from torch_geic.kernels.runtime.execution import are_plain, resolved
from torch_geic.kernels.runtime.formula import Formula
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.routes import has_kernels, ready
from torch_geic.kernels.runtime.subset_kernel import form_of_sums, summing_program
from torch_geic.kernels.runtime.subset_plan import Plan, first_class, plan_of

MOST_STEPS = 2048  # whose products are in memory at once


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
        if (kernel := ready(recording, None, self.chosen.device, summing_program)) is None:
            return None
        launch = Launch(kernel, Job(recording, lanes, leaves), members[0])
        layout, new_rows = launch.results[0].layout, len(recording.outputs[1])
        form, of_steps = form_of_sums(new_rows + earlier_rows), 2 * new_rows * (steps + earlier_rows)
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
