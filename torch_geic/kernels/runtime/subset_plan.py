"""The order in which a CPU sums many subsets of the steps, so that they share what they have in common.

The subsets are the leaves of a binary tree. A node sums the steps that are in all of its leaves, by adding to its
parent's sum those that the parent lacks. The tree is walked depth first, and the larger child comes last and adds in
its parent's place, so few sums are held, and those stay in the cache. Nothing is subtracted, so each sum is as exact as
if it were taken alone, and a sum of zeros is exactly 0.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

# How many neighbouring nodes are compared with each other. It pays only where adding a step takes long.
_COMPARED_FOR_STEPS, _COMPARED_FOR_CLASSES = 64, 8


class Plan(NamedTuple):
    """Tables of 64-bit integers. The sums are numbered: 0 holds zeros, then come the nodes, and then the classes.

    Attributes:
        order: in which the leaves are reached. The next two tables are in that order.
        leaves: where each leaf's additions start, and where the last one's end.
        results: the sums that then hold the leaf, one for each tree.
        sources, targets: for each addition, the sum that it begins with and the one that it writes.
        starts: of each addition's stretch of `members`, and the end of the last.
        members: the steps that are added, or the sums of their classes.
        class_starts, class_members: the same for the steps of each class, which are in the same subsets.
    """

    order: np.ndarray
    leaves: np.ndarray
    results: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    starts: np.ndarray
    members: np.ndarray
    class_starts: np.ndarray
    class_members: np.ndarray


def first_class(trees: int, leaves: int) -> int:
    """The number of the first sum after those of the nodes."""
    return 1 + trees * leaves.bit_length()


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.append(0, counts.cumsum())


def _classes(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`chosen` with one step for each class, and the plan's two tables of classes."""
    by_step = chosen.reshape(-1, chosen.shape[-1]).T
    used = np.flatnonzero(by_step.any(1))
    keys = np.packbits(np.ascontiguousarray(by_step[used]), axis=1)
    _, firsts, class_of = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return chosen[..., used[firsts]], _starts(np.bincount(class_of)), used[class_of.argsort(kind="stable")]


class _Node(NamedTuple):
    steps: int  # a bit for each tree and step, set if all of its leaves have it
    leaves: int
    below: Any  # the smaller and the larger child, or a leaf's number


def _joined(a: _Node, b: _Node) -> _Node:
    return _Node(a.steps & b.steps, a.leaves + b.leaves, (a, b) if a.leaves <= b.leaves else (b, a))


def _root(nodes: list[_Node]) -> _Node:
    """Join those that have the most steps in common, which a chain of nearest neighbours finds, until one is left."""
    chain: list[_Node] = []
    while len(nodes) + len(chain) > 2:
        chain = chain or [nodes.pop()]
        steps = chain[-1].steps
        common = [(steps & other.steps).bit_count() for other in chain[-2:-1] + nodes]
        nearest = common.index(max(common)) - (len(chain) > 1)
        if nearest < 0:
            nodes.append(_joined(chain.pop(), chain.pop()))
        else:
            chain.append(nodes.pop(nearest))
    return functools.reduce(_joined, chain + nodes)


def _tree(chosen: np.ndarray, compared: int) -> _Node:
    """For the booleans (tree, leaf, step). The bits of each tree fill whole bytes."""
    packed = np.packbits(chosen.swapaxes(0, 1), axis=-1, bitorder="little")
    nodes = [_Node(int.from_bytes(row.tobytes(), "little"), 1, leaf) for leaf, row in enumerate(packed)]
    while len(nodes) > 1:
        nodes = [_root(nodes[k : k + compared]) for k in range(0, len(nodes), compared)]
    return nodes[0]


class _Walk:
    """The additions on the way through a tree, each a source, a target and the bytes of its steps."""

    def __init__(self, root: _Node, trees: int, steps: int) -> None:
        self.size = -(-steps // 8)
        self.additions: list[tuple[int, int, bytes]] = []
        self.leaves: list[tuple[int, ...]] = []  # each one's number, the additions so far, and its sums
        self._visit(root, 0, [0] * trees, 1)

    def _visit(self, node: _Node, summed: int, sums: list[int], free: int) -> None:
        """`sums` hold the steps that are `summed`. Those from the number `free` on may be written."""
        sums, size = sums.copy(), self.size
        lacking = (node.steps ^ summed).to_bytes(size * len(sums), "little")
        for tree, source in enumerate(sums):
            if (own := lacking[tree * size : (tree + 1) * size]).strip(b"\0"):
                sums[tree] = free + tree
                self.additions.append((source, sums[tree], own))
        if node.leaves == 1:
            self.leaves.append((node.below, len(self.additions), *sums))
        else:
            self._visit(node.below[0], node.steps, sums, free + len(sums))
            self._visit(node.below[1], node.steps, sums, free)


def plan_of(chosen: np.ndarray, by_classes: bool) -> Plan:
    """For the booleans (tree, leaf, step). Leaves are only compared with their neighbours."""
    trees, leaves, _ = chosen.shape
    classes, offset, compared = (np.zeros(1), np.zeros(0)), 0, _COMPARED_FOR_STEPS
    if by_classes:
        chosen, *classes = _classes(chosen)  # type: ignore[assignment]
        offset, compared = first_class(trees, leaves), _COMPARED_FOR_CLASSES
    walk = _Walk(_tree(chosen, compared), trees, chosen.shape[-1])
    sources, targets, added = zip(*walk.additions, strict=True) if walk.additions else ((), (), ())
    bits = np.unpackbits(np.frombuffer(b"".join(added), np.uint8), bitorder="little").view(bool)
    addition, members = np.divmod(np.flatnonzero(bits), max(8 * walk.size, 1))
    order, ends, *results = np.array(walk.leaves).T
    starts = _starts(np.bincount(addition, minlength=len(sources)))
    tables = order, np.append(0, ends), np.transpose(results), sources, targets, starts, members + offset, *classes
    return Plan(*[np.ascontiguousarray(table, np.int64) for table in tables])
