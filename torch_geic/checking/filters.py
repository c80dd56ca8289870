"""The filters beside `torch.linalg`: results, gradients and times."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.checking import baseline
from torch_geic.checking.measuring import Spectra, difference_db, spectra, timed
from torch_geic.errors import RunError
from torch_geic.nn import GEIC, GEICGEVD, MWFExt

_SHAPE = 8, 257, 126  # clips of 2 s
# Single precision leaves about −100 dB on these signals, and a wrong kernel about 0 dB.
_LIMITS_DB = {torch.complex64: -60.0, torch.complex128: -200.0}
_FORGETTING = 0.98
Filter = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of the fields of `Spectra`


def _mwf_ext(past: int = 0) -> tuple[Filter, Filter]:
    return (
        lambda mic, feed, on, rtf: MWFExt(past_frames=past)(mic, feed, on, 1 - on),
        lambda mic, feed, on, rtf: baseline.whole_signal(mic, F.stack_frames(feed, past), [on, 1 - on]),
    )


def _geic() -> tuple[Filter, Filter]:
    return (
        lambda mic, feed, on, rtf: GEIC()(mic, feed, 1 - on, rtf),
        lambda mic, feed, on, rtf: baseline.whole_signal(mic, feed, [1 - on], partial(baseline.geic_weights, rtf=rtf)),
    )


def _geic_gevd() -> tuple[Filter, Filter]:
    def other(mic: Tensor, feed: Tensor, on: Tensor, rtf: Tensor) -> Tensor:
        return baseline.whole_signal(mic, feed, [on, 1 - on], partial(baseline.geic_gevd_weights, mics=mic.shape[1]))

    return lambda mic, feed, on, rtf: GEICGEVD()(mic, feed, on, 1 - on), other


def _tracked() -> tuple[Filter, Filter]:
    def start(like: Tensor) -> tuple[Tensor, Tensor]:
        """Matrices that the baseline can invert, and whose ratios do not tie."""
        return torch.arange(5, 1, -1).diag().to(like), torch.eye(4).to(like)

    def other(mic: Tensor, feed: Tensor, on: Tensor, rtf: Tensor) -> Tensor:
        return baseline.tracked(torch.cat([mic, feed], 1), [on, 1 - on], 2, _FORGETTING, list(start(mic)))

    layer = MWFExt(forgetting=_FORGETTING)
    return lambda mic, feed, on, rtf: layer(mic, feed, on, 1 - on, start=start(mic)), other


class _Case(NamedTuple):
    name: str
    mics: int
    feeds: int
    ours: Filter
    other: Filter
    dtype: torch.dtype = torch.complex64


_CASES = (
    _Case("MWF_ext", 2, 2, *_mwf_ext()),
    _Case("MWF_ext, double precision", 2, 2, *_mwf_ext(), dtype=torch.complex128),
    _Case("MWF_ext, 8 past frames", 8, 1, *_mwf_ext(8)),
    _Case("MWF_ext, tracked", 2, 2, *_tracked()),
    _Case("GEIC", 4, 2, *_geic()),
    _Case("GEIC_GEVD", 4, 2, *_geic_gevd()),
)


def _output_and_gradient(function: Filter, signals: Spectra) -> tuple[Tensor, Tensor]:
    mask = signals.mask.detach().requires_grad_()
    output = function(signals.mic, signals.feed, mask, signals.rtf)
    seed = 1e-8 * output.detach()  # `eigh` refuses a gradient whose rounding error passes an absolute limit
    return output.detach(), torch.autograd.grad(output, mask, seed)[0]


def check(device: torch.device) -> Iterator[str]:
    yield f"Each runs forward and backward on {_SHAPE[0]} clips of 2 s, with M microphones and L loudspeakers."
    yield "It is compared with the same filter written with torch.linalg.\n"
    row, wrong = "{:<26}{:>3}{:>3}{:>19}{:>21}{:>11}{:>14}{:>10}", []
    yield row.format("filter", "M", "L", "output difference", "gradient difference", "time", "torch.linalg", "speed-up")
    for case in _CASES:
        signals = spectra(case.mics, case.feeds, _SHAPE, case.dtype, device)
        found, ours = timed(partial(_output_and_gradient, case.ours, signals), device, tries=5)
        expected, other = timed(partial(_output_and_gradient, case.other, signals), device, tries=2)
        differences = list(map(difference_db, found, expected))
        if not all(value < _LIMITS_DB[case.dtype] for value in differences):
            wrong.append(case.name)
        times = [f"{1000 * seconds:.1f} ms" for seconds in (ours, other)]
        yield row.format(*case[:3], *[f"{value:.0f} dB" for value in differences], *times, f"{other / ours:.1f}×")
    if wrong:
        raise RunError(f"these differ from torch.linalg: {'; '.join(wrong)}")
