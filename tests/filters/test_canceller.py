"""The Kalman echo canceller: against a literal one, on echoes whose paths are known, and as a layer."""

import numpy as np
import pytest
import torch
from models import randn

import torch_geic as tg
import torch_geic.functional as F


def db(signal, reference):
    return float(10 * (signal.abs().square().sum() / reference.abs().square().sum()).log10())


def echoes(mics=2, feeds=1, taps=3, bins=4, frames=400, dtype=torch.complex128, seed=0, playing=1):
    """An echo that `taps` frames explain exactly, and its feed."""
    generator = torch.Generator().manual_seed(seed)
    feed = torch.randn(feeds, bins, frames, dtype=dtype, generator=generator) * playing
    path = torch.randn(mics, feeds * taps, bins, dtype=dtype, generator=generator)
    return torch.einsum("mkf,kft->mft", path, F.stack_frames(feed, taps - 1)), feed


def literal(mic, stacked, q):
    """One bin, (M, frame) and (K, frame), with a textbook's matrices."""
    (mics, _), taps = mic.shape, len(stacked)
    w, p = np.zeros((taps, mics), complex), np.zeros((taps, taps), complex)
    angle = near = heard = played = predicted = misfit = 0.0
    outputs = []
    for d, x in zip(mic.T, stacked.T, strict=True):
        of_mic, of_feed = np.mean(abs(d) ** 2), np.mean(abs(x) ** 2)
        rate = 0.004 * (min(1, of_feed / played) if played else 1)
        heard, played = heard + rate * (of_mic - heard), played + rate * (of_feed - played)
        scale, novelty = heard / played, (rate * of_feed / played) ** 2
        w = w * (1 - novelty**2)
        predicted += rate * (np.mean(abs(w.conj().T @ x) ** 2) - predicted)
        plausible = min(1, 2 * heard / predicted) if predicted else 1
        w, predicted = w * plausible * (1 + 1j * angle - angle**2 / 2), predicted * plausible**2
        trace, outer = np.trace(p).real, w @ w.conj().T * q * min(1, 30 * of_feed / played) / mics
        own = scale * (1e-6 + 0.3 * novelty + 0.2 * max(misfit - 0.05, 0)) / taps + 2e-6 * trace
        p = p * (min(1, 3 * scale / trace) if trace else 1) + outer + np.diag(0.1 * np.diag(outer) + own)

        error = d - w.conj().T @ x
        of_error = np.mean(abs(error) ** 2)
        near += 0.3 * (of_error - near)
        gain = p @ x / (x.conj() @ p @ x + near + 0.1 * of_error + 0.01 * heard)
        step = np.outer(gain, error.conj())
        along = np.vdot(w, step) / (np.vdot(w, w).real + mics * np.trace(p).real)
        angle = angle * (1 - 1e-4) + 0.007 * along.imag
        misfit += 0.04 * ((of_error - of_mic) / (of_error + of_mic + 0.01 * heard) - misfit)
        w, p = w + step, (np.eye(taps) - np.outer(gain, x.conj())) @ p
        outputs.append(d - w.conj().T @ x)
    return np.array(outputs).T


@pytest.mark.parametrize(("mics", "feeds", "past"), [(1, 1, 0), (3, 2, 3)])
def test_it_is_the_literal_kalman_filter(mics, feeds, past, device):
    echo, feed = echoes(mics, feeds, past + 1, bins=2, frames=120)
    feed[..., :20] *= 1e-3  # a feed that only hisses at first, a pause, and a path that turns over
    feed[..., 50:60] *= 1e-2
    mic = torch.cat([echo[..., :80], -echo[..., 80:]], -1) + 0.1 * randn(mics, 2, 120)
    found, stacked = tg.EchoCanceller(past, 0.003)(mic.to(device), feed.to(device)).cpu(), F.stack_frames(feed, past)
    for k in range(2):
        np.testing.assert_allclose(found[:, k], literal(mic[:, k].numpy(), stacked[:, k].numpy(), 0.003), atol=1e-9)


def test_it_holds_the_path_through_double_talk_and_passes_the_talker():
    echo, feed = echoes(dtype=torch.complex64)
    talker = 2 * randn(2, 4, 400, dtype=torch.complex64) * (torch.arange(400) >= 200)
    output = tg.EchoCanceller(2, 1e-5)(echo + talker, feed)
    assert db(output[..., 100:200], echo[..., 100:200]) < -45
    assert db((output - talker)[..., 200:], talker[..., 200:]) < -20


def test_it_follows_clock_drift_a_new_path_and_a_restart():
    (echo, feed), canceller = echoes(frames=900, dtype=torch.complex64), tg.EchoCanceller(2, 1e-3)
    drifting = echo * torch.polar(torch.ones(900), 0.03 * torch.arange(900))
    assert db(canceller(drifting, feed)[..., 700:], echo[..., 700:]) < -35
    changed = torch.cat([echo[..., :400], echo.flip(0)[..., 400:]], -1)
    assert db(canceller(changed, feed)[..., 480:], echo[..., 480:]) < -18
    restarted = canceller(changed, feed, restart=(torch.arange(900) == 400)[None])
    assert db(restarted[..., 420:440], echo[..., 420:440]) < -25


