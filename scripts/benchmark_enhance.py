"""Measure the speed and the peak memory of `enhance` at two microphones, on 1 and 10 minutes, each in a new process.

    python scripts/benchmark_enhance.py DATA [--minutes 1 10]

The input repeats DATA/recordings/array2_speaker_25s_mic.wav and its feed. The time covers reading, enhancing and
writing, and not the imports. OMP_NUM_THREADS sets the number of threads.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import soundfile


def repeat(source: Path, target: Path, minutes: float) -> None:
    samples, rate = soundfile.read(source, dtype="int16", always_2d=True)
    length = round(minutes * 60 * rate)
    with soundfile.SoundFile(target, "w", rate, samples.shape[1]) as file:
        for start in range(0, length, len(samples)):
            file.write(samples[: length - start])


def measure(folder: Path) -> tuple[float, float, int]:
    """Seconds, the process's peak memory in MB, and threads. Only this process loads torch, so the peak is its own."""
    import torch

    from torch_geic.recordings import enhance

    start = time.perf_counter()
    enhance(folder / "mic.wav", folder / "ref.wav", folder / "output.wav", device="cpu")
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e6, torch.get_num_threads()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=float, nargs="+", default=[1, 10])
    arguments = parser.parse_args()
    sources = {end: arguments.data / "recordings" / f"array2_speaker_25s_{end}.wav" for end in ("mic", "ref")}
    for source in sources.values():
        if not source.is_file():
            raise SystemExit(f"{source}: no such file")
    print("| audio | threads | time | times real time | peak memory |\n|--:|--:|--:|--:|--:|")
    for minutes in arguments.minutes:
        with tempfile.TemporaryDirectory() as folder:
            for end, source in sources.items():
                repeat(source, Path(folder, f"{end}.wav"), minutes)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak, threads = pool.submit(measure, Path(folder)).result()
        print(f"| {minutes:g} min | {threads} | {seconds:.1f} s | {60 * minutes / seconds:.1f} | {peak:.0f} MB |")


if __name__ == "__main__":
    main()
