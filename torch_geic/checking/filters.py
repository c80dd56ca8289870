"""Whole filters beside plain PyTorch on the CPU: results, gradients and times."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_geic.checking.measuring import Spectra, difference_db, spectra, timed
from torch_geic.errors import RunError
from torch_geic.kernels import use_route
from torch_geic.nn import GEIC, GEICGEVD, MWFExt

_SHAPE = 8, 257, 126  # clips of 2 s
# Single precision leaves about −100 dB on these signals, and a wrong kernel about 0 dB.
_LIMITS_DB = {torch.complex64: -60.0, torch.complex128: -200.0}


class _Case(NamedTuple):
    name: str
    mics: int
    feeds: int
    layer: nn.Module
    dtype: torch.dtype = torch.complex64


_CASES = (
    _Case("MWF_ext", 2, 2, MWFExt()),
    _Case("MWF_ext, double precision", 2, 2, MWFExt(), torch.complex128),
    _Case("MWF_ext, 8 past frames", 8, 1, MWFExt(past_frames=8)),
    _Case("MWF_ext, tracked", 2, 2, MWFExt(forgetting=0.98)),
    _Case("GEIC", 4, 2, GEIC()),
    _Case("GEIC_GEVD", 4, 2, GEICGEVD()),
)


def _output_and_gradient(layer: nn.Module, signals: Spectra) -> tuple[Tensor, Tensor]:
    mask = signals.mask.detach().requires_grad_()
    inputs = (1 - mask, signals.rtf) if isinstance(layer, GEIC) else (mask, 1 - mask)
    options = {}
    if layer.forgetting:  # from nothing, the first frames' matrices are singular, and rounding decides their filters
        options["start"] = torch.arange(5, 1, -1).diag().to(signals.mic), torch.eye(4).to(signals.mic)
    output = layer(signals.mic, signals.feed, *inputs, **options)
    return output.detach(), torch.autograd.grad(output, mask, output.detach())[0]


def check(device: torch.device) -> Iterator[str]:
    yield f"Each runs forward and backward on {_SHAPE[0]} clips of 2 s, with M microphones and L loudspeakers."
    yield "It is compared with plain PyTorch on the CPU.\n"
    row, wrong = "{:<26}{:>3}{:>3}{:>19}{:>21}{:>11}", []
    yield row.format("filter", "M", "L", "output difference", "gradient difference", "time")
    for case in _CASES:
        signals = spectra(case.mics, case.feeds, _SHAPE, case.dtype, device)
        found, seconds = timed(partial(_output_and_gradient, case.layer, signals), device, tries=5)
        with use_route("dense"):
            expected = _output_and_gradient(case.layer, Spectra(*[x.cpu() for x in signals]))
        differences = list(map(difference_db, found, expected))
        if not all(value < _LIMITS_DB[case.dtype] for value in differences):
            wrong.append(case.name)
        columns = [f"{value:.0f} dB" for value in differences]
        yield row.format(case.name, case.mics, case.feeds, *columns, f"{1000 * seconds:.1f} ms")
    if wrong:
        raise RunError(f"these differ from plain PyTorch: {'; '.join(wrong)}")
