"""A whole job on the dense route: tensors in and out, and the loop over time, a block of steps at once."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_geic.common.torch_internals import in_forward_mode, in_transform
from torch_geic.kernels.graph.dense import evaluate, pack, triangle, unpack
from torch_geic.kernels.graph.matrix import Matrix, ancestors
from torch_geic.kernels.graph.operations import Op
from torch_geic.kernels.graph.recording import Job, Recording
from torch_geic.kernels.graph.slots import Slot

# The size of the largest tensor of a block. Some dozens of that size are alive while its gradient is taken.
BLOCK_BYTES = 1 << 23
# Training through a state keeps the most, so a small batch then takes smaller blocks, in proportion to its lanes.
_BLOCK_BYTES_PER_LANE = 1 << 13
_FEWEST_BUDGETED_LANES = 256


def _as_matrices(recording: Recording, index: int, x: Tensor) -> Tensor:
    """An input as (..., step or 1, row, column), in the precision that is computed in."""
    slot, signature, real = recording.definition.inputs[index], recording.signatures[index], recording.arithmetic
    x = x.to(real.to_complex() if x.is_complex() else real)
    letters = slot.dims
    if "p" in letters:
        x, letters = unpack(x, signature.rows), "rc"
    letters = letters.replace("w", "t")
    for letter in "trc":
        if letter not in letters:
            x, letters = x.unsqueeze(-1), letters + letter
    first = x.ndim - len(letters)
    x = x.permute(*range(first), *[first + letters.index(letter) for letter in ".trc" if letter in letters])
    if signature.window > 1:
        steps = x.shape[-3] - signature.window + 1
        x = torch.cat([x.narrow(-3, k, steps) for k in reversed(range(signature.window))], -2)
    return triangle(x) if slot.hermitian else x


def _from_matrices(y: Tensor, slot: Slot) -> Tensor:
    """The inverse of `_as_matrices`."""
    if "p" in slot.dims:
        y, slot = pack(y).unsqueeze(-1), Slot(slot.dims.replace("p", "r"))
    letters = "".join(letter for letter in ".trc" if letter in slot.dims)
    y = y.squeeze(tuple(dim for dim, letter in enumerate("trc", -3) if letter not in letters))
    first = y.ndim - len(letters)
    return y.permute([*range(first), *[first + letters.index(letter) for letter in slot.dims]])


def _terms(node: Matrix) -> tuple[Matrix, ...]:
    """a, b and c if the node is a·b + c, with b real and the others complex; otherwise the node itself."""
    if node.op is Op.ADD and node.args[0].op is Op.MULTIPLY:
        terms = *node.args[0].args, node.args[1]
        if [term.is_complex for term in terms] == [True, False, True]:
            return terms
    return (node,)


def _next_states(new: Sequence[Matrix], given: dict[Matrix, Tensor]) -> list[Tensor]:
    """A recursion's rounding errors add up, so a·b + c is rounded once, as in a kernel."""
    terms = [_terms(node) for node in new]
    values, result = iter(evaluate([node for group in terms for node in group], given)), []
    for group in terms:
        value, *others = [next(values) for _ in group]
        if others:
            a, c = [torch.view_as_real(x.resolve_conj()) for x in (value, others[1])]
            value = torch.view_as_complex(torch.addcmul(c, a, others[0].unsqueeze(-1)))
        result.append(value)
    return result


def _run_states(recording: Recording, known: dict[Matrix, Tensor], steps: int) -> list[Tensor]:
    """Add each state's value before and after every step to `known`, and return the last.

    Only what lies between a state and its next value is done step by step. All else is done for all steps at once.
    """
    old = [recording.inputs[k] for k, _ in recording.carried]
    new = [recording.outputs[k] for _, k in recording.carried]
    recurrent = set(old)
    for node in ancestors(new):
        if not recurrent.isdisjoint(node.args):
            recurrent.add(node)
    driving = [arg for node in ancestors(new) if node in recurrent for arg in node.args if arg not in recurrent]
    by_step = {
        node: x.unbind(-3) if x.ndim > 2 and x.shape[-3] == steps else [x.squeeze(-3) if x.ndim > 2 else x] * steps
        for node, x in zip(driving, evaluate(driving, known), strict=True)
    }
    history = [[known[node].squeeze(-3) for node in old]]
    for step in range(steps):
        given = dict(zip(old, history[-1], strict=True)) | {node: x[step] for node, x in by_step.items()}
        history.append(_next_states(new, given))
    for before, after, values in zip(old, new, zip(*history, strict=True), strict=True):
        stacked = torch.stack(torch.broadcast_tensors(*values), -3)
        known[before], known[after] = stacked.narrow(-3, 0, steps), stacked.narrow(-3, 1, steps)
    return [x.unsqueeze(-3) for x in history[-1]]


