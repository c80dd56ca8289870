"""Compiling programs for this processor with the LLVM inside llvmlite, and running them on PyTorch's threads."""

import contextlib
import ctypes
import functools
import mmap
import sys
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torch_geic.kernels.codegen import llvm_source
from torch_geic.kernels.codegen.program import Program
from torch_geic.kernels.runtime import threads

_CHUNKS_PER_THREAD = 4
LARGE_BYTES = 1 << 22  # from here on, huge pages pay


@functools.cache
def _llvm() -> Any:
    import llvmlite
    import llvmlite.binding as llvm

    if tuple(map(int, llvmlite.__version__.split(".")[:2])) < (0, 45):
        llvm.initialize()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    if sys.platform == "win32":
        # There, a function with a stack frame of more than a page begins by calling this, which LLVM cannot find.
        llvm.add_symbol("__chkstk", ctypes.cast(ctypes.CDLL("ntdll")["__chkstk"], ctypes.c_void_p).value)
    return llvm


class Processor(NamedTuple):
    """A target of LLVM, and the back end that compiles for it."""

    triple: str
    name: str
    features: str

    @property
    def checks_itself(self) -> bool:
        return False

    @property
    def lanes_to_fill(self) -> int:
        return 1

    def summary(self) -> str:
        return f"for {self.name}, {self.width(False)} matrices at a time, by LLVM {_llvm().llvm_version_info[0]}"

    def describe(self) -> str:
        return f"{self}, LLVM {_llvm().llvm_version_info}"

    def width(self, double: bool, light: bool = False, short: bool = False) -> int:
        """The lanes of a group. Narrower registers than 256 bits are used in pairs.

        Args:
            light: the kernel mostly waits for memory. A narrow group's share of a long signal then stays in the cache.
            short: the work of a step is a short chain of slow operations, so two can run side by side.
        """
        features = self.features.split(",")
        wide = "+avx512f" in features or (short and "+avx2" in features)
        return (512 if wide and not light else 256) // (64 if double else 32)

    def _machine(self) -> Any:
        target = _llvm().Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.name, features=self.features, opt=2, reloc="pic", jit=True)

    def _module(self, text: str) -> Any:
        # A context of its own keeps it apart from other users of llvmlite, such as numba.
        return _llvm().parse_assembly(f'target triple = "{self.triple}"\n{text}', _llvm().create_context())

    def compile(self, program: Program) -> bytes:
        """An object file. The program is already simplified, so no optimising pass is run."""
        module = self._module(llvm_source.source(program, self.triple.startswith("x86_64")))
        module.verify()
        return self._machine().emit_object(module)

    def load(self, code: bytes, vector_bytes: int, device: torch.device) -> "Function":
        engine = _llvm().create_mcjit_compiler(self._module(""), self._machine())
        engine.add_object_file(_llvm().ObjectFileRef.from_data(code))
        engine.finalize_object()
        return Function(engine, vector_bytes)


@functools.cache
def host() -> Processor:
    llvm, features = _llvm(), ""
    with contextlib.suppress(RuntimeError):  # where LLVM cannot list them, the processor's name implies them
        features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def prefer_huge_pages(x: torch.Tensor) -> None:
    """Ask Linux to back a new tensor with huge pages, as NumPy does. Small ones are slow to fault in."""
    if hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -x.data_ptr() % mmap.PAGESIZE
        _libc().madvise(
            ctypes.c_void_p(x.data_ptr() + skipped), ctypes.c_size_t(x.nbytes - skipped), mmap.MADV_HUGEPAGE
        )


_libc = functools.cache(lambda: ctypes.CDLL(None))


class Function:
    """A kernel in memory."""

    def __init__(self, engine: Any, vector_bytes: int) -> None:
        self.engine, self.vector_bytes = engine, vector_bytes  # the engine owns the code
        self.function = threads.Parallel(engine.get_function_address("kernel"))

    def prepare(self, parameters: Sequence[int], groups: int, scratch: int, count: int = 1) -> Callable[[], None]:
        """A launch on so many threads that can be repeated."""
        # PyTorch aligns its memory for the widest vectors.
        memory = torch.empty(count * scratch * self.vector_bytes, dtype=torch.uint8, device="cpu") if scratch else None
        chunk = max(1, groups // (count * _CHUNKS_PER_THREAD))
        # It begins with `llvm_support.CONTROL`.
        control = array("q", [0, 0, groups, chunk, 0 if memory is None else memory.data_ptr(), scratch, *parameters])

        def run(kept_alive: torch.Tensor | None = memory) -> None:
            control[0] = control[1] = 0  # the threads count on these
            self.function(control.buffer_info()[0], count)

        return run

    def launch(self, parameters: Sequence[int], groups: int, scratch: int, work: int) -> None:
        """Run so many groups, each of which needs `scratch` reals a lane and takes about `work` multiplications."""
        count = max(1, min(torch.get_num_threads(), groups, threads.worth_waking(groups * work)))
        self.prepare(parameters, groups, scratch, count)()
