"""A stored sweep grows by scenes and algorithms, in either format, and loses nothing on the way."""

import dataclasses
import itertools
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

import torch_geic as tg
from torch_geic.catalog.vad_errors import RATES
from torch_geic.experiments import plan
from torch_geic.experiments.jobs import sweep as sweep_module
from torch_geic.results import IncompleteResultsWarning, Results, summarise
from torch_geic.results.store import writing

HERE = Path(__file__).parent
JOB = "activity.duration=1", "points=3", "precision=double"
KEYS = ["scene", "point", "echo_path", "algorithm"]


def contents(folder):
    files = [path for path in folder.rglob("[!.]*") if path.is_file() and path.name != "config.yaml"]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def assert_equal(found, expected, tolerance=1e-6):
    """The same rows and columns, in the same order and of the same types."""
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=tolerance)


def halved(statistics):
    return tg.experiments.ALGORITHMS["geic"](statistics) / 2


@pytest.fixture
def work(monkeypatch):
    """A function that gives the (scene, algorithm) pairs computed since it was last called."""
    done, evaluator = set(), sweep_module.evaluator

    def watched(settings, scenes, **options):
        done.update(itertools.product(scenes, settings.algorithm_names))
        return evaluator(settings, scenes, **options)

    monkeypatch.setattr(sweep_module, "evaluator", watched)
    return lambda: {done.pop() for _ in range(len(done))}


@pytest.mark.parametrize("mode", [["rank=1,2"], ["mode=labels"]], ids=["model", "labels"])
def test_a_grown_sweep_equals_a_fresh_one_and_computes_only_what_is_new(mode, sweep, work, monkeypatch):
    monkeypatch.setattr(plan, "_PARTS_TO_SHARE", 8)  # so that parts hold several scenes, and the last one fewer
    own = f"extra_algorithms.halved={{_target_:{__name__}.halved}}"
    stages = [
        ("scenes=5", "algorithms=[mwf_ext]"),
        ("scenes=6", "algorithms=[mwf_ext]"),
        ("scenes=6", "algorithms=[aec,mwf_ext,geic]"),
        ("scenes=9", "algorithms=[geic,geic_gevd,aec,mwf_ext]", own),
    ]
    before, had = {}, set()
    for stage in stages:
        grown = sweep(*JOB, *mode, *stage)
        has = set(grown.load(["scene", "algorithm"]).itertuples(index=False, name=None))
        assert work() == has - had
        assert before.items() <= contents(grown.folder).items()
        before, had = contents(grown.folder), has
    fresh = sweep(*JOB, *mode, *stages[-1], name="fresh")
    assert_equal(grown.load(), fresh.load())
    selection = ["sd_i", "scene"], [("algorithm", "in", ["aec", "halved"])]
    assert_equal(grown.load(*selection), fresh.load(*selection))
    assert_equal(summarise(grown), summarise(fresh))
    plain = pd.read_parquet(grown.folder / "parts")
    assert len(plain) == len(plain.drop_duplicates([*KEYS, *grown.settings["axes"]])) == fresh.rows
    assert tg.configure("sweep", config_name=grown.folder / "config.yaml").scenes == 9


def test_an_earlier_command_still_gives_its_own_rows(sweep, work):
    small = sweep(*JOB).load()
    sweep(*JOB, "scenes=3", "baselines=true")
    work()
    again = sweep(*JOB)
    assert not work()
    assert again.complete
    assert tg.load_results(again).equals(small)
    assert Results(again.folder).rows == 3 * len(small)


