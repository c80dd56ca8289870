"""Gradients beside finite differences, also where eigenvalues repeat."""

import pytest
import torch
from models import close, model, positive, rand, randn, scene

import torch_geic as tg
import torch_geic.functional as F
from torch_geic import metrics, vad
from torch_geic.kernels.graph import dense_steps

sizes = pytest.mark.parametrize("mics", [1, 2, 4])
# With a perfect VAD all ratios but the first equal 1.
vads = pytest.mark.parametrize("factors", [(0.9, 0.8, 0.1, 0.3), (1, 1, 0, 1)], ids=["errors", "perfect"])


def check(function, *inputs, twice=False):
    inputs = [x.clone().requires_grad_() for x in inputs]
    options = {"fast_mode": True, "atol": 1e-7, "rtol": 1e-5, "nondet_tol": 1e-12}
    assert torch.autograd.gradcheck(function, inputs, **options)
    if twice:
        assert torch.autograd.gradgradcheck(function, inputs, **options)


def matrices(mics, factors, device):
    m = model(mics, 2, bins=2, device=device)
    return m, m.mix(*factors[:2]), m.mix(*factors[2:])


@sizes
@vads
@pytest.mark.parametrize("method", ["reduced", "full"])
def test_mwf_ext(mics, factors, method, device):
    _, beta, gamma = matrices(mics, factors, device)
    mu = 1 + rand(2, device=device)
    check(lambda a, b, mu: F.mwf_ext_weights(a, b, mics, mu=mu, reference=mics - 1, method=method), beta, gamma, mu)
    # At a perfect VAD the literal route cannot tell echo modes from noise modes, so keeping the latter is no function.
    if method == "reduced" or factors[1] != factors[3]:
        options = {"rank": mics, "clamp": False, "method": method}
        check(lambda a, b, mu: F.mwf_ext_weights(a, b, mics, mu=mu, **options), beta, gamma, mu)


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-6])
def test_kept_modes_that_tie(gap, device):
    q = randn(2, 4, 4, device=device)
    ratios = torch.tensor([3, 3 + gap, 0.5, 0.5], dtype=torch.float64, device=device)
    for rank in (2, 3):
        check(lambda a, b, rank=rank: F.mwf_ext_weights(a, b, 4, rank=rank, mu=2), (q * ratios) @ q.mH, q @ q.mH)
        check(lambda a, b, rank=rank: F.speech_covariance(a, b, 4, rank=rank), (q * ratios) @ q.mH, q @ q.mH)


@sizes
@vads
def test_functions_of_the_pencil(mics, factors, device):
    m, beta, gamma = matrices(mics, factors, device)
    check(lambda a, b: F.rtf_gevd(a, b, mics), beta, gamma)
    check(lambda a, b, c: F.geic_gevd_weights(a, b, mics, cov=c), beta, gamma, m.mix(0.1, 0.9))
    check(lambda a, b: F.speech_covariance(a, b, mics), beta, gamma)
    check(lambda a, b: F.speech_covariance(a, b, mics, rank=mics, clamp=False), beta, gamma)
    check(lambda a, b: F.mwf_ext_parts(a, b, mics), beta, gamma)
    check(lambda a, b, h, p: F.mwf_ext_parts(a, b, mics, rtf=h, speech_power=p), beta, gamma, m.rtf, m.speech_power)
    check(lambda a, b: [x[..., 0] for x in F.gevd(a, b)], beta[:, :mics, :mics], gamma[:, :mics, :mics])


@sizes
def test_gevd(mics, device):
    check(F.gevd, positive(mics, (2,), 1, device), positive(mics, (2,), 2, device), twice=True)


def test_second_derivatives(device):
    _, beta, gamma = matrices(2, (0.9, 0.8, 0.1, 0.3), device)
    check(lambda a, b: F.mwf_ext_weights(a, b, 2, rank=2), beta, gamma, twice=True)
    check(
        lambda x, m: F.tracked_covariance(x, m, 0.8),
        randn(2, 2, 4, device=device),
        rand(2, 4, device=device),
        twice=True,
    )


