"""Other processors, threads, forked workers, and the cache on disk."""

import ctypes
import errno
import functools
import os
import platform
import re
import subprocess
import sys
import threading

import catalogue
import pytest
import torch
from models import close, positive

import torch_geic.functional as F
from torch_geic.compat.programs import RETIRED
from torch_geic.kernels.codegen import llvm_source
from torch_geic.kernels.codegen.schedule import Schedule
from torch_geic.kernels.graph.recording import Job
from torch_geic.kernels.runtime import cache, cpu, execution, routes, threads
from torch_geic.kernels.runtime.compiling import Kernel, program_of
from torch_geic.kernels.runtime.operators import DEFINITIONS
from torch_geic.kernels.runtime.verification import verify

CPU = torch.device("cpu")
SIZES = {"unrolled": (2, 0, torch.complex64), "loops": (7, 6, torch.complex64), "double": (3, 0, torch.complex128)}
sizes = pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)


def test_the_catalogue_holds_every_formula():
    def stems(names):  # a sweep makes a formula for each choice of algorithms
        return {name.partition(" of ")[0] for name in names}

    used = stems(recording.definition.name for recording, _ in catalogue.kernels())
    functions = {name: getattr(each.function, "func", each.function) for name, each in DEFINITIONS.items()}
    ours = stems(name for name, function in functions.items() if function.__module__.startswith("torch_geic"))
    exported = {formula.name for formula in RETIRED} | {"caution"}  # only saved programs call these, as in tests/compat
    assert used == ours - exported


def older(name):
    needs = {"haswell": {"+avx2", "+fma"}, "x86-64": set()}[name]
    if platform.machine() != "x86_64" or not needs <= set(cpu.host().features.split(",")):
        pytest.skip(f"this processor cannot run code for {name}")
    return cpu.host()._replace(name=name, features="")


@pytest.mark.slow
@sizes
@pytest.mark.parametrize("name", ["haswell", "x86-64"], ids=["AVX2", "SSE2"])
def test_code_for_older_processors(name, size):
    for pair in catalogue.named("tracked_design_mwf_ext", *size) + catalogue.named("band_losses", *size):
        verify(Kernel(*pair, older(name), CPU), CPU)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_code_compiles_for_arm(triple):
    arm = cpu.Processor(triple, "generic", "")
    for pair in catalogue.named("tracked_design_mwf_ext"):
        code = arm.compile(program_of(*pair, arm.width(False)))
        # The number of the processor, in an ELF and in a Mach-O header.
        assert code[18:20] == b"\xb7\0" if "linux" in triple else code[4:8] == b"\x0c\0\0\x01"


@pytest.mark.slow
@pytest.mark.parametrize("size", [SIZES["unrolled"], SIZES["double"]], ids=["single", "double"])
def test_every_kernel_on_avx2_and_for_arm(size):
    arm = cpu.Processor("aarch64-unknown-linux-gnu", "generic", "")
    for recording, needed in catalogue.kernels(*size):
        verify(Kernel(recording, needed, older("haswell"), CPU), CPU)
        assert arm.compile(program_of(recording, needed, arm.width(recording.arithmetic == torch.float64)))


@pytest.mark.parametrize("openmp", [True, False])
def test_any_number_of_threads_gives_the_same_bits(openmp, monkeypatch):
    pair, before, results, used = [positive(6, (999,), seed) for seed in (1, 2)], torch.get_num_threads(), [], []
    real = threads._openmp() if openmp else None
    monkeypatch.setattr(threads, "_openmp", lambda: real and (lambda *x: (used.append(x[2]), real(*x))))
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append(F.mwf_ext_weights(*pair, 4))
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(x, results[0]) for x in results)
    assert used == ([2, 5] if real else [])


def test_without_openmp_the_helpers_start_once(monkeypatch):
    pair, started, start = [positive(6, (2000,), seed) for seed in (1, 2)], [], threading.Thread.start
    monkeypatch.setattr(threads, "_openmp", lambda: None)
    monkeypatch.setattr(threads, "_pool", functools.cache(threads._pool.__wrapped__))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(threading.Thread, "start", lambda self: (started.append(self), start(self)))
    for _ in range(os.cpu_count() + 10):
        F.mwf_ext_weights(*pair, 4)
    assert 1 <= len(started) <= os.cpu_count()


@pytest.mark.slow
def test_on_windows_llvm_is_given_all_that_a_large_kernel_calls(monkeypatch):
    windows, llvm = cpu.Processor("x86_64-pc-windows-msvc-elf", "haswell", ""), cpu._llvm()
    program = program_of(*catalogue.named("design_mwf_ext", 4, 2)[1], 8)
    assembly = windows._machine().emit_assembly(windows._module(llvm_source.source(program, True)))
    assert set(re.findall(r"\b__\w+", assembly)) == {"__chkstk"}
    probe, given = ctypes.CFUNCTYPE(None)(lambda: None), {}
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(ctypes, "CDLL", {"ntdll": {"__chkstk": probe}}.get)
    monkeypatch.setattr(llvm, "add_symbol", given.__setitem__)
    cpu._llvm.__wrapped__()
    assert given == {"__chkstk": ctypes.cast(probe, ctypes.c_void_p).value}


