"""The LLVM IR that is the same around every program: the threads' loop, and moving lanes that lie apart."""

from collections.abc import Sequence

import torch

# The workers share these, which come before the program's own parameters.
CONTROL = ("next_group", "next_worker", "groups", "chunk", "scratch", "scratch_size")

# Each worker takes a stretch of the scratch memory, and then groups, a chunk at a time, until none is left.
_WORKER = """
define void @kernel(i64* %control) nounwind {{
entry:
{loads}
  %worker = atomicrmw add i64* %next_worker.at, i64 1 monotonic
  %skip = mul i64 %worker, %scratch_size
  %first = inttoptr i64 %scratch to {v}*
  %own = getelementptr {v}, {v}* %first, i64 %skip
  %parameters = getelementptr i64, i64* %control, i64 {count}
{enter}
  br label %take
take:
  %start = atomicrmw add i64* %next_group.at, i64 %chunk monotonic
  %end = add i64 %start, %chunk
  br label %test
test:
  %group = phi i64 [%start, %take], [%next, %run]
  %exists = icmp slt i64 %group, %groups
  br i1 %exists, label %more, label %done
more:
  %mine = icmp slt i64 %group, %end
  br i1 %mine, label %run, label %take
run:
  call void @one_group(i64* %parameters, {v}* %own, i64 %group)
  %next = add i64 %group, 1
  br label %test
done:
{leave}
  ret void
}}
declare {v} @llvm.fmuladd.{n}({v}, {v}, {v})
declare {v} @llvm.sqrt.{n}({v})
declare {v} @llvm.fabs.{n}({v})
declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)
"""
# Many x86 processors take a hundred times as long over subnormal numbers, which a decaying average passes through.
_FLUSH_SUBNORMALS = """  %mode = alloca i32
  %mode.at = bitcast i32* %mode to i8*
  call void @llvm.x86.sse.stmxcsr(i8* %mode.at)
  %mode.old = load i32, i32* %mode
  %mode.new = or i32 %mode.old, 32832
  store i32 %mode.new, i32* %mode
  call void @llvm.x86.sse.ldmxcsr(i8* %mode.at)"""
_RESTORE_SUBNORMALS = """  store i32 %mode.old, i32* %mode
  call void @llvm.x86.sse.ldmxcsr(i8* %mode.at)"""


def shuffle_mask(indices: Sequence[int]) -> str:
    return f"<{len(indices)} x i32> <{', '.join(f'i32 {k}' for k in indices)}>"


class Storage:
    """The types of a group's entries in a tensor, where a complex one is two neighbouring reals."""

    def __init__(self, dtype: torch.dtype, width: int) -> None:
        self.real = "double" if dtype.to_real() == torch.float64 else "float"
        self.name = str(dtype).removeprefix("torch.")
        self.parts = 1 + dtype.is_complex
        self.width = width
        self.bytes = dtype.itemsize * width
        self.part, self.whole = f"<{width} x {self.real}>", f"<{width * self.parts} x {self.real}>"
        # A complex64 moves as one double.
        self.unit = "double" if dtype == torch.complex64 else self.real
        self.units = self.parts if dtype == torch.complex128 else 1
        self.packed = f"<{width * self.units} x {self.unit}>"

    def helpers(self) -> str:
        """Functions that move entries that do not lie side by side, given each lane's offset."""
        real, unit, packed = self.real, self.unit, self.packed
        addresses, gather, scatter = [], [], []
        for k in range(self.width * self.units):
            lane, part = divmod(k, self.units)
            addresses.append(
                f"%t{k} = getelementptr i64, i64* %offsets, i64 {lane}\n%o{k} = load i64, i64* %t{k}\n"
                f"%q{k} = add i64 %o{k}, {part}\n%r{k} = getelementptr {real}, {real}* %base, i64 %q{k}\n"
                f"%p{k} = bitcast {real}* %r{k} to {unit}*"
            )
            gather.append(
                f"%x{k} = load {unit}, {unit}* %p{k}, align 4\n"
                f"%v{k} = insertelement {packed} {f'%v{k - 1}' if k else 'undef'}, {unit} %x{k}, i32 {k}"
            )
            scatter.append(f"%x{k} = extractelement {packed} %v, i32 {k}\nstore {unit} %x{k}, {unit}* %p{k}, align 4")
        arguments, whole = f"{real}* %base, i64* noalias %offsets", self.whole
        return "\n".join(
            [
                f"define internal fastcc {whole} @gather.{self.name}({arguments}) nounwind {{",
                *[line for pair in zip(addresses, gather, strict=True) for line in pair],
                f"%whole = bitcast {packed} %v{len(gather) - 1} to {whole}\nret {whole} %whole\n}}",
                f"define internal fastcc void @scatter.{self.name}({arguments}, {whole} %whole) nounwind {{",
                f"%v = bitcast {whole} %whole to {packed}",
                *[line for pair in zip(addresses, scatter, strict=True) for line in pair],
                "ret void\n}",
            ]
        )


def worker(types: dict[str, str], x86: bool) -> str:
    """The function `kernel`, which calls `one_group`, and the declarations that both need."""
    loads = [f"  %{name}.at = getelementptr i64, i64* %control, i64 {k}" for k, name in enumerate(CONTROL)]
    loads += [f"  %{name} = load i64, i64* %{name}.at" for name in CONTROL[2:]]
    modes = {"enter": _FLUSH_SUBNORMALS * x86, "leave": _RESTORE_SUBNORMALS * x86}
    declarations = [f"declare void @llvm.x86.sse.{name}(i8*)" for name in ("stmxcsr", "ldmxcsr") if x86]
    return "\n".join([_WORKER.format(loads="\n".join(loads), count=len(CONTROL), **modes, **types), *declarations])
