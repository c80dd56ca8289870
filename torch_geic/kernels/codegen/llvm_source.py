"""Printing a program as LLVM IR, with each real as a vector over the lanes of a group.

Pointers carry their types, which old versions of LLVM require and new ones accept.
"""

import ctypes
import struct
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.llvm_support import Storage, shuffle_mask, worker
from torch_geic.kernels.codegen.program import Program, Value

_LINE = 64  # bytes in a line of the processor's cache
_FIRST_LEVEL, _SECOND_LEVEL = 3, 2  # LLVM's numbers for that cache's levels

# {v} is the vector type, {m} that of its flags, and {n} the name by which intrinsics know it.
_OPERATIONS = {
    (Code.ADD, Kind.REAL): "fadd contract {v} {0}, {1}",
    (Code.SUB, Kind.REAL): "fsub contract {v} {0}, {1}",
    (Code.MUL, Kind.REAL): "fmul contract {v} {0}, {1}",
    (Code.DIV, Kind.REAL): "fdiv {v} {0}, {1}",
    (Code.NEG, Kind.REAL): "fneg {v} {0}",
    (Code.COPY, Kind.REAL): "bitcast {v} {0} to {v}",
    (Code.FMA, Kind.REAL): "call {v} @llvm.fmuladd.{n}({v} {0}, {v} {1}, {v} {2})",
    (Code.SQRT, Kind.REAL): "call {v} @llvm.sqrt.{n}({v} {0})",
    (Code.ABS, Kind.REAL): "call {v} @llvm.fabs.{n}({v} {0})",
    (Code.LESS, Kind.FLAG): "fcmp olt {v} {0}, {1}",
    (Code.ADD, Kind.INDEX): "add i64 {0}, {1}",
    (Code.SUB, Kind.INDEX): "sub i64 {0}, {1}",
    (Code.MUL, Kind.INDEX): "mul i64 {0}, {1}",
    (Code.DIV, Kind.INDEX): "udiv i64 {0}, {1}",
    (Code.SELECT, Kind.INDEX): "select i1 {0}, i64 {1}, i64 {2}",
    (Code.LESS, Kind.TEST): "icmp slt i64 {0}, {1}",
    (Code.EQUAL, Kind.TEST): "icmp eq i64 {0}, {1}",
    (Code.GROUP, Kind.INDEX): "add i64 %group, 0",
}


