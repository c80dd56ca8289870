"""The modules behave as PyTorch's own do."""

import copy
import os
import pickle
import subprocess
import sys

import pytest
import torch
from models import close, error_db, positive, randn, scene
from torch import nn

import torch_geic as tg
import torch_geic.functional as F


class Masks(nn.Module):
    def __init__(self, bins):
        super().__init__()
        self.linear = nn.Linear(bins, bins)

    def forward(self, mic, loudspeaker):
        level = torch.view_as_real(mic[..., 0, :, :]).square().sum(-1).add(1e-3).log()
        on = self.linear(level.mT).mT.sigmoid()
        return on, 1 - on


def network(forgetting=0.9, **options):
    torch.manual_seed(0)
    forgetting = forgetting and nn.Parameter(torch.tensor(forgetting))
    layer = tg.MWFExt(forgetting=forgetting, mu=torch.full((9,), 1.5), **options)
    return tg.WaveformFilter(layer, Masks(9), n_fft=16, hop=8)


def signals(device="cpu", mics=2, feeds=1, seed=0):
    return randn(2, mics + feeds, 400, seed=seed, dtype=torch.float32, device=device).split([mics, feeds], 1)


def gradients(model, output):
    return torch.cat([g.flatten() for g in torch.autograd.grad(output[:, 100:].square().mean(), model.parameters())])


def test_copies_and_casts(device):
    model, x = network().to(device), signals(device)
    expected = model(*x)
    assert set(model.state_dict()) == {
        "filter.forgetting",
        "filter.mu",
        "estimator.linear.weight",
        "estimator.linear.bias",
    }
    loaded = network(0.5).to(device)
    loaded.load_state_dict(model.state_dict())
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        close(other(*x), expected, 0)
    double = model.double()(*(y.double() for y in x))
    assert (expected.dtype, double.dtype, model.filter.mu.dtype) == (torch.float32, torch.float64, torch.float64)
    assert error_db(expected[:, 100:], double[:, 100:]) < -80
    assert "rank=1, reference=0, forgetting=tensor(), mu=tensor(9,)" in repr(model)


