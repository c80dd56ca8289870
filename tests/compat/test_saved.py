"""What each release offered and saved still works. A folder is named after its release's commit; save.py fills it."""

import importlib
import io
import lzma
import operator
import re
from pathlib import Path

import pytest
import torch

import torch_geic as tg

HERE = Path(__file__).parent
# All that any release had in a public module's `__all__` or in docs/api.md.
NAMES = dict(re.findall(r"^(\S+):\n((?: .*\n)+)", (HERE / "names.txt").read_text(encoding="utf-8"), re.M))
VALUES = torch.load(HERE / "bdac679" / "values.pt")
MIC, FEED = VALUES["mic"].float(), VALUES["feed"].float()


def unpacked(name):
    return io.BytesIO(lzma.decompress((HERE / f"{name}.xz").read_bytes()))


def assert_same(found, expected):
    assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("module", NAMES)
def test_every_released_name_is_still_offered(module):
    starred = {}
    exec(f"from {module} import *", starred)
    for name in NAMES[module].split():
        assert name.partition(".")[0] in starred
        operator.attrgetter(name)(importlib.import_module(module))


@pytest.mark.parametrize("release", ["9b4093b", "bdac679", "89fb348"])
def test_pickled_layers_weights_datasets_and_reports_open(release):
    saved = torch.load(unpacked(f"{release}/objects.pt"), weights_only=False)
    for layer, _, output in saved["layers"]:
        assert_same(layer(*saved["inputs"]), output)
    _, weights, output = saved["layers"][0]
    fresh = tg.WaveformFilter(tg.MWFExt(forgetting=torch.tensor(0.5), mu=torch.tensor(1.0)), n_fft=32, hop=16)
    fresh.load_state_dict(weights)
    assert_same(fresh(*saved["inputs"]), output)
    settings = tg.configure("scene", "activity.duration=1", "array.mics=3")
    torch.testing.assert_close(saved["dataset"][1], tg.simulation.SceneDataset(settings, 2)[1])
    assert isinstance(saved["report"], tg.recordings.Report) and saved["report"].mics == 2


def test_a_pickled_enhancer_gives_its_results():
    enhancer, output = torch.load(unpacked("89fb348/enhancer.pt"), weights_only=False)
    enhancer.load_state_dict(tg.Enhancer().state_dict())
    with torch.no_grad():
        assert_same(enhancer(MIC, FEED), output)


@pytest.mark.slow
def test_an_exported_enhancer_gives_its_results():
    program = torch.export.load(unpacked("89fb348/step.pt2"))
    step, state, pieces = program.module(), program.example_inputs[0][2:], []
    step.load_state_dict({f"model.{name}": x for name, x in tg.Enhancer().state_dict().items()})
    with torch.no_grad():
        for block in zip(MIC.split(200, -1), FEED.split(200, -1), strict=True):
            piece, *state = step(*[x.contiguous() for x in block], *state)
            pieces.append(piece)
    assert_same(torch.cat(pieces)[400:], torch.load(unpacked("89fb348/enhancer.pt"), weights_only=False)[1][:-400])
