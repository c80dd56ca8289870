"""Time sweeps beside another checkout of the package, in turns, and compare their rows.

    python scripts/compare_speed.py CHECKOUT DATA [--rounds 3]

Each checkout runs in a process of its own. A time is that of `run_sweep`, after a run that has compiled the kernels.
"""

import argparse
import multiprocessing
import shlex
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

JOBS = (
    "study=tolerance room=office scenes=8",
    "study=tolerance room=office array.mics=4 scenes=6",
    "study=tolerance room=measured past_frames=16 scenes=8 room.responses={data}/rirs array.layout=circular "
    "speech={data}/speech",
    "a dataset in room=office",
    "study=tolerance scenes=96",
    "mode=labels forgetting=0.995 scenes=4 points=16",
    "mode=labels forgetting=0.995 past_frames=8 scenes=2 points=4",
    "scenes=16 points=16384",
    "mode=labels points=512 scenes=8",
)


def _timed(job: str) -> tuple[float, np.ndarray]:
    """The seconds, and numbers to compare: the rows' metrics, or the level of each second of audio."""
    import torch_geic as tg

    if job.startswith("a dataset"):
        dataset = tg.simulation.SceneDataset(tg.configure("scene", job.split()[-1]), 8)
        start = time.perf_counter()
        items = [*dataset.__getitems__(range(4)), *dataset.__getitems__(range(4, 8))]
        seconds = time.perf_counter() - start
        return seconds, 20 * np.log10([item["mic"].view(-1, 16000).std(1).numpy() for item in items])
    with tempfile.TemporaryDirectory() as folder:
        settings = tg.configure("sweep", *shlex.split(job), device="cpu", output=folder)
        start = time.perf_counter()
        results = tg.run_sweep(settings, progress=False)
        return time.perf_counter() - start, results.load(["delta_snr_i", "erle_i", "sd_i"]).to_numpy()


def _use(checkout: str) -> None:
    sys.path.insert(0, checkout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not (options.checkout / "torch_geic").is_dir():
        parser.error(f"{options.checkout} holds no torch_geic")
    trees, context = (Path(__file__).parents[1], options.checkout), multiprocessing.get_context("spawn")
    ours, theirs = [ProcessPoolExecutor(1, context, _use, (str(tree.absolute()),)) for tree in trees]
    print("| work | time | times as fast | values within 0.01 dB | largest difference |\n|---|--:|--:|--:|--:|")
    with ours, theirs:
        for job in JOBS:
            words = job.format(data=shlex.quote(str(options.data)))
            rounds = [
                [tree.submit(_timed, words).result() for tree in (ours, theirs)] for _ in range(options.rounds + 1)
            ]
            here, there = [statistics.median(seconds for seconds, _ in runs) for runs in zip(*rounds[1:], strict=True)]
            differences = abs(rounds[0][0][1] - rounds[0][1][1])
            agreement = f"{100 * (differences < 0.01).mean():.1f} % | {differences.max():.3f} dB"
            print(
                f"| `{job.partition(' room.responses')[0]}` | {here:.2f} s | {there / here:.2f} | {agreement} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