def test_a_feed_that_fades_in_under_noise_causes_no_burst():
    echo, feed = echoes(dtype=torch.complex64)
    fade = torch.logspace(-8, 8, 400).clamp_max(1)
    mic = echo * fade + 0.3 * randn(2, 4, 400, dtype=torch.complex64)
    output = tg.EchoCanceller(2, 1e-3)(mic, feed * fade)
    assert max(db(y, x) for y, x in zip(output.split(20, -1), mic.split(20, -1), strict=True)) < 3


def test_the_path_outlasts_a_muted_microphone():
    echo, feed = echoes(frames=4000, dtype=torch.complex64)
    on = (torch.arange(4000) < 200) | (torch.arange(4000) >= 3980)
    canceller = tg.EchoCanceller(2, 1e-3)
    muted = canceller(echo * on, feed)
    fresh = canceller(echo[..., 3980:], feed[..., 3980:])
    assert not muted[..., ~on].any() and db(muted[..., 3980:3985], fresh[..., :5]) < -6


# The path keeps turning through a pause, by the clock drift that it has estimated, and that estimate's error adds up.
# After 47 s, that leaves −19.7 dB in the first 20 frames. A canceller that has lost the path leaves −11 dB.
@pytest.mark.parametrize(("frames", "limit"), [(1000, -40), (4000, -18)])
def test_the_path_outlasts_a_pause(frames, limit):
    playing = (torch.arange(frames) < 200) | (torch.arange(frames) >= frames - 20)
    echo, feed = echoes(frames=frames, dtype=torch.complex64, playing=playing)
    output = tg.EchoCanceller(2, 1e-3)(echo + 0.01 * randn(2, 4, frames, dtype=torch.complex64), feed)
    assert db(output[..., -20:], echo[..., -20:]) < limit


@pytest.mark.parametrize(("heard", "played"), [(1e-5, 1e-5), (3e4, 3e4), (1e-3, 1e3), (1e3, 1e-3)])
def test_no_level_matters(heard, played):
    echo, feed = echoes(frames=60, dtype=torch.complex64)
    mic, canceller = echo + randn(2, 4, 60, dtype=torch.complex64), tg.EchoCanceller(2)
    torch.testing.assert_close(canceller(mic * heard, feed * played) / heard, canceller(mic, feed), atol=2e-4, rtol=0)


def test_batches_broadcast_streams_join_and_padding_is_ignored():
    echo, feed = echoes(frames=30)
    mic, canceller = echo + randn(3, 2, 4, 30), tg.EchoCanceller(2)
    whole, state, pieces = canceller(mic, feed), None, []
    torch.testing.assert_close(whole[1], canceller(mic[1], feed))
    for blocks in zip(mic.split([1, 0, 12, 17], -1), feed.split([1, 0, 12, 17], -1), strict=True):
        piece, state = canceller.stream(*blocks, state and state.detach())
        pieces.append(piece)
    torch.testing.assert_close(torch.cat(pieces, -1), whole)
    mic[1, ..., 20:] = torch.nan
    padded = canceller(mic, feed, torch.tensor([30, 20, 30]))
    torch.testing.assert_close(padded[1], whole[1] * (torch.arange(30) < 20))
    assert torch.equal(canceller(whole, None), whole)


def test_the_gradients_are_exact():
    echo, feed = echoes(2, 1, 2, bins=1, frames=6)
    inputs = [x.requires_grad_() for x in (echo + randn(2, 1, 6), feed, torch.full((1,), 0.01, dtype=torch.float64))]
    assert torch.autograd.gradcheck(lambda mic, feed, q: tg.EchoCanceller(1, q)(mic, feed), inputs, fast_mode=True)


@pytest.mark.parametrize(("heard", "played"), [(0, 0), (1, 0), (0, 1), (1e-7, 1e-7), (1e4, 1e-5), (1e-5, 1e4)])
def test_silence_and_extreme_levels_give_finite_gradients(heard, played):
    echo, feed = echoes(frames=40, dtype=torch.complex64)
    late = torch.arange(40) >= 10
    mic, feed = (echo * late * heard).requires_grad_(), (feed * late * played).requires_grad_()
    canceller = tg.EchoCanceller(2, torch.nn.Parameter(torch.full((4,), 0.01)))
    output = canceller(mic, feed)
    torch.view_as_real(output).square().sum().backward()
    assert all(x.isfinite().all() for x in (output, mic.grad, feed.grad, canceller.process_noise.grad))
    assert played or torch.equal(output, mic)


def test_mistakes_are_named():
    echo, feed = echoes(frames=5)
    with pytest.raises(TypeError, match="mic must be complex"):
        tg.EchoCanceller()(echo.real, feed)
    with pytest.raises(ValueError, match=r"loudspeaker: expected shape .*frame=5"):
        tg.EchoCanceller()(echo, feed[..., :4])
    with pytest.raises(ValueError, match="process_noise must be finite"):
        tg.EchoCanceller(process_noise=-1)
    with pytest.raises(ValueError, match="state: it comes from a canceller with other"):
        tg.EchoCanceller(1).stream(echo, feed, tg.EchoCanceller(2).stream(echo, feed)[1])
