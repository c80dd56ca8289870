"""How well the feed explains the microphone at each lag, from the phases alone, so that every bin counts alike."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.checks import real_type
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import REAL_SERIES, REAL_SPECTRUM, SPECTRUM
from torch_geic.kernels import SCALAR, VECTOR, Formula, Matrix, Slot, stack
from torch_geic.linalg.guards import safe_reciprocal
from torch_geic.nn.base import append

LAGS = 176  # frames, which is 2.2 s: a feed that is 2 s early, and the room
BINS = slice(8, 136, 2)  # about 200 to 3,600 Hz; neighbouring bins would say much the same
# The slow sum remembers 1.2 s and finds a faint echo. The quick one remembers 0.15 s and notices a jump.
_FORGETTING = (0.99, 0.92)
_DOUBT = 2.0  # frames of chance that are added, so that the first one or two cannot decide
_PAUSE = 1e-4  # of the feed's loudest power of late; the hiss below it would only dilute the sums
LEVEL_DECAY = 0.9995  # of that power, 0.2 dB a second


class Phases(NamedTuple):
    """What the search compares, (..., channel, bin, frame), and the feed's levels, (..., 1, frame)."""

    heard: Tensor
    played: Tensor  # 0 in the feed's pauses
    power: Tensor
    loudest: Tensor  # of late


class CoherenceState(NamedTuple):
    """All zeros is the start."""

    earlier: Tensor  # the last phases of the signal that leads
    sums: list[Tensor]


def _unit_phase(x: Matrix) -> Matrix:
    return x * safe_reciprocal(x.power()).sqrt()


def _phases(mic: Matrix, feed: Matrix, loudest: Matrix) -> list[Matrix]:
    power = feed.power().sum()
    loudest = power.at_least(LEVEL_DECAY * loudest)
    return [_unit_phase(mic), _unit_phase(feed) * (power > _PAUSE * loudest), power, loudest, loudest]


_BY_CHANNEL = Slot("cr.t")  # (..., channel, bin, 1, frame), with a channel in each column
_BOTH, _LEVELS = [_BY_CHANNEL, _BY_CHANNEL], [REAL_SERIES, REAL_SERIES]
_phases_of_frames = Formula("phases_of_frames", _phases, [*_BOTH, SCALAR], [*_BOTH, *_LEVELS, SCALAR], states=1)


def phases(mic: Tensor, feed: Tensor, loudest: Tensor | None = None) -> tuple[Phases, Tensor]:
    """Of one microphone (..., 1, freq, frame) and the feeds (..., L, freq, frame), and then the next `loudest`."""
    spectra = [x.detach()[..., BINS, None, :] for x in (mic, feed)]
    loudest = mic.new_zeros((), dtype=real_type(mic)) if loudest is None else loudest
    heard, played, power, levels, loudest = _phases_of_frames(*spectra, loudest)
    return Phases(heard.squeeze(-2), played.squeeze(-2), power, levels), loudest


def _scores(late: Matrix, early: Matrix, *sums: Matrix) -> list[Matrix]:
    """At one lag, Σ_f |C|² over what chance would give, where C ← λC + early·conj(late) for each λ."""
    product, doubt = early * late.conj(), _DOUBT * len(late)
    compared = product.power().sum()
    scores, after = [], []
    for forgetting, cross, chance in zip(_FORGETTING, sums[::2], sums[1::2], strict=True):
        kept = 1 - (1 - forgetting) * (compared > 0)  # nothing is forgotten in a pause or a mute
        cross, chance = kept * cross + product, kept.power() * chance + compared
        scores.append((cross.power().sum() + doubt) / (chance + doubt))
        after += [cross, chance]
    of_all, of_recent, common = after[0].power().sum(), after[2].power().sum(), (after[0].H @ after[2]).real
    of_older = (of_all - 2 * common + of_recent).at_least(_DOUBT)  # the older part is the slow sum less the quick one
    agreement = (common - of_recent) * safe_reciprocal(of_older * of_recent).sqrt()
    return [stack(*scores, agreement), *after]


_SUMS = [VECTOR, SCALAR] * len(_FORGETTING)
_score_lags = Formula("score_lags", _scores, [SPECTRUM, SPECTRUM, *_SUMS], [REAL_SPECTRUM, *_SUMS], len(_SUMS))


def newest(history: Tensor, dim: int, count: int) -> Tensor:
    """A state keeps one frame more than it needs. After a single frame it is then the history itself, with no copy."""
    length = history.shape[dim]
    if isinstance(length, int) and length == count:
        return history.contiguous()
    return history.narrow(dim, length - count, count).clone(memory_format=torch.contiguous_format)


def lag_scores(late: Tensor, early: Tensor, lags: int, state: CoherenceState | None) -> tuple[Tensor, CoherenceState]:
    """Three scores of each lag, (..., 3, lag, frame), with the longest lag first.

    For the slow and the quick score, chance gives 1 to 1.4. The third is the correlation of the quick sum with what is
    older in the slow one, which falls to 0 when the echo path changes.

    Args:
        late, early: `phases`, (..., channel, bin, frame). One of them has a single channel, and each channel of the
            other is compared with it on its own, since a sum of loudspeakers could cancel.
    """
    bins, frames = late.shape[-2:]
    if state is None:
        history = padded(early, lags - 1, 0)
        sums = [late.new_zeros(bins), late.new_zeros((), dtype=real_type(late))] * len(_FORGETTING)
    else:
        history, sums = append("loudspeaker", state.earlier[..., 1:], early), state.sums
    scores, *sums = _score_lags(late.unsqueeze(-2), history.unfold(-1, frames, 1), *sums)
    scores = scores.squeeze(-4) if scores.shape[-4] == 1 else scores.mean(-4)
    return scores, CoherenceState(newest(history, -1, lags), sums)
