"""How the peak memory of a layer grows with the microphones, the frames of the feed, the length and the batch."""

import importlib
from typing import NamedTuple

import torch

import torch_geic as tg
from benchmarks.processes import in_new_process, peak_gigabytes
from benchmarks.timing import Clock, Table


class Work(NamedTuple):
    """Training is forward and backward through a tracked filter, and inference runs a whole-signal one."""

    training: bool
    clips: int
    seconds: float
    mics: int
    past_frames: int
    route: str = "auto"


def _gigabytes(work: Work) -> float:
    tg.use_route(work.route)
    samples = round(16000 * work.seconds)
    mic, feed = torch.randn(work.clips, work.mics, samples), torch.randn(work.clips, 2, samples)
    logits = torch.randn(work.clips, 257, tg.functional.num_frames(samples), requires_grad=work.training)
    layer = tg.MWFExt(forgetting=0.995 if work.training else None, past_frames=work.past_frames)
    if work.route == "dense":
        importlib.import_module("torch._dynamo")  # a library that PyTorch's checkpoints would load on the way
    before = peak_gigabytes()
    output = tg.WaveformFilter(layer)(mic, feed, logits.sigmoid(), (-logits).sigmoid())
    if work.training:
        output.square().mean().backward()
    return peak_gigabytes() - before


def gigabytes(work: Work) -> float:
    """The peak beyond the libraries and the inputs, in a process of its own."""
    return in_new_process(_gigabytes, work)


def growth(clock: Clock) -> Table:
    yield "work", "clips", "length", "M", "`past_frames`", "run as", "peak memory"
    for work in (
        *[Work(True, *size) for size in ((1, 4, 4, 16), (8, 4, 4, 16), (8, 10, 4, 0), (8, 10, 2, 0), (8, 10, 8, 0))],
        Work(True, 1, 4, 4, 16, "dense"),
        *[Work(False, 1, *size) for size in ((60, 2, 0), (60, 8, 0), (60, 8, 16), (240, 8, 16), (60, 8, 16, "dense"))],
    ):
        name = "training, tracked" if work.training else "inference, whole signal"
        run_as = "plain PyTorch" if work.route == "dense" else "kernels"
        sizes = work.clips, f"{work.seconds} s", work.mics, work.past_frames
        yield name, *map(str, sizes), run_as, f"{gigabytes(work):.2f} GB"
