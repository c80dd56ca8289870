"""Kernels read tensors where they lie, and PyTorch's transforms work around them."""

import ctypes
import mmap
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import close, positive, rand, randn, scene
from torch.autograd import forward_ad

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.functional import steps
from torch_geic.kernels.runtime import execution, routes
from torch_geic.kernels.runtime.launching import Launch


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that run, with a mark on the backward ones."""
    names, call = [], Launch.__call__

    def noted(self, tensors):
        names.append(self.kernel.recording.definition.name + "'" * (self.kernel.needed is not None))
        return call(self, tensors)

    monkeypatch.setattr(Launch, "__call__", noted)
    return names


def scattered(x, data):
    """The same values, with the dimensions in any order in memory, with gaps, and perhaps behind a conjugation."""
    order = data.draw(st.permutations(range(x.ndim)))
    gaps = [data.draw(st.sampled_from([1, 1, 2])) for _ in order]
    room = x.new_full([x.shape[dim] * gaps[dim] + 1 for dim in order], torch.nan).permute(*np.argsort(order))
    view = room[tuple(slice(1, None, gap) for gap in gaps)]
    return view.copy_(x.conj()).conj() if data.draw(st.booleans()) else view.copy_(x)


@given(
    batch=st.lists(st.integers(1, 3), max_size=5),
    bins=st.sampled_from([1, 7, 8, 16, 17, 40]),
    frames=st.integers(1, 5),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
    data=st.data(),
)
def test_any_strides_and_any_broadcast(batch, bins, frames, dtype, data, device):
    def shared():
        return [data.draw(st.sampled_from([size, 1])) for size in batch][data.draw(st.integers(0, 1)) :]

    x = randn(*shared(), 2, bins, frames, dtype=dtype, device=device)
    mask = 0.1 + rand(*shared(), data.draw(st.sampled_from([bins, 1])), frames, dtype=dtype.to_real(), device=device)
    inputs = [scattered(y, data).requires_grad_() for y in (x, mask)]
    with tg.use_route("kernels"):
        found = F.covariance(*inputs)
    weighted = inputs[0] * (inputs[1] / inputs[1].sum(-1, keepdim=True)).unsqueeze(-3)
    expected = torch.einsum("...ift,...jft->...fij", weighted, inputs[0].conj())
    seed = scattered(randn(*expected.shape, seed=1, dtype=dtype, device=device), data)
    for pair in zip(*[[y, *torch.autograd.grad(y, inputs, seed)] for y in (found, expected)], strict=True):
        close(*pair, 1e-3 if dtype == torch.complex64 else 1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="it protects a page of memory")
@pytest.mark.parametrize("bins", [1, 9, 16, 31])
def test_a_ragged_last_group_reads_nothing_beyond_its_tensor(bins):
    memory, count = mmap.mmap(-1, 2 * mmap.PAGESIZE), 2 * 3 * bins
    spectrum = torch.frombuffer(memory, dtype=torch.complex64, count=count, offset=mmap.PAGESIZE - 8 * count)
    spectrum = spectrum.view(2, 3, bins).mT.copy_(randn(2, bins, 3))
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(spectrum.data_ptr() + 8 * count), mmap.PAGESIZE, 0) == 0
    with tg.use_route("kernels"):
        close(F.covariance(spectrum), torch.einsum("ift,jft->fij", spectrum, spectrum.conj()) / 3, 1e-5)


def test_empty_batches_and_signals(route, device):
    for batch, frames in ((0, 4), (2, 0)):
        s = scene(batch=(batch,), frames=frames, device=device)
        for forgetting in (None, 0.9):
            mic = s.mic.clone().requires_grad_()
            output = tg.MWFExt(forgetting=forgetting, past_frames=1)(mic, s.loudspeaker, s.on, s.off)
            assert output.shape == (batch, 5, frames)
            assert torch.autograd.grad(output.abs().sum(), mic)[0].shape == mic.shape
    assert (F.covariance(s.mic) == 0).all()


def test_tensors_that_do_not_fit_never_reach_a_kernel():
    x = randn(2, 5, 9)
    with pytest.raises(ValueError, match="do not fit together"):
        steps.MASKED_SUMS[1](x, x, rand(5, 8))
    with pytest.raises(RuntimeError, match="on one device, found cpu and meta"):
        F.covariance(x, rand(5, 9, device="meta"))


def test_a_long_sum_in_single_precision_stays_exact():
    x = randn(2, 16, 100_000, dtype=torch.complex64) + 3
    close(F.covariance(x), F.covariance(x.cdouble()).cfloat(), 1e-6)


def test_the_default_is_kernels_but_for_tiny_jobs_and_very_large_matrices(launches, device):
    s = scene(bins=40, dtype=torch.complex64, device=device)
    on = s.on.clone().requires_grad_()
    for compiled in (False, True):
        tg.MWFExt(forgetting=0.9, compiled=compiled)(s.mic, s.loudspeaker, on, s.off).abs().sum().backward()
    assert launches[-4:] == ["tracked_design_mwf_ext", "tracked_design_mwf_ext'"] * 2
    launches.clear()
    F.bussgang(positive(3, (routes.FEWEST_LANES - 1,), device=device), 2)
    F.bussgang(positive(routes.MOST_ROWS + 1, (routes.FEWEST_LANES,), device=device), 2)
    with tg.use_route("dense"):
        tg.MWFExt()(s.mic, s.loudspeaker, on, s.off).abs().sum().backward()
    assert not launches
    F.bussgang(positive(3, (routes.FEWEST_LANES,), device=device), 2)
    assert launches[-1] == "bussgang"
    with pytest.raises(ValueError, match="route must be 'auto', 'kernels' or 'dense', found 'fast'"):
        tg.use_route("fast")


@pytest.mark.parametrize("forgetting", [None, 0.9])
def test_vmap_and_the_transforms_of_torch_func(forgetting, route, launches, device):
    s = scene(batch=(3,), frames=30, device=device)
    module, on = tg.MWFExt(forgetting=forgetting, past_frames=1), (0.1 + 0.8 * s.on[0]).requires_grad_()

    def output(mic, mask):
        return module(mic, s.loudspeaker[0], mask, 1 - mask)[..., 20:]

    def loss(mic, mask):
        return output(mic, mask).abs().square().sum()

    found, expected = torch.vmap(output, (1, None))(s.mic.movedim(0, 1), on), output(s.mic, on)
    close(found, expected)
    assert (launches[: len(launches) // 2] == launches[len(launches) // 2 :]) and bool(launches) == (route == "kernels")
    close(*[torch.autograd.grad(y.abs().sum(), on)[0] for y in (found, expected)])
    each = torch.stack([torch.autograd.grad(loss(mic, on), on)[0] for mic in s.mic])
    close(torch.vmap(torch.func.grad(loss, 1), (0, None))(s.mic, on), each, 1e-8)
    losses = output(s.mic, on).abs().square().sum((1, 2))
    close(torch.autograd.grad(losses, on, torch.eye(3).to(losses), is_grads_batched=True)[0], each, 1e-8)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(s.mic[0], forward_ad.make_dual(on.detach(), torch.ones_like(on)))).tangent
    close(tangent, each[0].sum(), 1e-7)


@pytest.mark.parametrize("forgetting", [None, 0.9])
def test_second_derivatives_of_a_module(forgetting, route, device):
    s = scene(bins=2, feeds=1, frames=24, device=device)
    on = (0.1 + 0.8 * s.on * rand(2, 24, device=device)).requires_grad_()

    def output(mask):
        return tg.GEICGEVD(forgetting)(s.mic, s.loudspeaker, mask, 1 - mask, mask=mask)[:, 20:]

    assert torch.autograd.gradgradcheck(output, on, fast_mode=True, atol=1e-7, rtol=1e-5)


def test_the_operators_follow_pytorchs_rules(route, device):
    x, mask = randn(2, 2, 5, 6, device=device).requires_grad_(), rand(1, 6, device=device).requires_grad_()
    execution._plans.clear()
    arguments = "sums_1", "", [], [x, randn(1, 5, 8, device=device).requires_grad_(), mask]
    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    torch.library.opcheck(torch.ops.torch_geic.evaluate.default, arguments, test_utils=checks)
    grads = [y.detach() for y in torch.ops.torch_geic.evaluate(*arguments)]
    arguments = *arguments[:3], [y.detach() for y in arguments[3]], grads, [True] * 3
    torch.library.opcheck(torch.ops.torch_geic.gradients.default, arguments, test_utils=checks[::2])


def test_a_compiled_model_takes_any_batch_and_length(route, device):
    module = tg.MWFExt(forgetting=0.9, past_frames=1)
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager")
    for batch, frames in ((3, 30), (4, 37)):
        s = scene(batch=(batch,), frames=frames, device=device)
        on = (0.1 + 0.8 * s.on).requires_grad_()
        found, expected = (f(s.mic, s.loudspeaker, on, 1 - on)[..., 20:] for f in (compiled, module))
        close(found, expected)
        close(*[torch.autograd.grad(y.abs().sum(), on)[0] for y in (found, expected)])
    torch._dynamo.reset()


def test_numpy_integers_and_half_precision_powers(route, device):
    pair = [positive(5, seed=seed, device=device) for seed in (1, 2)]
    found = F.speech_covariance(*pair, np.int64(3), rank=np.int32(3))
    close(found, F.speech_covariance(*pair, 3, rank=3), 0)
    powers = torch.ones(257, dtype=torch.bfloat16, device=device)
    close(tg.metrics.from_powers(*[(powers, powers / 4)] * 3).erle_i, 20 * np.log10(2), 1e-5)
