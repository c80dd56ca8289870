"""Shutting the mask for a moment when the canceller has just lost the echo, unless somebody has been talking.

Echo that is not cancelled sounds like a talker's first syllable, and the network can only learn which is likelier.
"""

from torch import Tensor

from torch_geic.enhancement.accidents import restartable
from torch_geic.enhancement.detection.activity import VOICE_BINS
from torch_geic.enhancement.detection.features import loudest_of_late
from torch_geic.functional.steps import REAL_SERIES, SERIES, SPECTRUM
from torch_geic.kernels import SCALAR, Formula, Matrix, where

_TALKER = 0.1  # the mask's share of the microphone's power, above which somebody is talking
_FAINT = 0.005  # but not 23 dB under the microphone's loudest, where the mask also passes a room's tail
_TURN = 50  # frames (0.6 s) after that, in which the mask is left alone
_SMOOTHING = 0.4  # of the powers, over about two frames
_BURST, _HARM = 4.0, 1.15  # a power so far over the last frames' is an onset; a canceller that adds so much is wrong
# For how many frames the mask is shut. After an onset that comes just before the feed's, the canceller must first get
# to see that feed. Once it does harm, the search needs a little longer. After a new start, it has to converge.
_AFTER_ONSET, _AFTER_HARM, _AFTER_START = 6, 12, 24


def _caution(
    mask: Matrix, mic: Matrix, cancelled: Matrix, coming: Matrix, lost: Matrix, *state: Matrix
) -> list[Matrix]:
    shut, turn, heard, left, loudest = state
    now = mic.power().sum()
    onset = coming * (now > _BURST * heard)
    heard = heard + _SMOOTHING * (now - heard)
    loudest = loudest_of_late(heard, loudest)
    left = left + _SMOOTHING * (cancelled.power().sum() - left)
    alarm = (_AFTER_ONSET * onset).at_least(_AFTER_HARM * (left > _HARM * heard)).at_least(_AFTER_START * lost)
    shut = (shut - 1).at_least(alarm * (turn < 0.5))
    is_open = shut < 0.5
    talking = is_open * ((mask.power() * cancelled.power()).sum() > (_TALKER * heard).at_least(_FAINT * loudest))
    return [is_open, shut, where(talking, _TURN, (turn - 1).at_least(0)), heard, left, loudest]


_SIGNALS = [SPECTRUM, SPECTRUM, SPECTRUM, SERIES, SERIES]
_STATE = [SCALAR] * 5  # from `shut` to `loudest`
_be_cautious = restartable(Formula("caution", _caution, _SIGNALS + _STATE, [REAL_SERIES, *_STATE], len(_STATE)))


def cautious(
    mask: Tensor,
    mic: Tensor,
    cancelled: Tensor,
    alarms: tuple[Tensor, Tensor],
    restart: Tensor | None,
    state: list[Tensor] | None,
) -> tuple[Tensor, list[Tensor]]:
    """The mask with some frames shut. It and the spectra are (..., freq, frame), and `alarms` is the search's."""
    voiced = [x.detach()[..., VOICE_BINS, None, :] for x in (mask, mic, cancelled)]
    is_open, *state = _be_cautious(restart, *voiced, *alarms, *(state or [mask.new_zeros(())] * len(_STATE)))
    return mask * is_open, state
