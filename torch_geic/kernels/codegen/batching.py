"""An order of a graph's nodes in which those that apply one large matrix to a few columns each come together.

Alone, each would read that matrix again, and its loop would wait for its own sums.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from torch_geic.kernels.codegen.program import Program
from torch_geic.kernels.graph.matrix import Matrix
from torch_geic.kernels.graph.operations import Op

_FEWEST_ROWS = 11  # of a matrix that counts as large


def _most_columns(program: Program) -> int:
    return program.accumulators // 2


def can_join(node: Matrix, program: Program) -> bool:
    """Whether it is a product or a solve of a large matrix, with no more columns than the registers hold."""
    is_large = node.op in (Op.MATMUL, Op.SOLVE) and min(node.args[0].shape) >= _FEWEST_ROWS
    return is_large and node.is_complex and node.shape[1] <= _most_columns(program)


def in_batches(nodes: Sequence[Matrix], program: Program) -> list[list[Matrix]]:
    """The nodes in batches, each after those of its arguments. Most batches are one node.

    A node's height is the most nodes that could join others on a way from it to an output. Two such nodes of one height
    cannot depend on each other.
    """
    kinds = {node: (node.op, node.args[0], node.detail) for node in nodes if can_join(node, program)}
    counts, heights = Counter(kinds.values()), defaultdict[Matrix, int](int)
    kinds = {node: kind for node, kind in kinds.items() if counts[kind] > 1}
    for node in reversed(nodes):
        for arg in node.args:
            heights[arg] = max(heights[arg], heights[node] + (node in kinds))
    batches: list[list[Matrix]] = []
    newest: dict[Hashable, list[Matrix]] = {}
    for node in sorted(nodes, key=lambda node: -heights[node]):
        key = (kinds[node], heights[node]) if node in kinds else node
        if key not in newest or sum(x.shape[1] for x in (*newest[key], node)) > _most_columns(program):
            newest[key] = []
            batches.append(newest[key])
        newest[key].append(node)
    return batches
