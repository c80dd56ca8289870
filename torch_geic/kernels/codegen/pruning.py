"""Finishing a program: dropping what no output needs, and giving its arrays their places in the scratch memory."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from torch_geic.kernels.codegen.instructions import Code
from torch_geic.kernels.codegen.program import Program, Value


def walk(statements: Sequence[Value]) -> Iterator[Value]:
    """All statements in order. A loop comes after its body."""
    for statement in statements:
        if statement.op is Code.LOOP:
            yield from walk(statement.body)
        yield statement


def _needed(program: Program) -> set[Value]:
    writes, todo = defaultdict(list), []
    for statement in walk(program.statements):
        if statement.op in (Code.WRITE, Code.FILL):
            writes[statement.args[0]].append(statement)
        elif statement.op in (Code.STORE, Code.PREFETCH):
            todo.append(statement)
    needed: set[Value] = set()
    while todo:
        value = todo.pop()
        if value not in needed:
            needed.add(value)
            todo += [x for x in (*value.args, value.loop) if isinstance(x, Value)]
            if value.op is Code.ARRAY:
                todo += writes[value]
    return needed


def _without_unneeded(statements: Sequence[Value], needed: set[Value]) -> list[Value]:
    result = [statement for statement in statements if statement in needed]
    for loop in result:
        if loop.op is Code.LOOP:
            loop.body = _without_unneeded(loop.body, needed)
            loop.detail = loop.detail[0], [value for value in loop.detail[1] if value in needed]
    return result


def _place_arrays(program: Program) -> None:
    """Arrays that are not alive together share memory, which keeps a group's work in the processor's cache."""
    position = {statement: k for k, statement in enumerate(walk(program.statements))}
    ends: dict[Value, int] = {}
    for statement in position:
        if statement.op in (Code.READ, Code.WRITE, Code.FILL):
            array, user = statement.args[0], statement
            while user.depth > array.depth:  # a loop may come back to it until that loop has ended
                assert user.loop is not None
                user = user.loop
            ends[array] = max(ends.get(array, 0), position[user])
    alive: list[tuple[int, int, int]] = []  # first place, place after the last, end of life
    arrays = [statement for statement in position if statement.op is Code.ARRAY]
    for array in arrays:
        if array.detail is not None:
            alive, place = sorted(entry for entry in alive if entry[2] > position[array]), 0
            for first, after, _ in alive:
                if place + array.detail <= first:
                    break
                place = after
            alive.append((place, place + array.detail, ends[array]))
            program.scratch = max(program.scratch, place + array.detail)
            array.args = [place]
    for array in arrays:
        if array.detail is None:
            array.args = [program.scratch]


def finish(program: Program) -> Program:
    """Afterwards, an array's argument is its place."""
    program.statements = _without_unneeded(program.statements, _needed(program))
    _place_arrays(program)
    return program
