"""Sums over many subsets of the steps, beside each sum taken alone."""

import numpy as np
import pytest
import torch

from torch_geic.kernels import MATRIX, PACKED, SCALAR, Slot, formula, stack
from torch_geic.kernels.runtime import routes, subsets
from torch_geic.kernels.runtime.subset_plan import first_class, plan_of
from torch_geic.kernels.runtime.subsets import Subsets, vectors_of


@vectors_of(Slot("r.t"))
def _vectors_for_a_test(x):
    return x


@formula(PACKED, PACKED, SCALAR, returns=MATRIX)
def _both_for_a_test(first, second, scale):
    return stack(first, second * scale)


@pytest.mark.parametrize(("rows", "leaves"), [(1, 1), (2, 7), (7, 33), (11, 5), (16, 32)])
def test_each_sum_is_as_exact_as_if_it_were_taken_alone(rows, leaves, device, route, monkeypatch):
    monkeypatch.setattr(subsets, "MOST_STEPS", 32)
    generator = torch.Generator().manual_seed(leaves)
    # Steps lie 30 orders of magnitude apart, so a sum from which any had been subtracted would be wrong.
    x = torch.rand(3, rows, 11, 50, generator=generator, dtype=torch.cdouble) * 10 ** torch.linspace(-15, 15, 50)
    chosen = torch.rand(3, 2, leaves, 50, generator=generator) < torch.linspace(0.03, 1, leaves)[:, None] ** 2
    chosen[1, 0, 0] = chosen[2] = False
    scale = torch.rand(3, leaves, 1, generator=generator).double()
    found = Subsets(chosen.to(device)).evaluate(
        _vectors_for_a_test, [x.to(device)], _both_for_a_test, [scale.to(device)]
    )
    first, second = torch.einsum("bnlt,bift,bjft->nblfij", chosen.to(x.dtype), x, x.conj())
    torch.testing.assert_close(found.cpu(), torch.cat([first, second * scale[..., None, None]], 3), rtol=1e-13, atol=0)


@vectors_of(Slot("r.t"), Slot("r.w"))
def _with_a_window_for_a_test(x, feed):
    return stack(x, feed)


@pytest.mark.parametrize(("rows", "feeds", "taps"), [(2, 0, 3), (1, 1, 4), (3, 2, 5), (2, 3, 4), (12, 0, 2)])
def test_a_window_gives_the_sums_of_its_stacked_steps(rows, feeds, taps, device, route):
    generator = torch.Generator().manual_seed(taps)
    x, feed = [
        torch.randn(2, n, 9, 20 + more, generator=generator, dtype=torch.cdouble)
        for n, more in ((rows, 0), (feeds, taps - 1))
    ]
    chosen = torch.rand(2, 2, 70, 20, generator=generator) < 0.7
    stepped, one = [x.to(device), feed.to(device)], torch.ones((), device=device)
    found = Subsets(chosen.to(device)).evaluate(_with_a_window_for_a_test, stepped, _both_for_a_test, [one])
    stacked = torch.cat([x, *[feed[..., k : k + 20] for k in reversed(range(taps))]], 1)
    expected = torch.einsum("bnlt,bift,bjft->blfnij", chosen.to(x.dtype), stacked, stacked.conj())
    torch.testing.assert_close(found.cpu(), expected.flatten(3, 4), rtol=0, atol=1e-12)


def test_nested_subsets_in_any_order_add_each_step_once():
    sizes = np.random.default_rng(0).permutation(60) + 1
    plan = plan_of(np.arange(60) < sizes[None, :, None], by_classes=False)
    assert sorted(plan.members) == list(range(60))
    assert sorted(plan.order) == list(range(60))


@pytest.mark.parametrize("leaves", [1, 2, 3, 63, 64, 65, 200])
def test_a_plan_writes_no_sum_beyond_its_room(leaves):
    chosen = np.random.default_rng(leaves).random((2, leaves, 300)) < 0.9
    for by_classes in (False, True):
        targets = plan_of(chosen, by_classes).targets
        assert targets.min() > 0 and targets.max() < first_class(2, leaves)


def test_a_kernel_that_cannot_be_built_is_named_and_the_sums_are_still_right(monkeypatch, notices):
    def broken(recording, width):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(subsets, "summing_program", broken)
    monkeypatch.setattr(routes, "_failures", {})
    x, chosen = torch.ones(1, 3, 4, 5, dtype=torch.cfloat), torch.ones(1, 2, 1, 5, dtype=torch.bool)
    assert (Subsets(chosen).evaluate(_vectors_for_a_test, [x], _both_for_a_test, [torch.ones(())]) == 5).all()
    assert "no compiler" in notices()[0]
