"""Inputs that training and streaming bring in practice, and that once went wrong without a word."""

import warnings

import pytest
import torch
from models import close, error_db, randn, scene
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils._python_dispatch import TorchDispatchMode

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.kernels.graph import dense_steps


@pytest.mark.parametrize("wrap", [torch.as_tensor, nn.Parameter])
@pytest.mark.parametrize("cast", [nn.Module.bfloat16, nn.Module.half, lambda model: model.to(torch.bfloat16)])
def test_forgetting_keeps_its_precision_in_a_model_cast_to_half(wrap, cast):
    s, layer = scene(dtype=torch.complex64), tg.MWFExt(forgetting=wrap(torch.tensor(0.999)), mu=torch.tensor(1.001))
    expected, model = layer(s.mic, s.loudspeaker, s.on, s.off), cast(nn.ModuleList([nn.Linear(2, 2), layer]))
    assert model[0].weight.dtype.itemsize == 2
    close(layer(s.mic, s.loudspeaker, s.on, s.off), expected, 0)
    assert layer.forgetting.requires_grad == (wrap is nn.Parameter)
    assert layer.to("meta", torch.bfloat16).forgetting.is_meta


def test_a_forgetting_that_is_already_rounded_is_named():
    with pytest.warns(UserWarning, match="forgetting is torch.bfloat16"):
        tg.GEIC(torch.tensor(0.999, dtype=torch.bfloat16))