class _Crowded(cpu.Processor):
    lanes_to_fill = 1 << 15


@pytest.mark.slow
@pytest.mark.parametrize("size", [(2, 0), (2, 1), (3, 12)])
def test_segments_of_the_steps_as_on_a_gpu(size):
    for name in ("sums_2", "apply"):
        for recording, needed in catalogue.named(name, *size):
            assert Schedule.of(Job(recording, (2, 35), 38), _Crowded.lanes_to_fill).segments >= 4
            verify(Kernel(recording, needed, _Crowded(*cpu.host()), CPU), CPU)


def test_a_kernel_leaves_subnormal_numbers_to_its_caller():
    F.bussgang(positive(3, (64,)), 2)
    assert torch.tensor(1e-30) * 1e-10 > 0


WORKERS = """if True:
    import multiprocessing, sys, torch
    torch.set_num_threads(2)
    (torch.rand(1 << 20) + 1).sum()  # starts OpenMP's threads, which a forked child cannot use
    x = torch.randn(2, 200, 4, 9, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    pair = x @ x.mH

    def work(route):
        import torch_geic as tg
        with tg.use_route(route):
            return tg.functional.mwf_ext_weights(*pair, 2).numpy()

    def check(method, jobs):
        with multiprocessing.get_context(method).Pool(jobs) as pool:
            return pool.map_async(work, ["kernels"] * jobs, 1).get(240)

    if __name__ == "__main__":
        found = check("fork", 1) if sys.argv[1] == "workers" else []  # before the package is imported
        import torch_geic.functional
        if sys.argv[1] == "workers":
            found += [work("kernels"), *check("fork", 2), *check("spawn", 1)]
        else:
            found += check("fork", 32)
        assert all(abs(each - work("dense")).max() < 1e-10 for each in found)
"""


def run_workers(tmp_path, kind, folder):
    (tmp_path / "workers.py").write_text(WORKERS)
    environment = os.environ | {"TORCH_GEIC_CACHE": str(folder), "PATH": ""}  # so there is no compiler either
    command = [sys.executable, tmp_path / "workers.py", kind]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stderr.splitlines()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_forked_and_spawned_workers(tmp_path):
    assert not run_workers(tmp_path, "workers", tmp_path / "cache")


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.slow
def test_32_jobs_share_a_cold_a_damaged_and_an_unwritable_cache(tmp_path):
    assert not run_workers(tmp_path, "crowd", tmp_path / "cache")
    (file,) = (tmp_path / "cache").iterdir()
    whole = file.read_bytes()
    file.write_bytes(whole[:-100] + bytes(100))
    assert not run_workers(tmp_path, "crowd", tmp_path / "cache")
    assert [each.read_bytes() for each in (tmp_path / "cache").iterdir()] == [whole]
    lines = run_workers(tmp_path, "crowd", file / "below_a_file")
    assert lines and all(line.startswith("Cannot keep compiled kernels in") for line in lines)


def test_the_cache_builds_once_and_trusts_only_its_own_files(tmp_path, monkeypatch, notices):
    monkeypatch.setenv("TORCH_GEIC_CACHE", str(tmp_path))
    assert [cache.cached(key, lambda x=x: x) for key, x in (("a", b"1"), ("a", b"2"))] == [b"1", b"1"]
    (file,) = tmp_path.iterdir()
    assert cache.cached("b", lambda: b"3") == b"3"
    (other,) = set(tmp_path.iterdir()) - {file}
    for k, damaged in enumerate([b"", file.read_bytes()[:-1], other.read_bytes()]):
        file.write_bytes(damaged)
        assert cache.cached("a", lambda k=k: bytes(k)) == bytes(k)

    def read_only(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(cache, "write_new", read_only)
    assert [cache.cached(key, lambda: b"4") for key in "bcd"] == [b"3", b"4", b"4"]
    (line,) = notices()
    assert "(Read-only file system)" in line


def test_without_llvm_one_line_says_so_and_the_dense_route_runs(monkeypatch, notices):
    pair = [positive(4, (64,), seed) for seed in (1, 2)]
    expected = F.mwf_ext_weights(*pair, 2)
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(cpu, "_llvm", cpu._llvm.__wrapped__)
    monkeypatch.setattr(cpu, "host", cpu.host.__wrapped__)
    monkeypatch.setattr(routes, "_failures", {})
    monkeypatch.setattr(execution, "_plans", {})
    close(F.mwf_ext_weights(*pair, 2), expected)
    F.gevd(*pair)
    (line,) = notices()
    assert line.startswith("Cannot run kernels on cpu (ModuleNotFoundError") and "using plain PyTorch" in line
