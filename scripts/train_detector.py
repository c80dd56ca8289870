"""Train the detector whose weights ship in the package, on simulated scenes alone.

    python scripts/train_detector.py DATA OUTPUT.safetensors

DATA holds the folders speech (a folder for each talker), noise (a folder for each kind) and music.
docs/data.md says what ours held.

It simulates 600 scenes of 10 s, nearly all on random devices in reverberant rooms. In a tenth the loudspeaker plays
music. It then keeps mixing their echoes with talkers at other speeds and pitches, and with recorded noise, crowds,
clatter and music, down to an SNR of −4 dB. The clips have echo from 28 dB under to 24 dB over the talker, jumps of the
delay, mutes, gates, clipping and narrow bands.
"""

import argparse
import ctypes
import functools
import platform
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from detector.clips import make_clip
from detector.fitting import BATCH, fit
from detector.scenes import RATES, make_pool, simulate_components
from safetensors.torch import load_file, save_file
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader


def in_workers(function: Callable[[int], Any], count: int, workers: int) -> Iterator[Any]:
    """function(0), function(1) and so on, made ahead in other processes."""
    loader = DataLoader(range(count), None, collate_fn=function, num_workers=workers, prefetch_factor=8)
    return (tree_map_only(torch.Tensor, torch.clone, item) for item in loader)  # shared memory keeps a file open


def keep_freed_memory() -> None:
    """By default glibc hands large blocks back to the system, and fetching them again doubles the time of a step."""
    if platform.libc_ver()[0] == "glibc":
        for option in (-1, -3):  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--scenes", type=int, default=600, help="how many to simulate; clips are mixed from them")
    parser.add_argument("--steps", type=int, default=8400)
    parser.add_argument("--start", type=Path, help="weights to go on from, in place of random ones")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.output.exists() or not arguments.output.parent.is_dir():
        parser.error(f"{arguments.output}: must be a new file in a folder that exists")
    keep_freed_memory()
    torch.set_flush_denormal(True)
    torch.set_num_threads(1)  # the other core makes clips
    seed, started = arguments.seed, time.monotonic()

    simulate = functools.partial(simulate_components, arguments.data, arguments.scenes, seed)
    pool = make_pool(arguments.data, [scene for part in in_workers(simulate, len(RATES), 2) for scene in part])
    print(f"{len(pool.scenes)} scenes after {time.monotonic() - started:.0f} s", flush=True)
    unseen = pool._replace(scenes=pool.scenes[::25], voices=pool.voices[::25])
    held_out = [make_clip(unseen, seed + 1, number) for number in range(4 * BATCH)]
    del pool.scenes[::25], pool.voices[::25]
    clips = in_workers(functools.partial(make_clip, pool, seed), sys.maxsize, 1)
    for detector in fit(clips, held_out, arguments.steps, seed, arguments.start and load_file(arguments.start)):
        save_file({name: x.half() for name, x in detector.state_dict().items()}, arguments.output)
    print(f"Wrote {arguments.output} after {(time.monotonic() - started) / 60:.0f} min.")


if __name__ == "__main__":
    main()
