"""Gradients of rooms and scenes, against finite differences and a literal image method."""

import dataclasses
import itertools
from unittest import mock

import pytest
import torch
from benchmarks.fake_gpu import FakeGPU
from torch import nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import forward_ad, gradcheck
from torch.utils.data import DataLoader

import torch_geic as tg
from torch_geic.errors import InputError
from torch_geic.settings.nonlinearities import Cubic
from torch_geic.simulation import SceneDataset, room_responses, simulate
from torch_geic.simulation.acoustics import images

MICS = [[2.0, 1.9, 1.03], [2.11, 1.8, 1.0]]
# A response has a step of −81 dB where an image passes a whole sample. A reverberant room has so many images that one
# of them does within gradcheck's usual 10⁻⁶ m.
STEP = 1e-8


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def geometry(reflection=0.6):
    return leaf([5.0, 4.3, 3.0]), leaf([[1.1, 2.05, 1.2], [3.0, 1.0, 1.7]]), leaf(MICS), leaf(reflection)


def responses(size, sources, mics, reflection, taps=300, **options):
    return room_responses(size, sources, mics, reflection=reflection, taps=taps, **{"dtype": torch.float64} | options)


def projected(*tensors):
    """A random weighted sum of each, so that finite differences stay few."""
    rng, real = torch.Generator().manual_seed(0), [torch.view_as_real(x) if x.is_complex() else x for x in tensors]
    return torch.stack([(x * torch.randn(x.shape, generator=rng).to(x)).sum() for x in real])


def everything(scenes):
    audio = scenes.speech, scenes.noise, *scenes.echo.values(), scenes.responses
    positions = scenes.source_positions, scenes.mic_positions
    return projected(*audio, *positions, scenes.rtf(256), scenes.with_errors(scenes.steering(256)))


def short(*overrides, **fields):
    return dataclasses.replace(tg.configure("scene", "activity.duration=0.5", *overrides), **fields)


class Saturation(nn.Module):
    def __init__(self):
        super().__init__()
        self.drive, self.even = nn.Parameter(torch.tensor(0.7)), nn.Parameter(torch.tensor(0.1))

    def forward(self, x):
        return (self.drive * x).tanh() + self.even * x * x


@pytest.mark.parametrize(("reflection", "taps"), [(0.15, 128), (0.8, 1500)], ids=["paper", "reverberant"])
def test_responses_pass_gradcheck(route, reflection, taps):
    def sums(*inputs):
        return projected(*responses(*inputs, taps, randomisation=0.13, seed=3).flatten(0, 1))

    assert gradcheck(sums, geometry(reflection), eps=STEP)


@pytest.mark.parametrize("reflection", [0.0, 0.5])
def test_gradients_equal_those_of_a_literal_image_method(reflection):
    inputs = size, sources, mics, walls = geometry(reflection)
    index = torch.tensor(list(itertools.product(range(-4, 5), repeat=3)))
    places = torch.where(index % 2 == 1, (index + 1) * size - sources[:, None], index * size + sources[:, None])
    distance = (places[:, None] - mics[:, None]).norm(dim=-1)
    time = torch.arange(300) - distance[..., None] * 16000 / 343
    pulses = time.sinc() * (torch.pi / 2 * (time / 40).clamp(-1, 1)).cos().square()
    literal = ((walls ** index.abs().sum(1) / distance)[..., None] * pulses).sum(2)
    found, expected = [torch.autograd.grad(projected(x).sum(), inputs) for x in (responses(*inputs), literal)]
    assert expected[-1].abs() > 0.1
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm()


def test_rooms_that_broadcast_and_go_in_pieces_sum_their_gradients(monkeypatch):
    size, sources, mics, _ = geometry()
    inputs = size, sources, mics, leaf([0.3, 0.5, 0.7])
    alone = torch.stack([responses(size, sources, mics, x) for x in inputs[-1]])
    expected = torch.autograd.grad(projected(alone).sum(), inputs)
    monkeypatch.setattr(images, "CHUNK", 256)
    torch.testing.assert_close(torch.autograd.grad(projected(responses(*inputs)).sum(), inputs), expected)


def test_lists_may_hold_tensors_of_any_precision():
    width, source, (size, sources, mics, _) = leaf(5.0, torch.float32), leaf([1.1, 2.05, 1.2]), geometry()
    found = responses([width, 4.3, 3], [source, [3, 1, 1.7]], MICS, 0.6)
    torch.testing.assert_close(found, responses(size.detach(), sources.detach(), MICS, 0.6), rtol=0, atol=0)
    of_width, of_source = torch.autograd.grad(found.square().sum(), [width, source])
    of_size, of_sources = torch.autograd.grad(responses(size, sources, mics, 0.6).square().sum(), [size, sources])
    torch.testing.assert_close([of_width, of_source], [of_size[0].float(), of_sources[0]])


