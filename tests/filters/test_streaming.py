"""Streams, padded batches, further frames of the feed, and the transform under them."""

import itertools

import numpy as np
import pytest
import scipy.signal
import torch
from models import close, error_db, rand, randn, scene
from torch.utils._pytree import tree_leaves

import torch_geic as tg
import torch_geic.functional as F

modules = pytest.mark.parametrize("make", [tg.MWFExt, tg.GEIC, tg.GEICGEVD])
taps = pytest.mark.parametrize("taps", [{}, {"past_frames": 2, "future_frames": 1}], ids=["one", "several"])
framings = pytest.mark.parametrize(("n_fft", "hop"), [(512, 256), (64, 16), (50, 15), (9, 4)])


def arguments(make, on, rtf):
    return (1 - on, rtf) if make is tg.GEIC else (on, 1 - on)


def size(state):
    return sum(x.untyped_storage().nbytes() for x in tree_leaves(state) if isinstance(x, torch.Tensor))


@framings
@pytest.mark.parametrize("length", [0, 1, 255, 256, 257, 1000])
def test_stft_round_trip(n_fft, hop, length, device):
    x = randn(2, 3, length, dtype=torch.float64, device=device)
    spectrum = F.stft(x, n_fft, hop)
    assert spectrum.shape == (2, 3, n_fft // 2 + 1, F.num_frames(length, n_fft, hop))
    close(F.istft(spectrum, length, n_fft, hop), x, 1e-13)


def test_stft_equals_scipy(device):
    x = randn(2000, dtype=torch.float64, device=device)
    transform = scipy.signal.ShortTimeFFT(np.sqrt(scipy.signal.get_window("hann", 512)), 256, 1, phase_shift=None)
    close(F.stft(x), transform.stft(x.cpu().numpy()))


@modules
@taps
@pytest.mark.parametrize("blocks", [[1], [7], [0, 3, 1, 0, 20], [100]])
def test_a_stream_of_spectra_equals_one_shot(make, taps, blocks, device):
    s = scene(batch=(2,), device=device)
    module = make(forgetting=0.95, **taps)
    state, outputs, start = None, [], 0
    for block in itertools.cycle(blocks):
        mic, feed, on = (x[..., start : start + block] for x in (s.mic, s.loudspeaker, s.on))
        start += block
        output, state = module.stream(mic, feed, *arguments(make, on, s.rtf), state, final=start >= 60)
        outputs.append(output)
        if start >= 60:
            break
    found, expected = torch.cat(outputs, -1), module(s.mic, s.loudspeaker, *arguments(make, s.on, s.rtf))
    close(found, expected)


@modules
@taps
@pytest.mark.parametrize("blocks", [[16], [5], [0, 1, 100, 33], [5000]])
@pytest.mark.parametrize(("n_fft", "hop"), [(32, 16), (30, 9)])
def test_a_stream_of_waveforms_equals_one_shot(make, taps, blocks, n_fft, hop, device):
    x = randn(3, 3, 603, dtype=torch.float64, device=device)
    on, rtf = rand(3, 1, F.num_frames(603, n_fft, hop), device=device), randn(n_fft // 2 + 1, 2, device=device)
    module = tg.WaveformFilter(make(forgetting=0.95, **taps), n_fft=n_fft, hop=hop)
    state, outputs, start, frame = None, [], 0, 0
    for block in itertools.cycle(blocks):
        piece, final = x[..., start : start + block], start >= 603
        frames = module.frames_in(piece.shape[-1], state, final=final)
        inputs = arguments(make, on[..., frame : frame + frames], rtf)
        output, state = module.stream(piece[:, :2], piece[:, 2:], *inputs, state=state, final=final)
        outputs.append(output)
        start, frame = start + piece.shape[-1], frame + frames
        assert start - sum(y.shape[-1] for y in outputs) < n_fft + hop * taps.get("future_frames", 0)
        if final:
            break
    close(torch.cat(outputs, -1), module(x[:, :2], x[:, 2:], *arguments(make, on, rtf)))
    with pytest.raises(ValueError, match="has ended"):
        module.stream(piece[:, :2], piece[:, 2:], *inputs, state=state)


def loud_cells(mic, loudspeaker):
    on = (mic[..., 0, :, :].abs() / 20).clamp(0.05, 0.95)
    return on, 1 - on


def test_the_output_looks_no_further_ahead_than_the_window(device):
    x = randn(4, 6000, dtype=torch.float64, device=device)
    changed = torch.cat([x[:, :4000], x[:, 4000:].flip(-1)], -1)
    module = tg.WaveformFilter(tg.MWFExt(forgetting=0.9), loud_cells)
    first, second = (module(y[:2], y[2:]) for y in (x, changed))
    close(first[: 4000 - 512], second[: 4000 - 512], 0)
    assert error_db(first[4000:], second[4000:]) > -10


def test_a_stream_needs_constant_memory(device):
    x = randn(4, 1024, dtype=torch.float32, device=device)
    module = tg.WaveformFilter(tg.MWFExt(forgetting=0.9, past_frames=1, future_frames=1), loud_cells)
    state, sizes = None, []
    for _ in range(6):
        _, state = module.stream(x[:2], x[2:], state=state)
        sizes.append(size(state))
    assert len(set(sizes)) == 1


def test_gradients_cross_blocks_until_the_state_is_detached(device):
    x = randn(4, 4096, dtype=torch.float64, device=device).requires_grad_()
    module = tg.WaveformFilter(tg.MWFExt(forgetting=0.9), loud_cells)
    _, state = module.stream(x[:2, :2048], x[2:, :2048])
    for given, reaches in ((state.detach(), False), (state, True)):
        (grad,) = torch.autograd.grad(module.stream(x[:2, 2048:], x[2:, 2048:], state=given)[0].square().sum(), x)
        assert bool(grad[:, :2048].any()) == reaches


@modules
@taps
@pytest.mark.parametrize("forgetting", [None, 0.95])
def test_an_utterance_is_the_same_alone_and_padded(make, taps, forgetting, device):
    x = randn(3, 3, 900, dtype=torch.float64, device=device)
    on, rtf = rand(3, 1, F.num_frames(900, 32, 16), device=device), randn(17, 2, device=device)
    lengths = [900, 611, 0]
    for k, length in enumerate(lengths):
        x[k, :, length:] = on[k, :, F.num_frames(length, 32, 16) :] = torch.nan
    x.requires_grad_()
    module = tg.WaveformFilter(make(forgetting=forgetting, **taps), n_fft=32, hop=16)
    padded = module(x[:, :2], x[:, 2:], *arguments(make, on, rtf), lengths=torch.tensor(lengths))
    for k, length in enumerate(lengths):
        inputs = arguments(make, on[k, :, : F.num_frames(length, 32, 16)], rtf)
        close(padded[k, :length], module(x[k, :2, :length], x[k, 2:, :length], *inputs))
        assert (padded[k, length:] == 0).all()
    assert torch.autograd.grad(padded.square().sum(), x)[0].isfinite().all()


def test_stacked_frames(device):
    x = randn(2, 3, 8, device=device)
    stacked = F.stack_frames(x, past=2, future=1).unflatten(0, (4, 2))
    for k, shift in enumerate([1, 0, -1, -2]):
        for t in range(8):
            close(stacked[k, ..., t], x[..., t + shift] if 0 <= t + shift < 8 else 0 * x[..., 0], 0)


@pytest.mark.parametrize("forgetting", [None, 0.95])
def test_several_frames_cancel_an_echo_that_one_cannot(forgetting, device):
    s = scene(device=device, noise=1e-3)
    echo = torch.nn.functional.pad(s.echo, (2, -2)) + torch.nn.functional.pad(s.echo, (-1, 1))
    inputs = s.mic + echo, s.loudspeaker, s.off, s.rtf
    assert error_db(tg.GEIC(forgetting)(*inputs)[:, 30:], s.speech[0, :, 30:]) > -10
    assert error_db(tg.GEIC(forgetting, past_frames=2, future_frames=1)(*inputs)[:, 30:], s.speech[0, :, 30:]) < -45


def test_an_expanded_feed_cancels_cubic_echo(device):
    feed = randn(1, 16000, dtype=torch.float64, device=device)
    echo = 0.5 * feed + 0.2 * feed**3
    inputs = torch.ones(1, F.num_frames(16000), device=device), torch.ones(257, 1, dtype=torch.cdouble, device=device)
    assert tg.WaveformFilter(tg.GEIC())(echo, feed, *inputs).norm() > 0.3 * echo.norm()
    assert tg.WaveformFilter(tg.GEIC())(echo, F.expand_feed(feed), *inputs).norm() < 1e-10 * echo.norm()
