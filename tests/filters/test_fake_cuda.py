"""What can be proved about CUDA without a GPU: no tensor is left on the CPU, and no value is read."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_geic as tg
import torch_geic.functional as F
from torch_geic import metrics, vad

needs_cuda_build = pytest.mark.skipif(
    not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch"
)


def outputs(mic, feed, on, rtf, forgetting):
    lengths, off = torch.tensor([6, 4]), 1 - on
    yield tg.MWFExt(rank=mic.shape[-3], forgetting=forgetting)(mic, feed, on, off, lengths)
    yield tg.GEIC(forgetting, past_frames=1)(mic, feed, off, rtf)
    yield tg.GEICGEVD(forgetting)(mic, feed, on, off)
    yield tg.MWFExt(forgetting=forgetting, method="full")(mic, feed, on, off)
    yield tg.MWFExt()(mic, feed, *tg.RefineMasks(1)(mic, feed, on, lengths))


def inputs(mics, device):
    shapes = [(2, mics, 5, 6), (2, 1, 5, 6), (2, 1, 6), (5, mics)]
    dtypes = [torch.cfloat, torch.cfloat, torch.float, torch.cfloat]
    return [torch.empty(shape, dtype=dtype, device=device) for shape, dtype in zip(shapes, dtypes, strict=True)]


@needs_cuda_build
@pytest.mark.parametrize(("mics", "forgetting"), [(2, 0.9), (3, None)])
def test_modules(mics, forgetting):
    with FakeTensorMode():
        for output in outputs(*inputs(mics, "cuda"), forgetting):
            assert (output.device.type, output.shape) == ("cuda", (2, 5, 6))


@needs_cuda_build
def test_waveforms_streams_functions_and_metrics(indexable_fake_cuda):
    with FakeTensorMode():
        x = torch.empty(2, 2, 40, device="cuda")
        module = tg.WaveformFilter(tg.MWFExt(forgetting=0.9), lambda m, _: [m.abs().mean(-3)] * 2, n_fft=8, hop=4)
        first, state = module.stream(x, None)
        results = [
            first,
            module.stream(x, None, state=state, final=True)[0],
            module(x, None, lengths=torch.tensor([9, 40])),
        ]
        spectrum = F.stft(x, 8, 4)
        speech, echo = vad.corrupt_labels(vad.energy_vad(spectrum), vad.frame_activity(x > 0, 8, 4), miss=0.1)
        results += vad.realised_factors(vad.filter_masks(speech, echo), speech, echo)
        cov = F.covariance(spectrum)
        alpha, beta, gamma = vad.mixed_covariances(cov, cov, cov, "error_free")
        rtf = F.steering_vector(torch.empty(2, 3, device="cuda"), torch.empty(3, device="cuda"), n_fft=8)
        results += [
            *F.gevd(beta, gamma),
            *F.geic_parts(alpha, rtf),
            *F.mwf_ext_parts(beta, gamma, 1),
            *F.griffiths_jim(rtf),
        ]
        results += [
            *metrics.from_covariances(rtf, cov, cov, cov),
            metrics.si_sdr(x, x),
            F.tracked_covariance(spectrum, None, 0.9),
        ]
        assert {result.device.type for result in results} == {"cuda"}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is not torch.ops.prim.device.default:  # how a fake tensor is asked for its device
            self.names.append(str(function))
        return function(*args, **(kwargs or {}))


@needs_cuda_build
@pytest.mark.parametrize("forgetting", [0.9, None])
@pytest.mark.parametrize(("mics", "past"), [(2, 0), (8, 16)])
def test_a_forward_pass_dispatches_at_most_30_operators_for_any_number_of_frames(mics, past, forgetting):
    options, found = {"forgetting": forgetting, "past_frames": past}, []
    for frames in (10, 5000):
        with FakeTensorMode():
            mic, feed = (torch.empty(8, n, 257, frames, dtype=torch.cfloat, device="cuda") for n in (mics, 1))
            on, lengths = torch.empty(8, 257, frames, dtype=torch.bool, device="cuda"), torch.full((8,), 5)
            rtf = torch.empty(257, mics, dtype=torch.cfloat, device="cuda")
            waveforms = [torch.empty(8, n, 256 * (frames - 1), device="cuda") for n in (mics, 1)]
            soft = torch.empty(8, 257, frames, device="cuda")
            for module, arguments, keywords in (
                (tg.MWFExt(**options), (mic, feed, on, on, lengths), {}),
                (tg.GEIC(**options), (mic, feed, on, rtf, lengths), {}),
                (tg.GEICGEVD(**options), (mic, feed, on, on, lengths), {"mask": on}),
                (tg.WaveformFilter(tg.MWFExt(**options)), (*waveforms, soft, soft), {}),
            ):
                with Operators() as operators:
                    module(*arguments, **keywords)
                found.append(operators.names)
                assert len(operators.names) <= 30, operators.names
    assert found[:4] == found[4:]


@pytest.mark.parametrize("forgetting", [0.9, None])
def test_backward_reads_no_value(forgetting):
    leaves = [x.requires_grad_() for x in inputs(2, "meta")]
    grads = torch.autograd.grad(sum(y.abs().sum() for y in outputs(*leaves, forgetting)), leaves)
    assert [g.shape for g in grads] == [x.shape for x in leaves]
