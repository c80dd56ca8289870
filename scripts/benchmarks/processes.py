"""What needs a process of its own: a stream on one core, the first call, and peak memory."""

import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

import torch_geic as tg
from benchmarks.timing import Clock, Table, Work, duration

_STREAMS = (2, 2, 0), (4, 2, 0), (4, 1, 16), (4, 2, 16)  # microphones, loudspeakers and past frames
_STREAM_SECONDS = 4


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _stream(mics: int, loudspeakers: int, past: int) -> Work:
    room = "activity=conversation", f"activity.duration={_STREAM_SECONDS}", f"array.mics={mics}"
    settings = tg.configure("scene", *room, loudspeakers=loudspeakers)
    scene = tg.simulation.simulate(settings, [0])
    on = tg.vad.frame_activity(scene.speech_active[0]).float()
    waveforms = [x.split(256, -1) for x in (scene.mic("hammerstein")[0], scene.loudspeaker[0])]
    blocks = list(zip(*waveforms, on.split(1, -1), (1 - on).split(1, -1), strict=False))
    module = tg.WaveformFilter(tg.MWFExt(forgetting=0.995, past_frames=past, prior=False))

    def run() -> None:
        state = None
        with torch.no_grad():
            for block in blocks:
                _, state = module.stream(*block, state=state)

    run()  # it compiles
    return run


def _stream_seconds(repeats: int) -> list[float]:
    torch.set_num_threads(1)
    return Clock(torch.device("cpu"), repeats).medians(*[_stream(*size) for size in _STREAMS])


def stream(clock: Clock) -> Table:
    """The sizes differ little, so they take many short turns."""
    yield "one stream on one core, in blocks of 256 samples", "times real time"
    times = in_new_process(_stream_seconds, 10 * clock.repeats)
    for (mics, loudspeakers, past), seconds in zip(_STREAMS, times, strict=True):
        yield f"M = {mics}, {loudspeakers} loudspeaker(s), `past_frames={past}`", f"{_STREAM_SECONDS / seconds:.0f}×"


def _first_call(cache: str, forgetting: float | None, device: torch.device) -> float:
    os.environ["TORCH_GEIC_CACHE"] = cache
    mic, feed = torch.randn(2, 6, 257, 63, dtype=torch.complex64, device=device).split([4, 2], 1)
    on, module = torch.rand(2, 257, 63, device=device, requires_grad=True), tg.MWFExt(forgetting=forgetting)
    first, *later = [
        Clock(device, 1).seconds(lambda: module(mic, feed, on, 1 - on).abs().sum().backward()) for _ in "123"
    ]
    return first - min(later)


def start(clock: Clock) -> Table:
    yield "extra time of a process's first forward and backward pass, M = 4, L = 2", "empty cache", "warm cache"
    for name, forgetting in (("whole signal", None), ("tracked", 0.995)):
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = [
                in_new_process(_first_call, cache, forgetting, clock.device) for _ in range(1 + min(3, clock.repeats))
            ]
        yield f"`MWFExt`, {name}", duration(cold), duration(statistics.median(warm))


def peak_gigabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # `getrusage` would count the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _sweep_memory(*overrides: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        run, settings = tg.run_sweep, tg.configure("sweep", *overrides, device="cpu", output=folder)
        before = peak_gigabytes()
        run(settings, progress=False)
        return peak_gigabytes() - before


def memory(clock: Clock) -> Table:
    gigabytes = "{:.2f} GB".format
    yield "work", "peak memory beyond the libraries"
    for job in (
        *("scenes=32 points=8192", "scenes=320 points=8192", "scenes=32 points=81920"),
        "scenes=32 points=8192 activity.duration=100",
        *("mode=labels scenes=8 points=256", "mode=labels scenes=80 points=256", "mode=labels scenes=8 points=2560"),
        "mode=labels scenes=8 points=256 activity.duration=100",
        "mode=labels scenes=4 points=64 activity.duration=100 past_frames=8",
        "mode=labels scenes=4 points=16 activity.duration=100 forgetting=0.995",
    ):
        yield f"`{job}`", gigabytes(in_new_process(_sweep_memory, *job.split()))
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(path := Path(folder, "noise.wav"), "w", 16000, 1) as file:
            for minute in range(180):
                file.write(0.1 * np.random.default_rng(minute).standard_normal(60 * 16000, np.float32))
        yield (
            "the default sweep, with a noise file of 3 hours",
            gigabytes(in_new_process(_sweep_memory, f"noise={path}")),
        )
