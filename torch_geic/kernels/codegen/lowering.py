"""From a graph of matrices to a program on their entries.

Small matrices are unrolled, so that only the entries that are needed are computed. Large ones take loops, and one that
is used once is computed inside its user's loop and never stored.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from torch_geic.kernels.codegen import factorisations
from torch_geic.kernels.codegen.batching import in_batches, is_worth_joining, side_by_side
from torch_geic.kernels.codegen.entries import Block, Complex, Entry, Form, choose, dots
from torch_geic.kernels.codegen.program import Index, Program, equal, larger, less, log, nonzero, select, smaller, sqrt
from torch_geic.kernels.graph.matrix import Matrix, ancestors
from torch_geic.kernels.graph.operations import FACTORISATIONS, Op

# An operation of more multiplications than this takes loops. Compiling costs far more than linearly in unrolled ones.
_MOST_UNROLLED_PRODUCTS = 100
_ELEMENTWISE: dict[Op, Callable[..., Complex]] = {
    Op.ADD: lambda a, b: a + b,
    Op.MULTIPLY: lambda a, b: a * b,
    Op.NEGATE: lambda a: -a,
    Op.RECIPROCAL: lambda a: Complex(1 / a.re),
    Op.SQRT: lambda a: Complex(sqrt(a.re)),
    Op.LOG: lambda a: Complex(log(a.re)),
    Op.CONJ: lambda a: a.conj(),
    Op.REAL: lambda a: Complex(a.re),
    Op.DETACH: lambda a: a,
    Op.WITH_GRADIENT_OF: lambda a: a,
    Op.HELD: lambda a: a,
    Op.LESS: lambda a, b: Complex(select(less(a.re, b.re), 1.0, 0.0)),
    Op.WHERE: lambda condition, a, b: choose(nonzero(condition.re), a, b),
}
# These cost no more than reading a stored copy would.
_VIEWS = {Op.CONSTANT, Op.EYE, Op.GRADIENT_ONLY, Op.NEGATE, Op.CONJ, Op.REAL, Op.DETACH}
_VIEWS |= {Op.WITH_GRADIENT_OF, Op.HELD, Op.ADJOINT, Op.SLICE, Op.DIAGONAL}


def products(node: Matrix) -> int:
    """About how many multiplications a node takes."""
    rows, columns = node.shape
    depth = {Op.MATMUL: node.args[0].shape[1] if node.args else 0, Op.SOLVE: (rows + 1) // 2, Op.EIGH: 3 * columns}
    if node.op is Op.SUM:
        return node.args[0].shape[0] * node.args[0].shape[1] // 2
    return rows * columns * ((rows + 2) // 3 if node.op is Op.CHOLESKY else depth.get(node.op, 1))


def anywhere(entry: Entry, form: Form | Matrix) -> Entry:
    """The same for any position, with zeros above the diagonal of a lower triangular matrix."""
    if not form.is_lower:
        return entry
    return lambda i, j: Complex() if less(i, j) is True else choose(less(i, j), Complex(), entry(i, smaller(i, j)))


def _reads(nodes: Sequence[Matrix], outputs: Sequence[Matrix]) -> dict[Matrix, float]:
    """How many times each node's entries are read, on average."""
    reads: dict[Matrix, float] = defaultdict(float)
    for node in outputs:
        reads[node] += 1
    for node in nodes:
        for arg in node.args:
            reads[arg] += math.prod(node.shape) / math.prod(arg.shape) if node.op in (Op.SLICE, Op.DIAGONAL) else 1
    return reads


def can_overwrite(old: Matrix, new: Matrix, outputs: Sequence[Matrix]) -> bool:
    """Whether a matrix serves only to make the same entries of another, which may then take its place."""
    nodes = ancestors(outputs, values_only=True)
    while old is not new:
        users = [node for node in nodes if old in node.args]
        if len(users) != 1 or old in outputs or users[0].op not in _ELEMENTWISE or Form.of(users[0]) != Form.of(old):
            return False
        (old,) = users
    return True


