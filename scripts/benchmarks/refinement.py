"""The refinement of labels beside the same formulas in plain PyTorch, and beside a sketch if there is one.

The sketch is a file `refinement.py` beside the folder that TORCH_GEIC_DATA names, with `cancel` and `refine`.
"""

import os
import runpy
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torch_geic as tg
import torch_geic.functional as F
from benchmarks.processes import in_new_process, peak_gigabytes
from benchmarks.timing import Clock, Table, duration, ratio


def _gigabytes(seconds: int) -> float:
    mic, feed = torch.randn(2, 2, 2, F.num_frames(16000 * seconds), 257, dtype=torch.complex64).mT
    labels = torch.rand(1, mic.shape[-1])
    F.refine_masks(mic[..., :99], feed[..., :99], labels[..., :99], past_frames=16)
    before = peak_gigabytes()
    F.refine_masks(mic, feed, labels, past_frames=16)
    return peak_gigabytes() - before


@torch.no_grad()
def speed(clock: Clock) -> Table:
    file = Path(os.environ.get("TORCH_GEIC_DATA", "data")).parent / "refinement.py"
    sketch = runpy.run_path(str(file)) if file.is_file() and clock.device.type == "cpu" else None
    yield "8 clips of 10 s", "`RefineMasks`", "against plain PyTorch", *["against the sketch"] * bool(sketch)
    for mics, past in ((2, 0), (2, 16), (4, 0)):
        settings = tg.configure("scene", f"array.mics={mics}", activity="conversation")
        scenes = tg.simulation.simulate(settings, range(8), device=clock.device)
        mic, feed = F.stft(scenes.mic("hammerstein")), F.stft(scenes.loudspeaker)
        labels = tg.vad.frame_activity(scenes.speech_active)
        ours = partial(tg.RefineMasks(past), mic, feed, labels)
        works = [
            partial(_in_plain_pytorch, ours),
            *[partial(_sketched, sketch, mic, feed, labels, past)] * bool(sketch),
        ]
        time, *others = clock.medians(ours, *works)
        yield f"M = {mics}, `past_frames={past}`", duration(time), *(ratio(time, other) for other in others)


def _in_plain_pytorch(work: partial) -> None:
    with tg.use_route("dense"):
        work()


def _sketched(sketch: dict, mic: Tensor, feed: Tensor, labels: Tensor, past: int) -> None:
    sketch["refine"](sketch["cancel"](mic, F.stack_frames(feed, past)), labels)


def memory(clock: Clock) -> Table:
    yield "`RefineMasks(16)`, two clips", "peak memory"
    for seconds in (100, 200, 400):
        yield f"{seconds} s", f"{in_new_process(_gigabytes, seconds):.2f} GB"
