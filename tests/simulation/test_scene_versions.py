"""A stored sweep never mixes the corrected scenes with those of the releases before 0.4."""

import json

import numpy as np
import pytest
from public_sets import noise, write

import torch_geic as tg


@pytest.fixture
def sweep(tmp_path):
    """Its noise is faint for most of the time, so the two versions differ in some scenes."""
    write(tmp_path / "noise.wav", np.vstack([noise(0.3, 1), 1e-3 * noise(2, 1)]))

    def run(name, *overrides, scenes=8):
        words = "vad=error_free", "activity.duration=1", "algorithms=[mwf_ext]", "echo_paths=[linear]", *overrides
        settings = tg.configure("sweep", *words, scenes=scenes, noise=tmp_path / "noise.wav", output=tmp_path / name)
        return tg.run_sweep(settings, progress=False).load().sort_values("scene")["delta_snr"].to_numpy()

    return run


def test_an_earlier_sweep_resumes_and_grows_with_its_own_scenes_and_says_so(sweep, tmp_path, notices):
    first, corrected = sweep("first", "scene_version=1"), sweep("corrected")
    assert not np.allclose(first[4:], corrected[4:], atol=0.01)
    sweep("stored", "scene_version=1", scenes=4)
    manifest = json.loads((file := tmp_path / "stored" / "manifest.json").read_text())
    del manifest["settings"]["scene_version"]
    file.write_text(json.dumps(manifest))
    max((tmp_path / "stored" / "parts").iterdir()).unlink()
    for scenes in (4, 6, 8):
        np.testing.assert_allclose(sweep("stored", scenes=scenes), first[:scenes], atol=1e-3)
    assert sum("keeps that release's scenes" in line for line in notices()) == 3


def test_a_corrected_sweep_takes_no_earlier_scenes(sweep):
    sweep("corrected", scenes=1)
    with pytest.raises(tg.InputError, match="scene_version is 2 there and 1 here"):
        sweep("corrected", "scene_version=1")


def test_an_earlier_sweep_with_an_idle_axis_resumes(sweep, tmp_path):
    first = sweep("stored", "scene_version=1", "sir_db=0,10", scenes=1)
    max((tmp_path / "stored" / "parts").iterdir()).unlink()
    np.testing.assert_allclose(sweep("stored", "sir_db=0,10", scenes=1), first, atol=1e-3)
