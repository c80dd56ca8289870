"""The detector's mask and its gradient, in both of a module's modes, beside the CPU in double precision."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_geic.checking.measuring import difference_db, spectra
from torch_geic.enhancement import Detector
from torch_geic.enhancement.detection.features import BINS
from torch_geic.errors import RunError

_LIMIT_DB = -30.0  # cuDNN rounds an LSTM's factors to 10 bits by default, and a fault leaves about 0 dB


def _mask_and_gradient(training: bool, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    signals = spectra(3, 1, (2, BINS, 40), torch.complex128, device)
    detector = Detector().train(training).to(device, dtype.to_real())
    mask = detector(*signals.mic.to(dtype).unbind(1), signals.feed.to(dtype)).mask
    # The first layer's gradient has passed through both LSTMs.
    return mask.detach(), torch.autograd.grad(mask.square().sum(), detector.across.weight)[0]


def check(device: torch.device) -> Iterator[str]:
    yield "The network runs forward and backward, and is compared with the CPU in double precision.\n"
    row, wrong = "{:<9}{:>17}{:>21}", []
    yield row.format("mode", "mask difference", "gradient difference")
    expected = _mask_and_gradient(True, torch.complex128, torch.device("cpu"))
    for mode in ("train()", "eval()"):
        differences = list(map(difference_db, _mask_and_gradient(mode == "train()", torch.complex64, device), expected))
        if not all(value < _LIMIT_DB for value in differences):
            wrong.append(mode)
        yield row.format(mode, *[f"{value:.0f} dB" for value in differences])
    if wrong:
        raise RunError(f"it differs in {' and '.join(wrong)}")
