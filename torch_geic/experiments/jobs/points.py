"""The points of a sweep: a grid, with the same quasi-random draws at each place on it."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_geic.catalog.vad_errors import VAD_ERRORS
from torch_geic.settings.points import Interval, Variable


def _sobol(names: Collection[str], seed: int, first: int, count: int) -> Tensor:
    """Each variable keeps its own dimension, so that fixing one leaves the others' draws as they were."""
    apart = sum(not VAD_ERRORS[name].shares_sequence for name in names)
    columns = []
    for k, dimensions in enumerate([len(names) - apart, *[1] * apart]):
        engine = SobolEngine(dimensions, scramble=True, seed=(seed + k) % 2**63)
        columns.append((engine.fast_forward(first) if first else engine).draw(count, dtype=torch.float64))
    return torch.cat(columns, 1).clamp(2**-31, 1 - 2**-31)  # a factor of exactly 0 is a case of its own


def points_of(variables: Mapping[str, Variable], draws: int, seed: int, indices: range) -> np.ndarray:
    """The points with these consecutive numbers, (point, variable), in double precision.

    Args:
        draws: the quasi-random points at each place on the grid.
    """
    numbers = torch.arange(indices.start, indices.stop)
    place, draw = numbers // draws, numbers % draws
    start, count = indices.start % draws, len(indices)
    if count >= draws:
        uniform = _sobol(variables, seed, 0, draws)[draw]
    else:
        head = min(count, draws - start)
        uniform = torch.cat([_sobol(variables, seed, *span) for span in ((start, head), (0, count - head)) if span[1]])
    columns = []
    for k, variable in reversed(list(enumerate(variables.values()))):
        if isinstance(variable, Interval):
            columns.append(variable.low + (variable.high - variable.low) * uniform[:, k])
        else:
            columns.append(torch.tensor(variable, dtype=torch.float64)[place % len(variable)])
            place = place // len(variable)
    return torch.stack(columns[::-1], 1).numpy()
