"""The paper's results, each to rounding error on random model matrices."""

import pytest
import torch
from models import close, model, randn

import torch_geic.functional as F
from torch_geic import vad

SIZES = [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2), (3, 2), (4, 3), (7, 2)]
pytestmark = pytest.mark.parametrize(("mics", "feeds"), SIZES)


def matvec(a, x):
    return (a @ x[..., None])[..., 0]


def test_bussgang_orthogonalities(mics, feeds, device):
    feed = randn(feeds, 6, 200, device=device)
    echo = torch.einsum("ml,lft->mft", randn(mics, feeds, seed=1, device=device), feed * feed.abs() ** 2)
    path, linear_part, residual_part = F.bussgang(F.covariance(torch.cat([echo, feed])), mics)
    linear = torch.einsum("flm,lft->mft", path.conj(), feed)
    residual = echo - linear
    for other in (feed, linear):
        correlation = torch.einsum("mft,kft->fmk", residual, other.conj()) / 200
        close(correlation, torch.zeros_like(correlation))
    close(linear_part, F.covariance(torch.cat([linear, feed])))
    close(residual_part, F.covariance(torch.cat([residual, 0 * feed])))


def test_geic_is_distortionless(mics, feeds, device):
    m = model(mics, feeds, device=device)
    weights = F.geic_weights(m.mix(0.3, 0.6), m.rtf)
    close((weights[:, :mics].conj() * m.rtf).sum(-1), [1] * 6)


@pytest.mark.parametrize("factors", [(0.2, 0.7, 0.9, 0.8, 0.1, 0.3), (1, 1e-3, 1, 1e-3, 0, 1), *vad.PRESETS.values()])
def test_linear_echo_is_removed_whatever_the_factors(mics, feeds, factors, device):
    m = model(mics, feeds, device=device)
    alpha, beta, gamma = vad.mixed_covariances(m.speech, m.noise, m.echo, vad.Factors(*factors))
    for weights in (
        F.geic_weights(alpha, m.rtf),
        F.geic_gevd_weights(beta, gamma, mics, cov=alpha),
        F.mwf_ext_weights(beta, gamma, mics),
        F.mwf_ext_weights(beta, gamma, mics, rank=mics, clamp=False),
        F.mwf_ext_weights(beta, gamma, mics, method="full"),
    ):
        assert weights.abs().max() > 0.01
        close(F.output_power(weights, m.linear), [0] * 6)


def test_no_canceller_where_the_statistics_hold_no_feed(mics, feeds, device):
    m = model(mics, feeds, device=device)
    for weights in (F.geic_weights(m.mix(0.5, 0), m.rtf), F.mwf_ext_weights(m.mix(1, 0), m.mix(0, 0), mics)):
        assert (weights[:, mics:] == 0).all()
        assert weights[:, :mics].abs().min() > 0


def test_speech_in_the_geic_matrix_matters_only_with_imperfect_blocking(mics, feeds, device):
    m = model(mics, feeds, device=device)
    close(F.geic_weights(m.mix(0, 0.6), m.rtf), F.geic_weights(m.mix(1, 0.6), m.rtf))
    if mics > 1:
        wrong = m.rtf + 0.3
        assert (F.geic_weights(m.mix(0, 0.6), wrong) - F.geic_weights(m.mix(1, 0.6), wrong)).abs().max() > 1e-3


def test_closed_forms_of_the_adaptive_filters(mics, feeds, device):
    m = model(mics, feeds, device=device)
    cov = m.mix(0.4, 0.6)
    parts = F.geic_parts(cov, m.rtf)
    wc, b = parts.quiescent, parts.blocking
    close(wc, m.rtf / m.rtf.abs().square().sum(-1, keepdim=True))
    close(matvec(b.mH, m.rtf), torch.zeros(6, mics - 1, dtype=torch.complex128))
    r_el, r_ll = m.echo[:, :mics, mics:], m.echo[:, mics:, mics:]
    general = cov[:, :mics, :mics] - 0.6 * r_el @ torch.linalg.inv(r_ll) @ r_el.mH
    simplified = (m.noise + 0.6 * m.residual)[:, :mics, :mics]
    for r in (general, simplified):
        close(parts.adaptive, matvec(torch.linalg.inv(b.mH @ r @ b) @ b.mH @ r, wc))
    close(parts.canceller, matvec(m.path, wc - matvec(b, parts.adaptive)))
    close(parts.weights, F.geic_weights(cov, m.rtf))


