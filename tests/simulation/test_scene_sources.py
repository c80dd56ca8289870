import shutil

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import soundfile
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_geic.audio import find_audio
from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation import cache, describe_sources, fingerprint_sources, simulate
from torch_geic.simulation.sources.talker import synthesise

BANDS = 1000 * 2.0 ** (np.arange(-8, 10) / 3)  # third octaves, 160 Hz to 8 kHz
TONES = {"anna": 400, "ben": 1000, "cleo": 2200}


def band_powers(signal):
    frequency, density = scipy.signal.welch(np.asarray(signal), 16000, nperseg=2048)
    return density @ (abs(np.log2(frequency[:, None].clip(1) / BANDS)) < 1 / 6)


def short(**changes):
    return SceneSettings(**{"activity": {"duration": 1.0}, "feed_noise_db": None} | changes)


def tone(hertz, rate, seconds=0.3):
    return 0.1 * np.sin(2 * np.pi * hertz * np.arange(int(seconds * rate)) / rate)


def strongest(signal):
    return (torch.fft.rfft(signal).abs().argmax(-1) * 16000 / signal.shape[-1] / 100).round().int() * 100


@pytest.fixture(scope="module")
def voices():
    rngs = [np.random.default_rng(seed) for seed in range(100, 132)]
    return synthesise(rngs, 64000, 16000, torch.device("cpu"), torch.float32).numpy()


@pytest.fixture
def corpus(tmp_path):
    """Each talker is a tone of its own, in files as people have them."""
    root = tmp_path / "corpus"
    for name in TONES:
        (root / name).mkdir(parents=True)
        (root / name / "._a.wav").write_text("a resource fork")
        (root / name / "transcript.txt").write_text("hello")
    soundfile.write(root / "anna" / "a.WAV", tone(TONES["anna"], 44100), 44100)
    soundfile.write(root / "ben" / "a.flac", tone(TONES["ben"], 8000)[:, None] * [0, 1], 8000)
    soundfile.write(root / "cleo" / "a.wav", np.pad(tone(TONES["cleo"], 16000), 80000), 16000)
    return root


def test_the_synthetic_talker_has_the_spectrum_and_the_peakiness_of_real_speech(data, voices):
    real = [soundfile.read(file)[0] for file in find_audio(data / "speech")]
    ours, theirs = (np.mean([band_powers(x / x.std()) for x in group], 0) for group in (voices, real))
    assert abs(10 * np.log10(ours / theirs)).max() < 4
    ours, theirs = (np.median([scipy.stats.kurtosis(x, fisher=False) for x in group]) for group in (voices, real))
    assert ours == pytest.approx(theirs, rel=0.35)


def test_synthetic_voices_differ_in_pitch_and_have_syllables_and_unvoiced_sounds(voices):
    frames = voices.reshape(len(voices), -1, 640)
    power = np.square(frames).mean(-1)
    correlation = np.fft.irfft(abs(np.fft.rfft(frames, 1280)) ** 2)
    loud = power > power.mean(1, keepdims=True)
    pitch = [np.median(16000 / (50 + c[on, 50:220].argmax(-1))) for c, on in zip(correlation, loud, strict=True)]
    assert 80 < min(pitch) < 120 < 200 < max(pitch) < 280
    rhythm = (abs(np.fft.rfft(np.sqrt(power) - np.sqrt(power).mean(1, keepdims=True))) ** 2).mean(0)
    assert 2 < (rhythm @ np.fft.rfftfreq(100, 0.04)) / rhythm.sum() < 6  # Hz
    hissing = correlation[..., 1] < 0  # most of the power lies above 4 kHz
    assert 0.03 < hissing.mean() < 0.3


def test_five_seconds_of_babble_predict_the_next_five():
    first, second = band_powers(simulate(SceneSettings(), range(4)).noise[:, 0].unflatten(1, (2, -1))).swapaxes(0, 1)
    assert np.sqrt(np.mean(np.square(10 * np.log10(first / second)))) < 1.3
    assert abs(10 * np.log10(first.sum(1) / second.sum(1))).max() < 1.5


def test_every_source_is_another_talker_whatever_the_files_rate_channels_and_silences(corpus):
    scenes = simulate(short(speech=str(corpus)), range(12))
    heard = strongest(torch.cat([scenes.speech[:, :1], scenes.loudspeaker], dim=1))
    assert heard.sort().values.tolist() == [sorted(TONES.values())] * 12
    assert len(heard[:, 0].unique()) == 3
    torch.testing.assert_close(simulate(short(speech=str(corpus), loudspeakers=1), [5]).speech[0], scenes.speech[5])


