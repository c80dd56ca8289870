"""Runs the CUDA back end against driver.cpp, on CPU tensors. It needs a process of its own, which it fills with fakes.

python stand_in.py FOLDER SCENARIO [NAME ...]
"""

import ctypes
import itertools
import logging
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import catalogue
import pytest
import torch
from models import close, error_db, positive, scene

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.kernels.codegen import cuda_source
from torch_geic.kernels.runtime import cpu, cuda, routes
from torch_geic.kernels.runtime.compiling import Kernel, program_of
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.verification import verify

HERE, FOLDER, CPU = Path(__file__).parent, Path(sys.argv[1]), torch.device("cpu")
NUMBERS, TWINS, WARNINGS = itertools.count(), {}, []


def build(text, *options):
    library = FOLDER / f"{next(NUMBERS)}.so"
    command = ["g++", "-std=c++17", "-shared", "-fPIC", "-w", *options, "-o", library, "-x", "c++", "-"]
    subprocess.run(command, input=text.encode(), check=True)
    return ctypes.CDLL(library)


def variable(name, kind=ctypes.c_int):
    return kind.in_dll(DRIVER, name)


class Gpu(cuda.Gpu):
    """The real back end, which also tells the driver each cubin's twin."""

    fault = "", ""

    def compile(self, program):
        cubin, source = super().compile(program), cuda_source.source(program).replace(*self.fault)
        TWINS[cubin] = build(f"{source}\nLAUNCHER", "-include", HERE / "on_the_host.h")
        return cubin

    def load(self, code, vector_bytes, device):
        variable("next_twin", ctypes.c_void_p).value = ctypes.cast(TWINS[code].launch, ctypes.c_void_p).value
        return super().load(code, vector_bytes, device)


def free_memory(size):
    answers = {"mem_get_info": (size, size), "memory_reserved": 0, "memory_allocated": 0}
    return mock.patch.multiple(torch.cuda, **{name: lambda device, x=x: x for name, x in answers.items()})


def training():
    """The default route, forward and backward, with the kernels' own checks."""
    s = scene(bins=70, feeds=1, frames=30, batch=(2,))
    results = []
    for route in ("auto", "dense"):
        on = (0.1 + 0.8 * s.on).requires_grad_()
        with tg.use_route(route):
            output = tg.MWFExt(forgetting=0.9, past_frames=1)(s.mic, s.loudspeaker, on, 1 - on)[..., 20:]
        results.append([output, *torch.autograd.grad(output.abs().sum(), on)])
    for pair in zip(*results, strict=True):
        close(*pair, 1e-8)
    assert variable("launches").value == 4 and not WARNINGS
    tg.MWFExt(forgetting=0.9, past_frames=1)(s.mic[:1], s.loudspeaker[:1], s.on[:1], s.off[:1])
    assert variable("launches").value == 5


def devices():
    """The tensor's device and its current stream, from any thread, and with less scratch memory than lanes."""
    for index, pair in enumerate(catalogue.named("bussgang", 2, 6)):
        device = torch.device("cpu", index)
        with free_memory(1), mock.patch.object(cuda, "_SMALL_SCRATCH_BYTES", 0):
            kernel, done = Kernel(*pair, Gpu(9, 0), device), []
            assert kernel.scratch > 0
            thread = threading.Thread(target=lambda: done.append(verify(kernel, CPU)))  # noqa: B023
            thread.start()
            thread.join()
        assert done and variable("last_threads").value == 64
        assert (variable("last_device").value, variable("last_stream", ctypes.c_void_p).value) == (index, 1000 + index)
    variable("launch_status").value = 2
    with pytest.raises(torch.OutOfMemoryError):
        verify(kernel, CPU)
    variable("launch_status").value = 0
    assert DRIVER.context_depth() == 0


