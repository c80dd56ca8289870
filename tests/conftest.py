import logging
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_geic as tg

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers share the cores, and threads that wait for each other would spin.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def data():
    """The folder of real speech, noise, rooms, recordings and golden outputs, which the repository does not hold."""
    folder = Path(os.environ.get("TORCH_GEIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        if os.environ.get("TORCH_GEIC_REQUIRE_DATA"):
            pytest.fail(f"the test data are required, and {folder} does not exist")
        pytest.skip("no test data: point TORCH_GEIC_DATA at them")
    return folder


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Every numerical test runs on CUDA too where there is one."""
    return torch.device(request.param)


@pytest.fixture(params=["kernels", "dense"])
def route(request, caplog):
    """Runs a test on both routes. A kernel that cannot be built would pass on the dense route, but for its warning."""
    with tg.use_route(request.param):
        yield request.param
    assert not [record.getMessage() for record in caplog.get_records("call") if record.name.endswith(".routes")]


@pytest.fixture
def indexable_fake_cuda():
    """Older versions of PyTorch ask for NVIDIA's driver when a fake CUDA tensor is indexed."""
    try:
        with FakeTensorMode():
            torch.empty(2, device="cuda")[:, None]
    except (RuntimeError, AssertionError):
        pytest.skip("this PyTorch cannot index a fake CUDA tensor without a driver")


@pytest.fixture
def notices(caplog):
    """A function that gives what the package has logged so far, without torch's own chatter."""
    caplog.set_level(logging.INFO, "torch_geic")
    return lambda: [record.getMessage() for record in caplog.records if record.name.startswith("torch_geic")]
