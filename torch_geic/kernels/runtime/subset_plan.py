"""The order in which a CPU sums many subsets of the steps, so that they share what they have in common.

The subsets are the leaves of a binary tree. A node sums the steps that are in all of its leaves, by adding to its
parent's sum those that the parent lacks. The tree is walked depth first, so only one sum for each level is held, and
those stay in the cache. Nothing is subtracted, so each sum is as exact as if it were taken alone, and a sum of zeros
is exactly 0.
"""

from typing import NamedTuple

import numpy as np


class Plan(NamedTuple):
    """Tables of 64-bit integers. The sums are numbered: 0 holds zeros, then come the levels, and then the classes.

    Attributes:
        leaves: where each leaf's additions start, and where the last one's end.
        sources, targets: for each addition, the sum that it begins with and the one that it writes.
        starts: of each addition's stretch of `members`, and the end of the last.
        members: the steps that are added, or the sums of their classes.
        class_starts, class_members: the same for the steps of each class, which are in the same subsets.
    """

    leaves: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    starts: np.ndarray
    members: np.ndarray
    class_starts: np.ndarray
    class_members: np.ndarray


def first_leaf(trees: int, leaves: int) -> int:
    """The number of the sum in which the first tree's leaves appear. Those of the other trees follow it."""
    return 1 + trees * (leaves - 1).bit_length()


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.append(0, counts.cumsum())


def _classes(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`chosen` with one step for each class, and the plan's two tables of classes."""
    by_step = chosen.reshape(-1, chosen.shape[-1]).T
    used = np.flatnonzero(by_step.any(1))
    keys = np.packbits(np.ascontiguousarray(by_step[used]), axis=1)
    _, firsts, class_of = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return chosen[..., used[firsts]], _starts(np.bincount(class_of)), used[class_of.argsort(kind="stable")]


def _nodes(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Depth first: each node's first leaf, the number of its sum, and what it adds to its parent's, (node, step)."""
    trees, leaves, steps = chosen.shape
    depth, held, found = (leaves - 1).bit_length(), chosen.swapaxes(0, 1), []
    for level in reversed(range(depth + 1)):
        places = np.arange(len(held))
        parents = held[::2] & held[np.minimum(places[::2] + 1, places[-1])] & (level > 0)
        lacking = (held & ~parents[places // 2]).reshape(len(held) * trees, steps)
        sums = 1 + trees * level + np.arange(len(lacking)) % trees
        found.append(((places << (depth - level)).repeat(trees), sums, lacking))
        held = parents
    firsts, sums, lacking = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((sums, firsts))
    return firsts[order], sums[order], lacking[order]


def plan_of(chosen: np.ndarray, most_steps: int | None) -> Plan:
    """For the booleans (tree, leaf, step).

    Args:
        most_steps: that one addition takes. With None, it adds any number of classes instead.
    """
    trees, leaves, steps = chosen.shape
    classes, offset = (np.zeros(1), np.zeros(0)), 0
    if most_steps is None:
        chosen, *classes = _classes(chosen)  # type: ignore[assignment]
        offset, most_steps = first_leaf(trees, leaves) + trees, max(steps, 1)
    firsts, sums, lacking = _nodes(chosen)
    node_of, members = np.divmod(np.flatnonzero(lacking), max(lacking.shape[1], 1))
    sizes = np.bincount(node_of, minlength=len(sums))
    pieces = np.maximum(1, -(-sizes // most_steps))
    node = np.arange(len(sums)).repeat(pieces)
    piece = np.arange(len(node)) - _starts(pieces)[node]
    sources = np.where(piece, sums[node], np.maximum(sums[node] - trees, 0))
    starts = np.append(_starts(sizes)[node] + piece * most_steps, len(members))
    tables = np.searchsorted(firsts[node], np.arange(leaves + 1)), sources, sums[node], starts, members + offset
    return Plan(*[np.ascontiguousarray(table, np.int64) for table in (*tables, *classes)])