def test_single_precision_gives_the_gradients_of_double():
    inputs = geometry(0.8)
    single, double = [
        torch.autograd.grad(responses(*inputs, 1500, dtype=dtype).square().sum(), inputs)
        for dtype in (torch.float32, torch.float64)
    ]
    for found, expected in zip(single, double, strict=True):
        assert (found - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.parametrize(
    "overrides",
    [
        "room=paper",
        "room=reverberant room.t60=0.15",
        "sources.talker=[3,2.5,1.2] path_change=0.8 interferers=1 reference=1 steering_error.phase=5 "
        "activity.duration=1",
        "room.material=hard_surface room.taps=400 hardware.movement_db=-10 hardware.mic_eq_db=2 hardware.rumble_db=0 "
        "hardware.drift_ppm=100 hardware.clip_db=-3 hardware.gate_db=-3 vary.snr_db=interval(0,9)",
    ],
    ids=["paper", "reverberant", "sources", "hardware"],
)
def test_scenes_pass_gradcheck_in_the_microphones(overrides):
    settings = short(*overrides.split())

    def sums(mics):
        return everything(simulate(settings, [3, 4], mic_positions=mics, dtype=torch.float64))

    # These sums are of thousands of samples, whose rounding a step of 10⁻⁸ magnifies to 10⁻⁴.
    assert gradcheck(sums, leaf(MICS), eps=STEP, atol=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        "room=paper",
        "room=reverberant",
        *[pytest.param(x, marks=pytest.mark.slow) for x in ("room=office", "hardware=random")],
    ],
)
def test_scenes_pass_gradcheck_in_the_nonlinearity(overrides):
    module = Saturation().double()
    settings = short(overrides, "activity.duration=2")
    varied = {key: options for key, options in settings.vary.items() if not key.startswith("nonlinearity")}
    settings = dataclasses.replace(settings, nonlinearity=module, vary=varied)

    def sums(*_):  # gradcheck changes the parameters in place
        return projected(simulate(settings, [0], dtype=torch.float64).mic("hammerstein"))

    assert gradcheck(sums, [*module.parameters()])
    assert all(x.abs() > 1 for x in torch.autograd.grad(sums().sum(), [*module.parameters()]))


@pytest.mark.parametrize("room", ["paper", "reverberant", "office"])
def test_the_scenes_are_those_of_the_same_positions_as_a_setting(room):
    positions = [*MICS, [1.9, 1.7, 1.0]]
    expected = simulate(short(f"room={room}", "array.mics=3", f"array.positions={positions}"), range(2))
    for mics in leaf(positions).detach(), *[leaf(positions)] * (room != "office"):
        found = simulate(short(f"room={room}"), range(2), mic_positions=mics)
        assert found.settings == expected.settings and found.speech.requires_grad == mics.requires_grad
        for name in "speech", "noise", "echo", "responses", "source_positions", "mic_positions", "talker_delays":
            torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=2e-4)


def test_each_scene_may_have_its_own_microphones(monkeypatch):
    monkeypatch.setattr(tg.simulation.batches, "CPU_GROUP", 16000)
    mics = (torch.tensor(MICS) + 0.03 * torch.randn(3, 2, 3, generator=torch.Generator().manual_seed(0))).double()
    mics.requires_grad_()
    together = simulate(short(), range(3), mic_positions=mics, dtype=torch.float64).mic("linear")
    alone = [simulate(short(), [k], mic_positions=x, dtype=torch.float64).mic("linear") for k, x in enumerate(mics)]
    torch.testing.assert_close(together, torch.cat(alone))
    torch.testing.assert_close(*[torch.autograd.grad(projected(x).sum(), mics) for x in (together, torch.cat(alone))])


def test_what_the_backward_pass_keeps_does_not_grow_with_the_images():
    def saved_bytes(side):
        saved, (_, sources, mics, reflection) = [], geometry(0.9)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.nbytes), lambda x: x):
            responses(leaf([side] * 3), sources, mics, reflection, 4000)
        return sum(saved)

    assert 0 < saved_bytes(3.5) == saved_bytes(14.0) < 20 * 8 * 4 * 4000  # 64 times the images


@pytest.mark.parametrize(
    ("overrides", "needed"),
    [
        ("room.backend=pyroomacoustics", "room.backend=torch"),
        ("room=office", "diffuse_share=0 sources.talker_speed=0 sources.pattern=omni steering_error.degrees=0"),
        ("array.pattern=cardioid", "array.pattern=omni"),
        ("vary.diffuse_share=[0,0.5]", "vary.diffuse_share=0"),
    ],
)
def test_an_option_that_passes_no_gradient_says_so_and_its_advice_works(overrides, needed):
    with pytest.raises(InputError, match=f"mic_positions: gradients reach it only with {needed};"):
        simulate(short(overrides), [0], mic_positions=leaf(MICS))
    with torch.no_grad():
        simulate(short(overrides), [0], mic_positions=leaf(MICS))
    assert simulate(short(overrides, *needed.split()), [0], mic_positions=leaf(MICS)).speech.requires_grad


