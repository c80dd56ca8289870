"""Filters from matrices that are averaged over a whole scene, under many sets of labels at once."""

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.filters import Filters, Given
from torch_geic.experiments.evaluation.components import PARTS, POWERS, Components, output_powers
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional import steps
from torch_geic.functional._checks import as_real
from torch_geic.kernels import HERMITIAN, PACKED, SCALAR, VECTOR, Matrix, Slot, formula, stack
from torch_geic.linalg.guards import safe_reciprocal


def three_matrices(mixture: Matrix | Tensor, interference: Matrix | Tensor, joint: bool) -> list:
    """R_α, R_β and R_γ. With `vad.filter_masks`, the GEIC's mask is always one of the other two."""
    return [mixture if joint else interference, mixture, interference]


# The scalar is there for its type, which makes the products of single-precision spectra exact.
@formula(steps.SPECTRUM, steps.FEED, SCALAR, returns=Slot("t.p", hermitian=True))
def _outer_products(mic: Matrix, feed: Matrix, in_double: Matrix) -> Matrix:
    x = stack(mic, feed)
    return x @ x.H


@formula(PACKED, PACKED, *[HERMITIAN] * 4, VECTOR, VECTOR, SCALAR, returns=POWERS)
def _whole_signal_powers(*inputs: Matrix, joint: bool, chosen: int, reference: int, rank: int, clamp: bool) -> Matrix:
    mixture, interference, *components, rtf, steering, mu = inputs
    given = Given.of(three_matrices(mixture, interference, joint), rtf, steering, mu, reference, rank, clamp)
    return stack(*[output_powers(w, *components) for w in given.weights(chosen)])


def _covariances(observation: Observation, mic: Tensor, masks: Tensor, workspace: Workspace) -> Tensor:
    """Packed matrices (scene, mask, freq, entry) under frame masks (scene, mask, frame).

    Each outer product is formed once, and all the averages are one real matrix product. They need double precision,
    since a mask may select fewer frames than there are channels.
    """
    masks = masks.double()
    shares, one = masks * safe_reciprocal(masks.sum(-1, keepdim=True)), masks.new_ones(())
    scenes, mics, bins, frames = mic.shape
    channels = mics + observation.feed.shape[1] * observation.taps
    entries = channels * (channels + 1) // 2
    total = shares.new_empty(scenes, shares.shape[1], entries * bins * 2)
    length = workspace.fit(4 * scenes * entries * bins * 16, large=True)
    for first in range(0, frames, length):
        count = min(length, frames - first)
        (products,) = _outer_products(mic.narrow(-1, first, count), observation.frames(first, count), one)
        products = torch.view_as_real(products.mT.contiguous()).flatten(2)
        total.baddbmm_(shares.narrow(-1, first, count), products, beta=int(first > 0))
    return torch.view_as_complex(total.unflatten(2, (entries, bins, 2))).mT


def measure_whole_signal(
    observation: Observation,
    mic: Tensor,
    components: Components,
    masks: tuple[Tensor, Tensor],
    joint: bool,
    filters: Filters,
    workspace: Workspace,
) -> Tensor:
    """The metrics (metric, algorithm, scene, point), for the masks of R_β and R_γ, each (scene, point, 1, frame)."""
    vectors, pieces, echo = (observation.rtf, observation.steering), [], components.echo
    per_point = echo.shape[:-2].numel() * (16 * echo.shape[-1] * (echo.shape[-1] + 1) + 8 * PARTS * len(filters.names))
    width = workspace.fit(2 * per_point, large=True)
    for piece in zip(*[mask.split(width, 1) for mask in masks], strict=True):
        pair = _covariances(observation, mic, torch.cat(piece, 1).squeeze(2), workspace).chunk(2, 1)
        built_in, own = None, []
        if filters.built_in:
            inputs = *pair, *components.matrices, *vectors, as_real(filters.mu, echo)
            built_in = components.metrics(_whole_signal_powers(*inputs, joint=joint, **filters.options)[0])
        for few in zip(*[x.split(workspace.matrices(echo), 1) for x in pair], strict=True) if filters.own else ():
            mixture, interference = [steps.mean(x, as_real(1, x))[0] for x in few]
            statistics = filters.statistics(three_matrices(mixture, interference, joint), *vectors)
            own.append(torch.stack([components.measure(filters.design(name, statistics)) for name in filters.own]))
        pieces.append(filters.in_order(built_in, torch.cat(own, -1).unbind() if own else ()))
        del pair
    return torch.cat(pieces, -1)
