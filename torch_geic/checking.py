"""`torch-geic check`: do the kernels work on this machine, and what do they gain there?"""

import math
import platform
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import torch_geic
import torch_geic.functional as F
from torch_geic.errors import RunError
from torch_geic.kernels.runtime import cache, routes
from torch_geic.nn import GEIC, GEICGEVD, MWFExt
from torch_geic.versions import version_of

_BATCH, _BINS, _FRAMES = 2, 257, 126  # two clips of 2 s
# Single precision leaves about −100 dB on these signals, and a wrong kernel about 0 dB.
_LIMITS_DB = {torch.complex64: -60.0, torch.complex128: -200.0}


class _Case(NamedTuple):
    name: str
    mics: int
    feeds: int
    run: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # from the microphones, the feeds, a mask and the RTF
    dtype: torch.dtype = torch.complex64


def _tracked(mic: Tensor, feed: Tensor, on: Tensor, rtf: Tensor) -> Tensor:
    start = torch.eye(mic.shape[1] + feed.shape[1], dtype=mic.dtype, device=mic.device)  # so no matrix is singular
    return MWFExt(forgetting=0.98)(mic, feed, on, 1 - on, start=(start, start))


def _gevd(mic: Tensor, feed: Tensor, on: Tensor, rtf: Tensor) -> Tensor:
    return F.gevd(F.covariance(mic, on), F.covariance(mic, 1 - on)).ratios


_CASES = (
    _Case("MWF_ext", 2, 2, lambda mic, feed, on, rtf: MWFExt()(mic, feed, on, 1 - on)),
    _Case("MWF_ext, double precision", 2, 2, lambda mic, feed, on, rtf: MWFExt()(mic, feed, on, 1 - on), torch.cdouble),
    _Case("MWF_ext, 8 past frames", 8, 1, lambda mic, feed, on, rtf: MWFExt(past_frames=8)(mic, feed, on, 1 - on)),
    _Case("MWF_ext, tracked", 2, 2, _tracked),
    _Case("GEIC", 4, 2, lambda mic, feed, on, rtf: GEIC()(mic, feed, 1 - on, rtf)),
    _Case("GEIC_GEVD", 4, 2, lambda mic, feed, on, rtf: GEICGEVD()(mic, feed, on, 1 - on)),
    _Case("GEVD", 3, 0, _gevd),
)


def _inputs(case: _Case, device: torch.device) -> list[Tensor]:
    """Noise and echo throughout, and a talker in every other run of frames."""
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=case.dtype, generator=generator)

    talking = torch.arange(_FRAMES) // 10 % 2
    feed, rtf = random(_BATCH, case.feeds, _BINS, _FRAMES), random(_BINS, case.mics).sgn()
    speech = rtf.T[..., None] * random(_BATCH, 1, _BINS, _FRAMES) * (3 * talking)
    mic = speech + feed.sum(1, keepdim=True) + random(_BATCH, case.mics, _BINS, _FRAMES)
    on = (0.05 + 0.9 * talking).to(case.dtype.to_real()).repeat(_BATCH, _BINS, 1)
    return [x.mT.contiguous().mT.to(device) for x in (mic, feed, on, rtf)]


def _timed(case: _Case, inputs: list[Tensor], route: routes.Route) -> tuple[list[Tensor], float]:
    """The output and the mask's gradient, and the least time that both take."""
    mic, feed, on, rtf = inputs
    times = []
    with routes.use_route(route):
        for _ in range(3):
            start, mask = time.perf_counter(), on.detach().requires_grad_()
            output = case.run(mic, feed, mask, rtf)
            (gradient,) = torch.autograd.grad(output, mask, output.detach())
            torch.get_device_module(mic.device).synchronize(mic.device)
            times.append(time.perf_counter() - start)
    return [output.detach(), gradient], min(times)


def _surroundings(device: torch.device) -> Iterator[str]:
    packages = ["llvmlite", "numpy", *["cuda-bindings"] * (device.type == "cuda")]
    versions = [
        f"torch_geic {torch_geic.__version__}",
        f"torch {torch.__version__}",
        *[f"{p} {version_of(p)}" for p in packages],
    ]
    yield f"Versions: {', '.join(versions)}, Python {platform.python_version()} on {platform.system()}"
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{torch.get_num_threads()} thread(s)"
    yield f"Device:   {device}, {name}"
    back_end = routes.back_end_of(device)
    yield f"Kernels:  {'none' if back_end is None else back_end.summary()}, kept in {cache.folder()}"


def check(device: torch.device) -> Iterator[str]:
    """The lines of the report, each as soon as it is known.

    Raises:
        RunError: after the table, if a kernel could not run or differs from the dense route.
    """
    yield from _surroundings(device)
    yield f"\nEach filter runs forward and backward on {_BATCH} clips of 2 s, with M microphones and L loudspeakers."
    yield "The differences are those of the kernels from the dense route, which is plain PyTorch.\n"
    row = "{:<26}{:>3}{:>3}{:>19}{:>21}{:>11}{:>11}{:>10}"
    yield row.format("filter", "M", "L", "output difference", "gradient difference", "kernels", "dense", "speed-up")
    wrong = []
    for case in _CASES:
        inputs = _inputs(case, device)
        (found, ours), (expected, dense) = _timed(case, inputs, "kernels"), _timed(case, inputs, "dense")
        errors = [float((x - y).norm() / y.norm()) for x, y in zip(found, expected, strict=True)]
        decibels = [20 * math.log10(error) if error else -math.inf for error in errors]
        wrong += [case.name] * (not all(value < _LIMITS_DB[case.dtype] for value in decibels))
        times = [f"{1000 * seconds:.1f} ms" for seconds in (ours, dense)]
        yield row.format(*case[:3], *[f"{value:.0f} dB" for value in decibels], *times, f"{dense / ours:.1f}×")
    if reasons := routes.failures(device):
        raise RunError(f"some kernels cannot run on {device}, so the dense route stands in for them: {reasons[0]}")
    if wrong:
        raise RunError(f"the kernels differ from the dense route in: {'; '.join(wrong)}. Set TORCH_GEIC_ROUTE=dense")
    yield f"\nThe kernels work on {device}."