@sizes
def test_geic_and_bussgang(mics, device):
    m, cov, _ = matrices(mics, (0.3, 0.8, 0, 0), device)
    check(lambda r: F.bussgang(r, mics), cov)
    check(F.geic_weights, cov, m.rtf)
    check(lambda r, h: [x for x in F.geic_parts(r, h) if x.numel()], cov, m.rtf)
    parts = randn(2, mics, device=device), randn(2, mics, 1, seed=1, device=device)
    check(lambda r, w, b: F.geic_weights(r, m.rtf, quiescent=w, blocking=b), cov, *parts)
    positions, direction = (rand(*shape, device=device) for shape in ((mics, 3), (3,)))
    check(lambda p, u: F.griffiths_jim(F.steering_vector(p, u, n_fft=8, sample_rate=800)), positions, direction)


@sizes
def test_spectra(mics, device):
    x, mask = randn(mics, 3, 6, device=device), rand(3, 6, device=device)
    check(F.covariance, x, mask)
    check(F.tracked_covariance, x, mask, 0.5 + 0.4 * rand(3, device=device))
    check(lambda x, r: F.tracked_covariance(x, mask, 0.9, start=r), x, positive(mics, (), device=device))
    check(F.apply_weights, randn(3, mics, device=device), x)
    check(F.apply_tracked_weights, randn(6, 3, mics, device=device), x)
    check(F.output_power, randn(6, mics, device=device), positive(mics, device=device))
    check(lambda x: F.stack_frames(x, 2, 1), x)
    check(lambda x: F.istft(x, 7, 4, 2), x)
    check(lambda x: F.stft(x, 8, 3), x.real)
    check(F.expand_feed, x.real)


@sizes
@vads
def test_metrics_and_vad_factors(mics, factors, device):
    m = model(mics, 1, bins=5, device=device)

    def scores(values, speech, noise, echo):
        _, beta, gamma = vad.mixed_covariances(speech, noise, echo, vad.Factors(*values[:2], *values))
        return metrics.from_covariances(F.mwf_ext_weights(beta, gamma, mics), speech, noise, echo)

    check(scores, torch.tensor(factors, dtype=torch.float64, device=device), m.speech, m.noise, m.echo)


def test_metrics_of_signals(device):
    x = randn(6, 700, dtype=torch.float64, device=device)
    check(lambda x: metrics.from_signals(*x.view(3, 2, -1)), x)
    check(metrics.si_sdr, x[:3], x[3:] + x[:3])


@sizes
@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("name", ["mwf", "geic", "geic_gevd"])
def test_modules(mics, tracked, name, device):
    s = scene(mics, 1, bins=2, frames=30, device=device)
    on = 0.1 + 0.8 * s.on * rand(2, 30, device=device)

    def output(mic, feed, on, off, rtf, forgetting, mu):
        forgetting = forgetting if tracked else None
        if name == "geic":
            return tg.GEIC(forgetting)(mic, feed, off, rtf)[:, 20:]
        module = tg.MWFExt(forgetting=forgetting, mu=mu) if name == "mwf" else tg.GEICGEVD(forgetting)
        return module(mic, feed, on, off)[:, 20:]

    scalars = torch.tensor([0.9, 1.5], dtype=torch.float64, device=device)
    check(output, s.mic, s.loudspeaker, on, 1 - on, s.rtf, *scalars)


@pytest.mark.slow
def test_checkpoints_in_time_change_no_gradient_and_keep_few_matrices(monkeypatch, device):
    s = scene(frames=400, device=device)

    def gradients():
        leaves = [x.clone().requires_grad_() for x in (s.mic, s.loudspeaker, 0.1 + 0.8 * s.on)]
        saved = {}

        def remember(x):
            saved[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
            return x

        with torch.autograd.graph.saved_tensors_hooks(remember, lambda x: x):
            output = tg.MWFExt(forgetting=0.95)(*leaves, 1 - leaves[2])
        return torch.autograd.grad(output[:, 20:].abs().sum(), leaves), sum(saved.values())

    expected, _ = gradients()
    monkeypatch.setattr(dense_steps, "BLOCK_BYTES", 1)
    found, kept = gradients()
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-9)
    assert kept < 2 * 16 * 8 * 5 * 400 / 2  # half of what both matrices of all frames take