@pytest.mark.parametrize("factors", [(0.9, 0.8, 0.1, 0.3), (0.2, 0.1, 0.7, 0.9), (1, 1, 0, 0), (1, 1, 0, 1)])
def test_speech_covariance_at_full_rank(mics, feeds, factors, device):
    beta_s, beta_e, gamma_s, gamma_e = factors
    m = model(mics, feeds, device=device)
    beta, gamma = m.mix(beta_s, beta_e), m.mix(gamma_s, gamma_e)
    expected = (beta_s - gamma_s) * m.speech + (beta_e - gamma_e) * m.residual
    close(F.speech_covariance(beta, gamma, mics, rank=mics, clamp=False), expected[:, :mics, :mics])
    for method in ("reduced", "full"):
        weights = F.mwf_ext_weights(beta, gamma, mics, rank=mics, clamp=False, method=method)
        close(weights, torch.linalg.solve(beta, expected)[..., 0])


def test_mwf_ext_is_geic_times_postfilter_plus_residual_echo_term(mics, feeds, device):
    m = model(mics, feeds, reference=mics - 1, device=device)
    beta, gamma = m.mix(0.9, 0.8), m.mix(0.1, 0.3)
    geic = F.geic_weights(beta, m.rtf)
    speech, noise, residual = (F.output_power(geic, r) for r in (m.speech, m.noise, m.residual))
    postfilter = (0.9 - 0.1) * speech / (0.9 * speech + noise + 0.8 * residual)
    remainder = torch.linalg.solve(beta, (0.8 - 0.3) * m.residual)[..., mics - 1]
    options = {"rank": mics, "clamp": False, "reference": mics - 1}
    close(F.mwf_ext_weights(beta, gamma, mics, **options), geic * postfilter[:, None] + remainder)
    parts = F.mwf_ext_parts(beta, gamma, mics, rtf=m.rtf, speech_power=0.8 * m.speech_power, **options)
    for found, expected in zip(parts, (geic, postfilter, remainder), strict=True):
        close(found, expected)


def test_rank_one_mwf_ext_is_geic_gevd_times_wiener_gain(mics, feeds, device):
    m = model(mics, feeds, device=device)
    beta, gamma = m.mix(0.9, 0.8), m.mix(0.1, 0.3)
    geic = F.geic_weights(beta, F.rtf_gevd(beta, gamma, mics))
    ratio = F.gevd(*(F.bussgang(r, mics).residual[:, :mics, :mics] for r in (beta, gamma))).ratios[:, 0]
    close(F.geic_gevd_weights(beta, gamma, mics), geic)
    close(F.mwf_ext_weights(beta, gamma, mics), geic * (1 - 1 / ratio)[:, None])
    for found, expected in zip(F.mwf_ext_parts(beta, gamma, mics), (geic, 1 - 1 / ratio, 0 * geic), strict=True):
        close(found, expected)


def test_a_perfect_vad_gives_the_true_rtf_and_the_ideal_wiener_filter(mics, feeds, device):
    m = model(mics, feeds, device=device)
    _, beta, gamma = vad.mixed_covariances(m.speech, m.noise, m.echo, "error_free")
    close(F.rtf_gevd(beta, gamma, mics), m.rtf)
    for method in ("reduced", "full"):
        for rank in {1, mics}:
            weights = F.mwf_ext_weights(beta, gamma, mics, rank=rank, method=method)
            close(weights, torch.linalg.solve(beta, m.speech)[..., 0])


def test_griffiths_jim_is_the_geic_on_the_steering_vector(mics, feeds, device):
    cov = model(mics, feeds, device=device).mix(1, 1)
    steering = randn(6, mics, device=device).sgn()
    quiescent, blocking = F.griffiths_jim(steering)
    close(quiescent, steering / mics)
    close(F.geic_weights(cov, steering, quiescent=quiescent, blocking=blocking), F.geic_weights(cov, steering))