class _Printer:
    def __init__(self, program: Program) -> None:
        self.width, self.double = program.width, program.double
        self.real = "double" if program.double else "float"
        self.v, self.m = f"<{self.width} x {self.real}>", f"<{self.width} x i1>"
        self.types = {"v": self.v, "n": f"v{self.width}f{64 if program.double else 32}"}
        self.integers = f"<{self.width} x i{64 if program.double else 32}>"
        self.unit, self.bias = (1 << 52, 1023) if program.double else (1 << 23, 127)  # of the exponent's bits
        self.lines: list[str] = []
        self.allocations: list[str] = []
        self.label, self.count = "entry", 0
        self.storages: dict[torch.dtype, Storage] = {}

    def add(self, text: str) -> str:
        self.count += 1
        self.lines.append(f"%t{self.count} = {text}")
        return f"%t{self.count}"

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def name(self, x: Any, kind: Kind = Kind.REAL) -> str:
        if isinstance(x, Value):
            return f"%v{x.number}"
        if kind is not Kind.REAL:
            return str(int(x))
        bits = struct.pack(">d", x if self.double else ctypes.c_float(x).value).hex()
        return f"<{', '.join([f'{self.real} 0x{bits}'] * self.width)}>"

    def splat(self, scalar: str, kind: str) -> str:
        vector = f"<{self.width} x {kind}>"
        first = self.add(f"insertelement {vector} undef, {kind} {scalar}, i32 0")
        return self.add(f"shufflevector {vector} {first}, {vector} undef, <{self.width} x i32> zeroinitializer")

    def block(self, statements: Sequence[Value]) -> None:
        for x in statements:
            text: str | None
            if (x.op, x.kind) in _OPERATIONS:
                kind = Kind.REAL if x.kind in (Kind.REAL, Kind.FLAG) else Kind.INDEX
                text = _OPERATIONS[x.op, x.kind].format(*[self.name(arg, kind) for arg in x.args], **self.types)
            else:
                text = _PROCEDURES[x.op](self, x, *x.args)
            if text:
                self.lines.append(f"%v{x.number} = {text}")

    def _select(self, x: Value, condition: Value, a: Any, b: Any) -> str:
        flags = self.m if condition.kind is Kind.FLAG else "i1"
        return f"select {flags} {self.name(condition)}, {self.v} {self.name(a)}, {self.v} {self.name(b)}"

    def _bits(self, operation: str, x: str, constant: int) -> str:
        bits = f"i{64 if self.double else 32}"
        return self.add(f"{operation} {self.integers} {x}, <{', '.join([f'{bits} {constant}'] * self.width)}>")

    def _mantissa(self, x: Value, real: Value) -> str:
        """m in [1, 2) of a positive 2ⁿm."""
        fraction = self._bits("and", self.add(f"bitcast {self.v} {self.name(real)} to {self.integers}"), self.unit - 1)
        return f"bitcast {self.integers} {self._bits('or', fraction, self.bias * self.unit)} to {self.v}"

    def _exponent(self, x: Value, real: Value) -> str:
        biased = self._bits("udiv", self.add(f"bitcast {self.v} {self.name(real)} to {self.integers}"), self.unit)
        return f"sitofp {self.integers} {self._bits('sub', biased, self.bias)} to {self.v}"

    def _parameter(self, x: Value, index: int) -> str:
        return f"load i64, i64* {self.add(f'getelementptr i64, i64* %parameters, i64 {index}')}, !invariant.load !{{}}"

    def _lookup(self, x: Value, table: Value, index: Any) -> str:
        start = self.add(f"inttoptr i64 {self.name(table)} to i64*")
        entry = self.add(f"getelementptr i64, i64* {start}, i64 {self.name(index, Kind.INDEX)}")
        return f"load i64, i64* {entry}"

    def _loop(self, x: Value, start: Any, stop: Any, proceed: Value | None = None) -> None:
        (counter, carried), label, before = x.detail, f"loop{x.number}", self.label
        i = self.name(counter)
        self.lines.append(f"br label %{label}")
        self.start(label)
        self.lines.append(f"{i} = phi i64 [{self.name(start, Kind.INDEX)}, %{before}], [{i}.next, %{label}.next]")
        for value in carried:
            first, later = map(self.name, value.args)
            self.lines.append(f"{self.name(value)} = phi {self.v} [{first}, %{before}], [{later}, %{label}.next]")
        go = self.add(f"icmp slt i64 {i}, {self.name(stop, Kind.INDEX)}")
        if proceed is not None:
            flags = self.add(f"fcmp one {self.v} {self.name(proceed)}, zeroinitializer")
            bits = self.add(f"bitcast {self.m} {flags} to i{self.width}")
            go = self.add(f"and i1 {go}, {self.add(f'icmp ne i{self.width} {bits}, 0')}")
        self.lines.append(f"br i1 {go}, label %{label}.body, label %{label}.end")
        self.start(f"{label}.body")
        self.block(x.body)
        self.lines += [f"br label %{label}.next", f"{label}.next:", f"{i}.next = add nsw i64 {i}, 1"]
        self.lines.append(f"br label %{label}")
        self.start(f"{label}.end")

    # Arrays

    def _array(self, x: Value, place: int) -> None:
        pass

    def _element(self, array: Value, index: Any, part: int) -> str:
        """A sum is added term by term, the outer one first, so that LLVM can lift that one out of a loop."""
        is_sum = isinstance(index, Value) and index.op is Code.ADD and isinstance(index.args[1], Value)
        place = "%scratch"
        for term in (*(sorted(index.args, key=lambda x: x.depth) if is_sum else [index]), array.args[0] + part):
            place = self.add(f"getelementptr inbounds {self.v}, {self.v}* {place}, i64 {self.name(term, Kind.INDEX)}")
        return place

    def _read(self, x: Value, array: Value, index: Any) -> str:
        return f"load {self.v}, {self.v}* {self._element(array, index, x.detail)}"

    def _write(self, x: Value, array: Value, index: Any, value: Any) -> None:
        self.lines.append(f"store {self.v} {self.name(value)}, {self.v}* {self._element(array, index, x.detail)}")

    def _fill(self, x: Value, array: Value, *values: Any) -> None:
        for k, value in enumerate(values):
            self.lines.append(f"store {self.v} {self.name(value)}, {self.v}* {self._element(array, 0, k)}")

    # Tensors. Their lanes may lie side by side, share one entry, or lie anywhere, which is only known at launch.

    def _cursor(self, x: Value, address: Value, offset: Value, stride: Value, last: Value) -> str:
        s = self.storages.setdefault(x.detail, Storage(x.detail, self.width))
        name, lanes = self.name(x), f"<{self.width} x i64>"
        whole = self.add(f"icmp eq i64 {self.name(last)}, {self.width - 1}")
        self.lines.append(
            f"{name}.adjacent = and i1 {whole}, {self.add(f'icmp eq i64 {self.name(stride)}, {s.parts}')}"
        )
        reach = self.add(f"mul i64 {self.name(stride)}, {self.name(last)}")
        self.lines.append(f"{name}.shared = icmp eq i64 {reach}, 0")
        # Lanes beyond the end repeat the last one, so they read and write nothing else.
        counting = f"<{', '.join(f'i64 {k}' for k in range(self.width))}>"
        limit = self.splat(self.name(last), "i64")
        within = self.add(f"icmp slt {lanes} {counting}, {limit}")
        clamped = self.add(f"select {self.m} {within}, {lanes} {counting}, {lanes} {limit}")
        offsets = self.add(f"mul {lanes} {clamped}, {self.splat(self.name(stride), 'i64')}")
        # This also aligns the stack, without which every spilled vector would straddle two lines of the cache.
        self.allocations.append(f"{name}.table = alloca {lanes}, align {_LINE}")
        self.lines.append(f"store {lanes} {offsets}, {lanes}* {name}.table, align 8")
        self.lines.append(f"{name}.offsets = bitcast {lanes}* {name}.table to i64*")
        start = self.add(f"inttoptr i64 {self.name(address)} to {s.real}*")
        return f"getelementptr {s.real}, {s.real}* {start}, i64 {self.name(offset)}"

    def _address(self, cursor: Value, offset: Any) -> tuple[Storage, str]:
        s = self.storages[cursor.detail]
        return s, self.add(
            f"getelementptr {s.real}, {s.real}* {self.name(cursor)}, i64 {self.name(offset, Kind.INDEX)}"
        )

    def _load(self, x: Value, cursor: Value, offset: Any) -> None:
        (s, at), name, label = self._address(cursor, offset), self.name(cursor), f"load{x.number}"
        self.lines.append(f"br i1 {name}.adjacent, label %{label}.adjacent, label %{label}.apart")
        self.lines += [
            f"{label}.apart:",
            f"br i1 {name}.shared, label %{label}.shared, label %{label}.gather, !prof !0",
        ]
        sources: list[list[str]] = [[] for _ in range(s.parts)]
        for way in ("adjacent", "shared", "gather"):
            self.start(f"{label}.{way}")
            if way == "adjacent":
                whole = self.add(
                    f"load {s.whole}, {s.whole}* {self.add(f'bitcast {s.real}* {at} to {s.whole}*')}, align 4"
                )
            elif way == "gather":
                whole = self.add(f"call fastcc {s.whole} @gather.{s.name}({s.real}* {at}, i64* {name}.offsets)")
            for k, found in enumerate(sources):
                if way == "shared":
                    entry = self.add(f"getelementptr {s.real}, {s.real}* {at}, i64 {k}")
                    part = self.splat(self.add(f"load {s.real}, {s.real}* {entry}"), s.real)
                else:
                    every = shuffle_mask(range(k, s.parts * self.width, s.parts))
                    part = self.add(f"shufflevector {s.whole} {whole}, {s.whole} undef, {every}")
                found.append(f"[{part}, %{self.label}]")
            self.lines.append(f"br label %{label}.end")
        self.start(f"{label}.end")
        self.lines += [f"{self.name(x)}.{k} = phi {s.part} {', '.join(found)}" for k, found in enumerate(sources)]

    def _part(self, x: Value, load: Value) -> str:
        s = self.storages[load.args[0].detail]
        return f"{'bitcast' if s.part == self.v else 'fpext'} {s.part} {self.name(load)}.{x.detail} to {self.v}"

    def _store(self, x: Value, cursor: Value, offset: Any, *values: Any) -> None:
        (s, at), name, label = self._address(cursor, offset), self.name(cursor), f"store{x.number}"
        cast = "bitcast" if s.part == self.v else "fptrunc"
        parts = [self.add(f"{cast} {self.v} {self.name(value)} to {s.part}") for value in values]
        in_turn = shuffle_mask([k * self.width + lane for lane in range(self.width) for k in range(s.parts)])
        whole = self.add(f"shufflevector {s.part} {parts[0]}, {s.part} {parts[-1]}, {in_turn}")
        self.lines.append(f"br i1 {name}.adjacent, label %{label}.adjacent, label %{label}.apart, !prof !0")
        self.start(f"{label}.adjacent")
        self.lines.append(
            f"store {s.whole} {whole}, {s.whole}* {self.add(f'bitcast {s.real}* {at} to {s.whole}*')}, align 4"
        )
        self.lines += [f"br label %{label}.end", f"{label}.apart:"]
        self.lines.append(f"call fastcc void @scatter.{s.name}({s.real}* {at}, i64* {name}.offsets, {s.whole} {whole})")
        self.lines.append(f"br label %{label}.end")
        self.start(f"{label}.end")

    def _prefetch(self, x: Value, cursor: Value, offset: Any, lane: Value | None = None) -> None:
        """For one lane, or else for all as if they lay side by side, and then for the next group too."""
        s, at = self._address(cursor, offset)
        lines = [(0, _FIRST_LEVEL)]
        if lane is None:
            lines += [(byte, _FIRST_LEVEL) for byte in (*range(_LINE, s.bytes, _LINE), s.bytes - 1)]
            lines += [(s.bytes + byte - 1, _SECOND_LEVEL) for byte in range(_LINE, s.bytes + _LINE, _LINE)]
        else:
            entry = self.add(f"getelementptr i64, i64* {self.name(cursor)}.offsets, i64 {self.name(lane)}")
            at = self.add(f"getelementptr {s.real}, {s.real}* {at}, i64 {self.add(f'load i64, i64* {entry}')}")
        start = self.add(f"bitcast {s.real}* {at} to i8*")
        for byte, level in lines:
            line = self.add(f"getelementptr i8, i8* {start}, i64 {byte}")
            self.lines.append(f"call void @llvm.prefetch.p0i8(i8* {line}, i32 0, i32 {level}, i32 1)")


