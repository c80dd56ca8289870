"""The method, with its defaults, on real recordings and on ones made of real speech and measured rooms."""

from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve, resample, resample_poly

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.enhancement.files import blocks
from torch_geic.recordings import enhance_signals
from torch_geic.settings.scene import ActivitySettings, RoomSettings, SceneSettings
from torch_geic.simulation import simulate

RATE, LENGTH = 16000, 96000
TIME = np.arange(LENGTH) / RATE


def db(signal, reference):
    return 10 * np.log10(np.sum(signal**2) / np.sum(reference**2))


def run(mic, feed, rate=RATE, **options):
    output, report = enhance_signals(mic, feed, rate, **options)
    return output.numpy(), report


def delayed(signal, ms):
    return np.pad(signal, (RATE, RATE))[RATE - 16 * ms :][:LENGTH]


@pytest.fixture(scope="module")
def room(data):
    def talker(name):
        speech = soundfile.read(next((data / "speech" / name).iterdir()))[0][:LENGTH]
        return speech / speech.std() * 0.05

    def play(signal, place="near_AnglA", mics=1):
        response = soundfile.read(data / "rirs" / f"SmallRoom1_{place}.wav")[0].T[:mics]
        response = response[:, np.abs(response[0]).argmax() - 32 :]  # the direct sound comes after 2 ms
        heard = fftconvolve(signal[None], response)[:, :LENGTH]
        return heard / heard[0].std() * 0.05

    feed, voice = talker("ls1553"), talker("ls1841")
    noise = np.random.default_rng(0).normal(size=(8, LENGTH)) * 2e-4
    speech = play(voice * (TIME > 2), "near_AnglB")[0]
    return SimpleNamespace(
        talker=talker, play=play, feed=feed, voice=voice, noise=noise, echo=play(feed)[0] + noise[0], speech=speech
    )


