"""Whole sweeps on a stand-in for a GPU, which counts their work and checks its order."""

import contextlib

import pytest
import torch
from benchmarks.fake_gpu import FakeGPU, OrderError

import torch_geic as tg
from torch_geic.experiments.jobs import pipeline

pytestmark = pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch")


@pytest.fixture
def on_gpu(sweep, indexable_fake_cuda):
    def run(*overrides, free=16e9, **values):
        with FakeGPU(free).installed() as gpu:
            assert sweep(*overrides, device="cuda:1", **values).complete
        return gpu

    return run


@pytest.mark.slow
def test_the_study_takes_few_operators_and_uploads_for_each_scene(on_gpu):
    gpu = on_gpu("study=tolerance", "activity.duration=10", "scenes=1024")
    assert gpu.counts["operators"] <= 15 * 1024
    assert gpu.counts["uploads"] <= 0.2 * 1024
    assert gpu.counts["reads"] == gpu.counts["blocking uploads"] == 0


@pytest.mark.parametrize(
    "job",
    [
        ["study=tolerance"],
        ["hardware=random"],
        ["vary.snr_db={low:0,high:9}", "vary.room.reflection={low:0.1,high:0.2}"],
    ],
    ids=" ".join,
)
def test_a_larger_batch_takes_no_more_operators_or_uploads(job, on_gpu):
    small, large = [on_gpu(*job, scenes=size, batch_size=size, name=str(size)).counts for size in (16, 64)]
    assert 0 < large["operators"] <= small["operators"]
    assert 0 < large["uploads"] <= small["uploads"]
    assert large["reads"] == large["blocking uploads"] == 0


@pytest.mark.slow
def test_batches_are_sized_by_the_free_memory(on_gpu):
    small, large = [on_gpu("study=tolerance", "scenes=48", free=free, name=str(free)) for free in (2e8, 16e9)]
    assert 0.2 * small.free < small.peak < small.free < large.peak
    assert len(small.streams) == len(large.streams) == 2


def test_rows_that_are_read_before_their_event_are_noticed(on_gpu, monkeypatch):
    monkeypatch.setattr(pipeline, "_mark", lambda device: lambda: None)
    with pytest.raises(tg.RunError, match="not finite"):
        on_gpu()


def test_a_tensor_that_crosses_streams_without_a_wait_is_noticed(indexable_fake_cuda):
    device = torch.device("cuda", 1)
    with FakeGPU(1e9).installed():
        with pipeline._own_stream(device):
            made = torch.zeros(3, device=device)
        with pipeline._own_stream(device), pytest.raises(OrderError, match="another stream"):
            made + 1


def test_a_thread_that_stays_on_the_first_gpu_is_noticed(sweep, indexable_fake_cuda):
    with FakeGPU(1e9).installed(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "device", contextlib.nullcontext)
        with pytest.raises(OrderError, match="a context on GPU 0"):
            sweep(device="cuda:1")


@pytest.mark.parametrize(
    "job",
    [
        [
            "study=listening",
            "echo_paths=linear",
            "algorithms=mwf_ext",
            "extra_metrics.e={_target_:listening_plugins.error}",
        ],
        pytest.param(
            [
                "mode=labels",
                "miss=0,0.1",
                "metrics=[si_sdr,estoi]",
                "masks=labels,ideal_ratio,network,{_target_:listening_plugins.Masks}",
                "extra_systems.enhancer={_target_:torch_geic.Enhancer}",
            ],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["study", "networks"],
)
def test_waveforms_are_scored_without_reading_audio_back(job, on_gpu):
    gpu = on_gpu(*job)
    assert gpu.counts["reads"] == 0
    assert 0 < gpu.downloaded < 32000  # in all, fewer numbers than one waveform has


@pytest.mark.slow
def test_scoring_waveforms_stays_within_the_memory_at_any_number_of_points(on_gpu):
    job = (
        "mode=labels",
        "metrics=[si_sdr,stoi]",
        "activity.duration=10",
        "scenes=4",
        "memory_gb=0.4",
        "echo_paths=linear",
    )
    few, many = [on_gpu(*job, points=points, name=str(points)).peak for points in (4, 24)]
    assert few <= many < 0.4e9