class Bidirectional(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = nn.GRU(9, 9, batch_first=True, bidirectional=True, dtype=torch.float64)

    def forward(self, mic, loudspeaker, lengths=None):
        x = mic[:, 0].abs().mT
        if lengths is None:
            hidden = self.rnn(x)[0]
        else:
            packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
            hidden = pad_packed_sequence(self.rnn(packed)[0], batch_first=True, total_length=x.shape[1])[0]
        return hidden.mT.sigmoid().chunk(2, 1)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_bidirectional_estimator_gives_the_same_alone_and_padded(as_function):
    x, network = randn(2, 3, 400, dtype=torch.float64), Bidirectional()
    model = tg.WaveformFilter(tg.MWFExt(), network.forward if as_function else network, n_fft=16, hop=8)
    padded = model(x[:, :2], x[:, 2:], lengths=torch.tensor([400, 211]))
    close(padded[1:, :211], model(x[1:, :2, :211], x[1:, 2:, :211]))


def test_feeds_without_their_channel_dimension_get_a_warning_and_shared_feeds_do_not():
    mic, feed, on = randn(3, 2, 64, dtype=torch.float64), randn(3, 64, dtype=torch.float64), torch.rand(1, 9)
    model = tg.WaveformFilter(tg.MWFExt(), n_fft=16, hop=8)
    with pytest.warns(UserWarning, match=r"3 loudspeakers that all items share.*loudspeaker.unsqueeze\(1\)"):
        found = model(mic, feed, on, 1 - on)
    with pytest.warns(UserWarning, match="all items share"):
        tg.vad.energy_labels(F.stft(mic[:, 0], 16, 8), F.stft(feed, 16, 8))
    with warnings.catch_warnings(action="error"):
        close(model(mic, feed[None], on, 1 - on), found)
        for signals in ((mic, feed[:, None]), (mic, feed[:2]), (mic[0], feed), (mic[:1], feed[:1])):
            model(*signals, on, 1 - on)


def test_lengths_that_are_too_long_count_as_the_whole_where_they_are_not_read(monkeypatch):
    s, layer = scene(batch=(2,)), tg.MWFExt(forgetting=0.9)
    monkeypatch.setattr(tg.functional.checks, "has_readable_values", lambda x: False)  # as on a GPU
    inputs = s.mic, s.loudspeaker, s.on, s.off
    close(layer(*inputs, torch.tensor([900, 40])), layer(*inputs, torch.tensor([60, 40])), 0)


class Watch(TorchDispatchMode):
    """Notes each operator, with its arguments and its result."""

    def __init__(self, note):
        super().__init__()
        self.note = note

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.note(str(function), args, result)
        return result


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch")
def test_lengths_on_cuda_are_neither_read_nor_asserted():
    names = []
    with FakeTensorMode(), Watch(lambda name, *_: names.append(name)):
        mic, on = torch.empty(2, 2, 64, device="cuda"), torch.empty(1, 9, device="cuda")
        tg.WaveformFilter(tg.MWFExt(), n_fft=16, hop=8)(mic, None, on, on, lengths=torch.full((2,), 900, device="cuda"))
    assert "aten.lt.Tensor" in names and not [name for name in names if "assert" in name or "local_scalar" in name]


@pytest.mark.parametrize("method", ["stream", "step"])
@pytest.mark.parametrize(("channel", "value"), [(0, torch.nan), (2, torch.inf)], ids=["mic", "feed"])
def test_a_stream_recovers_from_a_sample_that_is_not_finite(method, channel, value):
    def masks(mic, loudspeaker):
        on = (mic[:, 0].abs() / 8).clamp(0.05, 0.95)
        return on, 1 - on

    model = tg.WaveformFilter(tg.MWFExt(forgetting=0.9, past_frames=2, future_frames=1), masks, n_fft=32, hop=16)

    def run(x):
        state, outputs = None, []
        for block in x.split(64, -1):
            output, state = getattr(model, method)(block[:, :2], block[:, 2:], state=state)
            state = state if output.isfinite().all() else state.recovered()
            outputs.append(output)
        return torch.cat(outputs, -1)

    clean = randn(2, 4, 6400, dtype=torch.float64)
    damaged = clean.clone()
    damaged[0, channel, 190] = value
    found, expected = run(damaged), run(clean)
    close(found[1], expected[1], 0)
    assert not found[0, :320].isfinite().all() and found[0, 320:].isfinite().all()
    assert error_db(found[0, -800:], expected[0, -800:]) < -40


@pytest.mark.parametrize("n_fft", [16, 15])
def test_the_inverse_fft_gets_real_end_bins(n_fft):
    spectrum, given = randn(2, n_fft // 2 + 1, 5), []
    with Watch(lambda name, args, _: given.extend(args[:1] * ("c2r" in name))):
        F.istft(spectrum, None, n_fft, 4)
    expected = spectrum.mT.clone()
    expected.imag[..., [0, -1] if n_fft % 2 == 0 else [0]] = 0
    (found,) = given
    close(found, expected, 0)


@pytest.mark.parametrize("forgetting", [None, 0.9])
def test_the_dense_routes_blocks_change_nothing_without_gradients(forgetting, monkeypatch):
    s, layer = scene(bins=6, frames=17, batch=(2,)), tg.MWFExt(forgetting=forgetting, past_frames=1)
    inputs = s.mic, s.loudspeaker, 0.1 + 0.8 * s.on, 0.9 - 0.8 * s.on
    with tg.use_route("dense"):
        expected = layer(*inputs)
        monkeypatch.setattr(dense_steps, "BLOCK_BYTES", 4000 if forgetting is None else 30000)
        close(layer(*inputs)[..., 10:], expected[..., 10:], 1e-9)


def test_the_dense_route_splits_lanes_to_keep_its_blocks_within_their_bytes(monkeypatch):
    s, sizes = scene(bins=6, frames=16, batch=(2,)), []
    forgetting = torch.linspace(0.8, 0.9, 6, dtype=torch.float64).requires_grad_()
    leaves = [x.requires_grad_() for x in (s.mic, s.loudspeaker[:1].clone(), 0.1 + 0.8 * s.on)]

    def gradients():
        output = tg.MWFExt(forgetting=forgetting, past_frames=3)(*leaves, 1 - leaves[2])
        return torch.autograd.grad(output[..., 10:].abs().square().sum(), [*leaves, forgetting])

    def noting(*arguments):
        sizes.append(arguments[0].lanes[0] * arguments[0].lanes[1] * arguments[3] * 10 * 10 * 16)
        return run_block(*arguments)

    run_block = dense_steps._run_block
    with tg.use_route("dense"):
        expected = gradients()
        monkeypatch.setattr(dense_steps, "BLOCK_BYTES", 30000)
        monkeypatch.setattr(dense_steps, "_run_block", noting)
        found = gradients()
    assert 15000 < max(sizes) <= 30000
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-8)
