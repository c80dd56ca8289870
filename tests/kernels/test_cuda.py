"""What can be proved about the CUDA kernels without a GPU; see stand_in.py."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from benchmarks import occupancy

from torch_geic.kernels.runtime import cuda, nvidia

pytestmark = [
    pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="no NVRTC"),
    pytest.mark.skipif(not shutil.which("g++"), reason="the stand-in for the driver needs g++"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is loaded, and all numerical tests use it"),
]


def stand_in(folder, *arguments):
    environment = os.environ | {"TORCH_GEIC_CACHE": str(folder / "cache"), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, Path(__file__).with_name("stand_in.py"), folder, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("scenario", ["training", "devices", "whole_signal", "scratch", "newer_gpu", "faults"])
@pytest.mark.slow
def test_launching(scenario, tmp_path):
    stand_in(tmp_path, scenario)


def test_nvrtc_has_the_name_of_the_library_that_pytorch_has_installed():
    packages = Path(torch.__file__).parents[1]
    installed = [*packages.glob("nvidia/*/lib/*nvrtc*"), *packages.glob("torch/lib/*nvrtc*")]
    if not installed:
        pytest.skip("this PyTorch takes NVRTC from the system")
    assert nvidia.library_names()[0] in [path.name for path in installed]


@pytest.mark.slow
@pytest.mark.parametrize("size", [(8, 2), (2, 17)])
def test_addresses_do_not_spill_to_the_stack(size, monkeypatch):
    monkeypatch.setattr(cuda, "free_bytes", lambda device: 16e9)
    passes = occupancy.on_fake_tensors(lambda: occupancy.weights("mwf_ext_weights", *size))
    forward, backward = [occupancy.demand(*each).stack_bytes for each in passes]
    assert forward <= 256 and backward <= 2048


@pytest.mark.slow
def test_kernels_with_every_kind_of_statement(tmp_path):
    stand_in(tmp_path, "kernels", "3", "4", "complex64", "gevd", "sums_2", "band_losses")


@pytest.mark.slow
@pytest.mark.parametrize("size", ["2 0 complex64", "4 0 complex128", "8 8 complex64 tracked_design_mwf_ext"])
def test_every_kernel(size, tmp_path):
    stand_in(tmp_path, "kernels", *size.split())
