"""A kernel as a program on real numbers, with loops and arrays. Each back end prints it in its own language.

The program describes the work of one *group* of lanes. Python's numbers are its constants. While the program is built,
equal operations are merged, and each is lifted out of the loops that it does not depend on.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Union

from torch_geic.kernels.codegen.instructions import Code, Kind

Real = Union["Value", float]
Index = Union["Value", int]
Condition = Union["Value", bool]


class Value:
    """One statement, and its result."""

    __slots__ = ("args", "body", "depth", "detail", "kind", "loop", "number", "op", "program")

    def __init__(self, program: "Program", op: Code, kind: Kind, args: Sequence[Any], detail: Any, depth: int) -> None:
        self.program, self.op, self.kind, self.args, self.detail, self.depth = program, op, kind, args, detail, depth
        self.number = program.count = program.count + 1
        self.loop = program.loops[depth]
        self.body: list[Value] = []

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Value):
            return self if other == 0 else self.program.pure(Code.ADD, self.kind, self, other)
        if other.op is Code.NEG:
            return self - other.args[0]
        if self.op is Code.NEG:
            return other - self.args[0]
        return self.program.pure(Code.ADD, self.kind, *_ordered(self, other))

    def __sub__(self, other: Any) -> Any:
        if not isinstance(other, Value) or other.op is Code.NEG:
            return self + -other
        return self.program.pure(Code.SUB, self.kind, self, other)

    def __rsub__(self, other: float) -> Any:
        return -self if other == 0 else self.program.pure(Code.SUB, self.kind, other, self)

    def __neg__(self) -> Any:
        if self.kind is Kind.INDEX:
            return self.program.pure(Code.SUB, Kind.INDEX, 0, self)
        return self.args[0] if self.op is Code.NEG else self.program.pure(Code.NEG, Kind.REAL, self)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Value):
            if other in (0, 1, -1):
                return other if other == 0 else self if other == 1 else -self
            return self.program.pure(Code.MUL, self.kind, self, other)
        for a, b in ((self, other), (other, self)):
            if a.op is Code.NEG:
                return -(a.args[0] * b)
        return self.program.pure(Code.MUL, self.kind, *_ordered(self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Real) -> Any:
        return self.program.pure(Code.DIV, Kind.REAL, self, other)

    def __rtruediv__(self, other: float) -> Any:
        return self.program.pure(Code.DIV, Kind.REAL, other, self)

    def __floordiv__(self, other: Index) -> Any:
        """For indices that are not negative."""
        return self.program.pure(Code.DIV, Kind.INDEX, self, other)


def _ordered(a: Value, b: Value) -> tuple[Value, Value]:
    return (a, b) if a.number < b.number else (b, a)


def _first_value(*args: Any) -> Value | None:
    return next((x for x in args if isinstance(x, Value)), None)


def fma(a: Real, b: Real, c: Real) -> Real:
    """a·b + c, rounded once."""
    if isinstance(a, Value) and isinstance(b, Value) and (isinstance(c, Value) or c != 0):
        return a.program.pure(Code.FMA, Kind.REAL, a, b, c)
    return a * b + c


def sqrt(x: Real) -> Real:
    return x.program.pure(Code.SQRT, Kind.REAL, x) if isinstance(x, Value) else math.sqrt(x)


def log(x: Real) -> Real:
    """With x = 2ⁿm and m near 1, it is n·ln 2 + 2·atanh((m − 1)/(m + 1)). LLVM's own would go lane by lane."""
    if not isinstance(x, Value):
        return math.log(x)
    mantissa = x.program.pure(Code.MANTISSA, Kind.REAL, x)
    exponent = x.program.pure(Code.EXPONENT, Kind.REAL, x)
    high = less(math.sqrt(2), mantissa)
    near_one, doublings = select(high, 0.5 * mantissa, mantissa), select(high, exponent + 1.0, exponent)
    ratio, series = (near_one - 1.0) / (near_one + 1.0), 0.0
    for k in reversed(range(11 if x.program.double else 5)):
        series = series * (ratio * ratio) + 2 / (2 * k + 1)
    return select(less(x, math.inf), fma(ratio, series, doublings * math.log(2)), x)


def absolute(x: Real) -> Real:
    return x.program.pure(Code.ABS, Kind.REAL, x) if isinstance(x, Value) else abs(x)


def less(a: Any, b: Any) -> Condition:
    """a < b, of reals or of indices. It is false for NaN."""
    x = _first_value(a, b)
    return a < b if x is None else x.program.pure(Code.LESS, Kind.FLAG if x.kind is Kind.REAL else Kind.TEST, a, b)


def equal(a: Index, b: Index) -> Condition:
    x = _first_value(a, b)
    return a == b if x is None or a is b else x.program.pure(Code.EQUAL, Kind.TEST, a, b)


