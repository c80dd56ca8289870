"""Complex numbers and matrices within a program: in variables while they are small, and in arrays beyond that."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.program import Condition, Index, Program, Real, Value, fma, select

# A matrix of more entries than this lives in an array, and is worked on in loops.
_MOST_UNROLLED_ENTRIES = 36
_MOST_ROWS_IN_FEW_REGISTERS = 12


class Complex:
    """A real number has the constant 0 as its imaginary part, which costs nothing."""

    __slots__ = ("im", "re")

    def __init__(self, re: Real = 0.0, im: Real = 0.0) -> None:
        self.re, self.im = re, im

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __mul__(self, other: "Complex") -> "Complex":
        return Complex().plus_product(self, other)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def scaled(self, factor: Real) -> "Complex":
        return Complex(self.re * factor, self.im * factor)

    def plus_product(self, a: "Complex", b: "Complex") -> "Complex":
        return Complex(fma(-a.im, b.im, fma(a.re, b.re, self.re)), fma(a.im, b.re, fma(a.re, b.im, self.im)))

    def power(self) -> Real:
        return fma(self.re, self.re, self.im * self.im)


def choose(condition: Condition, a: Complex, b: Complex) -> Complex:
    return Complex(select(condition, a.re, b.re), select(condition, a.im, b.im))


# Gives a matrix's entry. For a lower triangular matrix, it may only be asked on and below the diagonal.
Entry = Callable[[Index, Index], Complex]


class Form(NamedTuple):
    """What is needed to store a matrix."""

    shape: tuple[int, int]
    is_complex: bool
    is_lower: bool

    @classmethod
    def of(cls, matrix: Any) -> "Form":
        return cls(matrix.shape, matrix.is_complex, matrix.is_lower)

    def is_small(self, program: Program) -> bool:
        is_long = program.has_few_registers and max(self.shape) > _MOST_ROWS_IN_FEW_REGISTERS
        return self.shape[0] * self.shape[1] <= _MOST_UNROLLED_ENTRIES and not is_long

    @property
    def reals(self) -> int:
        return self.place(self.shape[0], 0)  # type: ignore[return-value]

    def place(self, i: Index, j: Index) -> Index:
        return ((i * (i + 1) // 2 if self.is_lower else i * self.shape[1]) + j) * (2 if self.is_complex else 1)

    def positions(self, program: Program, unroll: bool) -> Iterator[tuple[Index, Index]]:
        for i in program.range(0, self.shape[0], unroll):
            for j in program.range(0, i + 1 if self.is_lower else self.shape[1], unroll):
                yield i, j


class Block:
    """A matrix whose entries can be set. If it is `unrolled`, they are variables and their indices must be constants.

    Args:
        array, start: where it is stored, if not in a new array.
    """

    def __init__(
        self, program: Program, form: Form, unrolled: bool, array: Value | None = None, start: Index = 0
    ) -> None:
        self.program, self.form, self.unrolled, self.start = program, form, unrolled, start
        self.variables: dict[Any, Real] = {}
        self.array = array or (None if unrolled else program.array(form.reals))
        self._assigned = False

    def _parts(self, i: Index, j: Index) -> range:
        return range(2 if self.form.is_complex and not (self.form.is_lower and i == j) else 1)

    def get(self, i: Index, j: Index) -> Complex:
        place = self.form.place(i, j)
        if self.unrolled and isinstance(place, int):
            return Complex(*[self.variables[place + k] for k in self._parts(i, j)])
        assert self.array is not None, "share() must come before an index that is not constant"
        at = self.array, self.start + place
        return Complex(*[self.program.emit(Code.READ, Kind.REAL, *at, detail=k) for k in self._parts(i, j)])

    def set(self, i: Index, j: Index, value: Complex) -> None:
        place, parts = self.form.place(i, j), [value.re, value.im][: len(self._parts(i, j))]
        if self.unrolled:
            self.variables.update(enumerate(parts, place))  # type: ignore[arg-type]
        else:
            # An index that is not constant may turn out to lie on the diagonal, and then reads both parts.
            parts += [0.0] * (self.form.is_complex and len(parts) == 1 and not self._assigned)
            for k, part in enumerate(parts):
                self.program.emit(Code.WRITE, Kind.OTHER, self.array, self.start + place, part, detail=k)

    def assign(self, entry: Entry, unroll: bool | None = None) -> "Block":
        for i, j in self.form.positions(self.program, self.form.is_small(self.program) if unroll is None else unroll):
            self.set(i, j, entry(i, j))
        self._assigned = True
        return self

    def share(self) -> Entry:
        """Its entries as they are now, for any index. Variables are copied to an array only if a loop reads them."""
        if not self.unrolled:
            return self.get
        copy = Block(self.program, self.form, True, self.program.array(self.form.reals))
        copy.variables = dict(self.variables)
        values = [self.variables.get(k, 0.0) for k in range(self.form.reals)]
        self.program.emit(Code.FILL, Kind.OTHER, copy.array, *values)
        return copy.get


def dots(
    program: Program,
    start: Index,
    stop: Index,
    unroll: bool,
    first: Sequence[Complex],
    pairs: Callable[[Index], Sequence[tuple[Complex, Complex]]],
) -> list[Complex]:
    """first_n + Σ_k a·b with (a, b) = pairs(k)_n: several sums in one loop, which can then share what it reads."""
    if unroll:
        for k in program.range(start, stop, True):
            first = [total.plus_product(a, b) for total, (a, b) in zip(first, pairs(k), strict=True)]
        return list(first)
    # Where the registers allow it, each has four partial sums, so that no multiplication waits for another.
    count = 4 if len(first) <= program.sums_at_once else 2
    sums: list[dict[Any, Real]] = [dict(enumerate([x.re, x.im, 0.0, 0.0][:count])) for x in first]
    for k in program.range(start, stop, carry=sums):
        for parts, (a, b) in zip(sums, pairs(k), strict=True):
            for n, (x, y) in enumerate([(a.re, b.re), (a.re, b.im), (-a.im, b.im), (a.im, b.re)]):
                parts[n % count] = fma(x, y, parts[n % count])
    return [Complex(parts[0] + parts.get(2, 0.0), parts[1] + parts.get(3, 0.0)) for parts in sums]


def runs(program: Program, stop: int, length: int) -> Iterator[list[Index]]:
    """The indices below `stop`, `length` at a time, and then those that are left."""
    for k in program.range(0, stop // length):
        yield [k * length + n for n in range(length)]
    if stop % length:
        yield list(range(stop - stop % length, stop))
