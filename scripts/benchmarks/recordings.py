"""The speed and the peak memory of `enhance` and of a live `Enhancer`, each case in a new process.

The input of `enhance` repeats a real recording from the test data, in the folder that TORCH_GEIC_DATA names. The time
covers reading, enhancing and writing, and not the imports. Each length is run once.
"""

import os
import sys
import tempfile
import time
from functools import partial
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


def _live(mics: int, rate: int, repeats: int) -> tuple[list[float], float]:
    """How many times real time a stream runs for each size of block, and the MB by which its peak memory then grows."""
    torch.set_num_threads(1)
    room = "activity=barge_in", "activity.duration=4", "hardware.delay=0.1", "loudspeakers=1", "room.t60=0.2"
    settings, enhancer = tg.configure("scene", *room, f"array.mics={mics}", sample_rate=rate), tg.Enhancer(rate)
    scene, state = tg.simulation.simulate(settings, [0]), None
    signals = scene.mic("hammerstein")[0], scene.loudspeaker[0]

    @torch.inference_mode()
    def run(hops: int) -> None:
        nonlocal state
        for block in zip(*[x.split(hops * enhancer.hop, -1) for x in signals], strict=True):
            _, state = enhancer.stream(*block, state=state)

    run(8)
    before = peak_gigabytes()
    seconds = Clock(torch.device("cpu"), repeats).medians(*[partial(run, hops) for hops in (1, 2, 4, 8)])
    return [settings.activity.duration / x for x in seconds], 1000 * (peak_gigabytes() - before)


def live(clock: Clock) -> Table:
    yield "times real time, in blocks of", "12.5 ms", "25 ms", "50 ms", "100 ms", "growth of memory"
    for mics, rate in ((1, 16000), (2, 16000), (4, 16000), (8, 16000), (2, 48000)):
        speeds, growth = in_new_process(_live, mics, rate, clock.repeats)
        yield f"{mics} microphone(s), {rate // 1000} kHz", *[f"{x:.1f}" for x in speeds], f"{growth:.0f} MB"
