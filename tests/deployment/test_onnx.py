"""The pieces that take a step to ONNX, and onnxruntime beside PyTorch."""

import importlib.util

import numpy as np
import pytest
import torch
from models import close, error_db, positive, randn
from speech_scenes import conversations
from streams import Canceller, RecurrentMasks, blocks_of, run
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_geic as tg
from torch_geic.deployment import StreamStep
from torch_geic.deployment.onnx_model import on_real_tensors
from torch_geic.kernels.graph import elementary


@pytest.mark.parametrize("size", [2, 3, 4, 7, 8, 16])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 2e-5), (torch.complex128, 1e-13)])
def test_the_elementary_factorisations_equal_lapack(size, dtype, tolerance):
    a, b, eye = positive(size, (200,)).to(dtype), randn(200, size, 2, dtype=dtype), torch.eye(size, dtype=dtype)
    factor = torch.linalg.cholesky(a)
    close(elementary.cholesky(a.tril(), torch.zeros(size, 1)), factor, tolerance)
    close(elementary.solve(factor, b, False), torch.linalg.solve(factor, b), tolerance)
    close(elementary.solve(factor, b, True), torch.linalg.solve(factor.mH, b), tolerance)
    a[0], a[1], a[2], a[3] = 0, eye, 1, eye + 0.1  # zero, and repeated eigenvalues
    values, vectors = elementary.eigh(a.tril()).split([1, size], -2)
    close(values[:, 0].real, torch.linalg.eigvalsh(a).flip(-1), tolerance)
    close(vectors * values @ vectors.mH, a, tolerance)
    close(vectors.mH @ vectors, eye.expand_as(a), tolerance)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.weight = function, nn.Parameter(randn(6, 3))

    def forward(self, x):
        results = self.function(torch.view_as_complex(x), self.weight)
        return tuple(torch.view_as_real(y.resolve_conj()) if y.is_complex() else y for y in results)


class OnlyReal(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not any(x.is_complex() for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)), function
        return result


def arithmetic(z, weight):
    x, index = z.real, torch.tensor([[2, 0, 5]]).expand(4, 3)
    yield from (z * z.conj().flip(0), z * x, 2j * z + 1, 1 - z, x + z, z / z.flip(1), x / z, z / 3, z / (1 + 2j), -z)
    yield from (z.abs(), z.angle(), z.exp(), z.log(), z.sqrt(), z**2, z**3, z.reciprocal(), z.sgn(), z.conj().imag)
    yield from (z @ weight, z.mH @ z, torch.einsum("ij,kj->ik", z, z), z.sum(0), z.mean(), z.cumsum(1), z.norm(dim=1))
    yield from (torch.polar(x.abs(), z.imag), torch.complex(x, x[:1]), x.to(z.dtype), torch.where(x > 0, z, 0.5))
    yield from (z.gather(1, index), z[:, index[0]], z.unfold(1, 3, 2), z.roll(1, 1), z.diagonal(), z.tril(), z.mT)
    yield from (torch.cat([z, x]), torch.stack(z.chunk(2)), nn.functional.pad(z, (1, 2), value=3.0), z.repeat(2, 1))
    yield from (z == z[:1], z.isfinite(), torch.ones_like(z), torch.diag_embed(z), z.lerp(z.flip(0), 0.3))
    changed = z.clone()
    changed[1:3] *= 2
    yield changed


def transforms(z, weight):
    for size in (6, 9, 67, 320, 4096):  # direct, odd, prime, and split once or twice
        yield from (torch.fft.rfft(z.real, size), torch.fft.irfft(z, size), torch.fft.ifft(z, size, norm="ortho"))
    yield from (torch.fft.rfft2(z.real), torch.fft.irfft2(z), torch.fft.fft(z, dim=0), torch.fft.fft(z.real))


@pytest.mark.parametrize("function", [arithmetic, transforms])
def test_complex_operators_have_real_forms(function):
    module, x = Function(function), torch.view_as_real(randn(4, 6))
    real = on_real_tensors(torch.export.export(module, (torch.ones_like(x),), strict=False))
    with OnlyReal():
        found = real(x)
    for pair in zip(found, module(x), strict=True):
        close(*pair, 1e-12)


def test_what_cannot_be_exported_is_named(tmp_path, monkeypatch):
    x = torch.view_as_real(randn(4, 4))
    with pytest.raises(NotImplementedError, match=r"aten\.tanh.* has no real form"):
        on_real_tensors(torch.export.export(Function(lambda z, _: [z.tanh()]), (x,), strict=False))(x)
    step = StreamStep(Canceller(), torch.ones(1, 1, 16), torch.ones(1, 1, 16))
    with pytest.raises(FileNotFoundError, match="folder"):
        step.export_onnx(tmp_path / "missing" / "step.onnx")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"extra \[onnx\]"):
        step.export_onnx(tmp_path / "step.onnx")


def in_onnxruntime(step, blocks, folder):
    import onnx
    import onnxruntime

    step.export_onnx(folder / "step.onnx")
    onnx.checker.check_model(folder / "step.onnx", full_check=True)
    assert [file.name for file in folder.iterdir()] == ["step.onnx"]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "step.onnx", options, providers=["CPUExecutionProvider"])
    assert [x.name for x in session.get_inputs()] == step.input_names
    assert session.get_modelmeta().custom_metadata_map["latency"] == str(step.latency)

    def function(*tensors):
        results = session.run(step.output_names, dict(zip(step.input_names, map(np.asarray, tensors), strict=True)))
        return map(torch.from_numpy, results)

    found, expected = (run(each, step.initial_state(), blocks) for each in (function, step))
    print(f"onnxruntime against PyTorch: {error_db(found, expected):.1f} dB")
    return found, expected


@pytest.mark.slow
def test_onnxruntime_matches_a_recurrent_network_and_its_filter_over_a_whole_clip(data, tmp_path):
    s = conversations(data, 1, "loudspeakers=1")
    model = tg.WaveformFilter(tg.MWFExt(forgetting=0.995, past_frames=1), RecurrentMasks(257))
    blocks = blocks_of(256, 256, *[nn.functional.pad(x, (1024, 0)) for x in (s.mic, s.feed)])  # digital silence first
    assert error_db(*in_onnxruntime(StreamStep(model, *blocks[9]), blocks, tmp_path)) < -60


@pytest.mark.slow
def test_onnxruntime_matches_in_double_precision_and_without_a_loudspeaker(data, tmp_path):
    s = conversations(data, 1, "loudspeakers=0")
    model, blocks = (
        tg.WaveformFilter(tg.MWFExt(rank=2, forgetting=0.995)),
        blocks_of(256, 256, s.mic, s.on[..., :-1], s.off[..., :-1]),
    )
    blocks = [[x.double() for x in block] for block in blocks]
    assert error_db(*in_onnxruntime(StreamStep(model, blocks[0][0], None, *blocks[0][1:]), blocks, tmp_path)) < -200


@pytest.mark.slow
def test_onnxruntime_matches_any_module_with_a_step(tmp_path):
    feed = randn(2, 1, 3200, dtype=torch.float32)
    blocks = blocks_of(16, 32, feed.roll(3, -1) + 0.1 * randn(2, 1, 3200, seed=1, dtype=torch.float32), feed)
    assert error_db(*in_onnxruntime(StreamStep(Canceller(), *blocks[0]), blocks, tmp_path)) < -60
