"""A stream's step, in PyTorch and as an exported program."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from models import close, rand, randn
from streams import Canceller, RecurrentMasks, blocks_of, run
from torch import nn
from torch.export import Dim

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.deployment import StreamStep


@pytest.mark.parametrize("make", [tg.MWFExt, tg.GEIC])
@pytest.mark.parametrize(
    ("n_fft", "hop", "hops", "taps"),
    [(32, 16, 1, {}), (30, 9, 1, {"past_frames": 1, "future_frames": 2}), (32, 8, 3, {})],
)
def test_steps_from_a_state_of_zeros_equal_the_whole_signal(make, n_fft, hop, hops, taps):
    mic, feed = randn(2, 3, 60 * hop, dtype=torch.float64).split([2, 1], 1)
    on, rtf = rand(2, 1, F.num_frames(60 * hop, n_fft, hop)), randn(n_fft // 2 + 1, 2)
    model = tg.WaveformFilter(make(forgetting=0.95, **taps), n_fft=n_fft, hop=hop)
    assert model.latency == n_fft - hop + taps.get("future_frames", 0) * hop
    masks, fixed = ([on], [rtf]) if make is tg.GEIC else ([on, 1 - on], [])
    blocks = blocks_of(hop, hops * hop, mic, feed, *[mask[..., :60] for mask in masks])
    with tg.use_route("dense"):
        step = StreamStep(model, *blocks[0], *fixed)
        found = run(step, step.initial_state(), [(*block, *map(torch.view_as_real, fixed)) for block in blocks])
        expected = model(mic, feed, *masks, *fixed)
    assert not any(x.is_complex() or x.any() or not x.numel() for x in step.initial_state())
    close(found[:, model.latency :], expected[:, : -model.latency], 1e-7)


def test_a_recurrent_estimator_keeps_its_memory_in_the_state_of_a_stream():
    model = tg.WaveformFilter(tg.MWFExt(forgetting=0.95), RecurrentMasks(9, nn.LSTM).double(), n_fft=16, hop=8)
    x, state, outputs = randn(2, 2, 400, dtype=torch.float64), None, []
    for block in x.split(5, -1):  # some of which complete no frame
        output, state = model.stream(block, None, state=state)
        outputs.append(output)
    outputs.append(model.stream(x[..., :0], None, state=state.detach(), final=True)[0])
    close(torch.cat(outputs, -1), model(x, None), 1e-9)
    assert state.estimator[0].requires_grad and not state.detach().estimator[0].requires_grad


def recurrent(**options):
    return tg.WaveformFilter(tg.MWFExt(forgetting=0.95, **options), RecurrentMasks(17), n_fft=32, hop=16)


@pytest.mark.parametrize("make", [lambda: recurrent(past_frames=1), Canceller], ids=["filter", "own"])
def test_an_exported_step_runs_block_after_block(make):
    model, blocks = make(), blocks_of(16, 16, *randn(2, 3, 640, dtype=torch.float32).split([2, 1], 1))
    step, state, expected = StreamStep(model, *blocks[0]), None, []
    for block in blocks:
        output, state = model.step(*block, state=state)
        expected.append(output.detach())
    close(run(step.export().module(), step.initial_state(), blocks), torch.cat(expected, -1), 1e-6)


def loud_cells(mic, loudspeaker):
    on = (mic[:, 0].abs() / 4).clamp(0.05, 0.95)
    return on, 1 - on


@pytest.mark.parametrize(("forgetting", "n_fft", "hop"), [(0.9, 16, 8), (None, 15, 6)])
def test_a_model_exports_with_a_free_batch_and_length(forgetting, n_fft, hop):
    model = tg.WaveformFilter(tg.MWFExt(forgetting=forgetting, past_frames=1), loud_cells, n_fft=n_fft, hop=hop)
    free = {0: Dim("batch"), 2: Dim("sample", min=2 * n_fft)}
    example = torch.ones(2, 2, 400), torch.ones(2, 1, 400)
    shapes = {"mic": free, "loudspeaker": free, "lengths": {0: free[0]}}
    program = torch.export.export(model, example, {"lengths": torch.tensor([400, 300])}, dynamic_shapes=shapes).module()
    for batch, samples in ((3, 777), (1, 200)):
        x, lengths = randn(batch, 3, samples, dtype=torch.float32).split([2, 1], 1), samples - 9 * torch.arange(batch)
        close(program(*x, lengths=lengths), model(*x, lengths=lengths), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["torch_geic, torch", "torch, torch_geic"])
def test_a_saved_program_runs_in_a_new_process(imports, tmp_path):
    model, blocks = recurrent(), blocks_of(16, 16, *randn(1, 3, 320, dtype=torch.float32).split([2, 1], 1))
    step = StreamStep(model, *blocks[0])
    torch.export.save(step.export(), tmp_path / "step.pt2")
    torch.save(([[x.contiguous() for x in block] for block in blocks], step.initial_state()), tmp_path / "inputs.pt")
    program = f"""import {imports}
