import literal
import pytest
import torch
from models import close, model, randn

import torch_geic.functional as F
from torch_geic import metrics


def test_scores_from_covariances_equal_the_literal_ones(device):
    m = model(3, 2, bins=257, reference=1, device=device)
    weights = F.mwf_ext_weights(m.mix(0.9, 1), m.mix(0.1, 0.4), 3, reference=1)
    found = metrics.from_covariances(weights, m.speech[:, :3, :3], m.noise, m.echo, reference=1)
    expected = literal.scores(*(x.cpu().numpy() for x in (weights, m.speech, m.noise, m.echo)), reference=1)
    for name, value in found._asdict().items():
        close(value, expected[name])


@pytest.mark.parametrize(("bins", "rate"), [(257, 8000), (513, 48000), (33, 16000)])
def test_bands_at_other_rates(bins, rate, device):
    before, after = randn(2, bins, device=device).abs()
    found = metrics.from_powers(*[(before, after)] * 3, sample_rate=rate)
    close(torch.stack([found.erle, found.erle_i]), literal.loss(before.cpu().numpy(), after.cpu().numpy(), rate))


def test_plain_gains(device):
    x = randn(3, 2, 8000, dtype=torch.float64, device=device)
    found = metrics.from_signals(*[(y, y * 10 ** (-loss / 20)) for y, loss in zip(x, (2, 15, 30), strict=True)])
    close(torch.stack(found), [[13, 13], [30, 30], [2, 2]] * 2)


def test_the_broadband_loss_is_that_of_the_waveforms(device):
    x = randn(8000, dtype=torch.float64, device=device)
    y = x.cumsum(0) / 300
    close(metrics.from_signals(*[(x, y)] * 3).sd, 10 * (x.square().sum() / y.square().sum()).log10())


def test_signals_and_covariances_agree_under_a_mask(device):
    parts, weights = randn(3, 2, 257, 20, device=device), randn(257, 2, seed=1, device=device)
    mask = (torch.arange(20, device=device) > 8)[None]
    found = metrics.from_signals(*[(x[0], F.apply_weights(weights, x)) for x in parts], mask=mask)
    close(torch.stack(found), torch.stack(metrics.from_covariances(weights, *F.covariance(parts, mask))))


def test_silence_gives_finite_scores_and_gradients(device):
    x = randn(2000, dtype=torch.float32, device=device).requires_grad_()
    found = metrics.from_signals((x, x), (x, 0 * x), (0 * x, 0 * x))
    close(torch.stack(found), [100, 0, 0] * 2, 1e-5)
    limits = torch.stack([metrics.si_sdr(0 * x, x), metrics.si_sdr(x, 0 * x), metrics.si_sdr(2 * x, x)])
    close(limits, [-100, -100, 100], 1e-5)
    assert torch.autograd.grad(sum(found) + limits.sum(), x)[0].isfinite().all()


def test_si_sdr(device):
    target, error = torch.linalg.qr(randn(500, 2, dtype=torch.float64, device=device)).Q.T
    close(metrics.si_sdr(-3 * (target + 0.1 * error), 7 * target), 20.0)
