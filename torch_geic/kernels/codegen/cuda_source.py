"""Printing a program as CUDA C++, with one thread for each lane."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torch_geic.kernels.codegen.program import Program, Value

THREADS_PER_BLOCK = 64
# These come before the program's own parameters.
CONTROL = ("groups", "scratch")

_TYPES = {"real": "real", "index": "int64", "flag": "bool", "test": "bool"}
_OPERATIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "copy": "{0}",
    "fma": "fma({0}, {1}, {2})",
    "sqrt": "sqrt({0})",
    "abs": "fabs({0})",
    "exponent": "logb({0})",
    "mantissa": "scalbn({0}, -(int)logb({0}))",
    "less": "{0} < {1}",
    "equal": "{0} == {1}",
    "select": "{0} ? {1} : {2}",
    "group": "group",
    "array": "{0}",
    "parameter": f"parameters.values[{len(CONTROL)} + {{0}}]",
}

# The threads' scratch memory is interleaved, so that neighbours read neighbouring addresses.
_KERNEL = """typedef long long int64;
typedef {real} real;
struct Parameters {{ int64 values[{count}]; }};

extern "C" __global__ void __launch_bounds__({threads}) kernel(const Parameters parameters) {{
  const int64 worker = (int64)blockIdx.x * blockDim.x + threadIdx.x, workers = (int64)gridDim.x * blockDim.x;
  real *__restrict__ scratch = (real *)parameters.values[1];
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
    return f"scratch[({_name(array)} + {_name(index, False)} + {part}) * workers + worker]"


def _loop(x: Value) -> Iterator[str]:
    (counter, carried), (start, stop, *proceed) = x.detail, x.args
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


def _block(statements: Sequence[Value]) -> Iterator[str]:
    for x in statements:
        name, args = _name(x), x.args
        if x.op in _OPERATIONS:
            operands = [_name(arg, x.kind in ("real", "flag")) for arg in args]
            yield f"const {_TYPES[x.kind]} {name} = {_OPERATIONS[x.op].format(*operands)};"
        elif x.op == "loop":
            yield from _loop(x)
        elif x.op == "read":
            yield f"const real {name} = {_element(args[0], args[1], x.detail)};"
        elif x.op == "write":
            yield f"{_element(args[0], args[1], x.detail)} = {_name(args[2])};"
        elif x.op == "fill":
            yield from (f"{_element(args[0], 0, k)} = {_name(value)};" for k, value in enumerate(args[1:]))
        elif x.op == "cursor":
            stored = "double" if x.detail.to_real() == torch.float64 else "float"
            yield f"{stored} *const {name} = ({stored} *){_name(args[0])} + {_name(args[1], False)};"
        elif x.op == "load":
            yield f"const auto *{name} = {_name(args[0])} + {_name(args[1], False)};"
        elif x.op == "part":
            yield f"const real {name} = {_name(args[0])}[{x.detail}];"
        elif x.op == "store":
            for k, value in enumerate(args[2:]):
                yield f"{_name(args[0])}[{_name(args[1], False)} + {k}] = {_name(value)};"
        elif x.op != "prefetch":
            raise NotImplementedError(x.op)


def source(program: Program) -> str:
    """The source of `kernel(Parameters)`, for a program of width 1. Any number of blocks does all of the work."""
    return _KERNEL.format(
        real="double" if program.double else "float",
        count=len(CONTROL) + program.parameters,
        threads=THREADS_PER_BLOCK,
        body="\n".join(f"    {line}" for line in _block(program.statements)),
    )
