"""Input that breaks a textbook beamformer gives finite, sensible output and finite gradients."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import close, error_db, positive, randn, scene

import torch_geic as tg
import torch_geic.functional as F

FILTERS = ["mwf", "mwf_full_rank", "mwf_literal", "geic", "geic_gevd"]
filters = pytest.mark.parametrize("name", FILTERS)
modes = pytest.mark.parametrize("forgetting", [None, 0.95])
precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
SETTLED = 35  # by this frame, both masks have selected more frames than there are channels


def layer(name, forgetting, mics):
    options = {"mwf_full_rank": {"rank": mics}, "mwf_literal": {"method": "full"}}.get(name, {})
    return {"geic": tg.GEIC, "geic_gevd": tg.GEICGEVD}.get(name, tg.MWFExt)(forgetting=forgetting, **options)


def run(name, forgetting, s, **changes):
    """The output, after checking that it and every gradient are finite."""
    inputs = {key: getattr(s, key) for key in ("mic", "loudspeaker", "on", "off", "rtf")} | changes
    mic, feed, on, off, rtf = leaves = [x.clone().requires_grad_() for x in inputs.values()]
    output = layer(name, forgetting, mic.shape[-3])(mic, feed, *((off, rtf) if name == "geic" else (on, off)))
    assert output.isfinite().all()
    (output - s.speech[..., 0, :, :]).abs().sum().backward()
    assert mic.grad is not None
    assert all(x.grad is None or x.grad.isfinite().all() for x in leaves)
    return output.detach()


def assert_same(found, expected):
    assert error_db(found[..., SETTLED:], expected[..., SETTLED:]) < (-60 if found.dtype == torch.complex64 else -200)


@filters
@modes
@precisions
class TestDegenerateInput:
    def test_empty_masks_pass_the_reference_microphone(self, name, forgetting, dtype, device):
        s = scene(device=device, dtype=dtype)
        close(run(name, forgetting, s, on=0 * s.on, off=0 * s.on), s.mic[0], 1e-6)

    @pytest.mark.parametrize("value", [0, 1])
    def test_one_regime_gives_the_cancelled_microphone(self, name, forgetting, dtype, value, device):
        s = scene(device=device, dtype=dtype)
        on = torch.full_like(s.on, value)
        output = run(name, forgetting, s, on=on, off=1 - on)
        if name != "geic":
            alone = tg.GEIC(forgetting)(s.mic[:1], s.loudspeaker, torch.ones_like(on), s.rtf[:, :1])
            assert_same(output, alone)

    def test_equal_masks_find_no_speech(self, name, forgetting, dtype, device):
        s = scene(device=device, dtype=dtype)
        half = torch.full_like(s.on, 0.5)
        output = run(name, forgetting, s, on=half, off=half)
        assert output[..., SETTLED:].norm() < (1e-3 if name.startswith("mwf") else 1) * s.mic[0].norm()

    def test_silence(self, name, forgetting, dtype, device):
        s = scene(device=device, dtype=dtype)
        assert (run(name, forgetting, s, mic=0 * s.mic, loudspeaker=0 * s.loudspeaker) == 0).all()
        assert (run(name, forgetting, s, mic=0 * s.mic) == 0).all()

    def test_a_silent_feed_gives_the_filter_without_feeds(self, name, forgetting, dtype, device):
        s = scene(device=device, dtype=dtype)
        expected = run(name, forgetting, s, loudspeaker=s.loudspeaker[:0])
        assert_same(run(name, forgetting, s, loudspeaker=0 * s.loudspeaker), expected)

    @pytest.mark.parametrize("gain", [1, 0.7])
    def test_a_mono_feed_on_two_loudspeakers_counts_once(self, name, forgetting, dtype, gain, device):
        s = scene(feeds=1, device=device, dtype=dtype)
        twice = torch.cat([s.loudspeaker, gain * s.loudspeaker])
        assert_same(run(name, forgetting, s, loudspeaker=twice), run(name, forgetting, s))

    def test_a_dead_microphone_is_left_out(self, name, forgetting, dtype, device):
        s = scene(mics=3, device=device, dtype=dtype)
        expected = run(name, forgetting, s, mic=s.mic[::2], rtf=s.rtf[:, ::2])
        assert_same(
            run(name, forgetting, s, mic=s.mic * torch.tensor([1, 0, 1], device=device)[:, None, None]), expected
        )
        run(name, forgetting, s, mic=s.mic * torch.tensor([0, 1, 1], device=device)[:, None, None])

    def test_a_duplicated_microphone_counts_once(self, name, forgetting, dtype, device):
        # Echo only beside the speech: the ratio of the two matrices' levels then exceeds that of the speech mode.
        s = scene(mics=1, device=device, dtype=dtype)
        s.mic, s.loudspeaker = s.mic + s.echo * (4 * s.on - 1), s.loudspeaker * s.on
        twice = run(name, forgetting, s, mic=s.mic[[0, 0]], rtf=s.rtf[:, [0, 0]])
        assert_same(twice, run(name, forgetting, s))

    @pytest.mark.parametrize("mics", [2, 8])
    def test_fewer_frames_than_channels(self, name, forgetting, dtype, mics, device):
        s = scene(mics, bins=40, frames=3, device=device, dtype=dtype)
        on = torch.tensor([[0.0, 1, 1]], device=device)
        assert run(name, forgetting, s, on=on, off=1 - on).norm() < 10 * s.mic.norm()

    def test_echo_without_noise_is_removed(self, name, forgetting, dtype, device):
        s = scene(noise=0, device=device, dtype=dtype)
        assert run(name, forgetting, s, mic=s.echo)[..., SETTLED:].norm() < 1e-3 * s.echo.norm()
        output = run(name, forgetting, s)
        if name in ("mwf", "geic"):
            assert error_db(output[..., SETTLED:], s.speech[0, :, SETTLED:]) < -40

    @pytest.mark.parametrize(("level", "feed"), [(1e-7, 1), (1e7, 1), (1e-6, 1e-4), (32768, 1e4)])
    def test_levels(self, name, forgetting, dtype, level, feed, device):
        s = scene(device=device, dtype=dtype)
        output = run(name, forgetting, s, mic=level * s.mic, loudspeaker=level * feed * s.loudspeaker)
        assert_same(output / level, run(name, forgetting, s))


@filters
@modes
@pytest.mark.parametrize("mics", [2, 3])
def test_a_bad_item_stays_visible_and_touches_no_other(name, forgetting, mics, device):
    s = scene(mics, batch=(2,), device=device)
    module = layer(name, forgetting, mics)
    arguments = (s.off, s.rtf) if name == "geic" else (s.on, s.off)
    expected = module(s.mic, s.loudspeaker, *arguments)
    s.mic[0, 1, 2, 5] = torch.nan
    found = module(s.mic, s.loudspeaker, *arguments)
    assert found[0, 2, -1].isnan()
    close(found[1], expected[1], 0)
    close(found[0, [0, 1, 3, 4]], expected[0, [0, 1, 3, 4]], 0)


def test_long_silence_after_speech(device):
    s = scene(frames=1500, dtype=torch.complex64, device=device)
    audible = torch.arange(1500, device=device) < 60
    output = run("mwf", 0.8, s, mic=s.mic * audible, loudspeaker=s.loudspeaker * audible)
    assert (output[:, 60:] == 0).all()


def test_singular_matrices_in_the_functions(device):
    zero, full = torch.zeros(6, 3, 3, dtype=torch.complex64, device=device), positive(3, device=device).cfloat()
    column = randn(6, 3, 1, device=device).cfloat()
    for a in (zero, full, column @ column.mH):
        for b in (zero, full, column @ column.mH):
            a, b = a.clone().detach().requires_grad_(), b.clone().requires_grad_()
            rtf = F.rtf_gevd(a, b, 2)
            results = [*F.gevd(a, b), *F.bussgang(a, 2), rtf, *F.geic_parts(b, rtf), *F.mwf_ext_parts(a, b, 2)]
            results += [F.speech_covariance(a, b, 2, rank=2), F.mwf_ext_weights(a, b, 2, rank=2, mu=0, clamp=False)]
            assert all(x.isfinite().all() for x in results)
            assert all(g.isfinite().all() for g in torch.autograd.grad(sum(x.real.sum() for x in results), (a, b)))


cases = {
    "name": st.sampled_from(FILTERS),
    "forgetting": st.sampled_from([None, 0.9]),
    "mics": st.integers(1, 4),
    "feeds": st.integers(0, 3),
    "seed": st.integers(0, 1000),
}


@pytest.mark.slow
@given(**cases, level=st.floats(-7, 7), feed=st.floats(-4, 4))
def test_scale_invariance(name, forgetting, mics, feeds, seed, level, feed, device):
    s = scene(mics, feeds, seed=seed, device=device)
    found = run(name, forgetting, s, mic=10**level * s.mic, loudspeaker=10 ** (level + feed) * s.loudspeaker)
    assert_same(found / 10**level, run(name, forgetting, s))


@pytest.mark.slow
@given(**cases, other=st.sampled_from([0, 1e-7, 1e7]))
def test_batch_independence(name, forgetting, mics, feeds, seed, other, device):
    s = scene(mics, feeds, seed=seed, device=device)
    found = run(name, forgetting, s, mic=torch.stack([other * s.mic.flip(-1), s.mic]), loudspeaker=s.loudspeaker[None])
    assert_same(found[1], run(name, forgetting, s))


@given(**cases, frames=st.integers(1, 25), level=st.floats(-7, 7), data=st.data())
def test_finiteness(name, forgetting, mics, feeds, seed, frames, level, data, device):
    s = scene(mics, feeds, bins=32, frames=frames, seed=seed, device=device, dtype=torch.complex64)
    channels = torch.cat([s.mic, s.loudspeaker]) * 10**level
    source = st.tuples(st.integers(0, mics + feeds - 1), st.sampled_from([0, 1, -0.3, 1e-4]))
    channels = torch.stack([channels[k] * gain for k, gain in [data.draw(source) for _ in channels]])
    values = st.lists(st.sampled_from([0.0, 1e-30, 1e-8, 0.5, 1.0]), min_size=frames, max_size=frames)
    on, off = (torch.tensor([data.draw(values)], device=device) for _ in range(2))
    run(name, forgetting, s, mic=channels[:mics], loudspeaker=channels[mics:], on=on, off=off)


@modes
@pytest.mark.parametrize("mics", [1, 2])
def test_training_leaves_masks_of_exactly_one_half(forgetting, mics, device):
    s = scene(mics, bins=32, dtype=torch.complex64, device=device)
    logits = torch.zeros_like(s.on, requires_grad=True)
    optimiser = torch.optim.Adam([logits], 0.3)
    for _ in range(15):
        output = tg.MWFExt(forgetting=forgetting)(s.mic, s.loudspeaker, logits.sigmoid(), (-logits).sigmoid())
        optimiser.zero_grad()
        (output - s.speech[0])[:, SETTLED:].abs().square().mean().backward()
        optimiser.step()
    assert error_db(output[:, SETTLED:], s.speech[0, :, SETTLED:]) < -3
