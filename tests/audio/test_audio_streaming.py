from contextlib import closing

import pytest
import soundfile
import torch

from torch_geic.audio import read_audio, write_audio, writing
from torch_geic.audio.streaming import AudioStream
from torch_geic.audio.writing import audio_writer


@pytest.mark.parametrize(("own", "wanted"), [(16000, 16000), (44100, 16000), (8000, 48000), (48000, 8000)])
def test_windows_equal_the_whole_file_resampled(tmp_path, own, wanted):
    write_audio(tmp_path / "a.wav", torch.randn(2, 150000, generator=torch.Generator().manual_seed(0)), own)
    whole, _ = read_audio(tmp_path / "a.wav", wanted)
    length = whole.shape[1]
    with closing(AudioStream(tmp_path / "a.wav")) as stream:
        assert (stream.rate, stream.channels, stream.length) == (own, 2, 150000)
        for start, stop in [(0, 1001), (777, length // 2), (length // 2 - 99, length // 2), (length - 500, length)]:
            torch.testing.assert_close(stream.read(start, stop, wanted), whole[:, start:stop], atol=1e-4, rtol=0)


def test_a_stream_is_zero_beyond_its_ends_and_forgets_what_it_has_passed(tmp_path):
    write_audio(tmp_path / "a.wav", torch.ones(10), 8000)
    with closing(AudioStream(tmp_path / "a.wav")) as stream:
        assert stream.read(-2, 12, 8000).tolist() == [[0] * 2 + [1] * 10 + [0] * 2]
        assert stream.read(20, 23, 8000).tolist() == [[0] * 3]
        with pytest.raises(ValueError, match="no longer held"):
            stream.read(0, 3, 8000)


def test_an_interrupted_writer_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), audio_writer(tmp_path / "a.wav", 8000, 1, 20) as write:
        write(torch.zeros(1, 10))
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_wav_too_long_for_its_header_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "MAX_WAV_BYTES", 40)
    for length, container in ((10, "WAV"), (11, "RF64")):
        write_audio(tmp_path / f"{length}.wav", torch.zeros(length), 8000)
        assert soundfile.info(tmp_path / f"{length}.wav").format == container
