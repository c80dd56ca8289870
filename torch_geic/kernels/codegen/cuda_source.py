"""Printing a program as CUDA C++, with one thread for each lane."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch

from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.program import Program, Value

THREADS_PER_BLOCK = 64
# These come before the program's own parameters.
CONTROL = ("groups", "scratch", "scratch_size")

_TYPES = {Kind.REAL: "real", Kind.INDEX: "int64", Kind.FLAG: "bool", Kind.TEST: "bool"}
_OPERATIONS = {
    Code.ADD: "{0} + {1}",
    Code.SUB: "{0} - {1}",
    Code.MUL: "{0} * {1}",
    Code.DIV: "{0} / {1}",
    Code.NEG: "-{0}",
    Code.COPY: "{0}",
    Code.FMA: "fma({0}, {1}, {2})",
    Code.SQRT: "sqrt({0})",
    Code.ABS: "fabs({0})",
    Code.EXPONENT: "logb({0})",
    Code.MANTISSA: "scalbn({0}, -(int)logb({0}))",
    Code.LESS: "{0} < {1}",
    Code.EQUAL: "{0} == {1}",
    Code.SELECT: "{0} ? {1} : {2}",
    Code.GROUP: "group",
    Code.ARRAY: "{0}",
    Code.PARAMETER: f"parameters.values[{len(CONTROL)} + {{0}}]",
}

# Each block has its own stretch of the scratch memory. Within it the threads are interleaved, so that neighbours read
# neighbouring addresses, and with a constant stride, so that an entry's address needs no register of its own.
# Without the second launch bound, the compiler would spill to keep some registers for further blocks.
_KERNEL = """typedef long long int64;
typedef {real} real;
struct Parameters {{ int64 values[{count}]; }};

extern "C" __global__ void __launch_bounds__({threads}, 1) kernel(const Parameters parameters) {{
  const int64 worker = (int64)blockIdx.x * blockDim.x + threadIdx.x, workers = (int64)gridDim.x * blockDim.x;
  real *__restrict__ scratch =
      (real *)parameters.values[1] + blockIdx.x * parameters.values[2] * {threads} + threadIdx.x;
  for (int64 group = worker; group < parameters.values[0]; group += workers) {{
{body}
  }}
}}
"""


def _name(x: Any, real: bool = True) -> str:
    if isinstance(x, Value):
        return f"v{x.number}"
    if not real:
        return f"({int(x)}LL)"
    infinity = f"{'-' * (x < 0)}__longlong_as_double(0x7ff0000000000000LL)"
    return f"real({infinity if math.isinf(x) else repr(float(x))})"


def _element(array: Value, index: Any, part: int) -> str:
    return f"scratch[({_name(array)} + {_name(index, False)} + {part}) * {THREADS_PER_BLOCK}]"


def _loop(x: Value, start: Any, stop: Any, *proceed: Value) -> Iterator[str]:
    counter, carried = x.detail
    i = _name(counter)
    yield from (f"real {_name(value)} = {_name(value.args[0])};" for value in carried)
    yield "#pragma unroll 1"
    condition = " && ".join([f"{i} < {_name(stop, False)}", *[f"{_name(flag)} != 0" for flag in proceed]])
    yield f"for (int64 {i} = {_name(start, False)}; {condition}; ++{i}) {{"
    yield from _block(x.body)
    # One carried value may be the next of another, so all are read before any is set.
    yield from (f"const real {_name(value)}_next = {_name(value.args[1])};" for value in carried)
    yield from (f"{_name(value)} = {_name(value)}_next;" for value in carried)
    yield "}"


def _cursor(x: Value, address: Value, offset: Any, *other_lanes: Any) -> Iterator[str]:
    stored = "double" if x.detail.to_real() == torch.float64 else "float"
    yield f"{stored} *const {_name(x)} = ({stored} *){_name(address)} + {_name(offset, False)};"


def _store(x: Value, cursor: Value, offset: Any, *parts: Any) -> Iterator[str]:
    for k, part in enumerate(parts):
        yield f"{_name(cursor)}[{_name(offset, False)} + {k}] = {_name(part)};"


# The instructions that are no single expression, each as its lines.
_PROCEDURES: dict[Code, Callable[..., Iterable[str]]] = {
    Code.LOOP: _loop,
    Code.READ: lambda x, array, index: [f"const real {_name(x)} = {_element(array, index, x.detail)};"],
    Code.WRITE: lambda x, array, index, value: [f"{_element(array, index, x.detail)} = {_name(value)};"],
    Code.FILL: lambda x, array, *values: [f"{_element(array, 0, k)} = {_name(y)};" for k, y in enumerate(values)],
    Code.CURSOR: _cursor,
    Code.LOAD: lambda x, cursor, offset: [f"const auto *{_name(x)} = {_name(cursor)} + {_name(offset, False)};"],
    Code.PART: lambda x, load: [f"const real {_name(x)} = {_name(load)}[{x.detail}];"],
    Code.STORE: _store,
    Code.PREFETCH: lambda *arguments: [],  # while one thread waits for memory, others run
}


def _block(statements: Sequence[Value]) -> Iterator[str]:
    for x in statements:
        if x.op in _OPERATIONS:
            operands = [_name(arg, x.kind in (Kind.REAL, Kind.FLAG)) for arg in x.args]
            yield f"const {_TYPES[x.kind]} {_name(x)} = {_OPERATIONS[x.op].format(*operands)};"
        else:
            yield from _PROCEDURES[x.op](x, *x.args)


def source(program: Program) -> str:
    """The source of `kernel(Parameters)`, for a program of width 1. Any number of blocks does all of the work."""
    return _KERNEL.format(
        real="double" if program.double else "float",
        count=len(CONTROL) + program.parameters,
        threads=THREADS_PER_BLOCK,
        body="\n".join(f"    {line}" for line in _block(program.statements)),
    )
