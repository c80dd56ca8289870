"""Whole sweeps on a stand-in for a GPU, which counts their work and checks its order."""

import contextlib
import gc
import tracemalloc

import numpy as np
import pytest
import soundfile
import torch
from benchmarks.fake_gpu import FakeGPU, OrderError

import torch_geic as tg
from torch_geic.experiments.jobs import pipeline, resources
from torch_geic.experiments.jobs import sweep as sweep_module
from torch_geic.simulation import batches, simulate
from torch_geic.simulation.sources import babble

pytestmark = pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch")


@pytest.fixture
def on_gpu(sweep, indexable_fake_cuda):
    def run(*overrides, free=16e9, limit=16e9, **values):
        with FakeGPU(free, limit).installed() as gpu:
            assert sweep(*overrides, device="cuda:1", **values).complete
        return gpu

    return run


@pytest.mark.slow
def test_the_study_takes_few_operators_and_uploads_for_each_scene(on_gpu):
    gpu = on_gpu("study=tolerance", "activity.duration=10", "scenes=1024")
    assert gpu.counts["operators"] <= 15 * 1024
    assert gpu.counts["uploads"] <= 0.2 * 1024
    assert gpu.counts["reads"] == gpu.counts["blocking uploads"] == 0


@pytest.mark.slow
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
    assert (len(small.streams), len(large.streams)) == (1 + 1, 1 + 2)  # the trial's, and the workers'


@pytest.mark.slow
def test_the_office_fills_the_memory_with_few_operators_for_each_scene(on_gpu):
    gpu = on_gpu("study=tolerance", "room=office", "activity.duration=10", "scenes=1024")
    assert 0.5 * gpu.free < gpu.peak < 0.86 * gpu.free
    assert gpu.counts["operators"] < 60 * 1024 and not gpu.counts["refusals"]


@pytest.mark.slow
def test_the_detectors_study_fits_at_the_first_try(on_gpu):
    gpu = on_gpu("study=detector", "activity.duration=10", "scenes=256")
    assert gpu.peak < 0.86 * gpu.free and not gpu.counts["refusals"]


def test_batches_leave_room_for_what_no_estimate_knows(on_gpu, monkeypatch):
    evaluator = sweep_module.evaluator

    def with_a_large_network(settings, scenes, device, **options):
        torch.empty(len(scenes), 10**8, dtype=torch.uint8, device=device)
        return evaluator(settings, scenes, device, **options)

    monkeypatch.setattr(sweep_module, "evaluator", with_a_large_network)
    gpu = on_gpu("points=4", scenes=30, free=2e9)
    assert 0.5 * gpu.free < gpu.peak < 0.86 * gpu.free and not gpu.counts["refusals"]


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.slow
def test_a_batch_that_found_no_memory_is_let_go_before_the_next_try(on_gpu, no_collector, notices):
    gpu = on_gpu("points=4", scenes=16, batch_size=8, limit=4e7)
    assert gpu.counts["refusals"] and notices()[-1].startswith("Out of memory; going on")
    assert gpu.held < 2e7  # the babble


@pytest.mark.parametrize(
    "job",
    [[], *[pytest.param(job, marks=pytest.mark.slow) for job in (["room=office", "room.taps=800"], ["interferers=2"])]],
    ids=str,
)
@pytest.mark.parametrize("from_files", [False, True], ids=["synthetic", "files"])
def test_the_hosts_memory_does_not_grow_with_the_gpus(job, from_files, tmp_path, indexable_fake_cuda):
    if from_files:
        for name in ("noise", *[f"speech/{talker}/clip" for talker in "abcde"]):
            (path := tmp_path / f"{name}.wav").parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, np.random.default_rng(len(name)).uniform(-0.5, 0.5, 16000), 16000)
        job = [*job, f"speech={tmp_path}/speech", f"noise={tmp_path}/noise.wav"]
    settings, device = tg.configure("sweep", "study=tolerance", *job), torch.device("cuda", 0)
    with FakeGPU(1e12).installed(), pipeline._own_stream(device):
        budget = resources.Budget.of(settings, device, 10**6, 60).after_trial(8, taken=1, kept=0)
        simulate(settings, range(2), device=device)
        tracemalloc.start()
        simulate(settings, range(16), device=device)
        taken = tracemalloc.get_traced_memory()[1] / 16
        tracemalloc.stop()
    assert taken < batches.host_bytes(settings)
    assert 50 < budget.workers * budget.scenes < 2.01e9 / batches.host_bytes(settings)


def test_each_gpu_gets_its_own_babble_where_the_device_has_no_index(indexable_fake_cuda, monkeypatch):
    settings, keys, pool_on = tg.configure("sweep", "activity.duration=1"), [], babble._pool_on
    with FakeGPU(1e9).installed(), monkeypatch.context() as patch:
        patch.setattr(babble, "_pool_on", lambda *key: keys.append(key[-1]) or pool_on(*key))
        with pipeline._own_stream(torch.device("cuda", 0)):
            simulate(settings, [0], device="cuda")
        with pipeline._own_stream(torch.device("cuda", 1)):  # which would notice a tensor of the other GPU
            simulate(settings, [0], device="cuda:1")
    assert [key.index for key in keys] == [0, 1]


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
