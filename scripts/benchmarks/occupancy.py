"""What each kernel asks of an A100: threads, registers, stack and scratch memory. NVRTC tells that without a GPU."""

import math
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_geic as tg
import torch_geic.functional as F
from benchmarks.fake_gpu import FakeGPU
from benchmarks.filters import BINS, CLIPS
from benchmarks.sweeps import SWEEPS, run
from benchmarks.timing import Clock, Table
from torch_geic.kernels.codegen import cuda_source
from torch_geic.kernels.codegen.schedule import Schedule
from torch_geic.kernels.graph.recording import Job
from torch_geic.kernels.runtime import cuda, nvidia
from torch_geic.kernels.runtime.compiling import Needed, program_of
from torch_geic.kernels.runtime.operators import call_of
from torch_geic.kernels.runtime.routes import takes_kernel

_GPU, _FREE_BYTES, _FRAMES = cuda.Gpu(8, 0), 16e9, 626
Pass = tuple[Job, Needed]


def _passes_of(operator: Any, arguments: Any) -> list[Pass]:
    if operator.namespace != "torch_geic":
        return []
    job = call_of(*arguments[:3]).job(arguments[3])
    needed = tuple(arguments[5]) if operator is torch.ops.torch_geic.gradients.default else None
    return [(job, needed)] if takes_kernel(job) else []


class _Listener(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.passes: list[Pass] = []

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        self.passes += _passes_of(operator, arguments)
        return operator(*arguments, **(options or {}))


def on_fake_tensors(work: Callable[[], Tensor]) -> list[Pass]:
    """The kernels of some work, and of its gradient if it has one."""
    with FakeTensorMode(allow_non_fake_inputs=True), _Listener() as listener:
        if (output := work()).requires_grad:
            output.backward(output.detach())
    return listener.passes


def _of_sweep(overrides: str) -> list[Pass]:
    gpu, passes = FakeGPU(_FREE_BYTES), []
    dispatch = gpu.dispatch
    gpu.dispatch = lambda *call: passes.extend(_passes_of(*call[:2])) or dispatch(*call)
    with gpu.installed():
        run(overrides, torch.device("cuda", 0))
    return passes


def weights(name: str, mics: int, feeds: int) -> Tensor:
    cov = torch.empty(CLIPS * BINS, mics + feeds, mics + feeds, dtype=torch.cfloat, requires_grad=True)
    return F.geic_weights(cov, cov[:, :mics, 0]) if name == "geic_weights" else getattr(F, name)(cov, cov, mics)


def layer(mics: int, loudspeakers: int, past: int, clips: int = CLIPS, train: bool = True, **options: Any) -> Tensor:
    mic, feed = [torch.empty(clips, count, BINS, _FRAMES, dtype=torch.cfloat) for count in (mics, loudspeakers)]
    mask = torch.empty(clips, BINS, _FRAMES, requires_grad=train)
    return tg.MWFExt(past_frames=past, **options)(mic, feed, mask, mask)


def _works() -> Iterator[tuple[str, list[Pass]]]:
    """What the tables in docs/performance.md and docs/live.md measure."""

    def of_layer(title: str, mics: int, loudspeakers: int, past: int, **options: Any) -> tuple[str, list[Pass]]:
        passes = on_fake_tensors(partial(layer, mics, loudspeakers, past, **options))
        return f"{title}, {mics}, {loudspeakers * (past + 1)}", passes

    for name in ("mwf_ext_weights", "geic_weights", "geic_gevd_weights"):
        for mics, feeds in ((2, 2), (4, 2), (8, 2), (2, 17), (8, 34)):
            yield f"`{name}`, {mics}, {feeds}", on_fake_tensors(partial(weights, name, mics, feeds))
    for size in ((2, 2, 0), (4, 2, 0), (2, 1, 16)):
        yield of_layer("whole signal", *size)
        yield of_layer("tracked", *size, forgetting=0.995, prior=False)
    yield of_layer("whole signal", 8, 2, 16, train=False)
    yield of_layer("tracked", 8, 2, 0, forgetting=0.995)
    yield of_layer("tracked with the prior", 4, 2, 16, clips=1, forgetting=0.995)
    for size in ((4, 1, 16), (4, 2, 16)):
        yield of_layer("stream", *size, clips=1, train=False, forgetting=0.995, prior=False)
    enhancer = tg.Enhancer().requires_grad_(False)
    for mics in (1, 2, 4, 8):
        passes = on_fake_tensors(lambda mics=mics: enhancer(torch.empty(mics, 16000), torch.empty(1, 16000)))
        yield f"`Enhancer`, {mics}, 1", passes
    for overrides in ("study=tolerance scenes=1024", *SWEEPS):
        yield f"`{overrides}`", _of_sweep(overrides)


class Demand(NamedTuple):
    threads: int
    registers: int
    stack_bytes: int
    scratch_bytes: int  # of all threads together


def demand(job: Job, needed: Needed) -> Demand:
    program, schedule = program_of(job.recording, needed, 1), Schedule.of(job, _GPU.lanes_to_fill)
    log = nvidia.compile_source(cuda_source.source(program), _GPU.target(), "--ptxas-options=-v").log
    registers, stack = [int(re.findall(text, log)[0]) for text in (r"Used (\d+) registers", r"(\d+) bytes stack frame")]
    reals = program.scratch + (0 if needed is None else schedule.tape(job.recording))
    lanes, lane_bytes = schedule.segments * math.prod(job.lanes), reals * job.recording.arithmetic.itemsize
    threads = cuda.blocks_for(lanes, lane_bytes, torch.device("cuda")) * cuda_source.THREADS_PER_BLOCK
    return Demand(min(threads, lanes), registers, stack, threads * lane_bytes)


def kernels(clock: Clock) -> Table:
    """Each kernel stands once, under the first work that runs it."""
    yield "work, M, L", "kernel", "pass", "threads", "registers", "stack bytes", "scratch"
    found: dict[Any, tuple[str, Job, Needed]] = {}
    for title, passes in _works():
        for job, needed in passes:
            found.setdefault((job.recording, needed), (title, job, needed))
    with mock.patch.object(cuda, "free_bytes", lambda device: _FREE_BYTES), ThreadPoolExecutor(2) as pool:
        demands = pool.map(lambda row: demand(*row[1:]), found.values())
        for (title, job, needed), (*counts, scratch) in zip(found.values(), demands, strict=True):
            kernel = f"`{job.recording.definition.name}`", "forward" if needed is None else "backward"
            yield title, *kernel, *[f"{count:,}" for count in counts], f"{scratch / 1e6:,.1f} MB"