@pytest.mark.parametrize(
    ("mics", "message"),
    [
        (leaf([2.0, 2.0, 1.0]), r"expected the shape \(mic, 3\) or \(2, mic, 3\), found \(3,\)"),
        (leaf([MICS] * 3), r"expected the shape .* found \(3, 2, 3\)"),
        (leaf([[2.0, 2.0, 1.0], [2.0, 2.0, 3.5]]), r"the microphone at \[2.0, 2.0, 3.5\] is outside"),
        (leaf([[2.0, 2.0, 1.0], [2.0, 2.0, torch.nan]]), "finite"),
        (torch.ones(2, 3, dtype=torch.cfloat), "must be real"),
    ],
)
def test_wrong_positions_are_named(mics, message):
    with pytest.raises(InputError, match=f"^mic_positions: .*{message}"):
        simulate(short(), range(2), mic_positions=mics)


def test_nothing_else_is_detached_without_a_word():
    size, sources, mics, reflection = geometry()
    with pytest.raises(InputError, match="backend=pyroomacoustics: passes no gradient to size, sources, mics, refl"):
        responses(size, sources, mics, reflection, backend="pyroomacoustics")
    with pytest.raises(InputError, match="randomisation: passes no gradient"):
        responses(size, sources, mics, reflection, randomisation=leaf(0.1))
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="jvp"):
        responses(size, sources, forward_ad.make_dual(mics.detach(), torch.ones_like(mics)), 0.5)
    (first,) = torch.autograd.grad(responses(size, sources, mics, 0.5).square().sum(), mics, create_graph=True)
    with pytest.raises(RuntimeError, match="once_differentiable"):
        first.sum().backward()
    for build in (
        lambda: Cubic(strength=leaf(0.5)),
        lambda: short(snr_db=leaf(5.0)),
        lambda: short(vary={"snr_db": [leaf(5.0)]}),
        lambda: tg.settings.ArraySettings(positions=leaf(MICS)),
        lambda: tg.settings.RoomSettings(size=(leaf(5.0), 5, 3)),
    ):
        with pytest.raises(InputError, match="a setting passes no gradient"):
            build()


def test_hard_errors_point_to_the_factors():
    on = torch.arange(40).unsqueeze(0) % 8 < 5
    for name in "miss", "false_alarm", "burst", "onset_delay", "confusion":
        with pytest.raises(TypeError, match=f"{name} must be a number: hard errors .* vad.mixed_covariances"):
            tg.vad.corrupt_labels(on, on, **{name: leaf(1.0)})
    torch.testing.assert_close(*[tg.vad.corrupt_labels(on, on, miss=x) for x in (0.25, torch.tensor(0.25))])


def test_a_trainable_nonlinearity_still_serves_datasets_sweeps_and_figures(tmp_path):
    settings = short(nonlinearity=Saturation())
    with pytest.warns(UserWarning, match="a SceneDataset passes no gradient"):
        item = SceneDataset(settings, 2)[1]
    (batch,) = DataLoader(SceneDataset(settings, 2), batch_size=2, num_workers=1)
    torch.testing.assert_close(batch["mic"][1], item["mic"])
    scenes = simulate(settings, [1], mic_positions=leaf(MICS))
    assert scenes.plot_room().axes and scenes.plot_signals().axes
    sweep = tg.configure("sweep", "activity.duration=1", scenes=1, points=2, output=str(tmp_path / "rows"))
    assert tg.run_sweep(dataclasses.replace(sweep, nonlinearity=Saturation()), progress=False).complete


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch")
@pytest.mark.parametrize("room", ["paper", pytest.param("reverberant", marks=pytest.mark.slow)])
def test_the_backward_pass_stays_on_the_gpu(room, indexable_fake_cuda):
    device, gpu = torch.device("cuda:0"), FakeGPU(16e9)
    values = iter([MICS, [5.0, 4.3, 3.0], [[1.1, 2.05, 1.2]], MICS, 0.6])  # which the stand-in does not hold
    with gpu.working(device), mock.patch.object(FakeTensor, "tolist", lambda _: next(values)):
        size, sources, mics, reflection, drive = inputs = [
            torch.empty(shape, device=device, requires_grad=True) for shape in ((3,), (1, 3), (2, 3), (), ())
        ]
        scenes = simulate(short(f"room={room}", nonlinearity=lambda x: (drive * x).tanh()), [0], mic_positions=mics)
        results = scenes.mic("hammerstein"), scenes.rtf(256), scenes.steering(256)
        loss = sum(x.abs().sum() for x in (*results, responses(size, sources, mics, reflection)))
        gpu.counts.clear()
        loss.backward()
    assert [(x.grad.device, x.grad.shape) for x in inputs] == [(device, x.shape) for x in inputs]
    assert gpu.counts["operators"] > 100
    assert not any(gpu.counts[kind] for kind in ("reads", "downloads", "blocking uploads", "waits"))
