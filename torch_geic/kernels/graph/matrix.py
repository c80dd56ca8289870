"""The small-matrix type that formulas are written in. It holds no numbers: each operation adds a node to a graph."""

from collections.abc import Container, Iterable, Sequence
from typing import Any, Union

import torch

from torch_geic.kernels.graph.operations import Op

Shape = tuple[int, int]
Operand = Union["Matrix", float]


class Graph:
    """The nodes of one formula. Equal operations on equal arguments are one node.

    Attributes:
        precision: the limits of the data's real type, from which formulas take their thresholds.
        arithmetic: the limits of the type that is computed in, which may be wider.
    """

    def __init__(self, precision: torch.dtype, arithmetic: torch.dtype) -> None:
        self.precision, self.arithmetic = torch.finfo(precision), torch.finfo(arithmetic)
        self._nodes: dict[tuple[Any, ...], Matrix] = {}

    def node(
        self, op: Op, args: Sequence["Matrix"], shape: Shape, is_complex: bool, lower: bool = False, detail: Any = None
    ) -> "Matrix":
        key = op, tuple(arg.number for arg in args), shape, detail
        if key not in self._nodes:
            lower = lower and shape[0] == shape[1] > 1
            self._nodes[key] = Matrix(self, len(self._nodes), op, tuple(args), shape, is_complex, lower, detail)
        return self._nodes[key]

    def input(self, name: Any, shape: Shape, is_complex: bool, lower: bool = False) -> "Matrix":
        return self.node(Op.INPUT, (), shape, is_complex, lower, name)

    def constant(self, value: float, shape: Shape = (1, 1)) -> "Matrix":
        return self.node(Op.CONSTANT, (), shape, False, detail=float(value))

    def eye(self, size: int) -> "Matrix":
        return self.node(Op.EYE, (), (size, size), False)


