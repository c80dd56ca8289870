"""The package works when it is installed away from the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_geic as tg

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_every_command_runs_from_an_installation(origin, tmp_path):
    pip, site, folder = (sys.executable, "-m", "pip"), tmp_path / "site", tmp_path / "empty"
    source = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (source,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-deps", "--target", site, source)
    # Every file that git tracks in the package must arrive, data as well as code.
    tracked = run("git", "ls-files", "torch_geic", "conf", cwd=ROOT).splitlines()
    assert {"torch_geic/py.typed", "torch_geic/enhancement/detection/detector.safetensors", "conf/sweep.yaml"} <= set(
        tracked
    )
    assert not [name for name in tracked if not (site / "torch_geic" / name.removeprefix("torch_geic/")).is_file()]
    folder.mkdir()
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "from torch_geic.configuration.composition import CONF; print(CONF)", **options)
    assert Path(where.strip()) == site / "torch_geic" / "conf"
    command, small = site / "bin" / "torch-geic", ("scenes=2", "activity.duration=4")
    assert tg.__version__ in run(command, "--version", **options)
    assert "The kernels work on" in run(command, "check", **options)
    assert "MWF_ext" in run(command, "paper", *small, "output=paper", **options)
    run(command, "sweep", *small, "vad=error_free", "output=sweep", **options)
    run(command, "report", "results=sweep", **options)
    assert "output.wav" in run(command, "replay", "results=sweep", **options)
    audio = "mic=paper/audio/linear_mic.wav", "loudspeaker=paper/audio/speech.wav"
    assert "delay" in run(command, "enhance", *audio, "output=clean.wav", **options)
    assert "delay" in run(command, "enhance", *audio, "output=live.wav", "live=true", **options)
    assert (folder / "sweep" / "report.html").is_file()
    assert (folder / "clean.wav").is_file()
    listed = re.findall(r"^ {4}(\w+) ", run(command, "--help", **options), re.M)
    assert sorted(listed) == ["check", "enhance", "paper", "replay", "report", "sweep"], "run each new subcommand above"
