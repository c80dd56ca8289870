"""Step 5: the detector's mask as a gain, against the echo and the noise that are left.

After an array, the detector listens to the filter's output for a second mask; for files, it does so both ways in time.
Live, a fifth of the result is the masked reference microphone, which follows changes sooner.
"""

import torch
from torch import Tensor

_LEAST_GAIN = 1e-4  # a root of 0 would have no gradient
# An array filter has done part of the mask's work, so a root of the mask is enough. The GEIC leaves more.
_EXPONENTS = {"mwf_ext": 0.1, "geic_gevd": 0.4}
_SECOND_EXPONENT = 0.75  # likewise for a mask of the filter's own output, which has been through a Wiener gain already
_MOST_RELIEF = 30  # but a mask that is shut stays shut, since only the first mask knows of the echo
_ONE_MIC_SHARE = 0.2  # the live array filter is slow to follow a change, and the masked microphone is not


def _floored(mask: Tensor) -> Tensor:
    return mask * (1 - _LEAST_GAIN) + _LEAST_GAIN


def postfilter_gain(mask: Tensor, array: str | None, strength: float, second: Tensor | None = None) -> Tensor:
    """The gain for the output of the filter `array`, which may have a `second` mask, or for one microphone."""
    gain = _floored(mask)
    if array is not None:
        gentle = gain ** _EXPONENTS[array] if second is None else _floored(second) ** _SECOND_EXPONENT
        gain = torch.minimum(gentle, _MOST_RELIEF * gain)
    return gain if strength == 1 else gain**strength


def mixed(alone: Tensor, combined: Tensor, strength: float) -> Tensor:
    """The live output of an array, from the reference microphone and the filter's output, each after its gain."""
    return combined.add(alone - combined, alpha=_ONE_MIC_SHARE * min(strength, 1))