class Matrix:
    """One small real or complex matrix for each member of a batch. A vector is a column, and a scalar is 1×1.

    Elementwise operators broadcast, as in NumPy. Indexing keeps both dimensions. A comparison gives 1 or 0, and is 0
    for NaN. `is_lower` says that the matrix is known to be lower triangular with a real diagonal, which saves work.
    """

    __slots__ = ("args", "detail", "graph", "is_complex", "is_lower", "number", "op", "shape")

    def __init__(
        self,
        graph: Graph,
        number: int,
        op: Op,
        args: tuple["Matrix", ...],
        shape: Shape,
        is_complex: bool,
        is_lower: bool,
        detail: Any,
    ) -> None:
        self.graph, self.number, self.op, self.args, self.detail = graph, number, op, args, detail
        self.shape, self.is_complex, self.is_lower = shape, is_complex, is_lower

    def __repr__(self) -> str:
        kind = ("complex" if self.is_complex else "real") + " lower" * self.is_lower
        return f"{self.number} = {self.op}{[arg.number for arg in self.args]} {self.detail} {self.shape} {kind}"

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a matrix, whose values are not known yet; use where()")

    def _wrap(self, other: Operand) -> "Matrix":
        return other if isinstance(other, Matrix) else self.graph.constant(other)

    def _like(self, op: Op) -> "Matrix":
        return self.graph.node(op, [self], self.shape, self.is_complex, self.is_lower)

    def _of_real(self, op: Op, *others: "Matrix") -> "Matrix":
        if any(x.is_complex for x in (self, *others)):
            raise TypeError(f"{op} takes real matrices")
        return self.graph.node(op, [self, *others], _broadcast(self, *others), False)

    # Elementwise arithmetic

    def __add__(self, other: Operand) -> "Matrix":
        a, b = self, self._wrap(other)
        lower = a.is_lower and b.is_lower
        return self.graph.node(Op.ADD, [a, b], _broadcast(a, b), a.is_complex or b.is_complex, lower)

    def __mul__(self, other: Operand) -> "Matrix":
        a, b = self, self._wrap(other)
        lower = (a.is_lower and not b.is_complex) or (b.is_lower and not a.is_complex)
        return self.graph.node(Op.MULTIPLY, [a, b], _broadcast(a, b), a.is_complex or b.is_complex, lower)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Matrix":
        return self._like(Op.NEGATE)

    def __sub__(self, other: Operand) -> "Matrix":
        return self + -other

    def __rsub__(self, other: float) -> "Matrix":
        return -self + other

    def __truediv__(self, other: Operand) -> "Matrix":
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> "Matrix":
        return self._of_real(Op.RECIPROCAL) if other == 1 else 1 / self * other

    def __lt__(self, other: Operand) -> "Matrix":
        return self._of_real(Op.LESS, self._wrap(other))

    def __gt__(self, other: Operand) -> "Matrix":
        return self._wrap(other) < self

    def __abs__(self) -> "Matrix":
        return where(self < 0, -self, self)

    def at_least(self, floor: Operand) -> "Matrix":
        """The larger of the two. A NaN in `self` stays."""
        return where(self < floor, floor, self)

    def sqrt(self) -> "Matrix":
        return self._of_real(Op.SQRT)

    def log(self) -> "Matrix":
        """The natural logarithm of positive numbers that are not subnormal."""
        return self._of_real(Op.LOG)

    def conj(self) -> "Matrix":
        return self._like(Op.CONJ) if self.is_complex else self

    @property
    def real(self) -> "Matrix":
        return self.graph.node(Op.REAL, [self], self.shape, False, self.is_lower) if self.is_complex else self

    def power(self) -> "Matrix":
        """|x|² of each entry."""
        return (self * self.conj()).real

    def detach(self) -> "Matrix":
        """The same values, through which no gradient passes."""
        return self._like(Op.DETACH)

    def gradient_only(self) -> "Matrix":
        """x − x.detach(): zeros, through which the gradient passes."""
        return self._like(Op.GRADIENT_ONLY)

    def with_gradient_of(self, change: "Matrix") -> "Matrix":
        """The same values. A kernel's gradient passes through `change`, which must have the same first derivatives.

        That is for a result whose derivative has a short closed form. The value of `change` is never computed. The
        dense route ignores it, so higher derivatives stay right, and comparing the routes checks it.
        """
        return self.graph.node(Op.WITH_GRADIENT_OF, [self, change], self.shape, self.is_complex)

    def held_unless(self, changes: "Matrix") -> "Matrix":
        """The same values, with a promise: in a step in which `changes` is 0, neither they nor any state change.

        A CPU's kernel then skips their work. The formula's outputs may depend on the states only through such values,
        and all of those must name the same `changes`.
        """
        return self.graph.node(Op.HELD, [self, changes], self.shape, self.is_complex, self.is_lower)

    @property
    def operands(self) -> tuple["Matrix", ...]:
        """The arguments that the dense route computes."""
        return self.args[:1] if self.op in (Op.WITH_GRADIENT_OF, Op.HELD) else self.args

    # Parts and shapes

    @property
    def H(self) -> "Matrix":
        if self.op is Op.ADJOINT:
            return self.args[0]
        if self.shape == (1, 1):
            return self.conj()
        return self.graph.node(Op.ADJOINT, [self], self.shape[::-1], self.is_complex)

    @property
    def is_upper(self) -> bool:
        """Whether it is the adjoint of a matrix that `is_lower`."""
        return self.op is Op.ADJOINT and self.args[0].is_lower

    def __getitem__(self, key: int | slice | tuple[int | slice, int | slice]) -> "Matrix":
        keys = key if isinstance(key, tuple) else (key, slice(None))
        rows, columns = [_span(k, size) for k, size in zip(keys, self.shape, strict=True)]
        shape = len(rows), len(columns)
        if shape == self.shape:
            return self
        if self.op is Op.HERMITIAN and rows == columns:
            return self.args[0][key].hermitian()
        if self.op is Op.HERMITIAN and rows.start >= columns.stop:
            return self.args[0][key]
        lower = self.is_lower and rows == columns
        return self.graph.node(Op.SLICE, [self], shape, self.is_complex, lower, (rows.start, columns.start))

    def placed(self, shape: Shape, top: int = 0, left: int = 0) -> "Matrix":
        """A matrix of zeros of this shape, with `self` as the block whose first entry is (top, left)."""
        if shape == self.shape:
            return self
        on_diagonal = top == left and (self.is_lower or (self.shape == (1, 1) and not self.is_complex))
        lower = on_diagonal or top >= left + self.shape[1]
        return self.graph.node(Op.PLACE, [self], shape, self.is_complex, lower, (top, left))

    def lower(self) -> "Matrix":
        """The lower triangle with the real part of the diagonal, which is all that a Hermitian matrix holds."""
        if self.shape == (1, 1) or self.is_lower:
            return self if self.is_lower else self.real
        if self.op is Op.HERMITIAN:
            return self.args[0]
        # Taking the triangle as early as possible spares the work on the other one.
        if self.op is Op.ADD and self.args[0].shape == self.args[1].shape:
            return self.args[0].lower() + self.args[1].lower()
        if self.op is Op.MULTIPLY:
            for a, b in (self.args, self.args[::-1]):
                if a.shape == self.shape and not b.is_complex:
                    return a.lower() * b
        return self.graph.node(Op.LOWER, [self], self.shape, self.is_complex, True)

    def hermitian(self) -> "Matrix":
        """The Hermitian matrix with this lower triangle."""
        lower = self.lower()
        return self.graph.node(Op.HERMITIAN, [lower], self.shape, self.is_complex) if len(self) > 1 else lower

    def diagonal(self) -> "Matrix":
        """The real part of the diagonal, as a column."""
        return self.graph.node(Op.DIAGONAL, [self.lower()], (len(self), 1), False) if len(self) > 1 else self.real

    def sum(self, axis: int | None = None) -> "Matrix":
        """The sum down the columns (axis 0), along the rows (axis 1), or of all entries."""
        if axis is None:
            return self.sum(1).sum(0)
        shape = (self.shape[0], 1) if axis else (1, self.shape[1])
        return self if shape == self.shape else self.graph.node(Op.SUM, [self], shape, self.is_complex, detail=axis)

    # Linear algebra

    def __matmul__(self, other: "Matrix") -> "Matrix":
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"cannot multiply matrices of shapes {self.shape} and {other.shape}")
        shape = self.shape[0], other.shape[1]
        return self.graph.node(Op.MATMUL, [self, other], shape, self.is_complex or other.is_complex)

    def cholesky(self, floors: "Matrix") -> "Matrix":
        """L with LLᴴ = A + D, where the diagonal D ≥ 0 replaces each pivot p by max(|p|, its floor).

        Rounding can leave a pivot negative, and the floor alone would then let later rows grow without bound. D is a
        constant to the gradient.
        """
        a = self.lower()
        return self.graph.node(Op.CHOLESKY, [a, floors.detach()], self.shape, a.is_complex, True)

    def solve(self, b: "Matrix") -> "Matrix":
        """L⁻¹B for a Cholesky factor L, or L⁻ᴴB for its adjoint."""
        upper = self.op is Op.ADJOINT
        factor = self.args[0] if upper else self
        if len(factor) == 1:
            return b / factor.real
        if not factor.is_lower or len(factor) != len(b):
            raise ValueError(f"solve takes a triangular matrix of {len(b)} rows, found {factor}")
        return self.graph.node(Op.SOLVE, [factor, b], b.shape, factor.is_complex or b.is_complex, detail=upper)

    def eigh(self) -> tuple["Matrix", "Matrix"]:
        """The eigenvalues as a descending column, and the unit eigenvectors as columns, each of arbitrary phase."""
        size = len(self)
        if size == 1:
            return self.real, self.graph.constant(1)
        both = self.graph.node(Op.EIGH, [self.lower()], (size + 1, size), self.is_complex)
        return both[0].real.H, both[1:]


