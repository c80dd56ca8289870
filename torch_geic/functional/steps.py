"""Formulas with a loop over a spectrum's frames: summing covariances, applying weights, and the tracked filters.

The channels are x = [microphones; feeds]. The feeds are read through a window, so that their further frames are
channels too without being stacked in memory.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch_geic.functional import designs, prior
from torch_geic.kernels import MATRIX, PACKED, SCALAR, VECTOR, Formula, Matrix, Slot, formula, stack
from torch_geic.linalg.guards import safe_reciprocal

SPECTRUM = Slot("r.t")  # (..., channel, freq, frame)
REAL_SPECTRUM = Slot("r.t", real=True)
FEED = Slot("r.w")  # a spectrum with the past frames before it and the future ones after it
SERIES = Slot("t")  # one number in each frame, (..., freq, frame)
REAL_SERIES = Slot("t", real=True)
AVERAGE = PACKED, SCALAR  # a tracked matrix, and the same recursion run on the constant 1


def _masked_sums(mic: Matrix, feed: Matrix, *masks: Matrix) -> list[Matrix]:
    """Σ_t m_t·x_t x_tᴴ and Σ_t m_t for each mask."""
    x = stack(mic, feed)
    return [part for mask in masks for part in ((x @ x.H).lower() * mask, mask)]


MASKED_SUMS = {n: Formula(f"sums_{n}", _masked_sums, [SPECTRUM, FEED, *[SERIES] * n], AVERAGE * n) for n in (1, 2, 3)}


@formula(*AVERAGE, returns=MATRIX)
def mean(total: Matrix, weight: Matrix) -> Matrix:
    return (total * safe_reciprocal(weight)).hermitian()


@formula(VECTOR, SPECTRUM, FEED, returns=SERIES)
def apply(weights: Matrix, mic: Matrix, feed: Matrix) -> Matrix:
    return weights.H @ stack(mic, feed)


@formula(Slot("t.r"), SPECTRUM, returns=SERIES)
def apply_tracked(weights: Matrix, x: Matrix) -> Matrix:
    return weights.H @ x


def _rate(mask: Matrix, forgetting: Matrix, weight: Matrix) -> Matrix:
    """A frame's share in a tracked matrix, from the weight that includes the frame."""
    return (1 - forgetting) * mask * safe_reciprocal(weight)


def track(x: Matrix, masks: Sequence[Matrix], forgetting: Matrix, averages: Sequence[Matrix]) -> list[Matrix]:
    """The averages, a matrix and a weight for each mask, after one more frame.

    With the weight W ← W + (1−λ)·m·(1 − W), the quotient R = A/W itself obeys R ← R + ((1−λ)·m/W)·(xxᴴ − R).
    """
    result = []
    for mask, matrix, weight in zip(masks, averages[::2], averages[1::2], strict=True):
        rate = (1 - forgetting) * mask
        weight = weight * (1 - rate) + rate
        rate = _rate(mask, forgetting, weight)
        result += [(matrix * (1 - rate) + x @ x.H * rate).hermitian(), weight]
    return result


def _tracked_matrix(x: Matrix, mask: Matrix, forgetting: Matrix, *average: Matrix) -> list[Matrix]:
    matrix, weight = track(x, [mask], forgetting, average)
    return [matrix, matrix, weight]


tracked_matrix = Formula(
    "tracked_matrix", _tracked_matrix, [SPECTRUM, SERIES, SCALAR, *AVERAGE], [Slot("t.rc"), *AVERAGE], states=2
)


def tracking(
    name: str,
    use: Callable[..., list[Matrix]],
    inputs: Sequence[Slot],
    outputs: Sequence[Slot],
    with_prior: bool,
    with_masks: bool = False,
) -> Formula:
    """The formula that tracks matrices, and in each frame gives `use(x, feed, *inputs)` those that include the frame.

    These are the Hermitian `inputs`, which come first. The formula takes the microphones, the feeds, a mask for each
    matrix, λ, the other inputs, and the state, which is the averages. It returns the outputs and the new state. The
    `prior` adds a concentration for each matrix to the state, and needs the feed's `past` and `future` frames. With
    `with_masks`, `use` also gets the frame's masks, as `masks=`.
    """
    count = sum(slot.hermitian for slot in inputs)
    state = [*AVERAGE * count, *[SCALAR] * (count * with_prior)]

    def step(mic: Matrix, feed: Matrix, *rest: Matrix, past: int = 0, future: int = 0, **options: Any) -> list[Matrix]:
        masks = rest[:count]
        (forgetting, *others) = rest[count : -len(state)]
        before = rest[-len(state) :]
        x = stack(mic, feed)
        after = track(x, masks, forgetting, before[: 2 * count])
        matrices, weights = after[::2], after[1::2]
        for k, concentration in enumerate(before[2 * count :]):
            rate = _rate(masks[k], forgetting, weights[k])
            after.append(prior.next_concentration(concentration, feed, rate, matrices[k]))
            matrices[k] = prior.loaded(matrices[k], weights[k], after[-1], prior.frames_needed(feed, past, future))
        options |= {"masks": masks} if with_masks else {}
        return [*use(x, feed, *matrices, *others, **options), *after]

    slots = [SPECTRUM, FEED, *[SERIES] * count, SCALAR, *inputs[count:], *state]
    return Formula(f"tracked_{name}{'_with_prior' * with_prior}", step, slots, [*outputs, *state], states=len(state))


def tracked(design: Formula, with_prior: bool) -> Formula:
    """The filter that tracks a design's matrices."""

    def output(x: Matrix, feed: Matrix, *inputs: Matrix, **options: Any) -> list[Matrix]:
        return [design.function(*inputs, **options).H @ x]

    return tracking(design.name, output, design.definition.inputs, [SERIES], with_prior)


TRACKED = {
    (design.name, with_prior): tracked(design, with_prior)
    for design in (designs.design_geic, designs.design_geic_gevd, designs.design_geic_gevd_on, designs.design_mwf_ext)
    for with_prior in (False, True)
}
