"""The code behind the unfinished sweep in `target`, which holds a hash of its text. Never edit it."""

import torch

GAIN = 0.5


def quieter(statistics):
    weights = torch.zeros_like(statistics.cov_geic[..., 0])
    weights[..., statistics.reference] = GAIN
    return weights
