"""The steps before and after the network. Weights fit only the steps that they were trained with."""

import torch
from torch import Tensor

from torch_geic.enhancement.detection.features import BINS, tables
from torch_geic.enhancement.front_end import run_front_end
from torch_geic.functional.filtering import power

_TOP_OCTAVE = slice(150, 280)  # 4 to 7.5 kHz, which stands in for all that lies above 8 kHz
_TOP_ROOT = 0.4  # of the share of its power that passes: a little gentler than 0.5, since it is only a stand-in


def octave_mean(x: Tensor, weights: Tensor) -> Tensor:
    return (x[..., _TOP_OCTAVE, :] * weights).sum(-2, keepdim=True)


class Stages:
    """Those of the weights that ship."""

    front_end = staticmethod(run_front_end)
    notices_accidents = True
    listens_again = True  # to the output of an array, for a second mask

    def mask_below_8_khz(self, mask: Tensor) -> Tensor:
        return mask * tables(mask).audible

    def mask_above_8_khz(self, mask: Tensor, weights: Tensor) -> Tensor:
        return (octave_mean(mask.square(), weights) + 1e-12) ** _TOP_ROOT

    def on_all_bins(self, mask: Tensor, blend: Tensor, spectrum: Tensor) -> list[Tensor]:
        """From the network's bins to the spectrum's. Those above 8 kHz follow the octave below, weighted by power."""
        mask, above = self.mask_below_8_khz(mask), spectrum.shape[-2] - BINS
        if above <= 0:
            return [x[..., : spectrum.shape[-2], :] if above else x for x in (mask, blend)]
        weights = power(spectrum.detach()[..., _TOP_OCTAVE, :]) + 1e-30
        weights = weights / weights.sum(-2, keepdim=True)
        pairs = (mask, self.mask_above_8_khz(mask, weights)), (blend, octave_mean(blend, weights))
        return [torch.cat([x, upper.expand(*upper.shape[:-2], above, -1)], -2) for x, upper in pairs]
