"""A short sweep beside the same on the CPU's dense route, and the speed of a longer one."""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from torch_geic.checking.measuring import timed
from torch_geic.configuration.conversion import configure
from torch_geic.errors import RunError
from torch_geic.experiments import run_sweep

_METRICS = ["delta_snr_i", "erle_i", "sd_i"]
_LIMIT_DB = 0.02
_SHORT = "scenes=8", "batch_size=2"  # several batches, so that a GPU's streams overlap
_TIMED_SCENES = {"cpu": 64, "cuda": 512}


def _scores(device: torch.device, *overrides: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        settings = configure("sweep", "study=tolerance", *overrides, device=str(device), output=folder)
        rows = run_sweep(settings, progress=False).load()
    return rows.sort_values(["scene", "echo_path", "algorithm", "point"])[_METRICS].to_numpy()


def check(device: torch.device) -> Iterator[str]:
    found, expected = _scores(device, *_SHORT), _scores(torch.device("cpu"), *_SHORT, "compile=false")
    largest = np.abs(found - expected).max()
    yield f"{len(found):,} rows of study=tolerance differ from plain PyTorch on the CPU by at most {largest:.1g} dB."
    if not largest < _LIMIT_DB:
        raise RunError(f"its rows may differ by only {_LIMIT_DB} dB")
    scenes = _TIMED_SCENES[device.type]
    _, seconds = timed(partial(_scores, device, f"scenes={scenes}"), device, tries=2)
    yield f"With {scenes} scenes, it does {scenes / seconds:.0f} a second."