def _sum_over_steps(node: Matrix, known: dict[Matrix, Tensor], weight: Tensor) -> Tensor:
    """Σ_t weight_t·node_t. A weighted sum of outer products becomes one matrix product, which never holds them all."""
    if node.op is Op.LOWER:
        return triangle(_sum_over_steps(node.args[0], known, weight))
    if node.op is Op.MULTIPLY and node.args[1].shape == (1, 1) and not node.args[1].is_complex:
        return _sum_over_steps(node.args[0], known, weight * evaluate(node.args[1:], known)[0])
    if node.op is Op.MATMUL and node.args[0].shape[1] == 1 and all(arg.is_complex for arg in node.args):
        a, b = evaluate(node.args, known)
        b = b.expand(*b.shape[:-3], weight.shape[-3], -1, -1)
        return ((a * weight).squeeze(-1).mT @ b.squeeze(-2)).unsqueeze(-3)
    return (evaluate([node], known)[0] * weight).sum(-3, keepdim=True)


def _run_block(job: Job, tensors: Sequence[Tensor], states: Sequence[Tensor], steps: int) -> list[Tensor]:
    r = job.recording
    matrices = [_as_matrices(r, k, x) for k, x in enumerate(tensors)]
    known = dict(zip(r.inputs, [*matrices, *states], strict=True))
    last = _run_states(r, known, steps) if states else []
    pairs = list(zip(r.outputs, r.definition.outputs, strict=True))[: len(r.outputs) - len(states)]
    direct = [node for node, slot in pairs if slot.stepped or not r.stepped]
    found = dict(zip(direct, evaluate(direct, known), strict=True))
    ones = matrices[0].real.new_ones(steps, 1, 1)
    return [
        found[node].expand(*job.lanes, steps, *node.shape) if node in found else _sum_over_steps(node, known, ones)
        for node, _ in pairs
    ] + last


def _lane_dim(slot: Slot, back: int) -> int:
    """Where a tensor holds the dimension of the lanes that is `back` places before their last one."""
    if "." in slot.dims and back == 0:
        return slot.dims.index(".") - len(slot.dims)
    return -len(slot.dims) - back - ("." not in slot.dims)