def nonzero(x: Real) -> Condition:
    if isinstance(x, Value) and x.op is Code.SELECT and tuple(x.args[1:]) == (1, 0):
        return x.args[0]
    return less(0.0, absolute(x))


def select(condition: Condition, a: Real, b: Real) -> Real:
    if not isinstance(condition, Value):
        return a if condition else b
    return a if a == b else condition.program.pure(Code.SELECT, Kind.REAL, condition, a, b)


def smaller(a: Index, b: Index) -> Index:
    x = _first_value(a, b)
    return min(a, b) if x is None else x.program.pure(Code.SELECT, Kind.INDEX, less(a, b), a, b)  # type: ignore[type-var]


def larger(a: Index, b: Index) -> Index:
    return a + b - smaller(a, b)


class Program:
    """Builds the statements of a kernel.

    Attributes:
        has_few_registers: it is for a GPU, where a double takes two of a thread's 255 registers.
        sums_at_once: how many complex sums a loop can keep in registers, in four parts each, beside its operands.
            Below 512 bits, a processor has only 16 vector registers.
        statements: the outermost block. After `finish`, it holds only what the outputs need.
        parameters: how many 64-bit integers a launch passes.
        scratch: after `finish`, the reals that a lane needs for its arrays of fixed size.
    """

    def __init__(self, double: bool, width: int) -> None:
        self.double, self.width = double, width
        self.has_few_registers = double and width == 1
        self.sums_at_once = 4 if width == 1 or width * (64 if double else 32) == 512 else 3
        self.count = self.parameters = self.scratch = 0
        self.statements: list[Value] = []
        self.loops: list[Value | None] = [None]
        self._known: dict[tuple[Any, ...], Value] = {}

    def _block(self, depth: int) -> list[Value]:
        loop = self.loops[depth]
        return self.statements if loop is None else loop.body

    def pure(self, op: Code, kind: Kind, *args: Any) -> Value:
        """An operation that depends on nothing but its arguments."""
        key = op, kind, *args
        value = self._known.get(key)
        if value is None:
            depth = max([x.depth for x in args if isinstance(x, Value)], default=0)
            value = self._known[key] = Value(self, op, kind, args, None, depth)
            self._block(depth).append(value)
        return value

    def emit(self, op: Code, kind: Kind, *args: Any, detail: Any = None) -> Value:
        """A statement that stays where it is."""
        value = Value(self, op, kind, args, detail, len(self.loops) - 1)
        self._block(value.depth).append(value)
        return value

    def parameter(self) -> Value:
        self.parameters += 1
        return self.pure(Code.PARAMETER, Kind.INDEX, self.parameters - 1)

    def lookup(self, table: Index, index: Index) -> Value:
        """An entry of the table of 64-bit integers at this address."""
        return self.pure(Code.LOOKUP, Kind.INDEX, table, index)

    def array(self, size: int | None) -> Value:
        """Room for so many reals in each lane, until the block ends. One array, of size None, is sized at launch."""
        return self.emit(Code.ARRAY, Kind.INDEX, detail=size)

    def range(
        self,
        start: Index,
        stop: Index,
        unroll: bool = False,
        carry: Sequence[dict[Any, Real]] = (),
        proceed: dict[Any, Real] | None = None,
    ) -> Iterator[Index]:
        """Like Python's `range`, but the body of the `for` statement is recorded once, as a loop of the program.

        Args:
            unroll: repeat the body instead, if the bounds are constants.
            carry: dictionaries whose values the body may replace.
            proceed: one more such, with one value. The loop ends early once that is 0 in all lanes of the group.
        """
        if isinstance(start, int) and isinstance(stop, int) and (unroll or stop - start <= 1):
            yield from range(start, stop)
            return
        depth = len(self.loops)
        loop = Value(self, Code.LOOP, Kind.OTHER, [start, stop], None, depth - 1)
        self.loops.append(loop)
        places = [(values, key) for values in (*carry, *([proceed] if proceed else ())) for key in values]
        carried = [Value(self, Code.CARRIED, Kind.REAL, [values[key]], None, depth) for values, key in places]
        for (values, key), value in zip(places, carried, strict=True):
            values[key] = value
        loop.args = [start, stop, *(carried[-1:] if proceed else ())]
        loop.detail = Value(self, Code.COUNTER, Kind.INDEX, (), None, depth), carried
        yield loop.detail[0]
        self.loops.pop()
        self._block(depth - 1).append(loop)
        for (values, key), value in zip(places, carried, strict=True):
            value.args = [value.args[0], values[key]]
            values[key] = self.emit(Code.COPY, Kind.REAL, value)
