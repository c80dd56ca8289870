"""Responses and noise in the folders and the formats in which they are published."""

import re
import shutil
import sys

import h5py
import numpy as np
import public_sets
import pytest
import scipy.io
import torch
from public_sets import noise, response, write
from pyroomacoustics.experimental import measure_rt60

import torch_geic as tg
from torch_geic.simulation import fingerprint_sources, simulate
from torch_geic.simulation.provenance import list_sources

MIRD = "*(Reverberation_{room})_*_{position}.mat"
BUT = "{room}/MicID01/{position}/{mic}/RIR/*.wav"


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    public_sets.all_in(folder := tmp_path_factory.mktemp("sets") / "my données, 2")
    return folder


def measured(path, *overrides):
    return tg.configure("scene", "activity.duration=0.2", "room=measured", f"room.responses={path}", *overrides)


def t60s(scenes):
    return np.array([[measure_rt60(x[0, 80:], 16000, 20) for x in scene] for scene in scenes.responses.numpy()])


@pytest.mark.parametrize(
    ("name", "layout", "rooms"),
    [
        ("MIRD", MIRD, ["0.160s: 4 positions, 8", "0.360s: 4 positions, 8"]),
        ("BUT_ReverbDB", BUT, ["Hotel_SkalskyDvur_Room112: 4 positions, 11", "VUT_FIT_L207: 4 positions, 11"]),
        ("real_rirs_isotropic_noises", "*_rir_{room}_{position}.wav", ["largeroom1: 4 positions, 8", "smallroom1: 4 "]),
    ],
)
def test_a_layout_keeps_rooms_apart_and_microphones_in_order(sets, name, layout, rooms, notices):
    settings = measured(sets / name, f"room.layout={layout}", "array.mics=3")
    assert all(room in line for room, line in zip(rooms, list(list_sources(settings))[1:], strict=True))
    scenes = simulate(settings, range(24))
    assert (np.ptp(t60s(scenes), axis=1) < 0.05).all() and np.ptp(t60s(scenes)) > 0.08 and not notices()
    np.testing.assert_allclose(scenes.talker_delays, [[0, 4, 8]] * 24, atol=0.1)


def test_channels_wrap_only_on_a_circle_and_the_other_scenes_are_as_before(sets):
    def made(*overrides):
        return simulate(measured(sets / "MIRD", f"room.layout={MIRD}", *overrides), range(32))

    line, circle, first = made(), made("array.layout=circular"), made("scene_version=1")
    wraps = circle.talker_delays[:, 1] < 0
    assert wraps.any() and torch.equal(circle.responses, first.responses)
    assert torch.equal(line.responses[~wraps], first.responses[~wraps]) and (line.talker_delays[:, 1] > 0).all()


@pytest.mark.parametrize("suffix", [".mat", ".wav"])
def test_rooms_that_merge_without_a_layout_are_warned_of(suffix, tmp_path, notices):
    public_sets.mird(tmp_path / "a", suffix)
    measured(tmp_path / "a")
    (line,) = notices()
    assert re.search(r"8 responses of Impulse_\* count as one room.* from 0.1\d to 0.3\d s.*room.layout", line)


@pytest.mark.parametrize(
    "steady", [noise(10, 2), noise(0.2, 2), np.pad(noise(1, 2), ((0, 64000), (0, 0))), np.zeros((99, 2))]
)
def test_a_file_that_does_not_decay_is_no_response(steady, tmp_path):
    write(tmp_path / "room_rir.wav", response(0.2, 2))
    write(tmp_path / "room_noise.wav", steady)
    with pytest.raises(tg.InputError, match=r"more than 1 position.*room_noise.wav do not decay.*room.layout"):
        measured(tmp_path, "loudspeakers=0")
    write(tmp_path / "room_other.wav", response(0.2, 2, seed=1))
    settings = measured(tmp_path, "loudspeakers=0")
    assert settings.num_taps == 8032 and "Left out: 1 file" in list(list_sources(settings))[-1]


def test_real_noise_and_speech_are_no_responses_and_real_rooms_raise_no_warning(data, tmp_path, notices):
    shutil.copytree(data / "rirs", tmp_path / "a")
    for file in [*(data / "noise").iterdir(), data / "field" / "burst.wav"]:
        shutil.copy(file, tmp_path / "a" / f"SmallRoom1_{file.name}")
    rooms, steady, _ = measured(tmp_path / "a").room_survey
    assert [len(room.positions) for room in rooms] == [4, 4] and len(steady) == 4 and not notices()


