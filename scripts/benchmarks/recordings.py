"""The speed and the peak memory of `enhance` and the speed of a live call, in new processes.

The input of `enhance` repeats a real recording from the test data, in the folder that TORCH_GEIC_DATA names. The time
covers reading, enhancing and writing, and not the imports. Each length is run once.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch

import torch_geic as tg
from benchmarks.processes import in_new_process, peak_gigabytes
from benchmarks.timing import Clock, Table

MINUTES = (1, 10)


def _repeat(source: Path, target: Path, minutes: float) -> None:
    samples, rate = soundfile.read(source, dtype="int16", always_2d=True)
    length = round(minutes * 60 * rate)
    with soundfile.SoundFile(target, "w", rate, samples.shape[1]) as file:
        for start in range(0, length, len(samples)):
            file.write(samples[: length - start])


def _measure(folder: Path, device: torch.device) -> tuple[float, float, int]:
    """The seconds taken, the process's peak memory in GB, and its number of threads."""
    enhance = tg.enhance  # the first use imports it
    start = time.perf_counter()
    enhance(folder / "mic.wav", folder / "ref.wav", folder / "output.wav", device=str(device))
    return time.perf_counter() - start, peak_gigabytes(), torch.get_num_threads()


def enhance(clock: Clock) -> Table:
    data = os.environ.get("TORCH_GEIC_DATA", "")
    sources = {end: Path(data, "recordings", f"array2_speaker_25s_{end}.wav") for end in ("mic", "ref")}
    if missing := [source for source in sources.values() if not source.is_file()]:
        print(f"The table `enhance` needs {missing[0]}: point TORCH_GEIC_DATA at the test data", file=sys.stderr)
        return
    yield "audio", "threads", "time", "times real time", "peak memory"
    for minutes in MINUTES:
        with tempfile.TemporaryDirectory() as folder:
            for end, source in sources.items():
                _repeat(source, Path(folder, f"{end}.wav"), minutes)
            seconds, peak, threads = in_new_process(_measure, Path(folder), clock.device)
        speed = 60 * minutes / seconds
        yield f"{minutes:g} min", str(threads), f"{seconds:.1f} s", f"{speed:.1f}", f"{1000 * peak:.0f} MB"


def _in_a_call(mics: int, rate: int) -> Callable[[], list[float]]:
    """A function that runs 4 s of a call in blocks of 10 ms, and gives each block's seconds."""
    room = "activity=barge_in", "activity.duration=4", "hardware.delay=0.1", "loudspeakers=1", "room.t60=0.2"
    scene = tg.simulation.simulate(tg.configure("scene", *room, f"array.mics={mics}", sample_rate=rate), [0])
    signals = [(1000 * x[0].T).short().numpy() for x in (scene.mic("hammerstein"), scene.loudspeaker)]
    call, blocks = tg.Call(rate, mics=mics), list(zip(*[np.split(x, 400) for x in signals], strict=True))

    def timed(heard: np.ndarray, played: np.ndarray) -> float:
        start = time.perf_counter()
        call.play(played)
        call.hear(heard)
        return time.perf_counter() - start

    return lambda: [timed(*block) for block in blocks]


def _in_a_stream() -> Callable[[], list[float]]:
    """The same for `Enhancer.stream`, with one microphone at 16 kHz."""
    enhancer, state = tg.Enhancer(), None
    blocks = torch.randn(400, 2, 1, 160, generator=torch.Generator().manual_seed(0))

    @torch.inference_mode()
    def timed(heard: torch.Tensor, played: torch.Tensor) -> float:
        nonlocal state
        start = time.perf_counter()
        _, state = enhancer.stream(heard, played, state=state)
        return time.perf_counter() - start

    [timed(*block) for block in blocks[:8]]  # it compiles in its first blocks
    return lambda: [timed(*block) for block in blocks]


def _block_times(repeats: int) -> dict[str, list[float]]:
    """The cases take turns. No block of a call is left out, not even the first."""
    torch.set_num_threads(1)
    sizes = (1, 16000), (2, 16000), (4, 16000), (8, 16000), (1, 48000)
    cases = {f"`Call`, {mics} microphone(s), {rate // 1000} kHz": _in_a_call(mics, rate) for mics, rate in sizes}
    cases["`Enhancer.stream`, 1 microphone, 16 kHz"] = _in_a_stream()
    rounds = [[run() for run in cases.values()] for _ in range(repeats)]
    return {name: [x for times in own for x in times] for name, *own in zip(cases, *rounds, strict=True)}


def live(clock: Clock) -> Table:
    yield "blocks of 10 ms", "times real time", "99th percentile of a block", "first block with a frame"
    for name, times in in_new_process(_block_times, 3 * clock.repeats).items():
        first = f"{1000 * times[1]:.1f} ms" if "Call" in name else ""
        yield name, f"{0.01 / np.mean(times):.1f}", f"{1000 * np.percentile(times, 99):.1f} ms", first