class _Lowering:
    def __init__(
        self, program: Program, known: Mapping[Matrix, Entry], outputs: Sequence[Matrix], homes: Mapping[Matrix, Block]
    ) -> None:
        self.program, self.entries = program, dict(known)
        self.cheap = set(known)  # those whose entries may be asked for again and again
        self.stacks: set[Matrix] = set()
        nodes = ancestors(outputs, values_only=True, known=known)
        reads = _reads(nodes, outputs)
        for batch in in_batches(nodes, program):
            if is_worth_joining(batch, program):
                self.entries |= side_by_side(program, batch, self._stored)
                self.cheap.update(batch)
                continue
            (node,) = batch
            unroll = Form.of(node).is_small(program) and products(node) <= _MOST_UNROLLED_PRODUCTS
            if self._is_stack(node):
                self.stacks.add(node)
                unroll = True
            if node.op in FACTORISATIONS:
                self.entries[node] = self._factorisation(node, unroll or len(node) <= 5 >= node.shape[1]).share()
                self.cheap.add(node)
                continue
            self.entries[node] = self._entry(node, unroll)
            is_outer = node.op is Op.MATMUL and node.args[0].shape[1] == 1
            is_view = node.op in _VIEWS or (not unroll and (is_outer or node.op is Op.LOWER))
            if node in homes:
                self.entries[node] = homes[node].assign(self.entries[node]).share()
                self.cheap.add(node)
            elif is_view and (node.op is Op.GRADIENT_ONLY or self.cheap.issuperset(node.operands)):
                self.cheap.add(node)
            elif unroll or Form.of(node).is_small(program) or reads[node] > self._worth_storing(node):
                self._stored(node, unroll)

    def _is_stack(self, node: Matrix) -> bool:
        """Whether a column only joins small ones. Unrolled, that is free, and a loop would try each for every row."""
        if node.op is Op.ADD:
            return self.stacks.issuperset(node.args)
        is_part = node.op is Op.PLACE and node.shape[1] == 1 and Form.of(node.args[0]).is_small(self.program)
        return is_part and not self.program.has_few_registers

    def _worth_storing(self, node: Matrix) -> float:
        """From how many passes over it on. Scaling a matrix again is quicker than a copy that the cache cannot hold."""
        return 3.5 if node.op is Op.MULTIPLY and self.cheap.issuperset(node.args) else 1.25

    def _stored(self, node: Matrix, unroll: bool = False) -> Entry:
        if node not in self.cheap:
            self.entries[node] = Block(self.program, Form.of(node), unroll).assign(self.entries[node], unroll).share()
            self.cheap.add(node)
        return self.entries[node]

    def _factorisation(self, node: Matrix, unroll: bool) -> Block:
        program, form, first = self.program, Form.of(node), node.args[0]
        if node.op is Op.CHOLESKY:
            return factorisations.cholesky(program, form, self.entries[first], self._stored(node.args[1]), unroll)
        if node.op is Op.EIGH:
            return factorisations.eigh(program, form, self.entries[first], unroll)
        b = anywhere(self.entries[node.args[1]], node.args[1])
        return factorisations.solve(program, form, self._stored(first), b, node.detail, unroll)

    def _entry(self, node: Matrix, unroll: bool) -> Entry:
        if node.op is Op.CONSTANT:
            return lambda i, j: Complex(node.detail)
        if node.op is Op.GRADIENT_ONLY:
            return lambda i, j: Complex()
        if node.op is Op.EYE:
            return lambda i, j: Complex(select(equal(i, j), 1.0, 0.0))
        if node.op in _ELEMENTWISE:
            operands = [self._operand(arg, node) for arg in node.operands]
            return lambda i, j: _ELEMENTWISE[node.op](*[operand(i, j) for operand in operands])
        if node.op in (Op.MATMUL, Op.SUM):
            return self._product(node, unroll)
        rearrangements = {
            Op.ADJOINT: self._adjoint,
            Op.SLICE: self._slice,
            Op.PLACE: self._place,
            Op.LOWER: self._lower,
            Op.HERMITIAN: self._hermitian,
            Op.DIAGONAL: self._diagonal,
        }
        return rearrangements[node.op](node, node.args[0])

    def _operand(self, arg: Matrix, node: Matrix) -> Entry:
        if arg.shape == node.shape:
            return self.entries[arg] if node.is_lower else anywhere(self.entries[arg], arg)
        entry = self._stored(arg)
        return lambda i, j: entry(i if arg.shape[0] > 1 else 0, j if arg.shape[1] > 1 else 0)

    def _adjoint(self, node: Matrix, a: Matrix) -> Entry:
        entry = anywhere(self.entries[a], a)
        return lambda i, j: entry(j, i).conj()

    def _slice(self, node: Matrix, a: Matrix) -> Entry:
        top, left = node.detail
        below = node.is_lower or top >= left + node.shape[1] - 1
        entry = self.entries[a] if below else anywhere(self.entries[a], a)
        return lambda i, j: entry(i + top, j + left)

    def _place(self, node: Matrix, a: Matrix) -> Entry:
        inner = anywhere(self._stored(a), a)

        def entry(*position: Index) -> Complex:
            outside, clamped = [], []
            for index, first, size, whole in zip(position, node.detail, a.shape, node.shape, strict=True):
                index = index - first
                outside += [less(index, 0)] * (first > 0) + [less(size - 1, index)] * (first + size < whole)
                clamped.append(index if size == whole else smaller(larger(index, 0), size - 1))
            value = inner(*clamped)
            for condition in outside:
                value = choose(condition, Complex(), value)
            return value

        return entry

    def _lower(self, node: Matrix, a: Matrix) -> Entry:
        inner = self.entries[a]

        def entry(i: Index, j: Index) -> Complex:
            value = inner(i, j)
            return Complex(value.re, select(equal(i, j), 0.0, value.im))

        return entry

    def _hermitian(self, node: Matrix, a: Matrix) -> Entry:
        inner = self._stored(a)

        def entry(i: Index, j: Index) -> Complex:
            value = inner(larger(i, j), smaller(i, j))
            return choose(less(i, j), value.conj(), value)

        return entry

    def _diagonal(self, node: Matrix, a: Matrix) -> Entry:
        entry = self.entries[a]
        return lambda i, j: Complex(entry(i, i).re)

    def _product(self, node: Matrix, unroll: bool) -> Entry:
        """A sum is a product with ones. Zeros of a triangular factor are skipped."""
        a: Matrix | None = node.args[0]
        b: Matrix | None = node.args[-1]
        if node.op is Op.SUM:
            a, b = (a, None) if node.detail else (None, b)
        size = node.args[0].shape[1] if a is not None else len(node.args[0])
        a_upper = a is not None and a.is_upper
        a_lower, b_lower = a is not None and a.is_lower, b is not None and b.is_lower

        def factor(x: Matrix | None, uses: int) -> Entry:
            if x is None:
                return lambda i, j: Complex(1.0)
            return self.entries[x] if uses == 1 else self._stored(x)

        if a is not None and a_upper:
            transposed = self._stored(a.args[0])
            left: Entry = lambda i, k: transposed(k, i).conj()  # noqa: E731
        else:
            left = factor(a, node.shape[1])
        right = factor(b, node.shape[0])

        def entry(i: Index, j: Index) -> Complex:
            start = larger(i, j) if a_upper and b_lower else i if a_upper else j if b_lower else 0
            stop = i + 1 if a_lower else size
            (total,) = dots(
                self.program, start, stop, unroll or size == 1, [Complex()], lambda k: [(left(i, k), right(k, j))]
            )
            return total if node.is_complex else Complex(total.re)

        return entry


def lower(
    program: Program,
    outputs: Sequence[Matrix],
    known: Mapping[Matrix, Entry],
    homes: Mapping[Matrix, Block] | None = None,
) -> list[Entry]:
    """Add the outputs' computation to the program. Each entry that is returned should be asked for once.

    Args:
        homes: blocks in which some of the nodes are to be stored.
    """
    entries = _Lowering(program, known, outputs, homes or {}).entries
    return [entries[node] for node in outputs]
