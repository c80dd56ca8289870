"""Train the detector whose weights ship in the package, on simulated scenes alone.

    python scripts/train_detector.py DATA OUTPUT.safetensors

DATA holds the folders speech (a folder for each talker) and noise. docs/detector.md says what ours held.
"""

import argparse
import ctypes
import platform
import time
from pathlib import Path

import numpy as np
import torch
from detector.clips import make_clip
from detector.fitting import BATCH, fit
from detector.scenes import simulate_components
from safetensors.torch import save_file


def keep_freed_memory() -> None:
    """By default glibc hands large blocks back to the system, and fetching them again doubles the time of a step."""
    if platform.libc_ver()[0] == "glibc":
        for option in (-1, -3):  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--scenes", type=int, default=1400, help="how many to simulate")
    parser.add_argument("--clips", type=int, default=6000, help="how many to mix from them; each takes 2 MB")
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.output.exists() or not arguments.output.parent.is_dir():
        parser.error(f"{arguments.output}: must be a new file in a folder that exists")
    keep_freed_memory()
    torch.set_flush_denormal(True)
    torch.manual_seed(arguments.seed)
    rng, started = np.random.default_rng(arguments.seed), time.monotonic()

    pool = simulate_components(arguments.data, arguments.scenes, arguments.seed)
    print(f"{len(pool)} scenes after {time.monotonic() - started:.0f} s", flush=True)
    held_out = [make_clip(pool[::25], rng) for _ in range(min(arguments.clips, 6 * BATCH))]
    del pool[::25]
    clips = [make_clip(pool, rng) for _ in range(arguments.clips)]
    print(f"{len(clips)} clips after {time.monotonic() - started:.0f} s", flush=True)
    detector = fit(clips, held_out, arguments.steps, rng)
    save_file({name: x.half() for name, x in detector.state_dict().items()}, arguments.output)
    print(f"Wrote {arguments.output} after {(time.monotonic() - started) / 60:.0f} min.")


if __name__ == "__main__":
    main()