def _span(key: int | slice, size: int) -> range:
    return range(size)[key] if isinstance(key, slice) else range(range(size)[key], range(size)[key] + 1)


def _broadcast(*matrices: Matrix) -> Shape:
    rows, columns = [max(sizes) for sizes in zip(*[x.shape for x in matrices], strict=True)]
    if any(x.shape[0] not in (1, rows) or x.shape[1] not in (1, columns) for x in matrices):
        raise ValueError(f"shapes {[x.shape for x in matrices]} do not broadcast")
    return rows, columns


def where(condition: Matrix, a: Operand, b: Operand) -> Matrix:
    """`a` where the condition is 1, and `b` where it is 0."""
    args = [condition, condition._wrap(a), condition._wrap(b)]
    return condition.graph.node(Op.WHERE, args, _broadcast(*args), any(x.is_complex for x in args))


def stack(*blocks: Matrix) -> Matrix:
    """The blocks, one below the other."""
    shape, result, top = (sum(map(len, blocks)), blocks[0].shape[1]), None, 0
    for block in blocks:
        if len(block):
            result = block.placed(shape, top) if result is None else result + block.placed(shape, top)
            top += len(block)
    return blocks[0] if result is None else result


def ancestors(outputs: Iterable[Matrix], values_only: bool = False, known: Container[Matrix] = ()) -> list[Matrix]:
    """The outputs and all that they are made from, each after its arguments.

    With `values_only`, what only a gradient depends on is left out. The search stops short of `known` nodes.
    """
    found: dict[int, Matrix] = {}
    todo = list(outputs)
    while todo:
        node = todo.pop()
        if node.number not in found and node not in known:
            found[node.number] = node
            todo += node.args if not values_only else () if node.op is Op.GRADIENT_ONLY else node.operands
    return [found[number] for number in sorted(found)]