def test_a_real_sofa_file_gives_its_own_responses(data, notices):
    file = data / "formats" / "UniS_Room_A_BRIR_16k.sofa"
    settings = measured(file)
    assert list(list_sources(settings))[1] == f"  {file.name}: 37 positions, 2 microphones" and not notices()
    with h5py.File(file) as stored:
        energies = np.square(stored["Data.IR"][()]).sum(-1)
    found = simulate(settings, range(4)).responses.square().sum(-1).flatten(0, 1).numpy()
    assert (abs(found[:, None] / energies - 1).max(-1).min(-1) < 1e-3).all()


ROOM = np.stack([response(0.2, 3, 32000, seed).T for seed in range(4)])  # (position, mic, sample)
SAVERS = {
    "sofa": lambda folder: public_sets.save_sofa(folder / "a.SOFA", ROOM, 32000),
    "sofa with emitters": lambda folder: public_sets.save_sofa(folder / "a.sofa", ROOM.transpose(1, 2, 0)[None], 32000),
    "matlab 5": lambda folder: scipy.io.savemat(folder / "a.mat", {"h": ROOM.T, "t": np.arange(99.0), "Fs": 32000.0}),
    "matlab 7.3": lambda folder: public_sets.save_matlab_73(folder / "a.mat", {"x": ROOM.T, "info/fs": 32000.0}),
    "matlab 7.3 for each position": lambda folder: [
        public_sets.save_matlab_73(folder / f"{k}.mat", {"h_air": x, "fs": 32000}) for k, x in enumerate(ROOM)
    ],
    "numpy": lambda folder: np.save(folder / "a.npy", ROOM),
    "numpy for each position": lambda folder: [np.save(folder / f"{k}.npy", x.T) for k, x in enumerate(ROOM)],
}


@pytest.mark.parametrize("kind", SAVERS)
def test_every_format_gives_the_scenes_of_wav_files(kind, tmp_path):
    for k, samples in enumerate(ROOM):
        write(tmp_path / "wav" / f"{k}.wav", samples.T, 32000)
    (other := tmp_path / "other").mkdir()
    SAVERS[kind](other)
    if "numpy" in kind:
        with pytest.raises(tg.InputError, match=r"npy: the file does not state its sample rate; set room.sample_rate"):
            measured(other)
    settings = measured(other, *["room.sample_rate=32000"] * ("numpy" in kind))
    torch.testing.assert_close(*[simulate(x, range(3)).responses for x in (settings, measured(tmp_path / "wav"))])
    before = fingerprint_sources(settings)
    with max(other.iterdir()).open("ab") as file:
        file.write(b" ")
    assert fingerprint_sources(settings) != before


def test_a_sofa_files_delays_count_and_a_turned_head_is_another_array(tmp_path):
    public_sets.save_sofa(tmp_path / "a.sofa", ROOM[:, :2], 32000, delay=[[0, 6]], views=[[1, 0, 0], [0, 1, 0]] * 2)
    settings = measured(tmp_path, "loudspeakers=0")
    assert [len(room.positions) for room in settings.room_survey.rooms] == [2, 2]
    assert simulate(settings, [0]).talker_delays[0, 1] == pytest.approx(4 + 3, abs=0.1)


