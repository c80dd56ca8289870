"""Weighted sums of a number's powers, bin by bin, for several sets of weights.

Plain PyTorch scatters each power of each set in turn. A CPU would spend its time moving those terms through memory, and
would add them one by one. So one kernel adds each term as it is computed, with the sets as its lanes.
"""

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.entries import Block, Complex, Form
from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.lowering import lower
from torch_geic.kernels.codegen.program import Index, Program, larger, smaller
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.graph.matrix import Matrix, stack
from torch_geic.kernels.graph.recording import Definition, Job, Recording
from torch_geic.kernels.graph.slots import Slot
from torch_geic.kernels.runtime.execution import are_plain
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.routes import has_kernels, ready


def _terms(x: Any, weight: Any, powers: int) -> Iterator[Any]:
    """weight·xᵖ for p = 0, 1, …, of tensors or of a formula's matrices."""
    return itertools.accumulate([x] * (powers - 1), operator.mul, initial=weight)


def _stacked_terms(x: Matrix, weight: Matrix, gain: Matrix, powers: int) -> Matrix:
    return stack(*_terms(x, weight * gain, powers))


_TERMS = Definition("moments", _stacked_terms, (Slot("t"),) * 3, (Slot("r.t", real=True),))


def _program(recording: Recording, width: int) -> Program:
    """Its steps are the bins. Its further parameters are the table's address and the number of the inputs' steps."""
    frame = assembly.Frame(recording, width)
    program, (term,), count = frame.program, recording.outputs, frame.header.steps
    table, steps = program.parameter(), program.parameter()
    member = program.pure(Code.GROUP, Kind.INDEX) // frame.header.groups
    form, stored = Form.of(term), program.array(None)

    def sum_in(bin_: Index) -> Block:
        return Block(program, form, False, stored, bin_ * form.reals)

    for bin_ in program.range(0, count + 1):  # one more takes the terms that are dropped
        sum_in(bin_).assign(lambda i, j: Complex())
    for step in program.range(0, steps):
        named = program.lookup(table, member * steps + step)
        bin_ = smaller(larger(named, 0), count)
        known = {node: tensor.read(step).share() for node, tensor in zip(recording.inputs, frame.inputs, strict=True)}
        assembly.add([sum_in(bin_)], lower(program, [term], known))
    for bin_ in program.range(0, count):
        frame.outputs[0].write(sum_in(bin_).get, term, bin_)
    return finish(program)


def _in_one_kernel(bins: Tensor, inputs: Sequence[Tensor], powers: int, count: int) -> Tensor | None:
    """The sums (batch, member, power, set, bin), or None where the kernel cannot form them."""
    needs_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    if needs_gradient or not (bins.is_cpu and are_plain([*inputs, bins]) and has_kernels(bins.device)):
        return None
    job = Job.of(_TERMS, (("powers", powers),), inputs)
    kernel, (*members, sets) = ready(job.recording, None, bins.device, _program), job.lanes
    # The lanes of a group share their bins. With too few sets to fill it, it would lie along the members.
    if kernel is None or 1 < sets < kernel.width:
        return None
    launch = Launch(kernel, Job(job.recording, (*members, max(sets, kernel.width)), count), inputs)
    table, sums = bins.expand(*members, job.steps).contiguous(), launch.results[0].layout.empty(bins.device)
    launch.run([*inputs, sums], [table.data_ptr(), job.steps], (count + 1) * powers)
    return sums


def add_moments(totals: Sequence[Tensor], bins: Tensor, x: Tensor, weights: Tensor, gains: Tensor) -> None:
    """Add Σ gains[s]·weights·xᵖ, over the steps in the bin k, to totals[s][p, k]. Steps in later bins are dropped.

    Args:
        totals: for each set, (batch, member, power, bin). The sets may differ in their powers.
        bins: (batch, member, step), 64-bit integers that are not negative.
        x, weights: (batch, member, step).
        gains: (batch, set, step). A CPU is quickest with 1 or 8 sets that lie side by side, and ignores spare ones.
    """
    count, powers = totals[0].shape[-1], max(total.shape[2] for total in totals)
    inputs = x[:, :, None], weights[:, :, None], gains[:, None]
    if (sums := _in_one_kernel(bins, inputs, powers, count)) is not None:
        for total, own in zip(totals, sums.unbind(3), strict=False):
            total += own[:, :, : total.shape[2]]
        return
    weights, bins = weights * (bins < count), bins.clamp(max=count - 1)
    for s, total in enumerate(totals):
        for power, term in enumerate(_terms(x, weights * gains[:, s, None], total.shape[2])):
            total.select(2, power).scatter_add_(-1, bins, term)


def weighted_moments(factors: Sequence[Tensor], bins: Tensor, x: Tensor, weights: Tensor, gains: Tensor) -> Tensor:
    """The sum of all that `add_moments` would add, each entry times its factor, without forming the totals.

    If the factors are the totals' gradient, this number has the gradients that `add_moments` passes on.
    """
    count = factors[0].shape[-1]
    weights, bins = weights * (bins < count), bins.clamp(max=count - 1)
    total = x.new_zeros(())
    for s, of_set in enumerate(factors):
        for factor, term in zip(of_set.unbind(2), _terms(x, weights * gains[:, s, None], of_set.shape[2]), strict=True):
            total = total + (factor.gather(-1, bins) * term).sum()
    return total
