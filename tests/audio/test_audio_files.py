import hashlib
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.io import wavfile

from torch_geic.audio import find_audio, read_audio, resample, write_audio
from torch_geic.audio.talkers import group_talkers
from torch_geic.common.files import new_file
from torch_geic.errors import InputError

BEYOND_LIBSNDFILE = ("flac22_12-bit", "36bit", "45bit", "53bit", "5S-64bit")


def reference_wav(path):
    if "ulaw" in path.name:  # SciPy has no µ-law, so decode G.711 here
        raw = path.read_bytes()
        start = raw.index(b"data") + 8
        code = 255 - np.frombuffer(raw, np.uint8, int.from_bytes(raw[start - 4 : start], "little"), start).astype(int)
        magnitude = ((((code & 15) << 3) + 132) << ((code >> 4) & 7)) - 132
        return 8000, np.where(code & 128, -magnitude, magnitude) / 32768
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        # SciPy 1.13 has no RF64, and each such file has a twin with the same samples.
        rate, samples = wavfile.read(path.with_name(path.name.replace("-rf64", "")))
    if samples.dtype.kind == "f":
        return rate, samples
    return rate, samples / 2 ** (8 * samples.itemsize - 1) - (samples.dtype.kind == "u")


def test_every_format_is_read_exactly_or_refused_with_its_cause(data):
    files = find_audio(data / "formats")
    assert len(files) > len(BEYOND_LIBSNDFILE)
    for path in files:
        if any(name in path.name for name in BEYOND_LIBSNDFILE):
            with pytest.raises(InputError, match=f"{path.name}: libsndfile cannot read it: .*unimplemented"):
                read_audio(path)
            continue
        waveform, rate = read_audio(path, dtype=torch.float64)
        if path.suffix == ".flac":  # its header holds the MD5 of the samples
            header = path.read_bytes()[8:42]
            bits = ((header[12] & 1) << 4 | header[13] >> 4) + 1
            integers = (waveform.T.numpy() * 2 ** (bits - 1)).astype(f"<i{bits // 8}")
            assert hashlib.md5(integers.tobytes()).digest() == header[18:], path.name
        else:
            expected_rate, expected = reference_wav(path)
            assert rate == expected_rate
            np.testing.assert_array_equal(waveform.T, expected.reshape(len(expected), -1), path.name)


def test_resampling_keeps_a_tone_in_place_and_removes_what_would_alias(tmp_path):
    time = np.arange(22050) / 44100
    soundfile.write(tmp_path / "a.wav", np.sin(2 * np.pi * time[:, None] * [7000, 8500]), 44100, "FLOAT")
    waveform, rate = read_audio(tmp_path / "a.wav", 16000)
    assert (rate, waveform.shape, waveform.dtype) == (16000, (2, 8000), torch.float32)
    expected = np.sin(2 * np.pi * 7000 * np.arange(8000) / 16000) * [[1], [0]]
    np.testing.assert_allclose(waveform[:, 200:-200], expected[:, 200:-200], atol=1e-3)


