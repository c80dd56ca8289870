import math

import numpy as np
import pytest
import torch

import torch_geic as tg
from torch_geic.settings.nonlinearities import Clipping, Cubic, Polynomial, Sigmoid
from torch_geic.settings.scene import ArraySettings, SceneSettings


def compose(*overrides):
    return tg.configure("scene", *overrides)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("seed=0", {}),
        ("room=reverberant", {"room": {"t60": 0.3}}),
        ("array=circular", {"array": {"mics": 4, "layout": "circular"}}),
        ("activity=conversation", {"activity": {"pattern": "conversation"}}),
        ("nonlinearity=polynomial", {"nonlinearity": Polynomial()}),
        ("nonlinearity=clipping", {"nonlinearity": Clipping()}),
        ("nonlinearity=sigmoid", {"nonlinearity": Sigmoid()}),
    ],
)
def test_the_config_groups_agree_with_the_dataclasses(override, expected):
    assert compose(override) == SceneSettings(**expected)


def test_the_measured_group_needs_a_folder():
    with pytest.raises(ValueError, match=r"room\.responses=null"):
        compose("room=measured")


def test_the_defaults_are_the_papers():
    settings = SceneSettings()
    np.testing.assert_allclose(settings.array.points, [[2, 1.9, 1], [2, 1.8, 1]])
    assert (settings.num_mics, settings.num_samples, settings.num_taps) == (2, 160000, 128)


@pytest.mark.parametrize("layout", ["linear", "circular"])
@pytest.mark.parametrize("mics", [1, 2, 5])
def test_an_array_keeps_its_centre_and_spacing(layout, mics):
    points = np.array(ArraySettings(mics=mics, layout=layout, spacing=0.07).points)
    np.testing.assert_allclose(points.mean(0), [2, 1.85, 1])
    np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1), [0.07] * (mics - 1))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"reference": 2}, "reference=2: must be below array.mics=2"),
        ({"sources": {"distance": 1.9}}, "sources.distance=1.9: a source can be outside"),
        ({"sources": {"distance": 1.7}, "path_change": 0.7}, "sources.move=0.2: a source can be outside"),
        ({"sources": {"distance": 0.05}}, "sources.distance=0.05: .* of a microphone"),
        ({"sources": {"talker": [2, 1.9, 1]}}, "sources.talker=.* of a microphone"),
        ({"sources": {"noise": [1, 1, 3.5]}}, "sources.noise=.* outside"),
        ({"sources": {"loudspeakers": [[1, 1, 1]]}}, "loudspeakers=2: must equal the 1"),
        ({"array": {"mics": 40}}, "array.mics=40.* outside"),
        ({"array": {"positions": [[1, 1, 1]]}}, "array.mics=2: must equal the 1"),
        ({"array": {"positions": [[1, 1, 1], [1, 1, -1]]}}, "array.positions: .* outside"),
        ({"room": {"taps": 48}}, "room.taps=48: too short for the direct path"),
        ({"sample_rate": 48000, "room": {"taps": 128}}, "room.taps=128: too short"),
        ({"room": {"t60": 30}}, "room.t60=30.* images"),
        ({"room": {"responses": "x"}}, "room.responses=x: needs room=measured"),
        ({"activity": {"onset": 1}}, "activity.onset=1.* too briefly"),
        ({"path_change": 0.3}, "path_change=0.3: must be after"),
        ({"speech": "no/such"}, "speech=no/such: no such"),
        ({"noise": ""}, "noise=: no such"),
        ({"nonlinearity": Cubic}, "nonlinearity=Cubic: is a class"),
    ],
)
def test_a_wrong_setting_is_named(wrong, message):
    with pytest.raises(ValueError, match=message):
        SceneSettings(**wrong)


def test_a_speech_folder_needs_enough_talkers(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match=r"speech=.* no audio file"):
        SceneSettings(speech=str(tmp_path))
    (tmp_path / "a.wav").touch()
    (tmp_path / "b.wav").touch()
    SceneSettings(speech=str(tmp_path), loudspeakers=1)
    with pytest.raises(ValueError, match=r"holds 2 talker.* need 3"):
        SceneSettings(speech=str(tmp_path))


@pytest.mark.parametrize(
    ("nonlinearity", "expected"),
    [
        (Cubic(), lambda x: x**3),
        (Cubic(strength=0.25), lambda x: 0.75 * x + 0.25 * x**3),
        (Polynomial(strength=0.5, coefficients=(2, 0, -1, 4)), lambda x: 1.5 * x - 0.5 * x**3 + 2 * x**4),
        (Clipping(strength=2), lambda x: max(-0.5, min(x, 0.5))),
        (Sigmoid(strength=2), lambda x: 1 / (1 + math.exp(-4 * x)) - 0.5),
        *((kind(strength=0), lambda x: x) for kind in (Cubic, Polynomial, Clipping, Sigmoid)),
    ],
)
def test_the_nonlinearities_follow_their_formulas(device, nonlinearity, expected):
    x = torch.linspace(-3, 3, 31, dtype=torch.float64, device=device)
    np.testing.assert_allclose(nonlinearity(x).cpu(), [expected(value) for value in x.tolist()], atol=1e-12)


def test_a_silent_polynomial_is_refused():
    with pytest.raises(ValueError, match=r"nonlinearity\.coefficients"):
        Polynomial(coefficients=(0, 0))
