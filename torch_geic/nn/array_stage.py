"""What follows the detector: the paper's filter over the cancelled microphones, and the postfilter."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional._checks import real_type
from torch_geic.functional.designs import design_geic_gevd_on, design_mwf_ext
from torch_geic.functional.feed import padded
from torch_geic.functional.filtering import power
from torch_geic.functional.steps import AVERAGE, CELLS, FEED, track
from torch_geic.kernels import Formula, Matrix
from torch_geic.nn.base import append, keep_from

_FORGETTING = 0.998
_MOST_MODES = 5  # in a real room, speech fills more than one
_MU = 1.4  # the speech-distortion weight of MWF_ext
# For each number of microphones, how many of their past frames are further channels. They hold the reverberation, and
# the work grows with the cube of the channels.
_PAST_FRAMES = {2: 1, 3: 2, 4: 2, 5: 1, 6: 1}
_LOADING, _FIRST_LOADING = 1.5e-6, 3e-4  # on the diagonals, so that rounding never decides a filter
_FEWEST_PAUSES = 15.0  # frames of interference, below which its matrix is drawn towards 0
_FIRST_VOICE_BIN = 3
_CLEAN_EXPONENTS = {"mwf_ext": 80, "geic_gevd": 6}
_GAIN_EXPONENTS = {"mwf_ext": 0.1, "geic_gevd": 0.4}
_LEAST_GAIN = 1e-4


class ArrayState(NamedTuple):
    """All zeros is the start."""

    averages: list[Tensor]
    past: Tensor


def talkers_share(mask: Tensor, spectrum: Tensor) -> Tensor:
    """The share of each frame's power that the mask gives the talker, (..., 1, frame), for (..., freq, frame)."""
    heard = power(spectrum[..., _FIRST_VOICE_BIN:, :])
    talker = (mask[..., _FIRST_VOICE_BIN:, :].square() * heard).sum(-2, keepdim=True)
    return talker / (heard.sum(-2, keepdim=True) + 1e-18)


def unfiltered_share(mask: Tensor, algorithm: str) -> Tensor:
    """Where the detector hears nothing but the talker, a filter could only distort. The GEIC distorts more."""
    return mask ** _CLEAN_EXPONENTS[algorithm]


def _filter(x: Matrix, share: Matrix, clean: Matrix, *averages: Matrix, reference: int, wiener: bool) -> list[Matrix]:
    """Whole frames are taken for the mixture or for interference. Masks on single cells would bias both matrices."""
    one, presence = x.graph.constant(1), (share + 1e-8).sqrt()
    masks = 0.3 + 0.7 * presence, (1 - presence).power().power()
    mixture, heard, interference, paused = after = track(x, masks, _FORGETTING * one, averages)
    heard, paused = heard / (1 - _FORGETTING), paused / (1 - _FORGETTING)
    fewer = heard * paused / (1 + heard + paused)  # about the smaller of the two counts of frames
    loading = x.graph.eye(len(x)) * (mixture.diagonal() * (_LOADING + _FIRST_LOADING / (1 + fewer)))
    mixture = (mixture + loading).hermitian()
    interference = (interference * (paused.power() / (paused.power() + _FEWEST_PAUSES**2)) + loading).hermitian()
    size = {"mics": len(x), "reference": reference}
    if wiener:
        rank = min(len(x), _MOST_MODES)
        weights = design_mwf_ext.function(mixture, interference, _MU * one, **size, rank=rank, clamp=True, full=False)
    else:
        weights = design_geic_gevd_on.function(mixture, interference, interference, **size)
    output = weights.H @ x
    return [output + clean * (x[reference] - output), *after]


filter_array = Formula("filter_array", _filter, [FEED, CELLS, CELLS, *AVERAGE * 2], [CELLS, *AVERAGE * 2], states=4)


def combine(
    mics: Tensor, mask: Tensor, algorithm: str, reference: int, state: ArrayState | None
) -> tuple[Tensor, ArrayState]:
    """The next frames of the talker at the reference, from microphones (..., M, freq, frame) and its mask."""
    wiener = algorithm == "mwf_ext"
    past = _PAST_FRAMES.get(mics.shape[-3], 0) if wiener else 0  # the GEIC's one mode cannot span several frames
    if state is None:
        size = mics.shape[-3] * (1 + past)
        averages = [mics.new_zeros(size * (size + 1) // 2), mics.new_zeros((), dtype=real_type(mics))] * 2
        window = padded(mics, past, 0)
    else:
        averages, window = state.averages, append("mic", state.past, mics)
    share = talkers_share(mask, mics.select(-3, reference))
    clean = unfiltered_share(mask, algorithm)
    output, *averages = filter_array(window, share, clean, *averages, reference=reference, wiener=wiener)
    return output, ArrayState(averages, keep_from(window, mics.shape[-1]))


def postfilter_gain(mask: Tensor, array: str | None, strength: float) -> Tensor:
    """The mask as a gain. An `array` filter has done part of its work, so a root of it is enough unless it is shut."""
    gain = mask * (1 - _LEAST_GAIN) + _LEAST_GAIN
    if array is not None:
        gain = torch.minimum(gain ** _GAIN_EXPONENTS[array], 30 * gain)
    return gain if strength == 1 else gain**strength
