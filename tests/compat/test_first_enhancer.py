"""What users saved with the first release of the enhancer still gives its results.

That release wrote the files in `bdac679/`. Its outputs are for the weights of `tuned`. The module and the program
were saved with weights of 0, which compress well.
"""

import subprocess
import sys

import pytest
import safetensors.torch
import torch
from test_saved import FEED, MIC, VALUES, assert_same, unpacked

import torch_geic as tg
from torch_geic.compat.first_enhancer import FIRST_WEIGHTS


def tuned(prefix=""):
    """They stand for weights that a user has fine-tuned."""
    weights = safetensors.torch.load(FIRST_WEIGHTS.read_bytes())
    return {prefix + name: x * (1 + 0.05 * torch.arange(x.numel()).sin().view_as(x)) for name, x in weights.items()}


def assert_gives_its_results(enhancer):
    with torch.no_grad():
        assert_same(enhancer(MIC[:1], FEED), VALUES["one"])
        assert_same(enhancer(MIC, FEED), VALUES["two"])


def test_a_detectors_file_loads_as_the_manual_said(tmp_path):
    safetensors.torch.save_file(tuned(), tmp_path / "tuned.safetensors")
    detector = tg.Detector(pretrained=False)
    safetensors.torch.load_model(detector, tmp_path / "tuned.safetensors")
    assert_gives_its_results(tg.Enhancer(detector=detector))
    call = tg.Call(detector=detector)
    call.play(FEED[0])
    assert_same(call.hear(MIC[0])[call.latency :], VALUES["one"][: -call.latency])


def test_a_checkpoint_trains_on_with_an_optimiser_that_was_made_before_it_was_loaded():
    enhancer, weights = tg.Enhancer(), tuned("filter.detector.")
    optimiser = torch.optim.Adam(enhancer.parameters())
    saved = torch.optim.Adam([weights[name].clone().requires_grad_() for name, _ in enhancer.named_parameters()])
    sum(x.sum() for x in saved.param_groups[0]["params"]).backward()
    saved.step()
    enhancer.load_state_dict(weights)
    optimiser.load_state_dict(saved.state_dict())
    assert_gives_its_results(enhancer)
    enhancer(MIC[:1], FEED).square().sum().backward()
    optimiser.step()
    assert not any(torch.equal(x, weights[name]) for name, x in enhancer.named_parameters())
    enhancer.load_state_dict(tg.Enhancer().state_dict())
    assert torch.equal(enhancer(MIC[:1], FEED), tg.Enhancer()(MIC[:1], FEED))


def test_a_pickled_module_loads_even_before_the_package_is_imported():
    enhancer = torch.load(unpacked("bdac679/pickled.pt"), weights_only=False)
    enhancer.load_state_dict(tuned("filter.detector."))
    assert type(enhancer) is tg.Enhancer is tg.nn.Enhancer
    assert_gives_its_results(enhancer)
    program = "import io, sys, torch; torch.load(io.BytesIO(sys.stdin.buffer.read()), weights_only=False)"
    subprocess.run([sys.executable, "-c", program], input=unpacked("bdac679/pickled.pt").read(), check=True)


@pytest.mark.slow
def test_an_exported_step_runs():
    program = torch.export.load(unpacked("bdac679/step.pt2"))
    step, state, pieces = program.module(), program.example_inputs[0][2:], []
    step.load_state_dict(tuned("model.filter.detector."))
    with torch.no_grad():
        for block in zip(MIC.split(200, -1), FEED.split(200, -1), strict=True):
            piece, *state = step(*[x.contiguous() for x in block], *state)
            pieces.append(piece)
    assert_same(torch.cat(pieces)[400:], VALUES["two"][:-400])


def test_a_sweep_gets_the_labels_that_it_got_and_knows_them_by_the_same_hash():
    assert tg.vad.network.detector_hash() == "c62c9042"
    assert all(map(torch.equal, tg.vad.detector_labels(MIC[0], FEED, 16000), VALUES["labels"]))


def test_labels_can_come_from_the_present_detector():
    scenes = tg.simulation.simulate(tg.configure("scene", "activity=conversation", snr_db=20, loudspeakers=1), [0])
    signals = scenes.mic("linear")[:, 0], scenes.loudspeaker, 16000
    first, present = [tg.vad.detector_labels(*signals, detector=x)[0] for x in (None, tg.Detector())]
    truth = tg.vad.frame_activity(scenes.speech_active)
    assert (present == truth).float().mean() > 0.8 and not torch.equal(present, first)
