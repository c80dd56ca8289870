"""STOI and ESTOI beside pystoi."""

import warnings

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_geic as tg
from torch_geic.audio import read_audio
from torch_geic.metrics import si_sdr, stoi

pystoi = pytest.importorskip("pystoi", reason="it comes with the test extra")


def bursts(rate, *batch, seconds=1.5):
    """Noise whose level rises and falls, with a pause of another length in each item."""
    time = torch.arange(round(seconds * rate)) / rate
    pauses = torch.linspace(0.6, 1, max(np.prod(batch, dtype=int), 1)).view(*batch, 1)
    noise = torch.randn(*batch, len(time), generator=torch.Generator().manual_seed(0))
    return noise * (1.1 + torch.sin(25 * time)) * ((time < 0.5) | (time > pauses))


def assert_like_pystoi(estimates, targets, rate, extended):
    expected = [pystoi.stoi(s.numpy(), y.numpy(), rate, extended) for y, s in zip(estimates, targets, strict=True)]
    assert stoi(estimates, targets, rate, extended).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("rate", [8000, 10000, 16000, 44100, 48000])
def test_a_batch_equals_pystoi(rate, extended):
    targets = bursts(rate, 3)
    assert_like_pystoi(targets + torch.randn_like(targets) * torch.tensor([[0.1], [1], [5]]), targets, rate, extended)


@pytest.mark.parametrize("extended", [False, True])
def test_real_speech_equals_pystoi_at_any_level(extended, data):
    speech, other = [read_audio(file, 16000)[0][0, :48000] for file in sorted((data / "speech").rglob("*.wav"))[:2]]
    targets, estimates = speech.expand(2, -1), torch.stack([speech + other, speech.sign()])
    assert_like_pystoi(estimates, targets, 16000, extended)
    found, expected = [stoi(estimates * gain, targets / gain, 16000, extended) for gain in (1e-7, 1)]
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("extended", [False, True])
def test_the_gradient_is_that_of_differences_and_finite_in_silence(extended):
    target = bursts(16000).double()
    estimate, step = (target + torch.randn_like(target)).requires_grad_(), 1e-6 * torch.randn_like(target)
    (gradient,) = torch.autograd.grad(stoi(estimate, target, 16000, extended), estimate)
    above, below = stoi(torch.stack([estimate + step, estimate - step]), target, 16000, extended).tolist()
    assert (gradient @ step).item() == pytest.approx((above - below) / 2, rel=1e-3)
    silence = torch.zeros_like(target, requires_grad=True)
    score = stoi(silence, target, 16000, extended)
    assert score == 0 and torch.autograd.grad(score, silence)[0].isfinite().all()


@pytest.mark.parametrize("target", [torch.zeros(16000), torch.randn(6553), torch.randn(10)], ids=len)
def test_too_little_sound_is_named(target):
    with pytest.warns(RuntimeWarning, match="less than 0.4 s"):
        assert stoi(target + 1, target, 16000) == 0


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch")
def test_it_stays_on_its_device_and_reads_no_value(indexable_fake_cuda):
    with FakeTensorMode():
        score = stoi(torch.empty(3, 2, 16000, device="cuda"), torch.empty(2, 16000, device="cuda"), 16000, True)
    assert (score.shape, score.device.type) == ((3, 2), "cuda")


def test_a_kept_channel_that_would_cross_the_batch_is_warned_of():
    x, spectrum, mask = bursts(8000, 4), torch.randn(4, 2, 9, 20, dtype=torch.cfloat), torch.rand(4, 1, 9, 20)
    for call in (
        lambda: si_sdr(x, x[:, None]),
        lambda: stoi(x[:, None], x, 8000),
        lambda: tg.MWFExt()(spectrum, None, mask, 1 - mask),
    ):
        with pytest.warns(UserWarning, match=r"each item of one meets every item .* squeeze\(1\)"):
            call()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert si_sdr(x[None], x[:, None]).shape == (4, 4)
        assert si_sdr(x[:1], x[:1, None]).shape == (1, 1)
        assert tg.MWFExt()(spectrum[None], None, mask, 1 - mask).shape == (4, 4, 9, 20)
