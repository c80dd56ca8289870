"""The points of a sweep: a grid, with the same quasi-random draws in each of its cells."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_geic.settings.points import Interval
from torch_geic.settings.sweep import SweepSettings


def _sobol(settings: SweepSettings, first: int, count: int) -> Tensor:
    # Each variable keeps its own dimension, so that fixing one leaves the others' draws as they were.
    engine = SobolEngine(len(settings.variables), scramble=True, seed=settings.seed % 2**63)
    draws = (engine.fast_forward(first) if first else engine).draw(count, dtype=torch.float64)
    return draws.clamp(2**-31, 1 - 2**-31)  # a factor of exactly 0 is a case of its own


def points_of(settings: SweepSettings, indices: range) -> Tensor:
    """The points with these consecutive numbers, (point, variable), in double precision on the CPU."""
    numbers = torch.arange(indices.start, indices.stop)
    cell, draw = numbers // settings.draws, numbers % settings.draws
    start, count = indices.start % settings.draws, len(indices)
    if count >= settings.draws:
        uniform = _sobol(settings, 0, settings.draws)[draw]
    else:
        head = min(count, settings.draws - start)
        uniform = torch.cat([_sobol(settings, *span) for span in ((start, head), (0, count - head)) if span[1]])
    columns = []
    for k, variable in reversed(list(enumerate(settings.variables.values()))):
        if isinstance(variable, Interval):
            columns.append(variable.low + (variable.high - variable.low) * uniform[:, k])
        else:
            columns.append(torch.tensor(variable, dtype=torch.float64)[cell % len(variable)])
            cell = cell // len(variable)
    return torch.stack(columns[::-1], 1)
