"""The tolerance study at full size: its speed, how it scales, and what it asks of a GPU. Also a large report."""

import contextlib
import io
import tempfile
import time
from functools import partial

import numpy as np
import torch

import torch_geic as tg
from benchmarks import looped_study, pyroom_rooms
from benchmarks.fake_gpu import FakeGPU
from benchmarks.processes import in_new_process, peak_gigabytes
from benchmarks.sweeps import baseline_seconds, run
from benchmarks.timing import Clock, Table, Work, duration, ratio
from torch_geic.cli.commands import execute
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs.evaluators import label_mode
from torch_geic.experiments.jobs.points import points_of

_STUDIES = {"study=tolerance": 128, "study=tolerance room=office": 16}  # and their scenes


def _looped_scene(study: str) -> Work:
    """One scene of the study in a loop, once its losses agree with ours on our waveforms."""
    s = tg.configure("sweep", *study.split())
    scene, mode = tg.simulation.simulate(s, [0]), label_mode(s, [0], torch.device("cpu"))
    o, points = mode.observation, points_of(s.variables, s.draws, s.seed, range(s.num_points))
    masks = mode.decisions(points)["linear"].frames.chosen[0].transpose(0, 1).numpy()
    counted, known = (o.speech_active | o.echo_active)[0, 0].numpy(), [x[0, 0].numpy() for x in o.vectors]
    signals = [x[0].double().numpy() for x in (scene.speech, scene.noise, scene.loudspeaker, *scene.echo.values())]
    found = looped_study.losses(looped_study.Waveforms(*signals[:3], signals[3:]), masks, counted, known, s.past_frames)
    ours = mode(points, Workspace(1e9, 1e9))
    for part, metric in ((0, "sd_i"), (2, "erle_i")):
        # In the office, rounding decides a few of GEIC_GEVD's rows by tenths of a dB.
        differences = np.abs(found[:, :, part] - ours[metric][0].mT.numpy())
        if not np.quantile(differences, 0.95 if s.past_frames else 1) < 0.02:
            raise SystemExit(f"the loop's {metric} differs from the sweep's")
    sources = np.vstack([signals[0][:1], signals[1][:1], signals[2]])
    positions = [x[0].double().numpy() for x in (scene.source_positions, scene.mic_positions)]
    responses = partial(pyroom_rooms.responses, s) if s.past_frames else looped_study.papers_responses

    def work() -> None:
        looped_study.losses(looped_study.simulate(sources, responses(*positions)), masks, counted, known, s.past_frames)

    return work


def speed(clock: Clock) -> Table:
    yield "sweep", "scenes a second", "against `torch.linalg`", "against pyroomacoustics and SciPy"
    for study, scenes in _STUDIES.items():
        rows = run(job := f"{study} scenes={scenes}", clock.device)
        ours, looped = clock.medians(partial(run, job, clock.device), _looped_scene(study))
        batched = baseline_seconds(clock, job, 60) * rows
        yield f"`{job}`", f"{scenes / ours:.1f}", ratio(ours, batched), ratio(ours, looped * scenes)


def _command(scenes: int, device: torch.device) -> tuple[float, float, float]:
    """The seconds of the sweep and of its summary, and the peak of memory, in a process that has run a small one."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        run("study=tolerance scenes=8", device)
        settings = tg.configure("sweep", "study=tolerance", scenes=scenes, device=str(device), output=folder)
        start = time.perf_counter()
        tg.run_sweep(settings, progress=False)
        swept = time.perf_counter()
        execute("sweep", settings)
        return swept - start, time.perf_counter() - swept, peak_gigabytes()


def scale(clock: Clock) -> Table:
    yield "scenes of `study=tolerance`", "the sweep, for each scene", "the summary, for each scene", "peak memory"
    for scenes in (1000, 10_000):
        *seconds, peak = in_new_process(_command, scenes, clock.device)
        yield f"{scenes:,}", *[duration(each / scenes) for each in seconds], f"{peak:.2f} GB"


def gpu_counts(clock: Clock) -> Table:
    """It needs no GPU, but a build of PyTorch for CUDA."""
    yield "sweep", "operators a scene", "of them views", "uploads a scene", "blocking uploads", "reads", "peak memory"
    for more in ("", " array.mics=4", " hardware=random", " room=office"):
        with FakeGPU(free=16e9).installed() as gpu:
            run(job := f"study=tolerance scenes=1024{more}", torch.device("cuda", 0))
        operators, views, uploads = [gpu.counts[key] / 1024 for key in ("operators", "views", "uploads")]
        waiting = [str(gpu.counts[key]) for key in ("blocking uploads", "reads")]
        yield f"`{job}`", f"{operators:.1f}", f"{views:.1f}", f"{uploads:.2f}", *waiting, f"{gpu.peak / 1e9:.1f} GB"


def _report(folder: str) -> float:
    start = time.perf_counter()
    tg.results.write_report(folder)
    return time.perf_counter() - start


def report(clock: Clock) -> Table:
    yield "the report on", "rows", "time"
    job = "scenes=64 points=16384"
    with tempfile.TemporaryDirectory() as folder:
        settings = tg.configure("sweep", *job.split(), device=str(clock.device), output=folder)
        rows = tg.run_sweep(settings, progress=False).rows
        seconds = np.median([in_new_process(_report, folder) for _ in range(min(3, clock.repeats))])
    yield f"`{job}`", f"{rows:,}", duration(seconds)
