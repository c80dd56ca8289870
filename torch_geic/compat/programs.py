"""Formulas that only saved programs still call. Importing this file registers their names.

A name that has been released always computes the same, so an old formula may be written in terms of another such name.
"""

from torch_geic.enhancement.array import live  # noqa: F401 (it registers the two formulas named below)
from torch_geic.functional.steps import SERIES, SPECTRUM
from torch_geic.kernels import REAL_VECTOR, SCALAR, Formula, Matrix, Slot, stack, where
from torch_geic.kernels.runtime.operators import DEFINITIONS


def _blended(mic: Matrix, cancelled: Matrix, corrected: Matrix, blend: Matrix, found: Matrix) -> Matrix:
    return mic + found * (cancelled + blend * (corrected - cancelled) - mic)


def _powers(mic: Matrix, cancelled: Matrix, corrected: Matrix, feed_power: Matrix, *state: Matrix) -> list[Matrix]:
    recent, tail, steady = state
    left, echo, correction = corrected.power(), (mic - corrected).power(), (cancelled - corrected).power()
    tail, steady = tail + 0.2 * (echo - tail), steady + 0.02 * (left - steady)
    powers = stack(left, echo, cancelled.power(), mic.power(), correction, recent, tail, steady, feed_power)
    return [powers, recent + 0.5 * (left - recent), tail, steady]


def _loudest(now: Matrix, level: Matrix) -> list[Matrix]:
    level = where(now > level, now, level * 0.998)
    return [level, level]


def _with_all_mics(name: str, successor: str) -> Formula:
    """The successor's first input says which microphones are intact."""
    newer = DEFINITIONS[successor]

    def step(x: Matrix, *rest: Matrix, **options: int) -> list[Matrix]:
        return newer.function(x.graph.constant(1), x, *rest, **options)

    return Formula(name, step, newer.inputs[1:], newer.outputs, newer.states)


_SPECTRA, _SMOOTHED = [SERIES, SERIES, SERIES], [SCALAR, SCALAR, SCALAR]
RETIRED = (
    Formula("blended", _blended, [SPECTRUM, SPECTRUM, SPECTRUM, SERIES, SERIES], [SPECTRUM]),
    Formula("cell_powers", _powers, [*_SPECTRA, SERIES, *_SMOOTHED], [Slot("tr.", real=True), *_SMOOTHED], states=3),
    Formula("loudest_of_late", _loudest, [Slot("tr"), REAL_VECTOR], [Slot("tr", real=True), REAL_VECTOR], states=1),
    _with_all_mics("novelty", "novelty_of_intact"),
    _with_all_mics("filter_array", "filter_intact"),
)
