"""Files that end early, and files whose recorder never wrote a length."""

import numpy as np
import pytest
import soundfile

from torch_geic.audio import read_audio
from torch_geic.audio.streaming import AudioStream, SeekableAudio
from torch_geic.errors import InputError

SAMPLES = np.random.default_rng(0).uniform(-0.5, 0.5, (40000, 2))


def written(path, **options):
    soundfile.write(path, SAMPLES, 16000, **options)
    return path.read_bytes()


@pytest.mark.parametrize(
    "form",
    ["WAV PCM_16", "WAV FLOAT", "WAV PCM_24 BIG", "WAV IMA_ADPCM", "WAVEX", "RF64", "W64",
     "AIFF", "AIFF FLOAT", "AU", "CAF", "OGG", "OGG OPUS"],
)  # fmt: skip
def test_every_reader_names_a_file_that_is_cut_short(form, tmp_path, notices):
    path = tmp_path / "a.audio"
    whole = written(path, **dict(zip(("format", "subtype", "endian"), form.split(), strict=False)))
    assert read_audio(path)[0].shape[1] >= len(SAMPLES) and not notices()
    path.write_bytes(whole[: len(whole) * 2 // 3])
    for reader in (read_audio, AudioStream, SeekableAudio):
        with pytest.raises(InputError, match=r"a\.audio: the file is cut short"):
            reader(path)


@pytest.mark.parametrize(("name", "cut"), [("a.ogg", lambda whole: whole.rindex(b"OggS")), ("a.wav", lambda _: -8)])
def test_a_file_that_may_be_cut_short_is_read_with_one_warning(name, cut, tmp_path, notices):
    whole = written(tmp_path / name)
    (tmp_path / name).write_bytes(whole[: cut(whole)])
    assert 0 < read_audio(tmp_path / name)[0].shape[1] == AudioStream(tmp_path / name).length < len(SAMPLES)
    (line,) = notices()
    assert f"{name}: the file may be cut short" in line


@pytest.mark.parametrize(
    ("name", "outer", "inner"),
    [
        ("a.wav", 0xFFFFFFFF, 0xFFFFFFFF),
        ("a.wav", 0x7FFFF024, 0x7FFFF000),
        ("a.wav", 0x80000024, 0x80000000),
        ("a.wav", 8, 0),
        ("a.aiff", 0x7F00002E, 0x7F000008),
    ],
)
def test_a_file_whose_length_was_never_written_is_read_to_its_end(name, outer, inner, tmp_path, notices):
    content, order = bytearray(written(tmp_path / name)), "little" if name == "a.wav" else "big"
    place = content.index(b"data" if name == "a.wav" else b"SSND") + 4
    content[4:8], content[place : place + 4] = outer.to_bytes(4, order), inner.to_bytes(4, order)
    (tmp_path / name).write_bytes(content)
    np.testing.assert_allclose(read_audio(tmp_path / name)[0].T, SAMPLES, atol=2**-15)
    assert not notices()


def test_a_tag_after_an_ogg_stream_is_no_fault(tmp_path, notices):
    (tmp_path / "a.ogg").write_bytes(written(tmp_path / "a.ogg") + b"TAG" + bytes(125))
    assert read_audio(tmp_path / "a.ogg")[0].shape == (2, len(SAMPLES)) and not notices()
