"""Nothing is lost: resuming, sharding, refusing, and the stored format."""

import errno
import itertools
import json
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from slow_sweep import assert_same_rows

import torch_geic as tg
from torch_geic.experiments import plan
from torch_geic.experiments.jobs import sweep as sweep_module
from torch_geic.results import IncompleteResultsWarning, Results, summarise
from torch_geic.results.store import writing

JOB = "activity.duration=2", "scenes=24", "points=200"
COMMAND = sys.executable, "-m", "torch_geic", "sweep"
STORED = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return tg.run_sweep(tg.configure("sweep", *JOB, output=tmp_path_factory.mktemp("whole")), progress=False).load()


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def assert_summarised(results, rows, **tolerance):
    """The summary of the GEIC, which is never muted, is the plain mean of its rows."""
    expected = rows[rows["algorithm"] == "geic"].groupby("echo_path", observed=True)["erle_i"].mean()
    found = summarise(results, metrics="erle_i", chance="all").query("algorithm == 'geic'").groupby("echo_path")
    assert found["mean"].mean().to_dict() == pytest.approx(expected.to_dict(), **tolerance)


def test_a_killed_sweep_resumes(undisturbed, tmp_path, sweep):
    folder = tmp_path / "out"
    process = subprocess.Popen([*COMMAND, *JOB, "batch_size=1", f"output={folder}"], stderr=subprocess.DEVNULL)
    while len(list(folder.glob("parts/*.parquet"))) < 3:
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    process.wait()
    (folder / "parts" / ".half-written.part").write_bytes(b"PAR1")
    with pytest.warns(IncompleteResultsWarning, match=r"incomplete: .* of 38,400 rows"):
        assert tg.load_results(folder).attrs["complete"] is False
    before = {path: content for path, content in contents(folder).items() if path.suffix != ".part"}
    assert_same_rows(sweep(*JOB, batch_size=5).load(), undisturbed, 0.02)
    assert before.items() <= contents(folder).items()
    assert not list(folder.glob("parts/.*"))


def test_shards_at_other_batch_sizes_fill_one_folder(undisturbed, sweep):
    assert sweep(*JOB, shard=1, shards=5, batch_size=3).rows == 5 * 1600
    assert not sweep(*JOB, shard=0, shards=2, batch_size=7).complete
    assert_same_rows(sweep(*JOB, shard=1, shards=2, memory_gb=0.01).load(), undisturbed, 0.02)


