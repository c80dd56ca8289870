"""The filters beside tuned `torch.linalg`, at the sizes of training, with default options and Python's overhead."""

from collections.abc import Callable
from functools import partial

import linalg_filters as baseline
import torch
from torch import Tensor

import torch_geic as tg
import torch_geic.functional as F
from benchmarks.timing import Clock, Table, Work, duration, ratio

CLIPS, BINS = 8, 257
HEADING = "work", "M, L", "forward", "against `torch.linalg`", "with backward", "against `torch.linalg`"


def matrices(count: int, mics: int, feeds: int, device: torch.device) -> list[Tensor]:
    """Estimated matrices, with a talker in the first."""
    torch.manual_seed(0)
    channels = mics + feeds
    x = torch.randn(2, count, channels, 4 * channels, dtype=torch.complex64)
    talker = torch.randn(count, mics, 1, dtype=x.dtype).sgn() * torch.randn(count, 1, 4 * channels, dtype=x.dtype)
    x[0, :, :mics] += 3 * talker
    return [r.clone() for r in (x @ x.mH).to(device)]


def _with_backward(function: Callable[..., Tensor], inputs: list[Tensor], count: int | None = None) -> Work:
    """The gradients of the output's energy for the first `count` inputs. It returns the first of them."""
    leaves = [x.detach().requires_grad_() for x in inputs[:count]]
    seed = 1e-8 * function(*inputs)  # `eigh` refuses a gradient whose rounding error passes an absolute limit

    def work() -> Tensor:
        return torch.autograd.grad(function(*leaves, *inputs[len(leaves) :]), leaves, seed)[0]

    return work


def _cells(forward: list[float], backward: list[float], share: float = 1) -> list[str]:
    """The baseline did this share of the work."""
    return [cell for ours, other in (forward, backward) for cell in (duration(ours), ratio(ours, other / share))]


def _weights(clock: Clock, name: str, mics: int, feeds: int) -> list[str]:
    inputs = matrices(CLIPS * BINS, mics, feeds, clock.device)
    if name == "geic_weights":
        inputs[1], options = inputs[1][:, :mics, 0].sgn(), ()
    else:
        options = (mics,)
    routes = [lambda *x, route=route: getattr(route, name)(*x, *options) for route in (F, baseline)]
    forward = clock.race(*[partial(route, *inputs) for route in routes], -70)
    passes = [_with_backward(route, inputs) for route in routes]
    # Off the diagonal, the routes share a Hermitian matrix's gradient differently between its two triangles.
    ours, other = [work().diagonal(0, -2, -1).real for work in passes]
    if not (ours - other).norm() < 3e-3 * other.norm():
        raise SystemExit(f"the gradients of {name} differ")
    return [f"`{name}`, 2,056 matrices", f"{mics}, {feeds}", *_cells(forward, clock.medians(*passes))]


def clips(mics: int, loudspeakers: int, device: torch.device) -> list[Tensor]:
    """Two masks as a network gives them, and the spectra of 8 conversations of 10 s."""
    overrides = "activity=conversation", f"array.mics={mics}", f"loudspeakers={loudspeakers}", "sensor_noise_db=-15"
    scenes = tg.simulation.simulate(tg.configure("scene", *overrides), range(CLIPS), device=device)
    mic, feed = F.stft(scenes.mic("hammerstein")), F.stft(scenes.loudspeaker)
    on = (0.05 + 0.9 * tg.vad.frame_activity(scenes.speech_active)).repeat(1, BINS, 1)
    return [on, 1 - on, mic, feed]


def _whole_signal(clock: Clock, mics: int, loudspeakers: int, past: int = 0) -> list[str]:
    inputs, module = clips(mics, loudspeakers, clock.device), tg.MWFExt(past_frames=past)
    routes = [
        lambda on, off, mic, feed: module(mic, feed, on, off),
        lambda on, off, mic, feed: baseline.whole_signal(mic, F.stack_frames(feed, past), [on, off]),
    ]
    forward = clock.race(*[partial(route, *inputs) for route in routes], -50)
    backward = clock.race(*[_with_backward(route, inputs, 2) for route in routes], -35)
    return ["`MWFExt`, whole signal, 8 × 10 s", f"{mics}, {loudspeakers * (past + 1)}", *_cells(forward, backward)]


def _tracked(clock: Clock, mics: int, loudspeakers: int, past: int = 0) -> list[str]:
    inputs, channels = clips(mics, loudspeakers, clock.device), mics + loudspeakers * (past + 1)
    # The baseline has no guards, so both start from matrices that it can invert, and whose ratios do not tie.
    eye = 100 * torch.eye(channels, dtype=torch.complex64, device=clock.device)
    start = eye * torch.arange(channels + 1, 1, -1, device=clock.device), eye
    module = tg.MWFExt(forgetting=0.995, past_frames=past)

    def ours(on: Tensor, off: Tensor, mic: Tensor, feed: Tensor) -> Tensor:
        return module(mic, feed, on, off, start=start)

    def other(on: Tensor, off: Tensor, mic: Tensor, feed: Tensor) -> Tensor:
        return baseline.tracked(torch.cat([mic, F.stack_frames(feed, past)], 1), [on, off], mics, 0.995, start)

    # It holds all frames' matrices at once, so it takes as much of the batch as fits in memory: whole bins of one clip.
    few = [x[:2] if channels <= 4 else x[:1, ..., : 257 if channels <= 8 else 64, :] for x in inputs]
    forward = clock.race(partial(ours, *inputs), partial(other, *few), -40)
    backward = clock.race(_with_backward(ours, inputs, 2), _with_backward(other, few, 2), -25)
    share = few[0].numel() / inputs[0].numel()
    return ["`MWFExt`, tracked, 8 × 10 s", f"{mics}, {channels - mics}", *_cells(forward, backward, share)]


def targets(clock: Clock) -> Table:
    yield HEADING
    yield from (_weights(clock, "mwf_ext_weights", *size) for size in ((2, 2), (4, 2), (8, 2), (2, 17), (8, 34)))
    yield from (_whole_signal(clock, *size) for size in ((2, 2), (4, 2), (2, 1, 16)))
    yield from (_tracked(clock, *size) for size in ((2, 2), (4, 2), (2, 1, 16)))


def cancellers(clock: Clock) -> Table:
    yield HEADING
    for name in ("geic_weights", "geic_gevd_weights"):
        yield from (_weights(clock, name, *size) for size in ((2, 2), (4, 2), (8, 2), (2, 17), (8, 34)))


def sizes(clock: Clock) -> Table:
    """`mwf_ext_weights` at the sizes between the others: forward, and with backward."""
    all_feeds = (1, 2, 4, 6, 9, 17, 34)
    yield "M", *[f"L = {feeds}" for feeds in all_feeds]
    for mics in (1, 2, 3, 4, 5, 6, 7, 8, 12):
        rows = [_weights(clock, "mwf_ext_weights", mics, feeds) for feeds in all_feeds]
        yield str(mics), *[f"{row[3]}, {row[5]}".replace("*", "") for row in rows]