@pytest.mark.parametrize("kind", ["sofa", "matlab 7.3"])
def test_a_missing_library_is_named(kind, tmp_path, monkeypatch):
    SAVERS[kind](tmp_path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(tg.InputError, match="needs h5py; run pip install h5py"):
        measured(tmp_path)


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        *(
            (f"a.{x}", lambda f: f.write_text("text " * 99), f"cannot be read as a .{x} file")
            for x in ("sofa", "mat", "npy")
        ),
        *((f"a.{x}", lambda f: f.touch(), f"cannot be read as a .{x} file") for x in ("sofa", "mat", "npy")),
        (
            "a.mat",
            lambda f: scipy.io.savemat(f, {"a": ROOM, "b": ROOM}),
            "expected one array of responses.* found a, b",
        ),
        ("a.mat", lambda f: scipy.io.savemat(f, {"h": ROOM, "fs": 48}), r"expected one sample rate in Hz, found \[48"),
        ("a.npy", lambda f: np.save(f, ROOM * 1j), "expected real responses"),
        ("a.npy", lambda f: np.save(f, ROOM * np.nan), "the file holds NaN"),
        ("a.npy", lambda f: np.save(f, ROOM.swapaxes(1, 2)), "time, .* must come first or last"),
    ],
)
def test_a_file_that_cannot_be_read_is_named(name, save, message, tmp_path):
    save(tmp_path / name)
    with pytest.raises(tg.InputError, match=f"{name}: {message}"):
        measured(tmp_path, "room.sample_rate=32000")


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("null", "the files in .* have 1 channel.*room.layout can say"),
        ("{place}/*.wav", "the fields are {room}, {position}, {mic}"),
        ("{room}/*.wav", "fits none of the 176 file.* such as Hotel_SkalskyDvur_Room112/MicID01/"),
        ("{room}/*/{position}/{mic}/*/*.wav", "IR_sweep.* and .*silence.* the same room, position and microphone"),
    ],
)
def test_a_layout_that_does_not_fit_says_why(sets, layout, message):
    with pytest.raises(tg.InputError, match=message):
        measured(sets / "BUT_ReverbDB", f"room.layout={layout}")


def test_microphones_count_as_numbers_and_a_dead_one_is_left_out(tmp_path):
    for position in "abcd":
        for mic, samples in enumerate(response(0.1, 12).T):
            write(tmp_path / "deep" / "down" / position / f"Mic{mic}.WAV", samples * (mic < 11))
    scenes = simulate(measured(tmp_path, "room.layout=**/{position}/mic{mic}.wav", "array.mics=11"), [0])
    np.testing.assert_allclose(scenes.talker_delays[0], 4 * np.arange(11), atol=0.1)


def test_recorded_noise_is_the_files_own_channels_in_any_room(tmp_path):
    write(tmp_path / "mono.wav", noise(1, 1))
    write(tmp_path / "array.wav", recording := noise(1, 3) * [1, 2, 3])
    common = "activity.duration=1", "noise_field=recorded", "sensor_noise_db=null", "array.mics=3"
    for room in ("paper", "reverberant"):
        found = simulate(tg.configure("scene", *common, room=room, noise=tmp_path), [0]).noise[0].numpy()
        expected = (recording - np.median(recording[::4], 0)).T
        np.testing.assert_allclose(found / found.std(), expected / expected.std(), atol=1e-4)
    with pytest.raises(tg.InputError, match=r"array.mics=4: the recordings in .* have 3 channel.*noise_layout"):
        tg.configure("scene", *common, "array.mics=4", noise=tmp_path)
    with pytest.raises(tg.InputError, match="noise_field=recorded: needs a file or a folder as noise"):
        tg.configure("scene", *common)


def test_a_file_per_channel_gives_neighbours_at_their_own_levels(sets):
    settings = tg.configure("scene", "activity.duration=1", "noise_layout=*/ch{mic}.wav", noise=sets / "DEMAND")
    assert list(list_sources(settings)) == ["Noise: 2 recording(s) of 16 channels."]
    size, hertz = torch.fft.rfft(simulate(settings, range(32)).noise).abs().max(-1)
    assert (hertz.diff() == 100).all() and len(hertz.unique()) > 10
    torch.testing.assert_close(size[:, 1] / size[:, 0], hertz[:, 1] / hertz[:, 0], atol=0.01, rtol=0)


def test_recorded_noise_avoids_silence_and_dead_channels(tmp_path):
    write(tmp_path / "a.wav", np.pad(noise(1, 4) * [1, 1, 0, 1], ((0, 64000), (0, 0))))
    scenes = simulate(tg.configure("scene", "activity.duration=2", noise=tmp_path, noise_field="recorded"), range(12))
    assert 0.3 < scenes.noise.std(-1).min() < scenes.noise.std(-1).max() < 5
    with pytest.raises(tg.InputError, match="no stretch of it is heard in every channel"):
        simulate(
            tg.configure("scene", "array.mics=4", "activity.duration=1", noise=tmp_path, noise_field="recorded"), [0]
        )
