"""What follows the detector: the paper's filter over the cancelled microphones, and the postfilter."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.covariances import start_averages
from torch_geic.functional.designs import design_geic_gevd_on, design_mwf_ext
from torch_geic.functional.feed import padded
from torch_geic.functional.filtering import power
from torch_geic.functional.steps import AVERAGE, CELLS, FEED, SPECTRUM, track
from torch_geic.kernels import Formula, Matrix, Slot, where
from torch_geic.linalg.guards import balance, cholesky
from torch_geic.nn.base import append, keep_from

_FORGETTING = 0.998
_MOST_MODES = 5  # in a real room, speech fills more than one
_MU = 1.4  # the speech-distortion weight of MWF_ext
# For each number of microphones, how many of their past frames are further channels. They hold the reverberation, and
# the work grows with the cube of the channels.
_PAST_FRAMES = {2: 1, 3: 2, 4: 2, 5: 1, 6: 1}
_LOADING, _FIRST_LOADING = 1.5e-6, 3e-4  # on the diagonals, so that rounding never decides a filter
_FEWEST_PAUSES = 2.0  # frames of interference, below which its matrix is drawn towards 0
_FIRST_VOICE_BIN = 3
_NOVELTY_BINS = slice(4, 132, 2)  # about 100 to 3,500 Hz; neighbouring bins would say much the same
_NOVELTY_LOADING, _NOVELTY_SLOPE = 1e-4, 3
_LEAST_FAMILIAR = 0.05  # a noise that is really new must be learnt in the end
_CLEAN_EXPONENTS = {"mwf_ext": 80, "geic_gevd": 6}
_GAIN_EXPONENTS = {"mwf_ext": 0.1, "geic_gevd": 0.4}
_LEAST_GAIN = 1e-4
_ONE_MIC_SHARE = 0.2


class ArrayState(NamedTuple):
    """All zeros is the start."""

    pauses: list[Tensor]  # the microphones' covariance in the detector's pauses, and its weight
    averages: list[Tensor]  # the same for the mixture and for the interference, with the past frames
    past: Tensor


def talkers_share(mask: Tensor, spectrum: Tensor) -> Tensor:
    """The share of each frame's power that the mask gives the talker, (..., 1, frame), for (..., freq, frame)."""
    heard = power(spectrum[..., _FIRST_VOICE_BIN:, :])
    talker = (mask[..., _FIRST_VOICE_BIN:, :].square() * heard).sum(-2, keepdim=True)
    return talker / (heard.sum(-2, keepdim=True) + 1e-18)


def unfiltered_share(mask: Tensor, algorithm: str) -> Tensor:
    """Where the detector hears nothing but the talker, a filter could only distort. The GEIC distorts more."""
    return mask ** _CLEAN_EXPONENTS[algorithm]


def _presence_and_pause(share: Matrix) -> tuple[Matrix, Matrix]:
    """How far a frame counts as the talker's, and as a pause. Only a frame that is nearly empty is a pause."""
    presence = (share + 1e-8).sqrt()
    return presence, (1 - presence).power().power()


def _novelty(x: Matrix, share: Matrix, *pauses: Matrix) -> list[Matrix]:
    """log(xᴴR⁻¹x / M), with R from the earlier pauses. It is above 0 for a sound that is louder, or from elsewhere."""
    (background,), gains, _ = balance(pauses[:1])
    factor = cholesky((background + x.graph.eye(len(x)) * _NOVELTY_LOADING).hermitian())
    distance = factor.solve(x * gains).power().sum() / len(x)
    # After near silence the distance can overflow, and beyond these bounds its size says nothing more.
    bounded = where(distance < 1e9, distance, 1e9).at_least(1e-9)
    return [bounded.log(), *track(x, _presence_and_pause(share)[1:], x.graph.constant(_FORGETTING), pauses)]


def _filter(
    x: Matrix, share: Matrix, novelty: Matrix, clean: Matrix, *averages: Matrix, reference: int, wiener: bool
) -> list[Matrix]:
    """Whole frames are taken for the mixture or for interference. Masks on single cells would bias both matrices."""
    one, (presence, pause) = x.graph.constant(1), _presence_and_pause(share)
    # The detector hears one microphone. A pause that the array finds unlike the earlier ones may be a talker whom the
    # detector has missed, and the filter would learn to cancel that talker.
    familiar = 1 - (1 - _LEAST_FAMILIAR) * novelty
    masks = presence + 0.3 * familiar * (1 - presence), familiar * pause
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


novelty_of_cells = Formula("novelty", _novelty, [SPECTRUM, CELLS, *AVERAGE], [Slot("t", real=True), *AVERAGE], states=2)
filter_array = Formula("filter_array", _filter, [FEED, *[CELLS] * 3, *AVERAGE * 2], [CELLS, *AVERAGE * 2], states=4)


def combine(
    mics: Tensor, mask: Tensor, algorithm: str, reference: int, state: ArrayState | None
) -> tuple[Tensor, ArrayState]:
    """The next frames of the talker at the reference, from microphones (..., M, freq, frame) and its mask."""
    count, wiener = mics.shape[-3], algorithm == "mwf_ext"
    past = _PAST_FRAMES.get(count, 0) if wiener else 0  # the GEIC's one mode cannot span several frames
    if state is None:
        pauses = start_averages(count, mics, (), [None])
        averages = start_averages(count * (1 + past), mics, (), [None, None])
        window = padded(mics, past, 0)
    else:
        pauses, averages, window = state.pauses, state.averages, append("mic", state.past, mics)
    share = talkers_share(mask, mics.select(-3, reference))
    in_cells, *pauses = novelty_of_cells(mics[..., _NOVELTY_BINS, :], share, *pauses)
    novelty = (_NOVELTY_SLOPE * in_cells.mean(-2, keepdim=True)).sigmoid()
    clean = unfiltered_share(mask, algorithm)
    output, *averages = filter_array(window, share, novelty, clean, *averages, reference=reference, wiener=wiener)
    return output, ArrayState(pauses, averages, keep_from(window, mics.shape[-1]))


def postfilter_gain(mask: Tensor, array: str | None, strength: float) -> Tensor:
    """The mask as a gain. An `array` filter has done part of its work, so a root of it is enough unless it is shut."""
    gain = mask * (1 - _LEAST_GAIN) + _LEAST_GAIN
    if array is not None:
        gain = torch.minimum(gain ** _GAIN_EXPONENTS[array], 30 * gain)
    return gain if strength == 1 else gain**strength


def postfiltered(mic: Tensor, combined: Tensor | None, mask: Tensor, algorithm: str, strength: float) -> Tensor:
    """The live output, (..., freq, frame), from the reference microphone and the array filter's output, if any.

    The array filter is slow to follow a change, and the mask is not. So a part of the output is the masked microphone.
    """
    alone = mic * postfilter_gain(mask, None, strength)
    if combined is None:
        return alone
    combined = combined * postfilter_gain(mask, algorithm, strength)
    return combined.add(alone - combined, alpha=_ONE_MIC_SHARE * min(strength, 1))
