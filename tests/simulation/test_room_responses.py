import itertools

import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.signal
import torch

import torch_geic as tg
from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation import room_responses, simulate
from torch_geic.simulation.acoustics import images
from torch_geic.simulation.filtering import convolve, highpass

SIZE = (5.0, 5.0, 3.0)
MICS = np.array([[2, 1.9, 1], [2, 1.8, 1]])
SOURCES = np.array([[2.8, 2.4, 1.0], [1.1, 1.5, 1.3]])
BACKENDS = ["torch", "pyroomacoustics"]


def error_db(found, expected):
    """Of the worst response."""
    error = np.square(found.numpy(force=True) - expected).sum(-1) / np.square(expected).sum(-1)
    return 10 * np.log10(error.max()) if error.any() else -np.inf


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("reflection", "taps", "order"), [(0.15, 128, 10), (0.8, 4096, 50)])
def test_responses_match_plain_pyroomacoustics(device, backend, reflection, taps, order):
    found = room_responses(SIZE, SOURCES, MICS, reflection=reflection, taps=taps, backend=backend, device=device)
    assert pra.constants.get("rir_hpf_enable")
    room = pra.ShoeBox(SIZE, fs=16000, materials=pra.Material(1 - reflection**2), max_order=order)
    for source in SOURCES:
        room.add_source(source)
    room.add_microphone_array(MICS.T)
    pra.constants.set("rir_hpf_enable", False)
    try:
        room.compute_rir()
    finally:
        pra.constants.set("rir_hpf_enable", True)
    expected = np.array([[room.rir[m][s][40 : 40 + taps] for m in range(2)] for s in range(2)])
    assert error_db(found, expected) < -45
    assert error_db(found[..., -taps // 4 :], expected[..., -taps // 4 :]) < -40  # the quiet end loses no image


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_responses_match_a_sinc_per_image(device, dtype):
    size, expected = np.array([3.1, 2.6, 2.2]), np.zeros(300)
    for cell, mirror in itertools.product(itertools.product(range(-3, 4), repeat=3), np.ndindex(2, 2, 2)):
        cell, mirror = np.array(cell), np.array(mirror)
        distance = np.linalg.norm((1 - 2 * mirror) * SOURCES[1] + 2 * cell * size - MICS[0])
        time = np.arange(300) - distance / 343 * 16000
        pulse = np.sinc(time) * (1 + np.cos(np.pi * time / 40)) / 2 * (abs(time) < 40)
        expected += 0.7 ** (abs(cell - mirror) + abs(cell)).sum() / distance * pulse
    found = room_responses(size, SOURCES[1:], MICS[:1], reflection=0.7, taps=300, device=device, dtype=dtype)
    assert found.dtype == dtype
    assert error_db(found, expected) < -70


def test_a_room_depends_on_neither_its_batch_nor_the_chunks_nor_the_length(device, monkeypatch):
    sizes, reflections, seeds = [SIZE, (3, 3, 2), (9, 4, 3)], [0.2, 0.9, 0.0], [5, 6, 7]
    common = {"randomisation": 0.13, "device": device}
    together = room_responses(sizes, SOURCES, MICS, reflection=reflections, seed=seeds, taps=900, **common)
    monkeypatch.setattr(images, "CHUNK", 256)
    for size, reflection, seed, expected in zip(sizes, reflections, seeds, together, strict=True):
        alone = room_responses(size, SOURCES[:1], MICS, reflection=reflection, seed=seed, taps=600, **common)
        torch.testing.assert_close(alone, expected[:1, :, :600], atol=2e-5, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_randomisation_moves_a_reflection_evenly_within_its_bounds_and_not_the_direct_path(backend):
    # Only the floor is in reach, straight below, so the delay shows the vertical displacement.
    geometry = ((40, 40, 40), [[20, 20, 2.0]], [[20, 20, 3.0]])
    common = {"reflection": 0.5, "taps": 300, "backend": backend}
    moved = room_responses(*geometry, randomisation=0.3, seed=np.arange(200), **common)[:, 0, 0]
    plain = room_responses(*geometry, **common)[0, 0]
    torch.testing.assert_close(moved[:, :150], plain[:150].expand(200, -1), atol=1e-6, rtol=0)
    shift = (150 + moved[:, 150:].argmax(-1)) * 343 / 16000 - 5
    assert shift.abs().max() < 0.33
    assert abs(shift.mean()) < 0.04
    assert shift.std() == pytest.approx(0.3 / 3**0.5, rel=0.15)


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_displaced_image_overtakes_the_direct_sound(backend):
    source, mic = [[0.02, 0.02, 0.02]], [[2.5, 2.5, 1.5]]  # 176 samples apart
    responses = room_responses(
        SIZE, source, mic, reflection=0.9, taps=256, randomisation=1.0, seed=np.arange(20), backend=backend
    )
    assert responses[..., :135].abs().max() < 1e-6
    assert responses[..., :165].abs().max() < 0.1 * responses.abs().max()


@pytest.mark.parametrize(("size", "t60"), [(SIZE, 0.3), ((8.0, 6.0, 3.5), 0.5)])
def test_a_room_decays_in_the_set_time(size, t60):
    settings = SceneSettings(room={"size": size, "t60": t60}, activity={"duration": 0.1}, loudspeakers=0)
    responses = simulate(settings, [0]).responses.flatten(0, 2).numpy()
    assert responses.shape[-1] > t60 * 16000
    measured = np.mean([pra.experimental.measure_rt60(response, 16000, 20) for response in responses])
    assert measured == pytest.approx(t60, rel=0.08)


@pytest.mark.parametrize(("samples", "taps"), [(5000, 128), (9000, 1500), (100, 300), (50, 1)])
def test_convolution_matches_scipy(device, samples, taps):
    rng = np.random.default_rng(0)
    x, h = rng.normal(size=(2, 3, samples)), rng.normal(size=(2, 3, 4, taps))
    expected = scipy.signal.fftconvolve(x[:, :, None], h, axes=-1).sum(1)[..., :samples]
    assert error_db(convolve(torch.tensor(x, device=device), torch.tensor(h, device=device)), expected) < -250


def test_the_highpass_matches_scipy(device):
    x = np.random.default_rng(0).random(700)
    expected = scipy.signal.lfilter(*scipy.signal.butter(2, 50, "high", fs=16000), x)
    assert error_db(highpass(torch.tensor(x, device=device), 50 / 16000), expected) < -120


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": [[6, 1, 1]]}, r"sources: \[6.0, 1.0, 1.0\] is outside"),
        ({"mics": [[np.nan, 1, 1]]}, "mics: .* is outside"),
        ({"sources": MICS}, "within 1 mm"),
        ({"mics": [1, 1, 1]}, r"mics: expected .* found \(3,\)"),
        ({"size": (5, 0, 3)}, "size="),
        ({"reflection": 1}, "reflection=1"),
        ({"reflection": [0.1, 0.2], "seed": [1, 2, 3]}, "do not broadcast"),
        ({"taps": 0}, "taps=0"),
        ({"seed": 0.5}, "seed"),
        ({"randomisation": -1}, "randomisation=-1"),
        ({"backend": "numpy"}, "backend=numpy"),
        ({"dtype": torch.float16}, "dtype=torch.float16"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        room_responses(**{"size": SIZE, "sources": SOURCES, "mics": MICS, "reflection": 0.2, "taps": 128} | change)


@pytest.mark.parametrize("route", ["kernels", "dense"])
def test_an_office_in_single_precision_is_the_one_in_double_on_either_route(route):
    settings = tg.configure("sweep", "room=office", "room.taps=1200", "activity.duration=1", "past_frames=0")
    exact = simulate(settings, [3], dtype=torch.float64)
    with tg.use_route(route):
        found = simulate(settings, [3])
    assert error_db(found.responses, exact.responses.numpy()) < -120


@pytest.mark.parametrize("taps", [300, 2000])
def test_an_office_has_the_same_bits_in_any_batch_on_a_cpu(taps):
    settings = tg.configure("sweep", "room=office", f"room.taps={taps}", "activity.duration=1", "past_frames=0")
    assert torch.equal(simulate(settings, range(5)).responses[3], simulate(settings, [3]).responses[0])
