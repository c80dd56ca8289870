"""The filters beside a slow per-bin SciPy implementation."""

import literal
import numpy as np
import pytest
import torch
from literal import per_bin
from models import close, error_db, model, positive, rand, randn, scene

import torch_geic as tg
import torch_geic.functional as F

sizes = pytest.mark.parametrize(("mics", "feeds"), [(1, 0), (1, 2), (2, 0), (2, 2), (3, 1), (4, 2), (8, 3), (2, 12)])
precisions = pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])


def rounding_db(dtype, *matrices):
    """What perturbation theory allows: the condition number times a few rounding errors."""
    return 20 * np.log10(8 * torch.finfo(dtype).eps * max(torch.linalg.cond(r).max().item() for r in matrices))


def estimated(mics, feeds, device):
    """Matrices of finite data, so that the two echo paths differ."""
    s = scene(mics, feeds, frames=120, device=device)
    x = torch.cat([s.mic, s.loudspeaker])
    return F.covariance(x, s.on), F.covariance(x, s.off), s.rtf


@sizes
@precisions
def test_weights(mics, feeds, dtype, device):
    beta, gamma, rtf = estimated(mics, feeds, device)
    b, g, h = (x.to(dtype) for x in (beta, gamma, rtf))
    limit = rounding_db(dtype, beta, gamma)
    assert F.geic_weights(g, h).dtype == F.mwf_ext_weights(b, g, mics).dtype == dtype
    assert error_db(F.geic_weights(g, h), per_bin(literal.geic, gamma, rtf)) < limit
    found = F.rtf_gevd(b, g, mics, reference=mics - 1)
    assert error_db(found, per_bin(literal.rtf, beta, gamma, mics=mics, reference=mics - 1)) < limit
    for options in ({}, {"rank": mics, "clamp": False}, {"rank": min(2, mics), "mu": 3.0, "reference": mics - 1}):
        expected = per_bin(literal.mwf_ext, beta, gamma, mics=mics, **options)
        assert error_db(F.mwf_ext_weights(b, g, mics, **options), expected) < limit


@pytest.mark.parametrize(("mics", "feeds"), [(1, 1), (2, 2), (3, 1), (4, 2)])
@precisions
def test_literal_route(mics, feeds, dtype, device):
    m = model(mics, feeds, device=device)
    # The echo modes are the largest here, so the top of the full pencil would be the wrong choice.
    beta, gamma = m.mix(0.9, 1), m.mix(0.2, 0.01)
    for rank in {1, mics}:
        expected = per_bin(literal.mwf_ext_full, beta, gamma, mics=mics, rank=rank)
        for method in ("full", "reduced"):
            found = F.mwf_ext_weights(beta.to(dtype), gamma.to(dtype), mics, rank=rank, method=method)
            assert found.dtype == dtype
            assert error_db(found, expected) < rounding_db(dtype, beta, gamma)


def test_literal_route_when_the_echo_path_differs(device):
    beta, gamma, _ = estimated(2, 2, device)
    full = F.mwf_ext_weights(beta, gamma, 2, method="full")
    assert error_db(full, per_bin(literal.mwf_ext_full, beta, gamma, mics=2)) < -200
    assert error_db(full, F.mwf_ext_weights(beta, gamma, 2)) > -60


def test_own_quiescent_beamformer_and_blocking_matrix(device):
    cov = model(4, 2, device=device).mix(0.5, 1)
    rtf, quiescent, blocking = (randn(6, 4, *extra, seed=k, device=device) for k, extra in enumerate([(), (), (2,)]))
    found = F.geic_weights(cov, rtf, quiescent=quiescent, blocking=blocking)
    close(found, per_bin(literal.geic, cov, rtf, quiescent, blocking))


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 6, 7])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-12), (torch.complex64, 1e-4)])
def test_gevd(size, dtype, tolerance, route, device):
    a = positive(size, (300,), 1, device) - 0.5 * torch.eye(size, device=device)
    b = positive(size, (300,), 2, device)
    a[0], a[1], a[2] = b[0], 0, b[2] + a[2, :, :1] @ a[2, :, :1].mH  # repeated ratios
    ratios, q = tg.GEVD()(a.to(dtype), b.to(dtype))
    assert (ratios.diff() <= 0).all()
    assert (q[:, 0].imag == 0).all()
    assert (q[:, 0].real >= 0).all()
    close((q * ratios[:, None]) @ q.mH, a.to(dtype), tolerance)
    close(q @ q.mH, b.to(dtype), tolerance)
    expected = per_bin(lambda x, y: literal.scipy.linalg.eigvalsh(x, y)[::-1], a[:7], b[:7])
    close(ratios[:7], torch.as_tensor(expected).to(dtype.to_real()), tolerance)


def test_gevd_of_matrices_far_apart_in_size(device):
    a, b = (positive(3, seed=k, device=device).to(torch.complex64) for k in (1, 2))
    close(F.gevd(a * 1e14, b * 1e-14).ratios * 1e-28, F.gevd(a, b).ratios, 1e-4)