# The other instructions take several lines. Each of these returns the last, if the statement has a value.
_PROCEDURES: dict[Code, Callable[..., str | None]] = {
    Code.SELECT: _Printer._select,
    Code.MANTISSA: _Printer._mantissa,
    Code.EXPONENT: _Printer._exponent,
    Code.PARAMETER: _Printer._parameter,
    Code.LOOKUP: _Printer._lookup,
    Code.LOOP: _Printer._loop,
    Code.ARRAY: _Printer._array,
    Code.READ: _Printer._read,
    Code.WRITE: _Printer._write,
    Code.FILL: _Printer._fill,
    Code.CURSOR: _Printer._cursor,
    Code.LOAD: _Printer._load,
    Code.PART: _Printer._part,
    Code.STORE: _Printer._store,
    Code.PREFETCH: _Printer._prefetch,
}


def source(program: Program, x86: bool) -> str:
    """A module with the function `void kernel(int64 *)`, which many threads may call on one parameter block."""
    printer = _Printer(program)
    printer.block(program.statements)
    return "\n".join(
        [
            f"define internal void @one_group(i64* noalias %parameters, {printer.v}* noalias %scratch, i64 %group)",
            "nounwind {\nentry:",
            *printer.allocations,
            *printer.lines,
            "ret void\n}",
            *[storage.helpers() for storage in printer.storages.values()],
            worker(printer.types, x86),
            '!0 = !{!"branch_weights", i32 100, i32 1}',
        ]
    )
