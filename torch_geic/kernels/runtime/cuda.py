"""The back end for NVIDIA's GPUs. It needs no toolkit, and queues its kernels on PyTorch's current stream."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_geic.kernels.codegen import cuda_source
from torch_geic.kernels.codegen.cuda_source import THREADS_PER_BLOCK
from torch_geic.kernels.codegen.program import Program
from torch_geic.kernels.runtime import nvidia

# About as many threads as a large GPU runs at once if each takes all the registers that it may.
_FILLING_THREADS = 1 << 15
# About as many blocks as it runs at once at best. Beyond them, each thread takes several lanes in turn.
_MOST_BLOCKS = 1 << 12
_SMALL_SCRATCH_BYTES = 1 << 25  # which are taken without asking the driver how much is free
_SHARE_OF_FREE = 0.5


class Gpu(NamedTuple):
    """A compute capability, and the back end that compiles for it."""

    major: int
    minor: int

    @property
    def checks_itself(self) -> bool:
        """The project's tests have never met a GPU."""
        return True

    @property
    def lanes_to_fill(self) -> int:
        return _FILLING_THREADS

    def target(self) -> str:
        """A GPU that NVRTC does not know gets PTX for the nearest older one, which the driver then compiles."""
        own = 10 * self.major + self.minor
        nearest = max((known for known in nvidia.architectures() if known <= own), default=None)
        if nearest is None:
            raise RuntimeError(f"NVRTC {nvidia.nvrtc_version()} no longer compiles for sm_{own}")
        return f"sm_{own}" if nearest == own else f"compute_{nearest}"

    def summary(self) -> str:
        return self.describe()

    def describe(self) -> str:
        return f"for {self.target()}, by NVRTC {nvidia.nvrtc_version()}"

    def width(self, double: bool, light: bool = False, short: bool = False) -> int:
        return 1

    def compile(self, program: Program) -> bytes:
        return nvidia.compile_source(cuda_source.source(program), self.target()).code

    def load(self, code: bytes, vector_bytes: int, device: torch.device) -> "Function":
        return Function(code, vector_bytes, device)


def gpu(device: torch.device) -> Gpu:
    if torch.version.hip:
        raise RuntimeError("this PyTorch is built for ROCm")
    back_end = Gpu(*torch.cuda.get_device_capability(device))
    back_end.describe()  # fails if NVRTC is missing
    return back_end


def free_bytes(device: torch.device) -> int:
    """What new tensors can take: the driver's free memory, and what PyTorch holds in reserve."""
    unused_reserve = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused_reserve


def blocks_for(lanes: int, lane_bytes: int, device: torch.device) -> int:
    """The blocks of threads of a launch: a thread for each lane, as far as their scratch memory fits."""
    blocks = min(-(-lanes // THREADS_PER_BLOCK), _MOST_BLOCKS)
    block_bytes = THREADS_PER_BLOCK * lane_bytes
    if blocks * block_bytes > _SMALL_SCRATCH_BYTES:
        blocks = min(blocks, int(_SHARE_OF_FREE * free_bytes(device)) // block_bytes)
    return max(1, blocks)


class Function:
    """A kernel on one device."""

    def __init__(self, code: bytes, real_bytes: int, device: torch.device) -> None:
        self.real_bytes, self.device, self.index = real_bytes, device, device.index or 0
        self.function = nvidia.load(code, self.index)

    def launch(self, parameters: Sequence[int], groups: int, scratch: int, work: int) -> None:
        """Queue so many lanes, each of which needs `scratch` reals. Nothing waits for the result."""
        lane_bytes = scratch * self.real_bytes
        blocks = blocks_for(groups, lane_bytes, self.device)
        # PyTorch hands this memory only to later work on the same stream, so it may be freed at once.
        memory = torch.empty(blocks * THREADS_PER_BLOCK * lane_bytes, dtype=torch.uint8, device=self.device)
        stream = torch.cuda.current_stream(self.device).cuda_stream
        control = groups, memory.data_ptr(), scratch  # as in `cuda_source.CONTROL`
        nvidia.launch(self.function, self.index, stream, blocks, THREADS_PER_BLOCK, [*control, *parameters])