def test_a_large_batch_in_pieces_equals_its_items(device):
    beta, gamma = positive(3, (50001, 3), 1, device), positive(3, (3,), 2, device)
    close(F.mwf_ext_weights(beta, gamma, 2)[-1], per_bin(literal.mwf_ext, beta[-1], gamma, mics=2))


@pytest.mark.parametrize("start", [None, 0.01])
def test_tracked_covariance(start, device):
    x, mask = randn(3, 4, 30, device=device), rand(4, 30, device=device)
    mask[:, :3] = mask[:, 10:15] = 0
    matrix = None if start is None else start * torch.eye(3, dtype=x.dtype, device=device)
    expected = per_bin(literal.tracked, x.transpose(0, 1), mask, forgetting=0.9, start=start and start * np.eye(3))
    close(F.tracked_covariance(x, mask, 0.9, start=matrix), expected.swapaxes(0, 1))


@pytest.mark.parametrize(("mics", "feeds"), [(1, 1), (2, 0), (2, 2), (3, 1)])
@pytest.mark.parametrize("forgetting", [None, 0.95])
def test_modules(mics, feeds, forgetting, device):
    s = scene(mics, feeds, bins=3, frames=40, device=device)
    x = torch.cat([s.mic, s.loudspeaker]).cpu().numpy()
    masks = [rand(3, 40, seed=k) for k in (1, 2)]
    masks[0] = masks[0] * s.on.cpu()
    on, off = (mask.to(device) for mask in masks)
    found = {
        "mwf": tg.MWFExt(forgetting=forgetting)(s.mic, s.loudspeaker, on, off),
        "geic": tg.GEIC(forgetting)(s.mic, s.loudspeaker, off, s.rtf),
        "gevd": tg.GEICGEVD(forgetting)(s.mic, s.loudspeaker, on, off),
        "gevd_own": tg.GEICGEVD(forgetting)(s.mic, s.loudspeaker, on, off, mask=off),
    }
    for f in range(3):
        if forgetting is None:
            beta, gamma = ([(x[:, f] * m[f].numpy()) @ x[:, f].conj().T / m[f].sum().item()] * 40 for m in masks)
        else:
            beta, gamma = (literal.tracked(x[:, f], m[f].numpy(), forgetting) for m in masks)
        for t in (19, 25, 39):
            rtf = literal.rtf(beta[t], gamma[t], mics)
            weights = {
                "mwf": literal.mwf_ext(beta[t], gamma[t], mics),
                "geic": literal.geic(gamma[t], s.rtf[f].cpu().numpy()),
                "gevd": literal.geic(beta[t], rtf),
                "gevd_own": literal.geic(gamma[t], rtf),
            }
            for name, w in weights.items():
                close(found[name][f, t], np.vdot(w, x[:, f, t]), 1e-9)


def test_tracked_functions_equal_the_module(device):
    s = scene(batch=(2,), device=device)
    x = torch.cat([s.mic, s.loudspeaker], -3)
    weights = F.mwf_ext_weights(F.tracked_covariance(x, s.on, 0.9), F.tracked_covariance(x, s.off, 0.9), 2)
    expected = tg.MWFExt(forgetting=0.9)(s.mic, s.loudspeaker, s.on, s.off)
    close(F.apply_tracked_weights(weights, x)[..., 20:], expected[..., 20:])


@pytest.mark.parametrize(("mics", "echo_path"), [(2, "linear"), (2, "hammerstein"), (3, "hammerstein")])
def test_the_papers_filters_on_a_simulated_scene_at_the_readmes_precision(mics, echo_path, device):
    """What test_golden.py does with the authors' outputs, for a clone without them."""
    settings = tg.configure("scene", "activity.duration=4", f"array.mics={mics}")
    simulated = tg.simulation.simulate(settings, [0], dtype=torch.float64, device=device)
    bins, frames = slice(8, None, 16), range(175, 250, 5)  # once the matrices have left their start
    mic, feed = (F.stft(x[0])[:, bins] for x in (simulated.mic(echo_path), simulated.loudspeaker))
    rtf, on = simulated.rtf(512)[0, bins], tg.vad.frame_activity(simulated.speech_active[0])
    start = 1e-6 * torch.eye(mics + 2, dtype=mic.dtype, device=device)
    found = [
        tg.GEIC(0.995)(mic, feed, on, rtf, start=(start,)),
        tg.GEICGEVD(0.995)(mic, feed, on, ~on, start=(start, start)),
        tg.MWFExt(forgetting=0.995)(mic, feed, on, ~on, start=(start, start)),
    ]

    def in_one_bin(x, h):
        beta, gamma = (literal.tracked(x, m[0].cpu().numpy(), 0.995, 1e-6 * np.eye(len(x))) for m in (on, ~on))
        outputs = []
        for t in frames:
            steered = literal.geic(beta[t], literal.rtf(beta[t], gamma[t], mics))
            weights = literal.geic(beta[t], h), steered, literal.mwf_ext(beta[t], gamma[t], mics)
            outputs.append([np.vdot(w, x[:, t]) for w in weights])
        return outputs

    expected = per_bin(in_one_bin, torch.cat([mic, feed]).transpose(0, 1), rtf)
    for k, output in enumerate(found):
        assert error_db(output[:, frames], expected[..., k]) < -220