step, (blocks, state), outputs = torch.export.load("step.pt2").module(), torch.load("inputs.pt"), []
for block in blocks:
    output, *state = step(*block, *state)
    outputs.append(output.detach())
torch.save(torch.cat(outputs, -1), "output.pt")"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    close(torch.load(tmp_path / "output.pt"), run(step, step.initial_state(), blocks), 1e-6)


@pytest.mark.parametrize("imports", ["torch_geic, torch", "torch, torch_geic"])
def test_a_program_that_a_release_saved_still_runs(imports):
    program = f"""import sys, {imports.split(",")[0]}
assert "torch_geic" not in repr(sys.meta_path)
import {imports}
inputs, expected = torch.load("tracked_values.pt")
torch.testing.assert_close(list(torch.export.load("tracked.pt2").module()(*inputs)), expected)"""
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).with_name("released"), check=True)


@pytest.mark.parametrize("program", [["-m", "torch_geic"], [Path(sys.executable).with_name("torch-geic")]])
def test_the_command_refuses_a_wrong_setting_without_importing_torch(program):
    command = [sys.executable, "-X", "importtime", *program, "sweep", "scenes=-1"]
    printed = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    assert "scenes=-1" in printed and " torch_geic.settings" in printed and " torch\n" not in printed


def test_an_unknown_formula_is_named():
    with pytest.raises(RuntimeError, match="formula 'from_the_future' is unknown"):
        torch.ops.torch_geic.evaluate("from_the_future", "", [], [torch.ones(1)])


@pytest.mark.filterwarnings("ignore")
def test_torchscript_says_in_one_line_what_to_use():
    x = torch.ones(1, 2, 64), torch.ones(1, 1, 64)
    for attempt in (
        lambda: torch.jit.script(nn.Sequential(recurrent())),
        lambda: torch.jit.script(tg.GEVD()),
        lambda: torch.jit.trace(recurrent(), x),
    ):
        with pytest.raises(RuntimeError, match=r"\ATorchScript cannot run torch_geic: use torch.export.*\Z"):
            attempt()


class Broken(nn.Module):
    hop, latency = 4, 0

    def __init__(self, first, following):
        super().__init__()
        self.first, self.following = first, following

    def step(self, mic, loudspeaker, state=None):
        state = self.following(self.first if state is None else state)
        return mic, state


X = torch.ones(1, 2, 16)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: StreamStep(tg.MWFExt(), X, None), "MWFExt has no step .* needs a WaveformFilter"),
        (lambda: StreamStep(recurrent(), X[..., :9], None), "whole hops of 16 samples, found 9"),
        (lambda: StreamStep(recurrent(), X * torch.nan, None), "must be finite"),
        (lambda: StreamStep(tg.WaveformFilter(tg.MWFExt(), loud_cells, n_fft=32, hop=16), X, None), "forgetting"),
        (lambda: StreamStep(recurrent(), X, None)(X), "expected the tensors mic, state_0, .* found 1"),
        (lambda: StreamStep(Broken(0, lambda n: n + 1), X, None), "only tensors"),
        (lambda: StreamStep(Broken(X, lambda x: x.repeat(2, 1, 1)), X, None), "must keep its shapes"),
        (lambda: StreamStep(Broken(X, lambda x: x / 2), X, None), "a state of zeros does not give"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
