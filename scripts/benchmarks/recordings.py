"""The speed and the peak memory of `enhance` at two microphones, on 1 and 10 minutes, each in a new process.

The input repeats a real recording from the test data, in the folder that TORCH_GEIC_DATA names. The time covers
reading, enhancing and writing, and not the imports. Each length is run once.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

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