def test_far_end_recordings_fall_silent_and_near_end_speech_keeps_its_level(data):
    def enhanced(name):
        mic, feed = (soundfile.read(data / "recordings" / f"{name}_{end}.wav")[0] for end in ("mic", "ref"))
        return mic, *run(mic, feed)

    for name, lag in (("fst_Fi0kR", 89), ("fst_5Glxrc", 23), ("fst_9mkQhV", 35)):
        mic, output, report = enhanced(name)
        assert report.delay_ms == pytest.approx(lag, abs=1) and not report.warnings
        assert db(mic[len(mic) // 2 :], output[len(mic) // 2 :]) > 50  # which is silence; SpeexDSP removes 4 to 13 dB
    mic, output, _ = enhanced("nst_DLhjtu")
    assert abs(db(output, mic)) < 1


def test_several_frames_gain_10_db_over_one_in_measured_rooms(data):
    measured = RoomSettings(backend="measured", responses=str(data / "rirs"))
    activity = ActivitySettings(onset=0)
    settings = SceneSettings(
        room=measured, activity=activity, speech=str(data / "speech"), loudspeakers=1, feed_noise_db=None
    )
    scenes = simulate(settings, range(4))
    echo, feed = F.stft(scenes.echo["linear"][:, :1]), F.stft(scenes.loudspeaker)
    always = torch.ones(1, echo.shape[-1], dtype=torch.bool)
    one, several = (
        F.istft(module(echo, feed, ~always, always), 160000)[:, 80000:].square().sum(-1)
        for module in (tg.MWFExt(), tg.MWFExt(past_frames=16, future_frames=1))
    )
    assert (10 * (one / several).log10()).mean() >= 10


@pytest.mark.parametrize("ms", [-50, 500])
def test_the_delay_is_found_at_both_ends_of_its_range(room, ms):
    mic = room.play(delayed(room.feed, ms - 2))[0] + room.noise[0]
    output, report = run(mic, room.feed)
    assert report.delay_ms == pytest.approx(ms, abs=0.5) and not report.warnings
    assert db(mic, output) > 30 and report.echo_removed_db > 30


def test_a_jump_of_the_delay_is_followed(room):
    mic = room.play(np.where(TIME < 3.2, delayed(room.feed, 40), delayed(room.feed, 240)))[0] + room.noise[0]
    output, report = run(mic, room.feed)
    assert report.delay_range_ms == pytest.approx((42, 242), abs=0.5)
    assert db(mic, output) > 20


def test_clock_drift_is_followed_through_double_talk(room):
    output, report = run(resample(room.echo, LENGTH + 24)[:LENGTH] + room.speech, room.feed)
    assert report.drift_ppm == pytest.approx(250, abs=2)
    assert db(room.speech, output - room.speech) > 20


def test_a_change_of_the_echo_path_is_followed(room):
    mic = np.where(TIME < 3.2, room.echo, room.play(room.feed, "far_AnglA")[0] + room.noise[0])
    output, report = run(mic, room.feed, postfilter=0)
    assert db(mic, output) > 20 and report.drift_ppm == 0


def test_the_expansion_cancels_a_clipping_loudspeaker(room):
    mic = room.play(np.tanh(room.feed / 0.15))[0] + room.noise[0]
    canceller = {"postfilter": 0, "algorithm": "geic_gevd"}
    assert db(run(mic, room.feed, expansion=[1], **canceller)[0], run(mic, room.feed, **canceller)[0]) > 3


def test_a_compressor_is_followed(room):
    mic = room.echo * (1 + 0.5 * np.sin(2 * np.pi * 2 * TIME))  # a fixed path removes 9.5 dB of this
    assert db(mic, run(mic, room.feed, postfilter=0, algorithm="geic_gevd")[0]) > 20


def test_a_stronger_postfilter_leaves_less_echo(room):
    # Too few frames, so that there is a tail left to suppress.
    off, normal, strong = (run(room.echo[:48000], room.feed[:48000], postfilter=x, past_frames=4)[0] for x in (0, 1, 3))
    assert db(room.echo[:48000], off) > 25 and db(off, normal) > 2 and db(normal, strong) > 0.5


@pytest.mark.parametrize("postfilter", [0, 1])
def test_a_talker_who_never_stops_is_kept(room, postfilter):
    speech = room.play(room.voice, "near_AnglB")[0]
    output, _ = run(room.echo + speech, room.feed, postfilter=postfilter)
    assert db(speech, output - speech) > 18 and abs(db(output, speech)) < 0.5


def test_a_stereo_feed_is_cancelled(room):
    second = room.talker("ls2007")
    output, _ = run(room.echo + room.play(second, "far_AnglB")[0] + room.speech, np.stack([room.feed, second]))
    assert db(room.speech, output - room.speech) > 18


@pytest.mark.parametrize(("mics", "algorithm"), [(2, "geic_gevd"), (8, "mwf_ext")])
def test_more_microphones_remove_more_noise(room, mics, algorithm):
    fan = room.play(np.random.default_rng(1).normal(size=LENGTH), "far_AnglB", mics)
    mic = room.play(room.feed, mics=mics) + room.play(room.voice * (TIME > 2), "near_AnglB", mics) + fan
    one, many = (run(x, room.feed, algorithm=algorithm)[0] for x in (mic[0], mic))
    assert db(one - room.speech, many - room.speech) > 2


@pytest.mark.parametrize("rate", [8000, 44100])
def test_other_rates_do_as_well(room, rate):
    echo, speech, feed = (resample_poly(x, rate, RATE) for x in (room.echo, room.speech, room.feed))
    output, report = run(echo + speech, feed, rate)
    assert report.delay_ms == pytest.approx(2, abs=0.5) and db(speech, output - speech) > 20


def test_levels_an_offset_and_idle_feed_channels_change_nothing(room):
    mic, feed = (room.echo + room.speech)[:48000], room.feed[:48000]
    expected, _ = run(mic, feed)
    output, _ = run((mic + 0.1) * 32768, np.stack([feed, 0 * feed, feed]) * 1e-7)
    np.testing.assert_allclose(output / 32768, expected, atol=1e-4)


def test_a_muted_stretch_stays_silent_and_does_not_spoil_the_rest(room):
    mic = room.echo * (np.abs(TIME - 3) > 1)
    output, _ = run(mic, room.feed)
    assert db(mic, output) > 25 and not output[np.abs(TIME - 3) < 0.7].any()


def test_blocks_join_without_a_seam(room, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 1.2)
    output, report = run(room.echo + room.speech, room.feed)
    assert report.delay_range_ms == pytest.approx((2, 2), abs=0.5)
    seam = (np.abs(TIME - 2.45) < 0.1) | (np.abs(TIME - 4.85) < 0.1)  # where the talker is on
    assert db(room.speech, output - room.speech) > 18 and db(room.speech[seam], (output - room.speech)[seam]) > 15


def test_the_search_follows_a_delay_out_of_its_first_range(room, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 3.0)
    mic = room.play(np.where(TIME < 3, delayed(room.feed, 550), delayed(room.feed, 750)))[0] + room.noise[0]
    assert run(mic, room.feed, past_frames=2)[1].delay_range_ms == pytest.approx((552, 752), abs=0.5)


def test_a_wrong_feed_gets_a_warning_and_does_no_harm(room, caplog):
    output, report = run(room.speech + room.noise[0], room.feed)
    assert report.delay_ms is None and report.echo_removed_db is None
    assert list(report.warnings) == caplog.messages and "does not explain" in caplog.text
    assert db(room.speech, output - room.speech) > 30


@pytest.mark.parametrize("ms", [10, 200])
def test_swapped_signals_get_a_warning(room, ms):
    (warning,) = run(room.feed, delayed(room.echo, ms), past_frames=2)[1].warnings
    assert "swapped" in warning


def test_the_users_masks_decide_what_is_speech(room):
    mic, talking = room.echo + room.speech, TIME[::160] > 2
    kept, _ = run(mic, room.feed, masks=talking)
    assert db(room.speech, kept - room.speech) > 20
    assert db(kept, run(mic, room.feed, masks=~talking)[0]) > 10