class _Group(torch.autograd.Function):
    """Some of a job's lanes. Unlike a checkpoint it records no graph, whose nodes would outweigh the tensors."""

    @staticmethod
    def forward(ctx: Any, job: Job, budget: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.job, ctx.budget = job, budget
        ctx.save_for_backward(*tensors)
        return tuple(run(job, tensors, budget))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        found = iter(gradients(ctx.job, ctx.saved_tensors, grads, needed, ctx.budget))
        return None, None, *[next(found) if wanted else None for wanted in needed]


def _run_in_groups(job: Job, tensors: Sequence[Tensor], groups: int, budget: int) -> list[Tensor]:
    """Split the longest dimension of the lanes. Each group is computed again for its gradient, so little is kept."""
    slots, size = job.recording.definition, max(job.lanes)
    place = job.lanes.index(size)
    back, width, results = len(job.lanes) - 1 - place, -(-size // groups), []
    dims = [_lane_dim(slot, back) for slot in slots.inputs]
    for first in range(0, size, width):
        count = min(width, size - first)
        pieces = [
            x.narrow(dim, first, count) if x.ndim >= -dim and x.shape[dim] > 1 else x
            for x, dim in zip(tensors, dims, strict=True)
        ]
        group = job._replace(lanes=(*job.lanes[:place], count, *job.lanes[place + 1 :]))
        results.append(_Group.apply(group, budget, *pieces))
    parts = zip(*results, strict=True)
    return [torch.cat(each, _lane_dim(slot, back)) for each, slot in zip(parts, slots.outputs, strict=True)]


def run(job: Job, tensors: Sequence[Tensor], budget: int | None = None) -> list[Tensor]:
    """The job's outputs, which autograd can differentiate any number of times.

    Args:
        budget: the bytes of a block's largest tensor, for a group of lanes that has been cut to fit it.
    """
    r, slots = job.recording, job.recording.definition
    count, lanes = len(tensors) - slots.states, math.prod(job.lanes)
    per_step = max(1, lanes * r.largest ** (2 if slots.states else 1) * 2 * r.arithmetic.itemsize)
    length = max(1, (budget or BLOCK_BYTES) // per_step)
    # `torch.func` does not allow the hooks that a checkpoint is made of.
    transformed = in_transform()
    training = torch.is_grad_enabled() and any(x.requires_grad for x in tensors) and not transformed
    if training and slots.states:
        # What is kept, a state for each block and one block, is least for blocks of this many steps.
        best = math.isqrt(job.steps)
        if budget is None:
            budget = min(BLOCK_BYTES, max(lanes, _FEWEST_BUDGETED_LANES) * _BLOCK_BYTES_PER_LANE)
            if lanes > 1 and best > 1 and best * per_step > budget and not in_forward_mode():
                return _run_in_groups(job, tensors, -(-best * per_step // budget), budget)
        length = max(1, budget // per_step, best)
    checkpointed = training and length < job.steps
    # Many small results between the blocks' large temporaries would fragment the heap, and double the peak.
    in_place = length < job.steps and not (training or transformed)
    states = [_as_matrices(r, k, tensors[k]) for k, _ in r.carried]
    collected: list[list[Tensor]] = [[] for _ in range(len(slots.outputs) - slots.states)]
    for first in range(0, max(job.steps, 1), length):
        steps = min(length, job.steps - first)
        pieces = [
            x.narrow(slot.dims.replace("w", "t").index("t") - len(slot.dims), first, steps + signature.window - 1)
            if slot.stepped and steps < job.steps
            else x
            for x, slot, signature in zip(tensors[:count], slots.inputs, r.signatures, strict=False)
        ]
        if checkpointed:
            results = checkpoint(_run_block, job, pieces, states, steps, use_reentrant=False, preserve_rng_state=False)
        else:
            results = _run_block(job, pieces, states, steps)
        for parts, y, slot in zip(collected, results, slots.outputs, strict=False):
            if slot.stepped and in_place:
                parts[:] = parts or [y.new_empty(*y.shape[:-3], job.steps, *y.shape[-2:])]
                parts[0].narrow(-3, first, steps).copy_(y)
            else:
                parts.append(y if slot.stepped or not parts else parts.pop() + y)
        states = results[len(collected) :]
    joined = [torch.cat(parts, -3) if len(parts) > 1 else parts[0] for parts in collected]
    return [
        _from_matrices(y.expand(*job.lanes, *y.shape[-3:]), slot).to(dtype).contiguous()
        for y, slot, dtype in zip([*joined, *states], slots.outputs, r.output_types, strict=True)
    ]


def gradients(
    job: Job, tensors: Sequence[Tensor], grads: Sequence[Tensor], needed: Sequence[bool], budget: int | None = None
) -> list[Tensor]:
    """The gradients of the needed inputs. While autograd is recording, they can be differentiated in turn."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # A tensor that fills two slots must get each slot's share once.
        inputs = [
            x.view_as(x) if again and x.requires_grad else x.detach().requires_grad_(wanted)
            for x, wanted in zip(tensors, needed, strict=True)
        ]
        pairs = [pair for pair in zip(run(job, inputs, budget), grads, strict=True) if pair[0].requires_grad]
        wanted = [x for x, wanted in zip(inputs, needed, strict=True) if wanted]
        if not pairs:
            return [torch.zeros_like(x) for x in wanted]
        outputs, seeds = zip(*pairs, strict=True)
        return list(torch.autograd.grad(outputs, wanted, seeds, create_graph=again, materialize_grads=True))
