"""Products and solves that apply one large matrix to a few columns each, worked out together.

Alone, each column would read that matrix again, and its loop would wait for its own sums.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torch_geic.kernels.codegen import factorisations
from torch_geic.kernels.codegen.entries import Block, Complex, Entry, Form, dots
from torch_geic.kernels.codegen.program import Index, Program
from torch_geic.kernels.graph.matrix import Matrix
from torch_geic.kernels.graph.operations import Op

_FEWEST_ROWS = 11  # of a matrix that counts as large


def _can_join(node: Matrix, program: Program) -> bool:
    """Whether it is a product or a solve of a large matrix, with no more columns than the registers hold."""
    is_large = node.op in (Op.MATMUL, Op.SOLVE) and min(node.args[0].shape) >= _FEWEST_ROWS
    return is_large and node.is_complex and node.shape[1] <= program.sums_at_once


def in_batches(nodes: Sequence[Matrix], program: Program) -> list[list[Matrix]]:
    """The nodes in batches, each after those of its arguments. Most batches are one node.

    A node's height is the most nodes that could join others on a way from it to an output. Two such nodes of one height
    cannot depend on each other.
    """
    kinds = {node: (node.op, node.args[0], node.detail) for node in nodes if _can_join(node, program)}
    counts, heights = Counter(kinds.values()), defaultdict[Matrix, int](int)
    kinds = {node: kind for node, kind in kinds.items() if counts[kind] > 1}
    for node in reversed(nodes):
        for arg in node.args:
            heights[arg] = max(heights[arg], heights[node] + (node in kinds))
    batches: list[list[Matrix]] = []
    newest: dict[Hashable, list[Matrix]] = {}
    for node in sorted(nodes, key=lambda node: -heights[node]):
        key = (kinds[node], heights[node]) if node in kinds else node
        if key not in newest or sum(x.shape[1] for x in (*newest[key], node)) > program.sums_at_once:
            newest[key] = []
            batches.append(newest[key])
        newest[key].append(node)
    return batches


def is_worth_joining(batch: Sequence[Matrix], program: Program) -> bool:
    return _can_join(batch[0], program) and sum(node.shape[1] for node in batch) > 1


def _product(program: Program, form: Form, a: Matrix, stored: Callable[[Matrix], Entry], b: Entry) -> Block:
    """AB, row by row. The zeros of a triangular A are skipped."""
    product, columns = Block(program, form, False), range(form.shape[1])
    entry = stored(a.H if a.is_upper else a)

    def pairs(i: Index, k: Index) -> list[tuple[Complex, Complex]]:
        shared = entry(k, i).conj() if a.is_upper else entry(i, k)
        return [(shared, b(k, j)) for j in columns]

    for i in program.range(0, len(a)):
        start, stop = i if a.is_upper else 0, i + 1 if a.is_lower else a.shape[1]
        totals = dots(program, start, stop, False, [Complex() for _ in columns], functools.partial(pairs, i))
        for j in columns:
            product.set(i, j, totals[j])
    return product


def side_by_side(program: Program, batch: Sequence[Matrix], stored: Callable[[Matrix], Entry]) -> dict[Matrix, Entry]:
    """The entries of a batch's nodes, which are the columns of one block.

    Args:
        stored: gives an argument's entries, which may be asked for again and again.
    """
    first, sides = batch[0], {node: stored(node.args[1]) for node in batch}
    columns = [(node, j) for node in batch for j in range(node.shape[1])]
    form = Form((len(first), len(columns)), True, False)

    def right(i: Index, column: Any) -> Complex:
        node, j = columns[column]
        return sides[node](i, j)

    if first.op is Op.SOLVE:
        block = factorisations.solve(program, form, stored(first.args[0]), right, first.detail, False)
    else:
        block = _product(program, form, first.args[0], stored, right)

    def entry(start: int, i: Index, j: Index) -> Complex:
        return block.get(i, start + j)

    return {node: functools.partial(entry, columns.index((node, 0))) for node in batch}