def test_noise_comes_from_a_file_or_a_folder_and_is_on_from_the_first_sample(corpus):
    scenes = simulate(short(noise=str(corpus / "anna" / "a.WAV")), [0])
    assert strongest(scenes.noise).tolist() == [[400, 400]]
    assert scenes.noise[..., :30].std() > 0.3
    shutil.rmtree(corpus / "cleo")
    assert strongest(simulate(short(noise=str(corpus)), range(12)).noise).unique().tolist() == [400, 1000]


@pytest.mark.parametrize("key", ["speech", "noise"])
@pytest.mark.parametrize(("value", "cause"), [(0.0, "is silent"), (0.5, "is silent"), (np.nan, "holds NaN")])
def test_an_unusable_source_file_is_named(tmp_path, key, value, cause):
    soundfile.write(tmp_path / "bad.wav", np.full(900, value), 16000, "FLOAT")
    with pytest.raises(InputError, match=f"bad.wav: the file {cause}"):
        simulate(short(loudspeakers=0, **{key: str(tmp_path)}), [0])


def test_the_cache_is_bounded_and_sees_a_changed_file(corpus, monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 50000)
    simulate(short(speech=str(corpus)), [0])
    assert 0 < sum(entry.nbytes for entry in cache._entries.values()) <= 50000
    settings = short(noise=str(corpus / "anna"))
    simulate(settings, [0])
    soundfile.write(corpus / "anna" / "a.WAV", tone(3000, 16000), 16000)
    assert strongest(simulate(settings, [0]).noise[0, 0]) == 3000


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need the CUDA build of torch")
def test_files_are_read_under_fake_tensors(corpus, indexable_fake_cuda):
    settings = short(speech=str(corpus), noise=str(corpus / "anna"))
    with FakeTensorMode():
        assert simulate(settings, [0], device="cuda").mic("linear").is_cuda
    assert strongest(simulate(settings, [0]).noise[0, 0]) == 400


def test_the_fingerprint_follows_the_files_and_not_their_place(corpus):
    settings = short(speech=str(corpus))
    assert describe_sources(settings) == {"speech": str(corpus), "noise": "synthetic babble", "room": "image method"}
    before = fingerprint_sources(settings)
    assert fingerprint_sources(short(speech=str(shutil.copytree(corpus, corpus.with_name("copy"))))) == before
    (corpus / "ben" / "a.flac").rename(corpus / "ben" / "b.flac")
    renamed = fingerprint_sources(settings)
    soundfile.write(corpus / "ben" / "b.flac", tone(300, 8000, 2), 8000)
    assert len({before, renamed, fingerprint_sources(settings)}) == 3


def measured(folder, **changes):
    return short(room={"backend": "measured", "responses": str(folder)}, **changes)


def test_measured_rooms_are_trimmed_resampled_and_never_mixed(tmp_path):
    # At 48 kHz, the second channel lags by 7 samples. The sign tells the room, and a later pulse the position.
    for room, sign in (("hall", 1), ("office", -1)):
        for position in range(4):
            response = np.zeros((6000, 2))
            response[[3000 + 90 * position, 3007 + 90 * position], [0, 1]] = sign
            response[3600 + 390 * position] = 0.2
            soundfile.write(tmp_path / f"{room}_{position}.wav", response, 48000, "FLOAT")
    scenes = simulate(measured(tmp_path), range(10))
    first = scenes.responses[:, :, 0]
    assert ((first.abs().argmax(-1) - 34).abs() <= 2).all()
    assert set(first[..., :100].sum(-1).sign().sum(1).tolist()) == {-4, 4}
    assert (((100 + first[..., 100:].argmax(-1)) // 100).sort().values == torch.arange(2, 6)).all()
    np.testing.assert_allclose(scenes.talker_delays.abs(), [[0, 7 / 3]] * 10, atol=0.06)
    assert scenes.plot_room().axes[0].get_title() == "Responses at microphone 0"


def test_real_responses_give_the_delays_of_their_circular_array(data):
    scenes = simulate(measured(data / "rirs", array={"mics": 8}, speech=str(data / "speech")), range(6))
    harmonics = np.fft.rfft(scenes.talker_delays, axis=1) / 4
    np.testing.assert_allclose(abs(harmonics[:, 1]), 0.1 / 343 * 16000, rtol=0.1)  # a radius of 0.1 m
    assert abs(harmonics[:, 2:]).max() < 0.4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"array": {"mics": 9}}, "array.mics=9: .* 8 channel"),
        ({"loudspeakers": 3}, "more than 4 position.* need 5"),
        ({"path_change": 0.7}, "path_change need 6"),
        ({"sources": {"talker": [1, 1, 1]}}, "sources.talker=.* cannot be set"),
    ],
)
def test_what_measured_rooms_cannot_give_is_refused(data, change, message):
    with pytest.raises(ValueError, match=message):
        measured(data / "rirs", **change)
