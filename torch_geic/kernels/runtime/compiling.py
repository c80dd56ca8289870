"""From a recording to a kernel that is ready to launch, by any back end."""

import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

import torch

from torch_geic.kernels.codegen import assembly
from torch_geic.kernels.codegen.lowering import products
from torch_geic.kernels.codegen.program import Program
from torch_geic.kernels.graph.matrix import ancestors
from torch_geic.kernels.graph.operations import FACTORISATIONS, Op
from torch_geic.kernels.graph.recording import Recording
from torch_geic.kernels.runtime.cache import cached

# Which inputs get a gradient in a backward kernel. None stands for the forward kernel.
Needed = tuple[bool, ...] | None
Assemble = Callable[[Recording, int], Program]
# A loop over time on small matrices, without these operations, mostly waits for memory.
_SLOW, _MOST_LIGHT_ROWS = (*FACTORISATIONS, Op.LOG, Op.SQRT), 6
_MOST_SHORT_WORK = 1200  # multiplications in a step
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child that is forked while another thread compiles would inherit LLVM half way through its work.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class Function(Protocol):
    def launch(self, parameters: Sequence[int], groups: int, scratch: int, work: int) -> None: ...


class BackEnd(Hashable, Protocol):
    @property
    def checks_itself(self) -> bool:
        """Whether each kernel is compared with the dense route before its first use."""

    @property
    def lanes_to_fill(self) -> int:
        """With fewer lanes than these, independent steps are shared out too."""

    def summary(self) -> str: ...
    def describe(self) -> str:
        """All that its compiled code depends on."""

    def width(self, double: bool, light: bool = False, short: bool = False) -> int: ...
    def compile(self, program: Program) -> bytes: ...
    def load(self, code: bytes, vector_bytes: int, device: torch.device) -> Function: ...


def program_of(recording: Recording, needed: Needed, width: int) -> Program:
    return assembly.forward(recording, width) if needed is None else assembly.backward(recording, needed, width)


class Kernel:
    """A recording's forward or backward pass, compiled and loaded.

    Args:
        assemble: makes another program than these two, from the recording and the width.
    """

    def __init__(
        self,
        recording: Recording,
        needed: Needed,
        back_end: BackEnd,
        device: torch.device,
        assemble: Assemble | None = None,
    ) -> None:
        nodes = ancestors(recording.outputs, values_only=True)
        slow = any(x.op in _SLOW for x in nodes)
        light = recording.stepped and recording.largest <= _MOST_LIGHT_ROWS and not slow
        self.recording, self.needed, self.back_end = recording, needed, back_end
        self.has_own_program = assemble is not None
        self.work = sum(map(products, nodes)) * (1 if needed is None else 3)
        short = slow and not recording.carried and self.work <= _MOST_SHORT_WORK
        self.width = back_end.width(recording.arithmetic == torch.float64, light, short)

        def build() -> bytes:
            program = assemble(recording, self.width) if assemble else program_of(recording, needed, self.width)
            return program.scratch.to_bytes(8, "little") + back_end.compile(program)

        with _lock:
            origin = assemble.__module__ if assemble else ""
            content = cached(origin + assembly.describe(recording, needed) + back_end.describe(), build)
            self.function = back_end.load(content[8:], self.width * recording.arithmetic.itemsize, device)
        self.scratch = int.from_bytes(content[:8], "little")

    def __str__(self) -> str:
        return f"the {'forward' if self.needed is None else 'backward'} kernel of {self.recording.definition.name}"


kernel_of = functools.cache(Kernel)
