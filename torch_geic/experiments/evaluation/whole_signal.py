"""Filters from matrices that are averaged over a whole scene, under many sets of labels at once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import PARTS, POWERS, Components, output_powers
from torch_geic.experiments.evaluation.filters import Filters, Given
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional import steps
from torch_geic.functional._checks import as_real, has_readable_values
from torch_geic.kernels import HERMITIAN, MATRIX, SCALAR, VECTOR, Matrix, Slot, formula, stack
from torch_geic.linalg.guards import safe_reciprocal


def three_matrices(mixture: Matrix | Tensor, interference: Matrix | Tensor, joint: bool) -> list:
    """R_α, R_β and R_γ. With `vad.filter_masks`, the GEIC's mask is always one of the other two."""
    return [mixture if joint else interference, mixture, interference]


# A Hermitian matrix R is averaged as the real matrix Re R + Im R, which holds all of it in half of the numbers.
# Formulas get 1 + i as an input, whose type also makes the products of single-precision spectra exact.
_REAL_FORM = Slot("rc.", real=True)


@formula(steps.SPECTRUM, steps.FEED, SCALAR, returns=Slot("trc.", real=True))
def _outer_products(mic: Matrix, feed: Matrix, one_plus_i: Matrix) -> Matrix:
    x = stack(mic, feed)
    return (x * one_plus_i.conj() @ x.H).real


def _from_real_form(real_form: Matrix, one_plus_i: Matrix) -> Matrix:
    half = real_form * (one_plus_i / 2)
    return (half + half.H).hermitian()


_as_hermitian = formula(_REAL_FORM, SCALAR, returns=MATRIX)(_from_real_form)


@formula(_REAL_FORM, _REAL_FORM, SCALAR, *[HERMITIAN] * 4, VECTOR, VECTOR, SCALAR, returns=POWERS)
def _whole_signal_powers(*inputs: Matrix, joint: bool, chosen: int, reference: int, rank: int, clamp: bool) -> Matrix:
    mixture, interference, one_plus_i, *components, rtf, steering, mu = inputs
    matrices = three_matrices(_from_real_form(mixture, one_plus_i), _from_real_form(interference, one_plus_i), joint)
    given = Given.of(matrices, rtf, steering, mu, reference, rank, clamp)
    return stack(*[output_powers(w, *components) for w in given.weights(chosen)])


def _accumulate(total: Tensor, shares: Tensor, products: Tensor, first: bool) -> None:
    """total += shares @ products, for each scene. The `first` call sets it instead."""
    if not has_readable_values(shares):
        total.baddbmm_(shares, products, beta=int(not first))
        return
    # Many frames are in a matrix at none of the points, and a CPU can find them without waiting for anything.
    for out, weights, rows in zip(total, shares, products, strict=True):
        used = weights.any(0).nonzero().squeeze(1)
        out.addmm_(weights.index_select(1, used), rows.index_select(0, used), beta=int(not first))


def _covariances(
    observation: Observation, mic: Tensor, masks: Sequence[Tensor], one_plus_i: Tensor, workspace: Workspace
) -> list[Tensor]:
    """Matrices in their real form, (scene, point, C, C, freq), for each of the masks (scene, point, 1, frame).

    Each outer product is formed once, and all the averages are one real matrix product. They need double precision,
    since a mask may select fewer frames than there are channels.
    """
    shares = [mask.squeeze(2).double() for mask in masks]
    shares = [x * safe_reciprocal(x.sum(-1, keepdim=True)) for x in shares]
    scenes, mics, bins, frames = mic.shape
    channels = mics + observation.feed.shape[1] * observation.taps
    totals = [x.new_empty(*x.shape[:2], channels**2 * bins) for x in shares]
    length = workspace.fit(4 * (scenes + 1) * channels**2 * bins * 8, large=True)
    for first in range(0, frames, length):
        count = min(length, frames - first)
        (products,) = _outer_products(mic.narrow(-1, first, count), observation.frames(first, count), one_plus_i)
        for total, x in zip(totals, shares, strict=True):
            _accumulate(total, x.narrow(-1, first, count), products.flatten(2), first == 0)
        del products
    return [total.unflatten(2, (channels, channels, bins)) for total in totals]


def measure_whole_signal(
    observation: Observation,
    mic: Tensor,
    components: Components,
    masks: Sequence[Tensor],
    joint: bool,
    filters: Filters,
    workspace: Workspace,
) -> Tensor:
    """The metrics (metric, algorithm, scene, point), for the masks of R_β and R_γ, each (scene, point, 1, frame)."""
    vectors, pieces, echo = (observation.rtf, observation.steering), [], components.echo
    per_point = echo.shape[:-2].numel() * (16 * echo.shape[-1] ** 2 + 8 * PARTS * len(filters.names))
    width, one_plus_i = workspace.fit(2 * per_point, large=True), echo.new_full((), 1 + 1j)
    for piece in zip(*[mask.split(width, 1) for mask in masks], strict=True):
        pair = _covariances(observation, mic, piece, one_plus_i, workspace)
        built_in, own = None, []
        if filters.built_in:
            inputs = *pair, one_plus_i, *components.matrices, *vectors, as_real(filters.mu, echo)
            built_in = components.metrics(_whole_signal_powers(*inputs, joint=joint, **filters.options)[0])
        for few in zip(*[x.split(workspace.matrices(echo), 1) for x in pair], strict=True) if filters.own else ():
            mixture, interference = [_as_hermitian(x, one_plus_i)[0] for x in few]
            statistics = filters.statistics(three_matrices(mixture, interference, joint), *vectors)
            own.append(torch.stack([components.measure(filters.design(name, statistics)) for name in filters.own]))
        pieces.append(filters.in_order(built_in, torch.cat(own, -1).unbind() if own else ()))
        del pair
    return torch.cat(pieces, -1)
