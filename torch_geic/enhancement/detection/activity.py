"""From the detector's mask to how much of each frame is the talker's."""

from torch import Tensor

from torch_geic.functional.steps import REAL_SERIES, SPECTRUM
from torch_geic.kernels import SCALAR, Formula, Matrix, where

VOICE_BINS = slice(3, None)  # rumble, below 80 Hz, is nobody's voice
_EVEN_ODDS = 0.1  # the share at which a frame is as likely to hold the talker as not
_ATTACK, _RELEASE = 0.5, 0.1  # the probability rises within 25 ms, and bridges the gaps between syllables


def _activity(mask: Matrix, spectrum: Matrix, talking: Matrix) -> list[Matrix]:
    heard = spectrum.power()
    share = (mask.power() * heard).sum() / (heard.sum() + 1e-18)
    change = share.power() / (share.power() + _EVEN_ODDS**2) - talking
    return [share, talking + where(change > 0, _ATTACK, _RELEASE) * change]


_follow_talker = Formula("follow_talker", _activity, [SPECTRUM, SPECTRUM, SCALAR], [REAL_SERIES, SCALAR], 1)


def talkers_share(mask: Tensor, spectrum: Tensor, talking: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The share of each frame's power that the mask gives the talker, (..., 1, frame), for (..., freq, frame).

    It also returns the probability that the talker is on after the last frame, (..., 1), from that before the first.
    """
    voiced = [x[..., VOICE_BINS, None, :] for x in (mask, spectrum)]
    share, talking = _follow_talker(*voiced, mask.new_zeros(()) if talking is None else talking)
    return share, talking
