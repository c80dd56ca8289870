"""Of a long file, a scene reads only its own stretch, and is the same as if the file had been decoded whole."""

import numpy as np
import pytest
import soundfile
import torch
from models import error_db

import torch_geic as tg
from torch_geic.audio import reading, streaming
from torch_geic.simulation import cache, simulate
from torch_geic.simulation.sampling.uniform import uniform_on_device
from torch_geic.simulation.sources import clips


def write(path, rate, dead_first=False, seconds=20):
    """Noise with an offset, and with pauses for the speech's reader to cut."""
    rng = np.random.default_rng(0)
    on = (np.arange(seconds * rate) // rate) % 4 != 2
    x = 0.1 * rng.standard_normal((len(on), 2)) * on[:, None] + 0.05
    with soundfile.SoundFile(path, "w", rate, 2) as file:
        for block in np.array_split(x * [not dead_first, 1], 100):
            file.write(block)


@pytest.mark.parametrize(
    ("name", "rate", "dead_first"),
    [
        ("a.wav", 16000, False),
        ("a.wav", 8000, True),
        ("a.flac", 44100, False),
        ("a.ogg", 48000, False),
        ("a.mp3", 16000, False),
    ],
)
def test_a_long_file_gives_the_scenes_of_a_short_one(name, rate, dead_first, tmp_path, monkeypatch):
    write(tmp_path / name, rate, dead_first)
    monkeypatch.setattr(clips, "_PROBES", 256)
    settings = tg.configure("scene", "activity.duration=8", loudspeakers=0, speech=tmp_path, noise=tmp_path)
    expected = simulate(settings, range(4))
    monkeypatch.setattr(clips, "MOST_DECODED", 1000)
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    monkeypatch.setattr(clips, "read_audio", None)
    found = simulate(settings, range(4))
    assert error_db(found.noise, expected.noise) < -100
    assert error_db(found.speech, expected.speech) < -100


def test_only_a_scenes_stretch_of_long_noise_is_read(tmp_path, monkeypatch):
    write(tmp_path / "a.wav", 16000, seconds=300)
    sizes = []
    for module in (reading, streaming):
        monkeypatch.setattr(module, "check_finite", lambda path, block: sizes.append(len(block)))
    simulate(tg.configure("scene", "activity.duration=2", noise=tmp_path / "a.wav"), [0])
    assert 32000 <= sum(sizes) <= 32000 + 4096


@pytest.mark.parametrize("count", [1, 4095, 4096, 4097, 50001])
def test_uniform_numbers_from_tensors_are_numpys_own(count, device):
    def generators():
        found = [np.random.default_rng(seed) for seed in range(5)]
        found[1].random(7)
        return found

    expected = np.stack([rng.random(count, dtype=np.float32) for rng in generators()])
    assert torch.equal(uniform_on_device(generators(), count, device).cpu(), torch.from_numpy(expected))
