"""What each release stored opens and resumes. These files stand for what users have. Never make them anew."""

import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torch_geic as tg
from torch_geic.experiments.jobs.default_folder import default_folder
from torch_geic.experiments.plan import Plan

HERE = Path(__file__).parent
RELEASES = {"9b4093b": "format_1/labels", "bdac679": "format_2/grown", "89fb348": "format_2/third_release"}
THIRD = """mode=labels activity.duration=2 scenes=2 miss=0,0.2 algorithms=[geic,mwf_ext] echo_paths=[hammerstein]
    labels=oracle,detector diffuse_share=0,0.3 past_frames=1 hardware.mic_highpass=100 steering_error.degrees=5
    n_fft=1024 precision=double"""


def assert_stored(rows, name, tolerance):
    expected = pd.read_csv(HERE / f"{name}.csv")
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False, check_categorical=False, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", RELEASES.values(), ids=RELEASES)
def test_results_open_whole_and_resume(name, tmp_path):
    folder = shutil.copytree(HERE / name, tmp_path / "out")
    assert_stored(tg.load_results(folder), name, 1e-5)
    max(folder.glob("parts/*")).unlink()
    settings = tg.configure("sweep", config_name=folder / "config.yaml", output=folder)
    assert_stored(tg.run_sweep(settings, progress=False).load(), name, 0.02)


@pytest.mark.slow
def test_the_same_command_finds_the_unfinished_default_folder(tmp_path, monkeypatch, notices):
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(HERE / RELEASES["89fb348"], tmp_path / "results" / "sweep-39576039")
    min(folder.glob("parts/*")).unlink()
    assert_stored(tg.run_sweep(tg.configure("sweep", *THIRD.split()), progress=False).load(), RELEASES["89fb348"], 0.02)
    assert "Resuming: 7 of this job's 8 files are already there." in notices()


@pytest.mark.parametrize(
    ("job", "digest"),
    [
        ("", "93bb1b8c"),
        ("study=tolerance room=office", "3381b74c"),
        ("hardware=random study=arrays", "943cce8d"),
        (
            "mode=labels labels=oracle,energy room.west=[glass_window,wooden_lining] hardware.delay=0,0.01 "
            "sources.talker_speed=0,1 mu=1,2 nonlinearity=cubic,clipping snr_db=0,5 room.taps=512",
            "d26efe04",
        ),
    ],
)
def test_default_folders_keep_the_names_that_the_third_release_gave_them(job, digest, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert default_folder(Plan(tg.configure("sweep", *job.split()))).name == f"sweep-{digest}"


@pytest.mark.parametrize("module", ["results.reading", "results.store.reading"])
def test_pickled_results_open_their_folder_again(module):
    old = object.__new__(tg.results.Results)
    old.folder = HERE / RELEASES["bdac679"]
    results = pickle.loads(pickle.dumps(old, 0).replace(b"results.loading", module.encode()))
    assert_stored(results.load(), RELEASES["bdac679"], 1e-5)
