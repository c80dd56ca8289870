"""A stream's step in onnxruntime on one core: its speed, and its difference from PyTorch over a whole clip."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_geic as tg
from benchmarks.timing import Clock, Table, Work

SECONDS = 4


def _by_level(mic: Tensor, loudspeaker: Tensor) -> tuple[Tensor, Tensor]:
    mask = (mic[..., 0, :, :].abs() / 10).tanh()
    return mask, 1 - mask


@torch.no_grad()
def _exported(model: tg.WaveformFilter, mics: int) -> tuple[Work, float]:
    """A function that runs the clip, and its output's difference from PyTorch's in dB."""
    import onnxruntime

    room = "activity=conversation", f"activity.duration={SECONDS}", "loudspeakers=1", "room.t60=0.2"
    scene = tg.simulation.simulate(tg.configure("scene", *room, f"array.mics={mics}"), [0])
    signals = scene.mic("hammerstein")[0], scene.loudspeaker[0]
    blocks = list(zip(*[x.unflatten(-1, (-1, model.hop)).transpose(0, 1).contiguous() for x in signals], strict=True))
    step, options = tg.deployment.StreamStep(model, *blocks[0]), onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        step.export_onnx(path := Path(folder, "step.onnx"))
        session = onnxruntime.InferenceSession(path, options)

    def run() -> Tensor:
        state, outputs = step.initial_state(), []
        for block in blocks:
            output, *state = session.run(
                None, dict(zip(step.input_names, map(np.asarray, [*block, *state]), strict=True))
            )
            outputs.append(torch.from_numpy(output))
        return torch.cat(outputs)[step.latency :]

    expected = model(*signals)[: -step.latency]
    return run, 20 * ((run() - expected).norm() / expected.norm()).log10().item()


def in_onnxruntime(clock: Clock) -> Table:
    yield "model", "microphones", "difference from PyTorch", "times real time"
    tracked = tg.WaveformFilter(tg.MWFExt(forgetting=0.995), _by_level)
    cases = [("tracked `MWFExt`", tracked, mics) for mics in (2, 4)]
    cases += [("`Enhancer`", tg.Enhancer(), mics) for mics in (1, 2, 4)]
    runs, differences = zip(*[_exported(model, mics) for _, model, mics in cases], strict=True)
    times = clock._replace(device=torch.device("cpu")).medians(*runs)
    for (name, _, mics), difference, seconds in zip(cases, differences, times, strict=True):
        yield name, str(mics), f"{difference:.0f} dB", f"{SECONDS / seconds:.1f}"