@pytest.mark.parametrize("forgetting", [None, 0.9])
def test_autocast(forgetting, device):
    model, x = network(forgetting).to(device), signals(device)
    s = scene(dtype=torch.complex64, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        output = model(*x)
        layer = tg.MWFExt(forgetting=forgetting)(s.mic, s.loudspeaker, s.on.bfloat16(), s.off.bfloat16())
        score = tg.metrics.from_signals(*[(s.mic[0], layer)] * 3).erle_i
    assert output.dtype == torch.float32
    assert error_db(output[:, 100:], model(*x)[:, 100:]) < -25
    assert gradients(model, output).isfinite().all()
    close(layer, tg.MWFExt(forgetting=forgetting)(s.mic, s.loudspeaker, s.on, s.off), 0)
    close(score, tg.metrics.from_signals(*[(s.mic[0], layer)] * 3).erle_i, 0)


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize(
    ("forgetting", "mics", "backend"),
    [pytest.param(0.9, 2, "inductor", marks=pytest.mark.slow), (None, 3, "aot_eager")],
)
def test_a_model_compiles_as_one_graph(forgetting, mics, backend, device):
    model, x = network(forgetting, rank=mics - 1).to(device), signals(device, mics)
    lengths = torch.tensor([400, 333])
    expected = model(*x, lengths=lengths)
    found = torch.compile(model, fullgraph=True, backend=backend)(*x, lengths=lengths)
    assert error_db(found[:, 100:], expected[:, 100:]) < -80
    assert error_db(gradients(model, found), gradients(model, expected)) < -60


def _train_one_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    model = nn.parallel.DistributedDataParallel(network())
    for _ in range(2):  # a parameter that got no gradient would fail the second step
        model.zero_grad()
        model(*signals(seed=rank))[:, 100:].square().mean().backward()
    torch.save(torch.cat([p.grad.flatten() for p in model.parameters()]), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path):
    program = (
        "import sys, pathlib, test_habits; test_habits._train_one_rank(int(sys.argv[1]), pathlib.Path(sys.argv[2]))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ranks = [subprocess.Popen([sys.executable, "-c", program, str(k), tmp_path], env=environment) for k in range(2)]
    assert [process.wait(300) for process in ranks] == [0, 0]
    model = network()
    expected = sum(gradients(model, model(*signals(seed=k))) for k in range(2)) / 2
    for k in range(2):
        assert error_db(torch.load(tmp_path / f"{k}.pt"), expected) < -80


S, R = scene(batch=(2,)), positive(4)
MISTAKES = [
    (
        lambda: tg.MWFExt()(S.mic[0, 0], None, S.on, S.off),
        r"mic: expected shape \(\.\.\., mic, freq, frame\), found \(5, 60\)",
    ),
    (lambda: tg.MWFExt()(S.mic, S.loudspeaker[..., 1:], S.on, S.off), r"freq=5, frame=60\), found \(2, 2, 5, 59\)"),
    (lambda: tg.MWFExt()(S.mic, None, S.on[:, 0], S.off), r"mixture_mask: expected .*1, frame=60\), found \(2, 60\)"),
    (lambda: tg.MWFExt()(S.mic, S.loudspeaker[[0, 0, 1]], S.on, S.off), r"\(2, 5\) in mic, \(3, 5\) in loudspeaker"),
    (lambda: tg.MWFExt()(S.mic.real, None, S.on, S.off), "mic must be complex64 or complex128, found torch.float64"),
    (lambda: tg.MWFExt()(S.mic, S.loudspeaker.cfloat(), S.on, S.off), "loudspeaker is torch.complex64"),
    (lambda: tg.MWFExt()(S.mic.numpy(), None, S.on, S.off), "mic must be a torch.Tensor, found ndarray"),
    (lambda: tg.MWFExt(rank=3)(S.mic, None, S.on, S.off), "rank must be from 1 to 2"),
    (lambda: tg.MWFExt(reference=2)(S.mic, None, S.on, S.off), "reference must be from 0 to 1"),
    (lambda: tg.MWFExt()(S.mic, None, S.on, S.off, torch.tensor([60, 900])), "lengths count frames"),
    (lambda: tg.MWFExt()(S.mic, None, S.on, S.off, torch.tensor([1.0, 0.5])), "lengths must be a tensor of integers"),
    (
        lambda: tg.MWFExt()(S.mic, None, S.on, S.off, torch.tensor([[60], [9]])),
        r"expected shape \(2,\), found \(2, 1\)",
    ),
    (lambda: tg.MWFExt()(S.mic, None, S.on, S.off, start=(R, R)), "needs a forgetting factor"),
    (lambda: tg.MWFExt().stream(S.mic, None, S.on, S.off), "a stream needs a forgetting factor"),
    (lambda: tg.MWFExt(forgetting=1), "forgetting must be at least 0 and below 1, found 1"),
    (lambda: tg.MWFExt(mu=-1), "mu must be finite and at least 0"),
    (lambda: tg.MWFExt(method="fast"), "method must be 'reduced' or 'full'"),
    (
        lambda: tg.GEIC()(S.mic, None, S.on, S.rtf.mT),
        r"rtf: expected shape \(\.\.\., freq=5, mic=2\), found \(2, 2, 5\)",
    ),
    (
        lambda: tg.GEIC(0.9).stream(
            S.mic[:, :1], None, S.on, S.rtf[..., :1], tg.GEIC(0.9).stream(S.mic, None, S.on, S.rtf)[1]
        ),
        r"mic: expected blocks of leading shape \(2, 2, 5\)",
    ),
    (lambda: F.mwf_ext_weights(R, R[..., :3, :3], 2), r"cov_interference: expected .*channel=4\), found \(6, 3, 3\)"),
    (lambda: F.mwf_ext_weights(R, R, 5), "num_mics must be from 1 to 4"),
    (lambda: F.geic_weights(R, randn(6, 5)), "M from 1 to 4"),
    (lambda: F.apply_weights(randn(5, 4), S.mic), r"weights: expected shape \(\.\.\., freq=5, channel=2\)"),
    (lambda: F.stft(torch.zeros(9, dtype=torch.int16)), "real floating-point"),
    (lambda: F.istft(F.stft(torch.zeros(600)), 2000), "length must be from 0 to 768"),
    (lambda: F.expand_feed(S.loudspeaker), "must be a real waveform"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        mistake()
