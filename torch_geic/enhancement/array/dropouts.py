"""Noticing a microphone that falls silent while the reference does not. A filter that counts on it would go wrong."""

from torch import Tensor
from torch.fft import irfft

from torch_geic.functional.steps import REAL_SPECTRUM
from torch_geic.kernels import REAL_VECTOR, Formula, Matrix, Slot, where

_PIECES = 4  # of a hop: a gap of 6 ms always covers one
# Against each microphone's own loudest level of late, so that their gains do not matter: a piece has dropped out if it
# is 40 dB under the reference's. That says nothing once the reference is 40 dB down itself, and then does no harm.
_GAP = 1e-4
_LEVEL_DECAY = 0.998  # 0.7 dB a second
_PROBATION = 400  # frames (5 s) without a dropout, after which a microphone is used again


def _intact(energies: Matrix, level: Matrix, waiting: Matrix, *, reference: int) -> list[Matrix]:
    """1 for each microphone that is to be used, from the energies (M, piece) of the newest hop."""
    level = energies.sum(1).at_least(_LEVEL_DECAY * level)
    of_reference, level_of_reference = energies[reference], level[reference]
    audible = of_reference > _GAP * level_of_reference
    dropped = audible * (energies / level.at_least(1e-30) < _GAP * of_reference / level_of_reference.at_least(1e-30))
    waiting = where(dropped.sum(1) > 0, _PROBATION, (waiting - 1).at_least(0))
    return [waiting < 0.5, level, waiting]


_ENERGIES = Slot("r.tc")  # (..., M, 1, frame, piece)
_STATE = [REAL_VECTOR, REAL_VECTOR]
_intact_mics = Formula("intact_mics", _intact, [_ENERGIES, *_STATE], [REAL_SPECTRUM, *_STATE], len(_STATE))


def intact(mics: Tensor, reference: int, state: list[Tensor] | None = None) -> tuple[Tensor, list[Tensor]]:
    """1 where a microphone has not dropped out of late, (..., M, 1, frame), from live frames (..., M, freq, frame)."""
    frames = irfft(mics.detach().mT)
    piece = frames.shape[-1] // (3 * _PIECES)
    newest = frames[..., -_PIECES * piece :].unflatten(-1, (_PIECES, piece))
    energies = newest.square().sum(-1).unsqueeze(-3)
    used, *state = _intact_mics(energies, *(state or [energies.new_zeros(mics.shape[-3])] * 2), reference=reference)
    return used, state
