"""Choosing among GPUs that PyTorch lists but cannot all run."""

import pytest
import torch

import torch_geic as tg
from torch_geic.common import devices
from torch_geic.errors import InputError
from torch_geic.kernels import SCALAR, formula
from torch_geic.kernels.runtime import routes


@pytest.fixture
def gpus(monkeypatch):
    """Pretend that there is a GPU for each flag, which says whether this build of PyTorch has code for it."""
    real_ones = torch.ones

    def install(*usable):
        def ones(*size, device):
            if not usable[device.index]:
                raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore advice")
            return real_ones(*size)

        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(usable))
        monkeypatch.setattr(torch, "ones", ones)

    devices._say_once.cache_clear()
    return install


def test_auto_passes_over_a_gpu_that_cannot_run_and_says_so_once(gpus, notices):
    gpus(False)
    assert [devices.choose_device("auto").type for _ in range(2)] == ["cpu", "cpu"]
    (line,) = notices()
    assert "cannot run on cuda:0 (CUDA error: no kernel image" in line and line.endswith("device); using cpu.")


def test_jobs_take_the_gpus_that_work(gpus):
    gpus(True, False, True)
    for name in ("auto", "cuda"):
        assert [devices.choose_device(name, job).index for job in range(4)] == [0, 2, 2, 0]
    assert devices.choose_device("cpu").type == "cpu"


@pytest.mark.parametrize(("name", "cause"), [("cuda", "cannot run"), ("cuda:0", "cannot run"), ("cuda:1", "finds 1")])
def test_a_gpu_that_was_asked_for_is_never_replaced(name, cause, gpus):
    gpus(False)
    with pytest.raises(InputError, match=f"device={name}: PyTorch .*{cause}"):
        devices.choose_device(name)


def full(*arguments, **options):
    raise torch.AcceleratorError("CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported")


@pytest.mark.parametrize("name", ["auto", "cuda", "cuda:0"])
def test_a_full_gpu_is_not_taken_for_a_wrong_build(name, gpus, monkeypatch, notices):
    gpus(True)
    monkeypatch.setattr(torch, "ones", full)
    assert devices.choose_device(name) == torch.device("cuda", 0) and not notices()


@pytest.mark.parametrize("step", ["kernel_of", "cpu.host"])
def test_a_full_device_keeps_its_kernels(step, monkeypatch):
    @formula(SCALAR, returns=SCALAR)
    def doubled_on_a_full_device(x):
        return 2 * x

    x = torch.ones(64)
    with tg.use_route("kernels"):
        with monkeypatch.context() as patch, pytest.raises(torch.AcceleratorError):
            patch.setattr(f"{routes.__name__}.{step}", full)
            doubled_on_a_full_device(x)
        assert doubled_on_a_full_device(x)[0].eq(2).all()
    assert not routes.failures(x.device)
