"""Whole kernels: a graph in its loop over time, and the same in reverse for gradients."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from torch_geic.kernels.codegen.access import Group, TensorAccess
from torch_geic.kernels.codegen.entries import Block, Complex, Entry, Form
from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.lowering import anywhere, can_overwrite, lower
from torch_geic.kernels.codegen.program import Index, Program, Real, absolute, smaller
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.codegen.schedule import state_size
from torch_geic.kernels.graph.gradients import differentiate
from torch_geic.kernels.graph.matrix import Matrix, ancestors
from torch_geic.kernels.graph.operations import Op
from torch_geic.kernels.graph.recording import Recording

# A group's lanes lie along one dimension. A launch covers so many further ones.
OUTER_DIMS = 3


class Header(NamedTuple):
    """A kernel's first parameters. Those of each `TensorAccess` follow."""

    lanes: Index
    groups: Index  # along the lanes
    first_size: Index  # of the further dimensions
    second_size: Index
    third_size: Index
    steps: Index  # these four are as in `Schedule`
    segment_steps: Index
    block_steps: Index
    blocks: Index


class Frame:
    """What all kernels share: a program that has found its group's lanes, and its access to each tensor."""

    def __init__(self, recording: Recording, width: int) -> None:
        self.recording, self.slots = recording, recording.definition
        self.program = program = Program(recording.arithmetic == torch.float64, width)
        self.header = header = Header(*[program.parameter() for _ in Header._fields])
        if not recording.stepped:
            self.header = header._replace(steps=1, segment_steps=1, block_steps=1, blocks=1)
        rest, indices = program.pure(Code.GROUP, Kind.INDEX), []
        for size in (header.groups, header.third_size, header.second_size):
            indices.append(rest - rest // size * size)
            rest = rest // size
        segment = rest // header.first_size if recording.steps_are_independent else 0
        first_lane = indices[0] * width
        last_lane = smaller(header.lanes - first_lane, width) - 1
        self.group = Group(
            program, [rest - segment * header.first_size, indices[2], indices[1], first_lane], segment, last_lane
        )
        self.inputs = [self.like_input(k) for k in range(len(recording.inputs))]
        # In the backward kernel, these hold the outputs' gradients.
        self.outputs = [
            TensorAccess(self.group, *triple)
            for triple in zip(self.slots.outputs, recording.outputs, recording.output_types, strict=True)
        ]
        self.old_states = [recording.inputs[k] for k, _ in recording.carried]
        self.new_states = [recording.outputs[k] for _, k in recording.carried]
        # A CPU has too few registers for what one step hands to the next, and LLVM would copy it from slot to slot.
        is_crowded = program.has_few_registers and bool(self.old_states)
        self.carries_in_memory = width > 1 or is_crowded
        self.fixed = {
            node: tensor.read(in_memory=is_crowded).share()
            for node, tensor in zip(recording.inputs, self.inputs, strict=True)
            if not tensor.slot.stepped and node not in self.old_states
        }
        self.states = [self.inputs[k].read(in_memory=self.carries_in_memory) for k, _ in recording.carried]

    def like_input(self, k: int) -> TensorAccess:
        signature = self.recording.signatures[k]
        return TensorAccess(
            self.group, self.slots.inputs[k], self.recording.inputs[k], signature.dtype, signature.window
        )

    def zeros(self, nodes: Sequence[Matrix]) -> list[Block]:
        blocks = []
        for form in map(Form.of, nodes):
            unrolled = form.is_small(self.program) and not self.carries_in_memory
            blocks.append(Block(self.program, form, unrolled).assign(lambda i, j: Complex()))
        return blocks

    def span(self, block: Index) -> tuple[Index, Index]:
        """A block's first step, and the step after its last. In the last segment, a block may have none."""
        header = self.header
        start = self.group.segment * header.segment_steps
        first = start + block * header.block_steps
        return first, smaller(first + header.block_steps, smaller(start + header.segment_steps, header.steps))

    def known(
        self, step: Index, states: Sequence[Entry], direction: int = 1, needed_by: Matrix | None = None
    ) -> dict[Matrix, Entry]:
        """The inputs at a step: all of them, or those that one node needs."""
        known = self.fixed | dict(zip(self.old_states, states, strict=True))
        needed = self.recording.inputs if needed_by is None else ancestors([needed_by])
        # Real inputs are the likeliest to need a call that gathers them, and it is cheapest while little else is held.
        pairs = zip(self.recording.inputs, self.inputs, strict=True)
        for node, tensor in sorted(pairs, key=lambda pair: pair[0].is_complex):
            if tensor.slot.stepped and node in needed:
                known[node] = tensor.read(step).share()
                tensor.prefetch(step, direction)
        return known

    def advance(self, step: Index, outputs: Sequence[Matrix], use: Callable[[list[Entry]], None]) -> None:
        """One step: hand these outputs' entries to `use`, and leave the states with their next values."""
        self.advance_from(self.known(step, [state.share() for state in self.states]), outputs, use)

    def advance_from(
        self, known: dict[Matrix, Entry], outputs: Sequence[Matrix], use: Callable[[list[Entry]], None]
    ) -> None:
        nodes = [*outputs, *self.new_states]
        states = list(zip(self.old_states, self.new_states, self.states, strict=True))
        homes = {new: block for old, new, block in states if can_overwrite(old, new, nodes)}
        entries = lower(self.program, nodes, known, homes)
        use(entries[: len(outputs)])
        pairs = zip(states, entries[len(outputs) :], strict=True)
        _replace([(block, entry, new) for (_, new, block), entry in pairs if homes.get(new) is not block])


class _Holding:
    """Advances a frame, but renews its states and its `held_unless` values only in the steps that change them."""

    def __init__(self, frame: Frame, held: Sequence[Matrix]) -> None:
        self.frame, self.held, self.blocks = frame, held, frame.zeros(held)
        (self.changes,) = {node.args[1] for node in held}
        (self.has_begun,) = frame.zeros([self.changes])

    def advance(self, step: Index, outputs: Sequence[Matrix], use: Callable[[list[Entry]], None]) -> None:
        frame, program = self.frame, self.frame.program
        known = frame.known(step, [state.share() for state in frame.states])
        (changes,) = lower(program, [self.changes], known)
        is_due: dict[int, Real] = {0: absolute(changes(0, 0).re) + (1 - self.has_begun.get(0, 0).re)}
        for _ in program.range(0, 2, proceed=is_due):  # once, or not at all
            frame.advance_from(known, self.held, self._keep)
            is_due[0] = 0.0
        inputs = {node: entry for node, entry in known.items() if node not in frame.old_states}
        use(lower(program, outputs, inputs | {x: block.get for x, block in zip(self.held, self.blocks, strict=True)}))

    def _keep(self, entries: list[Entry]) -> None:
        for block, entry in zip(self.blocks, entries, strict=True):
            block.assign(entry)
        self.has_begun.set(0, 0, Complex(1.0))


def _variables(*groups: Sequence[Block]) -> list[dict]:
    return [block.variables for blocks in groups for block in blocks]


def add(blocks: Sequence[Block], entries: Sequence[Entry]) -> None:
    for block, entry in zip(blocks, entries, strict=True):
        block.assign(lambda i, j: block.get(i, j) + entry(i, j))  # noqa: B023


def _replace(changes: Sequence[tuple[Block, Entry, Matrix]]) -> None:
    """Give blocks the entries of nodes. All new values are computed before any old one is overwritten."""
    copies = [
        Block(b.program, b.form, b.form.is_small(b.program)).assign(_fitted(entry, node, b.form))
        for b, entry, node in changes
    ]
    for (block, _, _), copy in zip(changes, copies, strict=True):
        block.assign(copy.get)


def _fitted(entry: Entry, node: Matrix, form: Form | Matrix) -> Entry:
    return entry if form.is_lower else anywhere(entry, node)


def forward(recording: Recording, width: int) -> Program:
    """The kernel on the tensors [inputs, outputs]."""
    kernel, count = Frame(recording, width), len(recording.outputs) - recording.definition.states
    program, states, nodes = kernel.program, kernel.states, recording.outputs
    summed = [k for k in range(count) if recording.stepped and not kernel.outputs[k].slot.stepped]
    totals = kernel.zeros([nodes[k] for k in summed])
    held = [node for node in ancestors(nodes, values_only=True) if node.op is Op.HELD]
    # Only a CPU keeps the states in memory, where a step can leave them alone.
    advance = _Holding(kernel, held).advance if held and width > 1 else kernel.advance

    def keep(step: Index, sums: Sequence[Block], entries: Sequence[Entry]) -> None:
        for k in range(count):
            if k not in summed:
                kernel.outputs[k].write(entries[k], nodes[k], step)
                kernel.outputs[k].prefetch(step, 1)
        add(sums, [entries[k] for k in summed])

    for block in program.range(0, kernel.header.blocks, carry=_variables(states, totals)):
        # Summing block by block keeps the rounding error of a long sum small.
        sums = kernel.zeros([nodes[k] for k in summed])
        for step in program.range(*kernel.span(block), carry=_variables(states, sums)):
            advance(step, nodes[:count], functools.partial(keep, step, sums))
        add(totals, [part.get for part in sums])
    for k, result in zip([*summed, *range(count, len(nodes))], [*totals, *states], strict=True):
        kernel.outputs[k].write(result.share(), result.form)
    return finish(program)


def gradient_graph(recording: Recording, needed: Sequence[bool]) -> tuple[list[Matrix], dict[int, Matrix]]:
    """Nodes for the outputs' gradients in one step, and from them the gradients of the needed inputs and the states."""
    seeds = [recording.graph.input(f"gradient {k}", *Form.of(y)) for k, y in enumerate(recording.outputs)]
    places = sorted({k for k, wanted in enumerate(needed) if wanted} | {k for k, _ in recording.carried})
    grads = differentiate(recording.outputs, seeds, [recording.inputs[k] for k in places])
    return seeds, dict(zip(places, grads, strict=True))


def backward(recording: Recording, needed: Sequence[bool], width: int) -> Program:
    """The kernel on the tensors [inputs, gradients of the outputs, gradients of the needed inputs].

    It computes the forward values again. A first pass keeps the states at the start of each block. Then the blocks are
    taken from the last to the first: once forwards, keeping the states of each step, and once backwards.
    """
    kernel, (seeds, grads) = Frame(recording, width), gradient_graph(recording, needed)
    program, header, states = kernel.program, kernel.header, kernel.states
    targets = {k: kernel.like_input(k) for k, wanted in enumerate(needed) if wanted}
    tape = program.array(None)

    def saved(record: Index) -> list[Block]:
        blocks, start = [], record * state_size(recording)
        for state in states:
            blocks.append(Block(program, state.form, False, tape, start))
            start = start + state.form.reals
        return blocks

    def copy(sources: Sequence[Block], destinations: Sequence[Block]) -> None:
        for source, destination in zip(sources, destinations, strict=True):
            destination.assign(source.get)

    def advance(block: Index, keep: bool) -> None:
        first, after = kernel.span(block)
        for step in program.range(first, after, carry=_variables(states)) if states else ():
            if keep:
                copy(states, saved(header.blocks + step - first))
            kernel.advance(step, [], lambda entries: None)

    for block in program.range(0, header.blocks, carry=_variables(states)):
        copy(states, saved(block))
        advance(block, keep=False)

    carried = dict(recording.carried)
    state_grads = [kernel.outputs[k].read(in_memory=kernel.carries_in_memory) for k in carried.values()]
    fixed_seeds = {
        seed: tensor.read().share()
        for k, (seed, tensor) in enumerate(zip(seeds, kernel.outputs, strict=True))
        if not tensor.slot.stepped and k not in carried.values()
    }
    summed = [k for k in targets if recording.stepped and not targets[k].slot.stepped and k not in carried]
    totals = kernel.zeros([recording.inputs[k] for k in summed])
    for countdown in program.range(0, header.blocks, carry=_variables(state_grads, totals)):
        block = header.blocks - 1 - countdown
        copy(saved(block), states)
        advance(block, keep=True)
        first, after = kernel.span(block)
        for back in program.range(0, after - first, carry=_variables(state_grads, totals)):
            step = after - 1 - back
            known = kernel.known(step, [old.get for old in saved(header.blocks + step - first)], -1)
            known |= fixed_seeds | {seeds[k]: g.share() for k, g in zip(carried.values(), state_grads, strict=True)}
            for seed, tensor in zip(seeds, kernel.outputs, strict=True):
                if tensor.slot.stepped:
                    known[seed] = tensor.read(step).share()
                    tensor.prefetch(step, -1)
            entries = dict(zip(grads, lower(program, list(grads.values()), known), strict=True))
            for k, target in targets.items():
                if k not in summed and k not in carried:
                    target.write(entries[k], grads[k], step)
                    target.prefetch(step, -1)
            add(totals, [_fitted(entries[k], grads[k], recording.inputs[k]) for k in summed])
            _replace([(state, entries[k], grads[k]) for k, state in zip(carried, state_grads, strict=True)])
    for k, result in zip([*summed, *carried], [*totals, *state_grads], strict=True):
        if k in targets:
            targets[k].write(result.share(), result.form)
    return finish(program)


def describe(recording: Recording, needed: Sequence[bool] | None) -> str:
    """All that the kernel's program depends on, besides this package's own code."""
    slots = recording.definition
    types = recording.signatures, recording.arithmetic, recording.output_types
    facts = slots.inputs, slots.outputs, slots.states, types, needed
    return repr((facts, [y.number for y in recording.outputs], ancestors([*recording.inputs, *recording.outputs])))
