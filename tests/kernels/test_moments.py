"""The binned sums of powers, on either route, against a literal loop."""

import numpy as np
import pytest
import torch

import torch_geic as tg
from torch_geic.kernels.runtime import moments, routes

COUNT = 7


def problem(members, sets, steps, dtype):
    rng = torch.Generator().manual_seed(sets)
    bins = torch.randint(COUNT + 3, (*members, steps), generator=rng)
    x, weights = torch.randn(2, *members, steps, generator=rng, dtype=dtype)
    return bins, x, weights, torch.randn(members[0], steps, sets, generator=rng, dtype=dtype).mT


@pytest.mark.parametrize("route", ["kernels", "dense"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("members", [(1, 1), (3, 1), (2, 19)], ids=str)
@pytest.mark.parametrize("sets", [1, 3, 8, 11])
def test_moments_match_a_loop(route, dtype, members, sets):
    bins, x, weights, gains = problem(members, sets, 40, dtype)
    totals = [torch.ones(*members, 3 - s % 2, COUNT, dtype=dtype) for s in range(sets)]
    expected = [np.ones(total.shape) for total in totals]
    for b, m, t in np.argwhere(bins.numpy() < COUNT):
        for s, total in enumerate(expected):
            powers = x.numpy()[b, m, t] ** np.arange(total.shape[2])
            total[b, m, :, bins.numpy()[b, m, t]] += gains.numpy()[b, s, t] * weights.numpy()[b, m, t] * powers
    with tg.use_route(route):
        moments.add_moments(totals, bins, x, weights, gains)
    for total, wanted in zip(totals, expected, strict=True):
        np.testing.assert_allclose(total, wanted, rtol=0, atol=200 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("sets", [1, 8])
def test_a_cpu_takes_the_kernel_for_the_sets_of_the_image_method(sets):
    bins, x, weights, gains = problem((2, 3), sets, 40, torch.float32)
    assert moments._in_one_kernel(bins, [x[:, :, None], weights[:, :, None], gains[:, None]], 3, COUNT) is not None
    assert not routes.failures(bins.device)


def test_moments_have_gradients():
    bins, *inputs = problem((1, 2), 1, 9, torch.float64)

    def sums(*inputs):
        total = torch.zeros(1, 2, 3, COUNT, dtype=torch.float64)
        moments.add_moments([total], bins, *inputs)
        return total

    assert torch.autograd.gradcheck(sums, [x.clone().requires_grad_() for x in inputs])
