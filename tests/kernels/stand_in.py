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
from models import close, positive, scene

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.kernels.codegen import cuda_source
from torch_geic.kernels.runtime import cpu, cuda, routes
from torch_geic.kernels.runtime.launching import Kernel, program_of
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
        with mock.patch.object(cuda, "_MOST_SCRATCH_BYTES", 1):
            kernel, done = Kernel(*pair, Gpu(9, 0), device), []
            assert kernel.scratch > 0
            thread = threading.Thread(target=lambda: done.append(verify(kernel, CPU)))  # noqa: B023
            thread.start()
            thread.join()
        assert done
        assert (variable("last_device").value, variable("last_stream", ctypes.c_void_p).value) == (index, 1000 + index)
    variable("launch_status").value = 2
    with pytest.raises(torch.OutOfMemoryError):
        verify(kernel, CPU)
    variable("launch_status").value = 0
    assert DRIVER.context_depth() == 0


def faults():
    """A wrong result and a failing launch each give one line, and the right numbers from the dense route."""
    pair = [positive(4, (64,), seed) for seed in (1, 2)]
    for function, fault, status, message in (
        (F.rtf_gevd, ("sqrt(", "fabs("), 0, "differs from the dense route's by"),
        (F.mwf_ext_weights, ("", ""), 701, "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"),
    ):
        with tg.use_route("dense"):
            expected = function(*pair, 2)
        Gpu.fault, variable("launch_status").value = fault, status
        close(function(*pair, 2), expected)
        close(function(*[x[:40] for x in pair], 2), expected[:40])
        assert len(WARNINGS) == 1 and message in WARNINGS[0] and "using the dense route" in WARNINGS.pop()
    assert len(routes.failures(CPU)) == 2 and DRIVER.context_depth() == 0


def kernels(mics, past, dtype, *names):
    """Each kernel builds for sm_80 and sm_90, and its source gives the dense route's numbers."""
    size = int(mics), int(past), getattr(torch, dtype)
    for pair in [pair for name in names for pair in catalogue.named(name, *size)] or catalogue.kernels(*size):
        verify(Kernel(*pair, Gpu(8, 0), CPU), CPU)
        assert cuda.Gpu(9, 0).compile(program_of(*pair, 1)).startswith(b"\x7fELF")


if __name__ == "__main__":
    torch.ones(1, requires_grad=True).backward()  # PyTorch looks for its GPUs now, and not in the stand-in
    headers = next(file for folder in sys.path for file in Path(folder).glob("nvidia/*/include/cuda.h")).parent
    DRIVER = build((HERE / "driver.cpp").read_text(), f"-I{headers}", "-Wl,-soname,libcuda.so.1")
    handler = logging.Handler()
    handler.emit = lambda record: WARNINGS.append(record.getMessage())
    logging.getLogger("torch_geic").addHandler(handler)
    cpu.host = lambda: Gpu(8, 0)
    torch.cuda.current_stream = lambda device: SimpleNamespace(cuda_stream=1000 + (device.index or 0))
    globals()[sys.argv[2]](*sys.argv[3:])
