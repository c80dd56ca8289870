"""How much of the processor's arithmetic the kernels use. Operations are counted in the kernels' own programs."""

import operator
from collections.abc import Sequence
from functools import partial
from unittest import mock

import numpy as np
import torch

import torch_geic as tg
import torch_geic.functional as F
from benchmarks.filters import BINS, CLIPS, clips, matrices
from benchmarks.timing import Clock, Table, Work
from torch_geic.experiments.jobs.evaluators import evaluator
from torch_geic.experiments.jobs.resources import Budget
from torch_geic.kernels.codegen.instructions import Code, Kind
from torch_geic.kernels.codegen.program import Program, Value, fma
from torch_geic.kernels.codegen.pruning import finish
from torch_geic.kernels.runtime import cpu
from torch_geic.kernels.runtime.compiling import program_of
from torch_geic.kernels.runtime.launching import Launch

_OPERATIONS = {Code.FMA: 2, Code.ADD: 1, Code.SUB: 1, Code.MUL: 1, Code.DIV: 1, Code.SQRT: 1}
_INDICES = {Code.ADD: operator.add, Code.SUB: operator.sub, Code.MUL: operator.mul, Code.DIV: operator.floordiv}
_INDICES |= {
    Code.LESS: operator.lt,
    Code.EQUAL: operator.eq,
    Code.SELECT: lambda c, a, b: a if c else b,
    Code.GROUP: int,
}


def _count(statements: Sequence[Value], parameters: Sequence[int], known: dict[Value, int]) -> int:
    """The real operations of one lane. A multiply-add counts as two."""
    total = 0
    for x in statements:
        args = [known.get(arg, arg) for arg in x.args]
        if x.op == Code.LOOP:
            assert len(args) == 2, "the number of Jacobi sweeps depends on the data"
            total += sum(_count(x.body, parameters, known | {x.detail[0]: k}) for k in range(*args))
        elif x.op == Code.PARAMETER:
            known[x] = parameters[args[0]]
        elif x.kind in (Kind.INDEX, Kind.TEST) and x.op in _INDICES:
            known[x] = _INDICES[x.op](*args)
        elif x.kind is Kind.REAL:
            total += _OPERATIONS.get(x.op, 0)
    return total


def _operations(work: Work) -> int:
    launches, call = [], Launch.__call__
    with mock.patch.object(Launch, "__call__", lambda self, x: (launches.append(self), call(self, x))[1]):
        work()
    total = 0
    for launch in launches:
        kernel, (lanes, groups_in_row) = launch.kernel, launch.parameters[:2]
        program = program_of(kernel.recording, kernel.needed, kernel.width)
        total += _count(program.statements, launch.parameters, {}) * lanes * launch.groups // groups_in_row
    return total


def _peak(clock: Clock) -> float:
    """Operations a second of a kernel that does nothing but independent multiply-adds, on all threads."""
    host, chains, steps, groups = cpu.host(), 12, 100_000, 64
    program, result = Program(False, host.width(False)), torch.zeros(1)
    cursor = program.emit(Code.CURSOR, Kind.OTHER, *[program.parameter() for _ in range(4)], detail=torch.float32)
    factor = program.emit(Code.PART, Kind.REAL, program.emit(Code.LOAD, Kind.OTHER, cursor, 0), detail=0)
    sums = {k: factor + float(k + 1) for k in range(chains)}
    for _ in program.range(0, steps, carry=[sums]):
        sums.update({k: fma(x, factor, factor) for k, x in sums.items()})
    program.emit(Code.STORE, Kind.OTHER, cursor, 0, sum(sums.values()))
    function = host.load(host.compile(finish(program)), 4 * program.width, clock.device)
    (seconds,) = clock.medians(partial(function.launch, [result.data_ptr(), 0, 0, 0], groups, 0, steps))
    return 2 * chains * steps * groups * program.width / seconds


def share_of_peak(clock: Clock) -> Table:
    clock = clock._replace(device=torch.device("cpu"))
    peak, (on, off, mic, feed) = _peak(clock), clips(2, 2, clock.device)
    settings = tg.configure("sweep", points=4096)
    sweep, workspace = evaluator(settings, range(4), clock.device), Budget.of(settings, clock.device, 4, 4096).workspace
    works = {
        "`mwf_ext_weights`, M = L = 2": partial(F.mwf_ext_weights, *matrices(CLIPS * BINS, 2, 2, clock.device), 2),
        "`mwf_ext_weights`, M = 2, L = 17": partial(F.mwf_ext_weights, *matrices(CLIPS * BINS, 2, 17, clock.device), 2),
        "`MWFExt`, whole signal, M = L = 2": partial(tg.MWFExt(), mic, feed, on, off),
        "`MWFExt`, tracked, M = L = 2": partial(tg.MWFExt(forgetting=0.995), mic, feed, on, off),
        "`MWFExt`, tracked, M = 2, L = 18": partial(
            tg.MWFExt(forgetting=0.995, past_frames=8, prior=False), mic, feed, on, off
        ),
        "the points of the default sweep": partial(sweep, np.random.default_rng(0).random((4096, 6)), workspace),
    }
    yield "work", "GFLOP/s", f"share of the peak, {peak / 1e9:.0f} GFLOP/s"
    for name, work in works.items():
        rate = _operations(work) / clock.medians(work)[0]
        yield name, f"{rate / 1e9:.0f}", f"{100 * rate / peak:.0f} %"
