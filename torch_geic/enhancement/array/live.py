"""The causal form: the paper's filter over the cancelled microphones, from covariances of the last seconds.

A pause that sounds unlike the earlier ones across the array hardly counts as noise, since it may be a talker whom the
detector missed. MWF_ext also uses one or two past frames of up to six microphones. Time-frequency bins that hold
nothing but the talker pass unfiltered.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torch_geic.enhancement.accidents import restartable
from torch_geic.enhancement.array.shares import PAUSES_IN_MIXTURE, unfiltered_share
from torch_geic.functional.covariances import start_averages
from torch_geic.functional.designs import design_geic_gevd_on, design_mwf_ext
from torch_geic.functional.feed import padded
from torch_geic.functional.steps import AVERAGE, FEED, REAL_SERIES, SERIES, SPECTRUM, track
from torch_geic.kernels import Formula, Matrix, Slot, stack, where
from torch_geic.linalg.guards import balance, cholesky
from torch_geic.nn.base import append, keep_from

_FORGETTING = 0.998  # about 6 s
_MOST_MODES = 5  # in a real room, speech fills more than one
_MU = 1.4  # the speech-distortion weight of MWF_ext
# For each number of microphones, how many of their past frames are further channels. They hold the reverberation, and
# the work grows with the cube of the channels.
_PAST_FRAMES = {2: 1, 3: 2, 4: 2, 5: 1, 6: 1}
_LOADING, _FIRST_LOADING = 1.5e-6, 3e-4  # on the diagonals, so that rounding never decides a filter
_FEWEST_PAUSES = 2.0  # frames of interference, below which its matrix is drawn towards 0
_NOVELTY_BINS = slice(4, 132, 2)  # about 100 to 3,500 Hz; neighbouring bins would say much the same
_NOVELTY_LOADING = 1e-4  # so that a direction in which the pauses had nothing is not infinitely new
_NOVELTY_SLOPE = 3  # a frame twice as far from the pauses as they usually are is 90 % new
_LEAST_FAMILIAR = 0.05  # a noise that is really new must be learnt in the end


class ArrayState(NamedTuple):
    """All zeros is the start."""

    pauses: list[Tensor]  # the microphones' covariance in the detector's pauses, and its weight
    averages: list[Tensor]  # the same for the mixture and for the interference, with the past frames
    past: Tensor


def _presence_and_pause(share: Matrix) -> tuple[Matrix, Matrix]:
    """How far a frame counts as the talker's, and as a pause. Only a frame that is nearly empty is a pause."""
    presence = (share + 1e-8).sqrt()
    return presence, (1 - presence).power().power()


def _novelty_of_bin(x: Matrix, share: Matrix, *pauses: Matrix) -> list[Matrix]:
    """log(xᴴR⁻¹x / M), with R from the earlier pauses. It is above 0 for a sound that is louder, or from elsewhere."""
    (background,), gains, _ = balance(pauses[:1])
    factor = cholesky((background + x.graph.eye(len(x)) * _NOVELTY_LOADING).hermitian())
    distance = factor.solve(x * gains).power().sum() / len(x)
    # After near silence the distance can overflow, and beyond these bounds its size says nothing more.
    bounded = where(distance < 1e9, distance, 1e9).at_least(1e-9)
    return [bounded.log(), *track(x, _presence_and_pause(share)[1:], x.graph.constant(_FORGETTING), pauses)]


def _filter_bin(
    x: Matrix, share: Matrix, novelty: Matrix, clean: Matrix, *averages: Matrix, reference: int, wiener: bool
) -> list[Matrix]:
    """Whole frames are taken for the mixture or for interference. Masks on single bins would bias both matrices."""
    one, (presence, pause) = x.graph.constant(1), _presence_and_pause(share)
    # The detector hears one microphone. A pause that the array finds unlike the earlier ones may be a talker whom the
    # detector has missed, and the filter would learn to cancel that talker.
    familiar = 1 - (1 - _LEAST_FAMILIAR) * novelty
    masks = presence + PAUSES_IN_MIXTURE * familiar * (1 - presence), familiar * pause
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


def _on_intact_mics(
    name: str, step: Callable[..., list[Matrix]], inputs: list[Slot], output: Slot, count: int
) -> Callable[..., Sequence[Tensor]]:
    """A step with `count` averages and a new first input. Where that is 0, it is as if the microphone never was."""

    def without_dropouts(intact: Matrix, x: Matrix, *rest: Matrix, **options: int) -> list[Matrix]:
        used = stack(*[intact] * (len(x) // len(intact)))
        averages = list(rest[-2 * count :])
        averages[::2] = [(matrix * (used @ used.H)).hermitian() for matrix in averages[::2]]
        return step(x * used, *rest[: -2 * count], *averages, **options)

    state = AVERAGE * count
    return restartable(Formula(name, without_dropouts, [SPECTRUM, *inputs, *state], [output, *state], len(state)))


_novelty = _on_intact_mics("novelty_of_intact", _novelty_of_bin, [SPECTRUM, SERIES], REAL_SERIES, 1)
_filter = _on_intact_mics("filter_intact", _filter_bin, [FEED, SERIES, SERIES, SERIES], SERIES, 2)


def combine(
    mics: Tensor,
    intact: Tensor,
    mask: Tensor,
    share: Tensor,
    algorithm: str,
    reference: int,
    state: ArrayState | None,
    restart: Tensor | None = None,
) -> tuple[Tensor, ArrayState]:
    """The next frames of the talker at the reference, (..., freq, frame).

    Args:
        mics: (..., M, freq, frame).
        intact: as from `dropouts.intact`.
        mask, share: the talker's, of the reference's bins and of its frames.
        restart: as in `Accidents`.
    """
    count, wiener = mics.shape[-3], algorithm == "mwf_ext"
    past = _PAST_FRAMES.get(count, 0) if wiener else 0  # the GEIC's one mode cannot span several frames
    if state is None:
        pauses = start_averages(count, mics, (), [None])
        averages = start_averages(count * (1 + past), mics, (), [None, None])
        window = padded(mics, past, 0)
    else:
        pauses, averages, window = state.pauses, state.averages, append("mic", state.past, mics)
    in_bins, *pauses = _novelty(restart, intact, mics[..., _NOVELTY_BINS, :], share, *pauses)
    novelty = (_NOVELTY_SLOPE * in_bins.mean(-2, keepdim=True)).sigmoid()
    clean = unfiltered_share(mask, algorithm)
    output, *averages = _filter(
        restart, intact, window, share, novelty, clean, *averages, reference=reference, wiener=wiener
    )
    return output, ArrayState(pauses, averages, keep_from(window, mics.shape[-1]))