def test_only_growth_is_taken_and_a_refusal_changes_nothing(sweep):
    folder = sweep(*JOB).folder
    before = contents(folder)
    for overrides, message in [
        (["scenes=1", "baselines=true"], "scenes is 2 there and 1 here, and a sweep cannot shrink"),
        (["algorithms=[geic,aec]"], "it has geic_gj, geic_gevd, mwf_ext, .* name those algorithms too"),
        (["scenes=3", "seed=1"], "seed is 0 there and 1 here"),
        (["scenes=1e12"], "rows need about"),
        (["extra_algorithms.bad={_target_:builtins.id}"], "extra_algorithms.bad: expected weights"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            sweep(*JOB, *overrides)
    assert contents(folder) == before


@pytest.mark.slow
def test_growth_stopped_at_any_file_keeps_every_row_and_resumes(sweep, tmp_path, monkeypatch):
    small, larger = sweep(*JOB, "algorithms=geic", name="small"), (*JOB, "scenes=3", "algorithms=[aec,geic]")
    expected, write = sweep(*larger, name="fresh").load(), writing.pq.write_table
    for files in range(3):
        folder, calls = shutil.copytree(small.folder, tmp_path / str(files)), itertools.count()

        def until_stopped(*arguments, calls=calls, files=files, **options):
            if next(calls) >= files:
                raise KeyboardInterrupt
            write(*arguments, **options)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(writing.pq, "write_table", until_stopped)
            sweep(*larger, name=folder.name, batch_size=1)
        with pytest.warns(IncompleteResultsWarning, match="without aec until" if files < 2 else "24 of 36 rows"):
            kept = tg.load_results(folder, filters=[("algorithm", "==", "geic")])
        assert kept.to_dict("list") == small.load().to_dict("list")
        assert sweep(*JOB, "algorithms=geic", name=folder.name).complete
        assert_equal(sweep(*larger, name=folder.name).load(), expected)


@pytest.mark.slow
def test_killed_growth_is_finished_by_shards(sweep):
    small, larger = sweep(*JOB, "scenes=4"), (*JOB, "scenes=16", "baselines=true")
    before = contents(small.folder)
    command = sys.executable, "-m", "torch_geic", "sweep", *larger, "batch_size=1", f"output={small.folder}"
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not any(small.folder.glob("parts/*-g2.parquet")):
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert before.items() <= contents(small.folder).items()
    assert not sweep(*larger, shard=1, shards=2).complete
    assert_equal(sweep(*larger, shard=0, shards=2).load(), sweep(*larger, name="fresh").load())


def test_two_growths_at_once_do_not_mix_and_one_can_be_given_up(sweep, tmp_path):
    small = sweep(*JOB).load()
    folder = tmp_path / "out"

    def overtaken(statistics):
        sweep(*JOB, "scenes=3")
        return halved(statistics)

    settings = tg.configure("sweep", *JOB, scenes=2, output=folder)
    with pytest.raises(tg.RunError, match="another job has extended it in another way"):
        tg.run_sweep(dataclasses.replace(settings, extra_algorithms={"mine": overtaken}), progress=False)
    assert Results(folder).complete
    (folder / "manifest-2.json").unlink()
    assert tg.load_results(folder).equals(small)
    with pytest.raises(tg.InputError, match=r"parts/\*-g2.parquet without manifest-2.json; delete those"):
        sweep(*JOB, "baselines=true")


def test_without_an_output_the_smaller_sweep_is_reused_and_stays_as_it_is(tmp_path, monkeypatch, work):
    monkeypatch.chdir(tmp_path)

    def run(*overrides):
        return tg.run_sweep(tg.configure("sweep", *JOB, "algorithms=geic", *overrides), progress=False)

    small, _ = run("scenes=2"), run("scenes=3", "seed=1")
    before, _ = contents(small.folder), work()
    grown = run("scenes=3", "algorithms=[geic,aec]")
    assert work() == {(0, "aec"), (1, "aec"), (2, "aec"), (2, "geic")}
    assert contents(small.folder) == before
    shutil.rmtree(small.folder)
    assert_equal(grown.load(), run("scenes=3", "algorithms=[geic,aec]", "output=fresh").load())


def test_a_file_of_labels_may_grow_but_not_change(sweep, tmp_path):
    speech, echo = np.random.default_rng(0).random((2, 4, 126)) < 0.5
    job = "mode=labels", f"labels={tmp_path / 'labels.npz'}", "algorithms=geic", "precision=double"
    np.savez(tmp_path / "labels.npz", speech=speech[:2], echo=echo[:2])
    sweep(*job)
    np.savez(tmp_path / "labels.npz", speech=speech, echo=echo)
    assert_equal(sweep(*job, "scenes=3").load(), sweep(*job, "scenes=3", name="fresh").load())
    speech[2, 50] ^= True
    np.savez(tmp_path / "labels.npz", speech=speech, echo=echo)
    with pytest.raises(tg.InputError, match=r"labels is .* there"):
        sweep(*job, "scenes=4")


@pytest.mark.parametrize("name", ["model", "labels"])
def test_format_1_resumes_and_grows(name, tmp_path):
    folder = shutil.copytree(HERE / "format_1" / name, tmp_path / name)
    stored = tg.load_results(folder)

    def run(output, **values):
        settings = tg.configure("sweep", config_name=HERE / "format_1" / name / "config.yaml", output=output, **values)
        return tg.run_sweep(settings, progress=False)

    max(folder.glob("parts/*")).unlink()
    assert_equal(run(folder).load(), stored, 0.02)
    assert_equal(pd.read_parquet(folder / "parts"), stored, 0.02)  # old and new parts together
    before = contents(folder)
    grown, fresh = [run(output, scenes=3, baselines=True).load() for output in (folder, tmp_path / "fresh")]
    assert before.items() <= contents(folder).items()
    assert_equal(grown, fresh.drop(columns=[*RATES, "silenced"], errors="ignore"), 0.02)


def test_format_1_with_a_target_finds_its_default_folder_and_resumes(tmp_path, monkeypatch, work, notices):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    plugin = Path(shutil.copy(HERE / "format_1" / "format_1_plugin.py", tmp_path))
    folder = shutil.copytree(HERE / "format_1" / "target", tmp_path / "results" / "sweep-e6da6139")
    job = "mode=labels", "activity.duration=2", "scenes=2", "points=2", "algorithms=[geic]"
    job += ("extra_algorithms.quieter={_target_:format_1_plugin.quieter}",)
    results = tg.run_sweep(tg.configure("sweep", *job), progress=False)
    assert (results.folder, results.complete, work()) == (folder, True, {(1, "geic"), (1, "quieter")})
    assert results.load(["sd_i"], [("algorithm", "==", "quieter")])["sd_i"].tolist() == pytest.approx(
        [6.0206] * 8, abs=1e-3
    )
    assert "is from an earlier release, so only the text" in notices()[0]
    text = plugin.read_text()
    plugin.write_text(text.replace("= GAIN", "= 2 * GAIN"))
    with pytest.raises(tg.InputError, match=r"has changed, in extra_algorithms\.quieter"):
        tg.run_sweep(tg.configure("sweep", *job, output=folder))
    # Growing records what the code uses.
    plugin.write_text(text)
    assert tg.run_sweep(tg.configure("sweep", *job, scenes=3, output=folder), progress=False).complete
    plugin.write_text(text.replace("0.5", "0.25"))
    with pytest.raises(tg.InputError, match=r"has changed: format_1_plugin\.py"):
        tg.run_sweep(tg.configure("sweep", *job, scenes=3, output=folder))


def test_scenes_of_misread_talkers_are_not_mixed_with_true_ones(sweep, tmp_path):
    for k, name in enumerate(("TEST/DR1/FAKS0", "TRAIN/DR1/FCJF0", "TRAIN/DR1/MCPM0")):
        (tmp_path / "timit" / name).mkdir(parents=True)
        soundfile.write(tmp_path / "timit" / name / "SA1.WAV", np.random.default_rng(k).uniform(-1, 1, 16000), 16000)
    job = *JOB, "loudspeakers=1", f"speech={tmp_path / 'timit'}"
    file = sweep(*job, shards=2).folder / "manifest.json"
    content = json.loads(file.read_text())
    del content["identity"]["the talkers"]  # as format 1 has it, which took TEST and TRAIN for the talkers
    file.write_text(json.dumps(content))
    with pytest.raises(tg.InputError, match="were sorted into other talkers there"):
        sweep(*job)


def test_format_2_resumes_and_grows(tmp_path):
    folder = shutil.copytree(HERE / "format_2" / "grown", tmp_path / "grown")
    stored = tg.load_results(folder)

    def run(output, **values):
        settings = tg.configure("sweep", config_name=folder / "config.yaml", output=output, **values)
        return tg.run_sweep(settings, progress=False).load()

    for file in folder.glob("parts/c001-*"):
        file.unlink()
    assert_equal(run(folder), stored, 0.02)
    assert_equal(run(folder, scenes=3), run(tmp_path / "fresh", scenes=3).drop(columns="silenced"), 0.02)


def test_grown_results_in_format_2_open_whole():
    """These files stand for what users have stored. Never make them anew."""
    results = Results(HERE / "format_2" / "grown")
    found, expected = results.load(), pd.read_csv(HERE / "format_2" / "grown.csv")
    assert (results.complete, results.detectors, found.attrs["format_version"]) == (True, ["oracle", "energy"], 2)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_categorical=False, rtol=0, atol=1e-6)
