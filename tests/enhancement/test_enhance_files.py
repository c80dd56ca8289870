"""Files and settings, on a made-up recording of a second and a half."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

import torch_geic as tg
from torch_geic.audio import find_audio, read_audio
from torch_geic.audio.streaming import AudioStream
from torch_geic.enhancement.files import blocks
from torch_geic.errors import InputError
from torch_geic.recordings import enhance, enhance_signals

ROOT = Path(__file__).parents[2]
QUICK = {"past_frames": 2, "future_frames": 1, "expansion": [1]}
RANDOM = np.random.default_rng(0)
FEED = resample_poly(RANDOM.normal(size=6000), 2, 1).astype(np.float32) / 10
MICS = np.stack([np.pad(FEED, (lag, 0))[:12000] for lag in (160, 163)]) + RANDOM.normal(size=(2, 12000)) / 1e4
MICS = MICS.astype(np.float32)


def save(path, signal, rate=8000):
    soundfile.write(path, np.transpose(signal), rate, "FLOAT" if path.lower().endswith("wav") else None)
    return path


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("mic.wav", MICS)
    save("feed.wav", FEED)
    return tmp_path


@pytest.mark.slow
def test_every_layout_of_the_files_gives_the_same_output(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 1.0)
    expected, _ = enhance_signals(MICS, FEED, 8000, **QUICK)
    save("all.wav", [MICS[1], FEED, MICS[0]])
    layouts = [
        (Path("mic.wav"), Path("feed.wav"), {}),
        ([save("né [1], a.WAV", MICS[0]), Path(save("b=2.wav", MICS[1]))], ["feed.wav"], {}),
        ("all.wav", None, {"mic_channels": [2, 0], "loudspeaker_channels": 1}),
        (save("last.wav", [*MICS, FEED]), None, {"loudspeaker_channels": [2]}),
        ("mic.wav", "all.wav", {"loudspeaker_channels": 1}),
    ]
    for k, (mic, feed, options) in enumerate(layouts):
        report = enhance(mic, feed, f"new/{k}, é.WAV", **options, **QUICK)
        assert torch.equal(read_audio(report.output)[0][0], expected)
        assert (report.mics, report.loudspeakers, report.warnings) == (2, 1, ())
    assert re.search(r"delay: +20\.0 ms\necho removed: \d{2,3}\.\d dB.*\n.*\noutput: +new.4, é\.WAV$", str(report))


def test_live_has_the_enhancers_defaults():
    expected = tg.Enhancer(8000)(torch.tensor(MICS), torch.tensor(FEED)[None]).detach()
    found = enhance_signals(MICS, FEED, 8000, live=True)[0]
    torch.testing.assert_close(found.float(), expected, atol=1e-6, rtol=0)


def test_live_is_the_enhancer_whatever_the_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 0.75)
    report = enhance("mic.wav", "feed.wav", "out.wav", live=True, postfilter=0.5, past_frames=10, figure="out.png")
    expected = tg.Enhancer(8000, postfilter=0.5, past_frames=8)(torch.tensor(MICS), torch.tensor(FEED)[None])
    torch.testing.assert_close(read_audio("out.wav")[0][0], expected.detach(), atol=1e-6, rtol=0)
    assert report.delay_ms == pytest.approx(20, abs=0.3) and report.echo_removed_db > 15 and not report.warnings
    (warning,) = enhance_signals(MICS[:, 400:], FEED, 8000, live=True)[1].warnings
    assert "30.0 ms ahead of loudspeaker, which live=true cannot cancel well; mic_delay=0.08 makes" in warning
    output, report = enhance_signals(MICS[:, 400:], FEED[:-400], 8000, live=True, mic_delay=0.08)
    assert report.echo_removed_db > 15 and not report.warnings and len(output) == len(FEED) - 400


@pytest.mark.parametrize("options", [QUICK, {"live": True}])
def test_autocast_changes_nothing(options):
    expected, _ = enhance_signals(MICS, FEED, 8000, **options)
    with torch.autocast("cpu"):
        assert torch.equal(enhance_signals(MICS, FEED, 8000, **options)[0], expected)
        assert torch.equal(read_audio(enhance("mic.wav", "feed.wav", "out.wav", **options).output)[0][0], expected)


def test_the_output_has_the_microphones_rate_and_length_whatever_the_feeds():
    save("long.flac", np.pad(resample_poly(FEED, 441, 80), (0, 88200)), 44100)
    report = enhance("mic.wav", "long.flac", "out.flac", figure="out.PNG", **QUICK)
    info = soundfile.info("out.flac")
    assert (info.samplerate, info.frames, info.channels) == (8000, 12000, 1)
    assert report.delay_ms == pytest.approx(20, abs=0.3) and report.level_change_db < -20
    assert report.warnings == ("long.flac lasts 3.5 s and mic.wav 1.5 s; they are taken to start together",)
    assert Path("out.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "fate", "peak"), [("out.wav", "are kept", 3), ("out.flac", "were clipped", 1)])
def test_clipping_is_never_silent(name, fate, peak):
    report = enhance(
        save("loud.wav", FEED * 3 / np.abs(FEED).max()), save("0.wav", 0 * FEED), name, algorithm="geic_gevd"
    )
    assert fate in report.warnings[0] and "0.wav is silent" in report.warnings[1]
    assert read_audio(name)[0].abs().max() == pytest.approx(peak, rel=0.01)


def test_digital_silence_gives_silence_and_a_warning():
    report = enhance(save("0.wav", 0 * MICS), "feed.wav", "out.wav", figure="out.svg")
    assert not read_audio("out.wav")[0].any() and "is silent" in report.warnings[0] and report.level_change_db == 0


def test_masks_are_read_from_a_file_on_any_grid():
    speech = np.arange(40 * 30).reshape(40, 30) % 7 > 3
    np.save("pair.npy", np.stack([speech, ~speech]))
    enhance("mic.wav", "feed.wav", "out.wav", masks=Path("pair.npy"), **QUICK)
    output = read_audio("out.wav")[0][0]
    assert torch.equal(output, enhance_signals(MICS, FEED, 8000, masks=torch.tensor(speech), **QUICK)[0])
    assert not torch.equal(output, enhance_signals(MICS, FEED, 8000, **QUICK)[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"mic": "none.wav"}, "none.wav: No such file"),
        (lambda: {"mic": None}, "mic is not set"),
        (lambda: {"loudspeaker": None}, "loudspeaker is not set.*loudspeaker=none"),
        (lambda: {"loudspeaker": "none", "loudspeaker_channels": 1}, "loudspeaker_channels=1: cannot go with"),
        (lambda: {"loudspeaker": save("nan.wav", np.append(FEED, np.nan))}, "nan.wav: .*NaN"),
        (lambda: {"loudspeaker": save("brief.wav", FEED[:800])}, "loudspeaker=brief.wav: too short, at 0.1 s"),
        (lambda: {"mic": save("slow.wav", FEED, 4000)}, "mic=slow.wav: the sample rate of 4000 Hz"),
        (lambda: {"mic": save("nine.wav", [FEED] * 9)}, "mic=nine.wav: 9 microphones exceed the limit of 8"),
        (lambda: {"loudspeaker": save("five.wav", [FEED] * 5)}, "loudspeaker=five.wav: .*limit of 80"),
        (lambda: {"loudspeaker": "./mic.wav"}, "./mic.wav: a channel is both"),
        (lambda: {"mic_channels": [0, 2]}, r"mic_channels=\[0, 2\]: mic.wav has 2 channel"),
        (lambda: {"mic_channels": [0, 0]}, "mic_channels=.*none twice"),
        (lambda: {"output": "mic.wav"}, "output=mic.wav: the file exists"),
        (lambda: {"output": "out.mp4"}, "output=out.mp4: the name must end in"),
        (lambda: {"output": "mic.wav/out.wav", "figure": "a.png"}, "mic.wav/out.wav: cannot write it"),
        (lambda: {"figure": "mic.wav/a.png"}, "figure=mic.wav/a.png: cannot write it"),
        (lambda: {"figure": "a.doc"}, "figure=a.doc: the name must end in"),
        (lambda: {"masks": "feed.wav"}, "masks=feed.wav: not a whole .npy file"),
        (lambda: np.save("m.npy", [0, np.nan]) or {"masks": "m.npy"}, "masks=m.npy: .*from 0 to 1"),
        (lambda: np.save("m.npy", np.ones((3, 4, 5))) or {"masks": "m.npy"}, "masks=m.npy: expected shape"),
        (lambda: {"past_frames": 500}, "past_frames=500, .*limit of 80"),
        (lambda: {"postfilter": -1}, "postfilter=-1: .*greater than or equal to 0"),
        (lambda: {"expansion": [3]}, r"expansion=\[3\]: must hold 1"),
        (lambda: {"live": True, "expansion": [1, 3]}, "expansion: has no effect with live=true"),
        (lambda: np.save("m.npy", [0, 1]) or {"live": True, "masks": "m.npy"}, "masks: live=true takes its masks"),
        (lambda: {"mic_delay": 0.1}, "mic_delay: has no effect without live=true"),
        (lambda: {"live": "yes"}, "live='yes': should be a valid boolean"),
        (lambda: {"device": "cuda:99"}, "device=.?cuda:99"),
        (lambda: {"postfliter": 0}, "postfliter: there is no such setting"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(folder, change, message):
    arguments = {"mic": "mic.wav", "loudspeaker": "feed.wav", "output": "out.wav"} | change()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=rf"^{message}.*\Z"):
        enhance(**arguments)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("mic", "message"),
    [(MICS.T, r"shape \(12000, 2\)"), (MICS.astype(np.int16), "int16"), (MICS * np.nan, "NaN"), (MICS[:, :9], "short")],
)
def test_unusable_signals_are_refused(mic, message):
    with pytest.raises(InputError, match=f"^mic: .*{message}"):
        enhance_signals(mic, FEED, 8000)


def test_no_more_than_a_block_of_a_file_is_held(monkeypatch):
    held, read = [], AudioStream.read

    def watched(stream, *arguments):
        result = read(stream, *arguments)
        held.append(stream._held.untyped_storage().nbytes())
        return result

    monkeypatch.setattr(AudioStream, "read", watched)
    monkeypatch.setattr(blocks, "find_alignment", lambda *_: None)
    monkeypatch.setattr(blocks, "filter_block", lambda mic, *_: mic[0])
    long = np.tile(FEED, 400)  # 10 minutes
    enhance(save("long.wav", long), save("long feed.wav", long), "out.wav")
    assert max(held) < 60 * 8000 * 4
    np.testing.assert_allclose(read_audio("out.wav")[0][0], long, atol=1e-6)


def test_an_interrupted_run_leaves_nothing(folder, monkeypatch):
    def first_only(mic, *_):
        monkeypatch.setattr(blocks, "filter_block", interrupt)
        return mic[0]

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 1.0)
    monkeypatch.setattr(blocks, "filter_block", first_only)
    with pytest.raises(KeyboardInterrupt):
        enhance("mic.wav", "feed.wav", "out.wav", figure="out.png")
    assert sorted(path.name for path in folder.iterdir()) == ["feed.wav", "mic.wav"]


def test_every_format_passes_through_or_is_refused_with_its_cause(data):
    passed = 0
    for path in find_audio(data / "formats"):
        try:
            enhance(path, "feed.wav", f"{path.stem}.wav", mic_channels=0, algorithm="geic_gevd")
        except InputError as error:
            assert re.search(f"{path.name}: (libsndfile cannot read it|too short)", str(error))
            continue
        # With one microphone and no echo, the GEIC changes nothing but the offset.
        (output, rate), (expected, expected_rate) = read_audio(f"{path.stem}.wav"), read_audio(path)
        assert rate == expected_rate
        offset = (expected[0] - output[0])[expected[0] != 0]
        assert offset.max() - offset.min() < 1e-4 and offset.abs().max() < 0.01
        passed += 1
    assert passed >= 4


def test_the_settings_load_no_torch(monkeypatch):
    monkeypatch.setenv("TORCH_GEIC_DEFER_TORCH", "1")  # as under the command
    code = "import sys, torch_geic.settings.enhance; assert not {'torch', 'numpy', 'soundfile'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("live", [False, True])
def test_without_a_loudspeaker_only_noise_is_removed(live):
    scene = tg.simulation.simulate(
        tg.configure("scene", "activity=conversation", "activity.duration=4", loudspeakers=0), [0]
    )
    noise = torch.randn(1, 64000, generator=torch.Generator().manual_seed(0))
    speech, mic = 0.05 * scene.speech[0, :1], 0.05 * (scene.speech[0, :1] + 0.3 * noise)
    settings = tg.configure(
        "enhance", f"mic={save('noisy.wav', mic.numpy(), 16000)}", "loudspeaker=none", "output=o.wav", live=live
    )
    report = tg.recordings.run_enhance(settings, progress=False)
    output = read_audio("o.wav")[0]
    assert (report.loudspeakers, report.warnings, report.delay_ms) == (0, (), None) and "echo" not in str(report)
    assert tg.metrics.si_sdr(output, speech) > tg.metrics.si_sdr(mic, speech) + 3
    assert torch.equal(output[0], enhance_signals(mic, None, 16000, live=live)[0])


@pytest.mark.parametrize("name", ["dump.pcm", "dump.RAW", "dump.bin"])
@pytest.mark.parametrize("first", [0, -1])
def test_a_file_without_a_header_is_named_with_a_way_to_convert_it(name, first):
    np.r_[first, 3 * np.random.default_rng(1).normal(size=12000)].astype("<i2").tofile(name)
    with pytest.raises(InputError, match=f"^{name}: has no header.*ffmpeg -f s16le -ar 16000 -ac 1 -i {name} "):
        enhance(name, "feed.wav", "out.wav")
    Path("feed.wav").rename("wave.pcm")  # a header counts, whatever the name
    assert read_audio("wave.pcm")[1] == 8000
