"""The few functions of NVIDIA's compiler, NVRTC, and of its driver that the kernels need.

They are called through ctypes, in the libraries that PyTorch itself has loaded. NVIDIA's Python bindings must match
PyTorch's version of CUDA, and only some builds of PyTorch bring them.
"""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator, Sequence
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from typing import NamedTuple

import torch

_OUT_OF_MEMORY = 2  # a status of the driver


def library_names() -> tuple[str, str]:
    """Those of NVRTC and of the driver."""
    major = str(torch.version.cuda).partition(".")[0]
    if sys.platform == "win32":
        return f"nvrtc64_{major}0_0.dll", "nvcuda.dll"
    return f"libnvrtc.so.{major}", "libcuda.so.1"


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(name)


def _nvrtc(function: str, *arguments: object) -> None:
    nvrtc = _library(library_names()[0])
    if status := getattr(nvrtc, function)(*arguments):
        nvrtc.nvrtcGetErrorString.restype = c_char_p
        raise RuntimeError(nvrtc.nvrtcGetErrorString(status).decode())


def _driver(function: str, *arguments: object) -> None:
    driver = _library(library_names()[1])
    if status := getattr(driver, function)(*arguments):
        name = c_char_p(b"an unknown error of the driver")
        driver.cuGetErrorName(status, byref(name))
        kind = torch.OutOfMemoryError if status == _OUT_OF_MEMORY else RuntimeError
        raise kind(name.value.decode() if name.value else f"error {status} of the driver")


def nvrtc_version() -> str:
    major, minor = c_int(), c_int()
    _nvrtc("nvrtcVersion", byref(major), byref(minor))
    return f"{major.value}.{minor.value}"


def architectures() -> list[int]:
    """The compute capabilities that NVRTC knows, such as 86 for 8.6."""
    count = c_int()
    _nvrtc("nvrtcGetNumSupportedArchs", byref(count))
    found = (c_int * count.value)()
    _nvrtc("nvrtcGetSupportedArchs", found)
    return list(found)


def _product(unit: c_void_p, name: str) -> bytes:
    size = c_size_t()
    _nvrtc(f"nvrtcGet{name}Size", unit, byref(size))
    content = ctypes.create_string_buffer(size.value)
    _nvrtc(f"nvrtcGet{name}", unit, content)
    return content.raw


class Compiled(NamedTuple):
    code: bytes
    log: str


def compile_source(source: str, target: str, *options: str) -> Compiled:
    """Machine code for a target such as "sm_80", or PTX for one such as "compute_80". This needs no GPU."""
    unit = c_void_p()
    _nvrtc("nvrtcCreateProgram", byref(unit), source.encode(), b"kernel.cu", 0, None, None)
    encoded = [option.encode() for option in (f"--gpu-architecture={target}", *options)]

    def log() -> str:
        return _product(unit, "ProgramLog").decode(errors="replace").strip("\0")

    try:
        _nvrtc("nvrtcCompileProgram", unit, len(encoded), (c_char_p * len(encoded))(*encoded))
        return Compiled(_product(unit, "CUBIN" if target.startswith("sm_") else "PTX"), log())
    except RuntimeError as error:
        raise RuntimeError(log() or str(error)) from error
    finally:
        _nvrtc("nvrtcDestroyProgram", byref(unit))


@functools.cache
def _primary_context(index: int) -> c_void_p:
    """The device's context that PyTorch uses too. It is kept for the life of the process."""
    device, context = c_int(), c_void_p()
    _driver("cuInit", 0)
    _driver("cuDeviceGet", byref(device), index)
    _driver("cuDevicePrimaryCtxRetain", byref(context), device)
    return context


@contextlib.contextmanager
def _in_context(index: int) -> Iterator[None]:
    """A thread's current context may be another device's, or none at all, as on autograd's threads."""
    _driver("cuCtxPushCurrent_v2", _primary_context(index))
    try:
        yield
    finally:
        _driver("cuCtxPopCurrent_v2", byref(c_void_p()))


def load(code: bytes, index: int) -> c_void_p:
    """The function `kernel` of compiled code, on the GPU of this index."""
    module, function = c_void_p(), c_void_p()
    with _in_context(index):
        _driver("cuModuleLoadData", byref(module), code)
        _driver("cuModuleGetFunction", byref(function), module, b"kernel")
    return function


def launch(function: c_void_p, index: int, stream: int, blocks: int, threads: int, values: Sequence[int]) -> None:
    """Queue a function whose one argument is a struct of these 64-bit integers."""
    struct = (ctypes.c_int64 * len(values))(*values)
    arguments = (c_void_p * 1)(ctypes.addressof(struct))
    with _in_context(index):
        _driver("cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, 0, c_void_p(stream), arguments, None)