def whole_signal():
    """A training batch fills a GPU, and the order in which its threads run changes no bit, overlapping windows too."""
    s = scene(bins=257, feeds=1, frames=203, batch=(8,), dtype=torch.complex64)
    inputs, threads, launch = (
        [x.requires_grad_() for x in (s.mic, s.loudspeaker, 0.1 + 0.8 * s.on)],
        [],
        Launch.__call__,
    )

    def noted(self, tensors):
        results = launch(self, tensors)
        threads.extend([variable("last_threads").value] * (self.kernel.recording.stepped and self.groups > 2056))
        return results

    def passes():
        output = tg.MWFExt(past_frames=2)(*inputs, 1 - inputs[2])
        return [output, *torch.autograd.grad(output, inputs, output.detach())]

    with free_memory(16e9), mock.patch.object(Launch, "__call__", noted):
        found = passes()
        variable("last_first").value = 1
        assert all(map(torch.equal, found, passes()))
    assert len(threads) == 8 and min(threads) >= 32768 and not WARNINGS
    with tg.use_route("dense"):
        assert max(map(error_db, found, passes())) < -80


def scratch():
    """A launch takes the scratch memory that its lanes need, up to half of what is free."""
    Gpu.fault = "group < parameters.values[0]", "false"  # it does nothing
    function = Kernel(*catalogue.named("bussgang")[0], Gpu(8, 0), CPU).function
    for free, threads in ((16e9, 2112), (2 * 170_000 * 640, 640)):
        with free_memory(free):
            function.launch([0] * 64, 2056, 170_000 // 4, 1)  # as the tracked backward pass at M, L = 2, 17
        assert variable("last_threads").value == threads


def newer_gpu():
    """One that NVRTC does not know gets PTX."""
    for pair in catalogue.named("bussgang"):
        verify(Kernel(*pair, Gpu(99, 0), CPU), CPU)
    assert TWINS and all(b"\n.target sm_" in code and code.endswith(b"\0") for code in TWINS)
    with pytest.raises(RuntimeError, match="no longer compiles for sm_20"):
        Gpu(2, 0).describe()


def faults():
    """A wrong result and a failing launch each give one line, and the right numbers from the dense route."""
    pair = [positive(4, (64,), seed) for seed in (1, 2)]
    for function, fault, status, message in (
        (F.rtf_gevd, ("sqrt(", "fabs("), 0, "differs from plain PyTorch's by"),
        (F.mwf_ext_weights, ("", ""), 701, "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"),
    ):
        with tg.use_route("dense"):
            expected = function(*pair, 2)
        Gpu.fault, variable("launch_status").value = fault, status
        close(function(*pair, 2), expected)
        close(function(*[x[:40] for x in pair], 2), expected[:40])
        assert len(WARNINGS) == 1 and message in WARNINGS[0] and "using plain PyTorch" in WARNINGS.pop()
    assert len(routes.failures(CPU)) == 2 and DRIVER.context_depth() == 0


def kernels(mics, past, dtype, *names):
    """Each kernel builds for sm_80 and sm_90, and its source gives the dense route's numbers."""
    size = int(mics), int(past), getattr(torch, dtype)
    for pair in [pair for name in names for pair in catalogue.named(name, *size)] or catalogue.kernels(*size):
        verify(Kernel(*pair, Gpu(8, 0), CPU), CPU)
        assert cuda.Gpu(9, 0).compile(program_of(*pair, 1)).startswith(b"\x7fELF")


if __name__ == "__main__":
    sys.modules["cuda"] = sys.modules["cuda.bindings"] = None  # PyTorch for Windows does not bring NVIDIA's bindings
    torch.ones(1, requires_grad=True).backward()  # PyTorch looks for its GPUs now, and not in the stand-in
    headers = next(file for folder in sys.path for file in Path(folder).glob("nvidia/*/include/cuda.h")).parent
    DRIVER = build((HERE / "driver.cpp").read_text(), f"-I{headers}", "-Wl,-soname,libcuda.so.1")
    handler = logging.Handler()
    handler.emit = lambda record: WARNINGS.append(record.getMessage())
    logging.getLogger("torch_geic").addHandler(handler)
    cpu.host = lambda: Gpu(8, 0)
    torch.cuda.current_stream = lambda device: SimpleNamespace(cuda_stream=1000 + (device.index or 0))
    globals()[sys.argv[2]](*sys.argv[3:])