@pytest.mark.slow
def test_shards_through_joblib(undisturbed, tmp_path):
    done = subprocess.run(
        [*COMMAND, *JOB, "shards=2", "cluster=local", "output=out"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert "Joblib" in done.stdout
    assert_same_rows(tg.load_results(tmp_path / "out"), undisturbed, 0.02)


@pytest.mark.parametrize(("points", "parts_to_share"), [(64, 64), (32768, 4)], ids=["split points", "joined scenes"])
def test_parts_of_other_shapes_hold_the_same_rows(points, parts_to_share, undisturbed, sweep, monkeypatch):
    monkeypatch.setitem(plan._POINTS_PER_PART, "model", points)
    monkeypatch.setattr(plan, "_PARTS_TO_SHARE", parts_to_share)
    sweep(*JOB, shard=2, shards=7, batch_size=5)
    results = sweep(*JOB, batch_size=5)
    assert len(list(results.folder.glob("parts/*"))) == {64: 96, 32768: 4}[points]
    assert_same_rows(results.load(), undisturbed, 0.02)
    assert_summarised(results, undisturbed, abs=1e-3)


def test_a_full_disk_loses_nothing(undisturbed, tmp_path, sweep, monkeypatch):
    write, calls = writing.pq.write_table, itertools.count(1)

    def until_full(table, file, **options):
        if next(calls) > 5:
            file.write(b"PAR1")
            raise OSError(errno.ENOSPC, "No space left on device")
        write(table, file, **options)

    with monkeypatch.context() as patch:
        patch.setattr(writing.pq, "write_table", until_full)
        with pytest.raises(tg.RunError, match="the disk is full; the same command resumes"):
            sweep(*JOB)
    assert len(list((tmp_path / "out" / "parts").iterdir())) == 5
    assert_same_rows(sweep(*JOB).load(), undisturbed, 0.02)


def reported(message):
    def fail():
        raise RuntimeError(message)

    return fail


ALLOCATIONS = {
    "torch": lambda: torch.empty(2**60, dtype=torch.uint8),
    "python": lambda: bytearray(2**60),
    "cuFFT": reported("cuFFT error: CUFFT_ALLOC_FAILED"),
    "cuFFT's plan": reported("cuFFT error: CUFFT_INTERNAL_ERROR"),
    "cuBLAS": reported("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    "cuDNN": reported("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
    "driver": reported("CUDA driver error: out of memory"),
}


@pytest.mark.parametrize(
    ("kind", "stage"), [*zip(ALLOCATIONS, itertools.cycle(["evaluating", "simulating", "simulating ahead"]))]
)
def test_running_out_of_memory_halves_the_batch(kind, stage, undisturbed, sweep, monkeypatch, notices):
    allocate, evaluator = ALLOCATIONS[kind], sweep_module.evaluator

    def tight(settings, scenes, **options):
        if len(scenes) <= 2 or (stage == "simulating ahead" and scenes[0] == 0):
            return evaluator(settings, scenes, **options)
        return (lambda *_: allocate()) if stage == "evaluating" else allocate()

    monkeypatch.setattr(sweep_module, "evaluator", tight)
    assert_same_rows(sweep(*JOB, batch_size=8).load(), undisturbed, 0.02)
    assert notices()[1:] == [f"Out of memory; going on with batch_size={size}." for size in (4, 2)]
    monkeypatch.setattr(sweep_module, "evaluator", lambda *_, **options: allocate())
    with pytest.raises(tg.RunError, match="out of memory with one scene at a time"):
        sweep(name="hopeless")


def test_simulating_evaluating_and_writing_overlap(sweep, monkeypatch):
    """Each of the three waits for the other two, which a job that took them in turn could not survive."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    meeting, evaluator, write = threading.Barrier(3, timeout=60), sweep_module.evaluator, writing.Writer.write

    def simulate(settings, scenes, **options):
        evaluate = evaluator(settings, scenes, **options)
        if scenes == [2]:
            meeting.wait()
        return (lambda *arguments: (meeting.wait(), evaluate(*arguments))[1]) if scenes == [1] else evaluate

    def write_part(self, part, *rest):
        if part.scenes.start == 0:
            meeting.wait()
        write(self, part, *rest)

    monkeypatch.setattr(sweep_module, "evaluator", simulate)
    monkeypatch.setattr(writing.Writer, "write", write_part)
    assert sweep("scenes=3", "points=2", batch_size=1).complete
    assert not meeting.broken


def test_a_job_too_large_for_the_disk_is_refused_with_its_size(tmp_path, sweep):
    with pytest.raises(tg.InputError, match=r"8,000,000,000,000,000 rows need about .* TB, and .* are free"):
        sweep("scenes=1000000000", "points=1000000")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("overrides", [["points=4000"], ["points=1"], ["mode=labels", "points=40", "algorithms=[aec]"]])
def test_the_estimated_size_is_an_upper_bound_and_near(overrides, sweep):
    results = sweep(*overrides)
    size = sum(file.stat().st_size for file in results.folder.glob("parts/*"))
    assert size < writing.estimated_bytes(results._manifest, results.rows) < 4 * size


def test_existing_results_are_never_changed(tmp_path, sweep):
    folder = sweep("points=2").folder
    before = contents(folder)
    for overrides, message in [
        (["points=3", "room.t60=0.2"], r"room\.t60 is null there and 0\.2 here; points is 2 there and 3 here"),
        (["points=2", "nonlinearity.strength=0.5"], r"nonlinearity\.strength is 1\.0 there and 0\.5 here"),
        (["points=2", "seed=1"], "seed is 0 there and 1 here"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            sweep(*overrides)
    with pytest.raises(tg.InputError, match='the command is "sweep" there and "paper" here'):
        tg.run_paper(tg.configure("paper", output=folder))
    assert sweep("points=2", batch_size=1, device="cpu").complete
    assert contents(folder) == before
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.tex").touch()
    with pytest.raises(tg.InputError, match=r"holds other files, such as draft\.tex"):
        sweep(name="thesis")


def test_a_changed_corpus_is_refused_and_a_moved_one_is_not(data, tmp_path, sweep):
    first = shutil.copytree(data / "speech", tmp_path / "a" / "speech", copy_function=shutil.copyfile)
    sweep("points=1", speech=data / "speech", shards=2)
    assert sweep("points=1", speech=first).complete
    next(first.glob("*/*.wav")).write_bytes(b"changed")
    with pytest.raises(tg.InputError, match="the audio files is"):
        sweep("points=1", speech=first)


def test_columns_and_rows_can_be_selected(sweep):
    results = sweep("points=6", "array.mics=1,2")
    rows, filters = (
        results.load(),
        [("algorithm", "in", ["geic", "mwf_ext"]), ("beta_e", ">", 0.5), ("array.mics", "==", 2)],
    )
    expected = rows[rows["algorithm"].isin(["geic", "mwf_ext"]) & (rows["beta_e"] > 0.5) & (rows["array.mics"] == 2)]
    found = tg.load_results(str(results.folder), ["erle_i", "array.mics"], filters)
    assert len(found) > 0
    pd.testing.assert_frame_equal(found, expected[["erle_i", "array.mics"]].reset_index(drop=True))
    pd.testing.assert_frame_equal(pd.concat(results.pieces(), ignore_index=True), rows)
    pd.testing.assert_frame_equal(pd.read_parquet(results.folder / "parts"), rows)
    assert "2 scenes × 6 points × 2 conditions, 192 rows" in repr(results)
    with pytest.raises(tg.InputError, match="there is no column 'erle_I'"):
        results.load(["erle_I"])


def test_damage_and_later_formats_are_named(tmp_path):
    folder = shutil.copytree(STORED / "model", tmp_path / "copy")
    part = next(folder.glob("parts/*"))
    part.write_bytes(part.read_bytes()[:-9])
    with pytest.raises(tg.InputError, match=f"{part.name}: is damaged"):
        tg.load_results(folder)
    (folder / "manifest.json").write_text(json.dumps({"format_version": 4}))
    with pytest.raises(tg.InputError, match="has format version 4"):
        tg.load_results(folder)
    with pytest.raises(tg.InputError, match="holds no results; these folders in it do: copy"):
        tg.load_results(tmp_path)


@pytest.mark.parametrize("name", ["model", "labels"])
def test_results_in_format_1_open_whole(name):
    """These files stand for what users have stored. Never make them anew."""
    results, expected = Results(STORED / name), pd.read_csv(STORED / f"{name}.csv")
    found = results.load()
    assert results.complete
    assert found.attrs["format_version"] == 1
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_categorical=False, rtol=1e-6)
    assert_summarised(results, expected)