@pytest.mark.parametrize("rates", [(44100, 16000), (48000, 16000), (8000, 16000), (16000, 22050), (1601, 100)])
@pytest.mark.parametrize("samples", [1, 3001])
def test_resampling_is_the_sum_on_which_stored_sweeps_were_begun(rates, samples):
    waveform = torch.randn(2, 3, samples, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    (rate, new_rate), cutoff = rates, 0.96 * min(1, rates[1] / rates[0])
    times = np.arange(-(-samples * new_rate // rate)) * rate / new_rate
    phase = (cutoff * (np.arange(samples)[:, None] - times)).clip(-64, 64)
    kaiser = torch.tensor(9 * np.sqrt(1 - (phase / 64) ** 2)).i0() / float(np.i0(9))
    expected = waveform @ (kaiser * torch.tensor(cutoff * np.sinc(phase)))
    # torchaudio scales its window in single precision.
    torch.testing.assert_close(resample(waveform, *rates), expected, rtol=3e-7, atol=1e-12)
    torch.testing.assert_close(resample(waveform.float(), *rates), expected.float(), rtol=0, atol=5e-6)


def test_resampling_loses_no_sample_of_a_long_signal():
    samples = 441 * 5000 + 306  # 800,111.02 at the new rate, which single precision rounds down
    assert resample(torch.zeros(samples), 44100, 16000).shape == (800112,)


def test_only_resampling_needs_torchaudio(tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise OSError('undefined symbol')")
    program = """import torch, torch_geic as tg
tg.Enhancer(), tg.WaveformFilter(tg.MWFExt()), tg.simulation, tg.audio.resample(torch.ones(9), 2, 2)
tg.audio.resample(torch.ones(9), 3, 2)"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert re.search("RunError: resampling needs the torchaudio that matches .*: undefined symbol", done.stderr)


def test_resampling_takes_any_layout_and_empty_input_and_passes_gradients():
    waveform = torch.randn(20, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).permute(2, 1, 0)
    assert torch.equal(resample(waveform, 3, 2), resample(waveform.contiguous(), 3, 2))
    assert torch.autograd.gradcheck(lambda x: resample(x, 3, 2), waveform[0, 0].requires_grad_())
    assert [resample(torch.ones(shape), 3, 2).shape for shape in ((0, 9), (2, 0))] == [(0, 6), (2, 0)]
    with pytest.raises(TypeError, match=r"floating-point tensor, found torch\.int16"):
        resample(torch.ones(9, dtype=torch.int16), 3, 2)


def cut_short(path):
    soundfile.write(path, np.random.default_rng(0).uniform(-1, 1, 50000), 16000, format="FLAC")
    path.write_bytes(path.read_bytes()[:40000])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (Path.mkdir, "Is a directory"),
        (Path.touch, "is empty"),
        (lambda path: path.write_text("this is no audio"), "not recognised"),
        (lambda path: soundfile.write(path, np.zeros(0), 16000), "no samples"),
        (lambda path: soundfile.write(path, [0, np.nan], 16000, "FLOAT"), "NaN"),
        (cut_short, "lost sync|cut short"),
    ],
)
def test_an_unusable_file_gets_one_line_with_its_name_and_the_cause(tmp_path, make, cause):
    make(tmp_path / "bad.wav")
    with pytest.raises(InputError, match=rf"^\S*bad.wav: .*({cause}).*\Z"):
        read_audio(tmp_path / "bad.wav")


def test_finding_takes_any_case_skips_strays_and_survives_a_link_cycle(tmp_path):
    for name in ("b/2.FLAC", "b/1.wav", "a.Ogg", "b/._1.wav", "b/1.txt", ".trash/3.wav"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b" / "up").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / name for name in ("a.Ogg", "b/1.wav", "b/2.FLAC")]


@pytest.mark.parametrize(
    "talkers",
    [
        [["a.wav"], ["b.wav"]],
        [["anna/1.wav", "anna/2.wav"], ["ben/1.wav"], ["loose.wav"]],
        [["anna/1.wav", "anna/2.wav"]],
        [["wav/anna/x/1.wav", "wav/anna/y/1.wav"], ["wav/ben/x/1.wav"]],
        [["dev/84/1/84-1-0.flac", "dev/84/2/84-2-0.flac"], ["dev/9/1/9-1-0.flac"], ["test/7/3/7-3-0.flac"]],
        [["84/1/84-1-0.flac", "84/2/84-2-0.flac"]],
    ],
)
def test_talkers_follow_from_the_layout(talkers):
    root = Path("corpus")
    expected = tuple(tuple(root / name for name in talker) for talker in talkers)
    assert group_talkers(root, sum(expected, ())) == expected


@pytest.mark.parametrize(("name", "peak", "tolerance"), [("né [1], b.WAV", 3.0, 0), ("a.flac", 1.0, 2e-7)])
def test_what_is_written_reads_back(tmp_path, name, peak, tolerance):
    waveform = torch.linspace(-peak, peak, 140000).reshape(2, -1)
    write_audio(tmp_path / "new" / name, waveform, 22050)
    found, rate = read_audio(tmp_path / "new" / name)
    assert rate == 22050
    torch.testing.assert_close(found, waveform, atol=tolerance, rtol=0)
    assert [path.name for path in (tmp_path / "new").iterdir()] == [name]


@pytest.mark.parametrize(
    ("name", "waveform", "subtype", "cause"),
    [
        ("a.flac", torch.tensor([1.5]), None, "would clip the peak of 1.5"),
        ("a.wav", torch.tensor([-1.5]), "PCM_16", "would clip"),
        ("a.wav", torch.tensor([torch.nan]), None, "NaN"),
        ("a.wav", torch.zeros(1, 2, 3), None, r"\(1, 2, 3\)"),
        ("a.txt", torch.zeros(3), None, "must end in"),
        ("a.flac", torch.zeros(3), "FLOAT", "cannot hold FLOAT"),
        ("a.flac", torch.zeros(9, 3), None, "cannot write 9 channels"),
    ],
)
def test_a_refused_write_leaves_nothing(tmp_path, name, waveform, subtype, cause):
    with pytest.raises(InputError, match=cause):
        write_audio(tmp_path / name, waveform, 16000, subtype=subtype)
    assert not list(tmp_path.iterdir())


def test_no_file_is_overwritten_even_if_it_appears_meanwhile(tmp_path):
    path = tmp_path / "a.wav"
    with pytest.raises(InputError, match="exists"), new_file(path):
        path.write_text("theirs")
    with pytest.raises(InputError, match="exists"):
        write_audio(path, torch.zeros(3), 16000)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_writing_works_without_hard_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    write_audio(tmp_path / "a.ogg", torch.zeros(300), 16000)
    assert read_audio(tmp_path / "a.ogg")[0].shape == (1, 300)


def test_settings_check_a_folder_without_torch(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_GEIC_DEFER_TORCH", "1")  # as under the command
    (tmp_path / "a.wav").touch()
    code = (
        "import sys; from torch_geic.settings.scene import SceneSettings; SceneSettings(noise=sys.argv[1]);"
        "assert not {'torch', 'numpy', 'soundfile'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
