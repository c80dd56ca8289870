"""Compiling programs with NVRTC, and launching them through the CUDA driver on PyTorch's current stream.

`cuda.bindings` and NVRTC come with PyTorch's CUDA builds, so no toolkit is needed.
"""

import contextlib
import ctypes
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch

from torch_geic.kernels.codegen import cuda_source
from torch_geic.kernels.codegen.cuda_source import THREADS_PER_BLOCK
from torch_geic.kernels.codegen.program import Program

# Beyond these, each thread takes several lanes in turn.
_MOST_SCRATCH_BYTES = 1 << 28
_MOST_BLOCKS = 1 << 16


def _checked(result: Sequence[Any]) -> Any:
    """Every function of `cuda.bindings` returns its status first."""
    status, *values = result
    if status.name.endswith("OUT_OF_MEMORY"):
        raise torch.OutOfMemoryError(status.name)
    if status.value:
        raise RuntimeError(status.name)
    return values[0] if len(values) == 1 else values


class Gpu(NamedTuple):
    """A compute capability, and the back end that compiles for it."""

    major: int
    minor: int

    @property
    def checks_itself(self) -> bool:
        """The project's tests have never met a GPU."""
        return True

    def summary(self) -> str:
        return self.describe()

    def describe(self) -> str:
        from cuda.bindings import nvrtc

        return "for sm_{}{}, by NVRTC {}.{}".format(*self, *_checked(nvrtc.nvrtcVersion()))

    def width(self, double: bool, light: bool = False, short: bool = False) -> int:
        return 1

    def compile(self, program: Program) -> bytes:
        """A cubin. This needs no GPU."""
        from cuda.bindings import nvrtc

        unit = _checked(nvrtc.nvrtcCreateProgram(cuda_source.source(program).encode(), b"kernel.cu", 0, [], []))
        try:
            options = [f"--gpu-architecture=sm_{self.major}{self.minor}".encode()]
            if nvrtc.nvrtcCompileProgram(unit, len(options), options)[0].value:
                log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize(unit)))
                _checked(nvrtc.nvrtcGetProgramLog(unit, log))
                raise RuntimeError(log.decode(errors="replace").strip("\0"))
            cubin = bytearray(_checked(nvrtc.nvrtcGetCUBINSize(unit)))
            _checked(nvrtc.nvrtcGetCUBIN(unit, cubin))
            return bytes(cubin)
        finally:
            nvrtc.nvrtcDestroyProgram(unit)

    def load(self, code: bytes, vector_bytes: int, device: torch.device) -> "Function":
        return Function(code, vector_bytes, device)


def gpu(device: torch.device) -> Gpu:
    if torch.version.hip:
        raise RuntimeError("this PyTorch is built for ROCm")
    back_end = Gpu(*torch.cuda.get_device_capability(device))
    back_end.describe()  # fails if NVRTC is missing
    return back_end


@functools.cache
def _primary_context(index: int) -> Any:
    """The device's context that PyTorch uses too. It is kept for the life of the process."""
    from cuda.bindings import driver

    _checked(driver.cuInit(0))
    return _checked(driver.cuDevicePrimaryCtxRetain(_checked(driver.cuDeviceGet(index))))


@contextlib.contextmanager
def _driver_on(device: torch.device) -> Iterator[Any]:
    """A thread's current context may be another device's, or none at all, as on autograd's threads."""
    from cuda.bindings import driver

    _checked(driver.cuCtxPushCurrent(_primary_context(device.index or 0)))
    try:
        yield driver
    finally:
        _checked(driver.cuCtxPopCurrent())


class Function:
    """A kernel on one device."""

    def __init__(self, cubin: bytes, real_bytes: int, device: torch.device) -> None:
        self.real_bytes, self.device = real_bytes, device
        with _driver_on(device) as driver:
            self.module = _checked(driver.cuModuleLoadData(cubin))
            self.function = _checked(driver.cuModuleGetFunction(self.module, b"kernel"))

    def launch(self, parameters: Sequence[int], groups: int, scratch: int, work: int) -> None:
        """Queue so many lanes, each of which needs `scratch` reals. Nothing waits for the result."""
        block_bytes = THREADS_PER_BLOCK * scratch * self.real_bytes
        blocks = max(1, min(-(-groups // THREADS_PER_BLOCK), _MOST_BLOCKS, _MOST_SCRATCH_BYTES // max(block_bytes, 1)))
        # PyTorch hands this memory only to later work on the same stream, so it may be freed at once.
        memory = torch.empty(blocks * block_bytes, dtype=torch.uint8, device=self.device)
        values = (ctypes.c_int64 * (len(cuda_source.CONTROL) + len(parameters)))(groups, memory.data_ptr(), *parameters)
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(values))
        stream = torch.cuda.current_stream(self.device).cuda_stream
        shape = blocks, 1, 1, THREADS_PER_BLOCK, 1, 1
        with _driver_on(self.device) as driver:
            _checked(driver.cuLaunchKernel(self.function, *shape, 0, stream, ctypes.addressof(arguments), 0))
