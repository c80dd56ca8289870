"""A stream's step in onnxruntime on one core: its speed, and its difference from PyTorch over a whole clip."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_geic as tg
from benchmarks.timing import Clock, Table

SECONDS = 4


def _by_level(mic: Tensor, loudspeaker: Tensor) -> tuple[Tensor, Tensor]:
    mask = (mic[..., 0, :, :].abs() / 10).tanh()
    return mask, 1 - mask


@torch.no_grad()
def _measure(model: tg.WaveformFilter, mics: int, clock: Clock) -> tuple[str, str]:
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
    difference = 20 * ((run() - expected).norm() / expected.norm()).log10()
    return f"{difference:.0f} dB", f"{SECONDS / clock.medians(run)[0]:.1f}"


def in_onnxruntime(clock: Clock) -> Table:
    yield "model", "microphones", "difference from PyTorch", "times real time"
    clock = clock._replace(device=torch.device("cpu"))
    for mics in (2, 4):
        yield (
            "tracked `MWFExt`",
            str(mics),
            *_measure(tg.WaveformFilter(tg.MWFExt(forgetting=0.995), _by_level), mics, clock),
        )
    for mics in (1, 2, 4):
        yield "`Enhancer`", str(mics), *_measure(tg.Enhancer(), mics, clock)
