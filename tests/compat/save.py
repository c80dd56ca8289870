"""Save what a user of a release could have saved, for test_saved.py. Run it with that release on the path:

python tests/compat/save.py tests/compat/COMMIT
"""

import io
import lzma
import sys
from pathlib import Path

import torch

import torch_geic as tg


def write(path, save, value):
    save(value, file := io.BytesIO())
    path.write_bytes(lzma.compress(file.getvalue()))


def objects():
    generator = torch.Generator().manual_seed(0)
    mic, feed = torch.randn(3, 16000, generator=generator).split([2, 1])
    mask = torch.rand(1, tg.functional.num_frames(320, 32, 16), generator=generator)
    inputs = mic[:, :320].clone(), feed[:, :320].clone(), mask, 1 - mask
    trained = tg.MWFExt(forgetting=torch.nn.Parameter(torch.tensor(0.9)), mu=torch.nn.Parameter(torch.tensor(1.5)))
    layers = [tg.WaveformFilter(x, n_fft=32, hop=16) for x in (trained, tg.GEICGEVD(past_frames=1))]
    return {
        "inputs": inputs,
        "layers": [(layer, layer.state_dict(), layer(*inputs)) for layer in layers],
        "dataset": tg.simulation.SceneDataset(tg.configure("scene", "activity.duration=1", "array.mics=3"), 2),
        "report": tg.recordings.enhance_signals(mic, feed, 16000)[1],
    }


def save_enhancer(folder):
    """The module and the program have weights of 0, which compress well. The output is for the weights that ship."""
    values = torch.load(Path(__file__).with_name("bdac679") / "values.pt")
    mic, feed, enhancer = values["mic"].float(), values["feed"].float(), tg.Enhancer()
    output = enhancer(mic, feed)
    for parameter in enhancer.parameters():
        parameter.zero_()
    write(folder / "enhancer.pt.xz", torch.save, (enhancer, output))
    step = tg.deployment.StreamStep(enhancer, mic[:, :200], feed[:, :200])
    program = step.export()
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it holds the paths of this machine
    write(folder / "step.pt2.xz", torch.export.save, program)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    with torch.no_grad():
        write(folder / "objects.pt.xz", torch.save, objects())
        if hasattr(tg, "Call"):
            save_enhancer(folder)
