"""What goes wrong in real calls, on real speech in measured rooms.

Each situation is tried in the room in which it was first seen to fail, and with other talkers in all the other rooms.
Those pairs of talkers were not used to tune the enhancer.
"""

import functools
import statistics

import pytest
import situations
import torch
from situations import RATE, Cast, decibels
from torch.nn.functional import pad

import torch_geic as tg
from torch_geic.enhancement.files import blocks
from torch_geic.recordings import enhance_signals


def live(**options):
    return tg.Enhancer(**options).requires_grad_(False)


NEEDED = {
    "early": (situations.feed_early, {}, 30),
    "two_seconds_early": (functools.partial(situations.feed_early, seconds=2), {}, 30),
    "late": (situations.feed_late, {"mic_delay": 0.09}, 30),
    "fall": (situations.delay_jumps, {}, 25),
    "long_delay_falls": (functools.partial(situations.delay_jumps, before=0.18, after=0.14), {}, 25),
    "rise": (functools.partial(situations.delay_jumps, after=0.09), {}, 25),
    "unmuted": (situations.unmuted, {}, 25),
    "unmuted_again": (functools.partial(situations.unmuted, muted_from=4), {}, 25),
    "both": (situations.both_from_the_start, {}, 8),
    "headphones": (situations.headphones, {}, 25),
}


@pytest.fixture(scope="module")
def cast(data):
    return Cast(data, "ls1116", "ls2002", "SmallRoom1_near_AnglA")


@pytest.mark.parametrize("name", NEEDED)
def test_a_situation_is_mastered(cast, name):
    situation, options, needed = NEEDED[name]
    assert situation(live(**options), cast) > needed


@pytest.mark.slow
@pytest.mark.parametrize("name", NEEDED)
def test_it_is_mastered_with_other_voices_and_rooms(data, name):
    situation, options, needed = NEEDED[name]
    assert statistics.median(situation(live(**options), x) for x in situations.casts(data, 8, offset=1)) > needed


def test_a_late_feed_gets_a_warning_that_names_the_cure(cast):
    with pytest.warns(RuntimeWarning, match=r"the feed comes about 38 ms after its echo.*mic_delay=0\.09"):
        assert situations.feed_late(live(), cast) < 30


@pytest.mark.parametrize(("seconds", "is_live"), [(0.8, False), (2, False), (2, True)])
def test_files_whose_feed_comes_early_are_cancelled(cast, seconds, is_live, tmp_path, monkeypatch):
    """The feed begins only in the second block, by when its file has been read on."""
    monkeypatch.setattr(blocks, "BLOCK_SECONDS", 6.0)
    mic, feed = [pad(x, (6 * RATE, 0))[: 12 * RATE] for x in (cast.echo(seconds), cast.feed())]
    files = [tmp_path / f"{name}.wav" for name in ("mic", "feed", "output")]
    tg.audio.write_audio(files[0], mic + cast.floor()[: len(mic)], RATE)
    tg.audio.write_audio(files[1], feed, RATE)
    report = tg.enhance(*files, live=is_live)
    assert report.delay_ms == pytest.approx(1000 * seconds, abs=0.5) and not report.warnings
    assert decibels(mic[9 * RATE :], tg.audio.read_audio(files[2])[0][0, 9 * RATE :]) > 30


@pytest.mark.slow
def test_an_echo_that_stops_is_forgotten_and_one_that_begins_is_found(cast):
    """Headphones are put on, and taken off again."""
    call, feed, found = tg.Call(), cast.feed(), []
    for mic in (cast.echo(0.05)[: 3 * RATE], *[cast.talker()] * 3, cast.echo(0.05)[:RATE]):
        call.play(feed[: len(mic)])
        call.hear(mic + cast.floor()[: len(mic)])
        found.append(call.status.has_echo)
    assert found[0] and found[3:] == [False, True]


@pytest.mark.slow
def test_noise_is_removed(data):
    enhancer, gains = live(), {}
    for kind, speech, mic in situations.noisy_speech(data):
        gain = tg.metrics.si_sdr(enhancer(mic[None], None), speech) - tg.metrics.si_sdr(mic, speech)
        gains.setdefault(kind, []).append(float(gain))
    means = [statistics.mean(x) for x in gains.values()]
    assert len(means) == 4 and statistics.mean(means) > 4.5 and min(means) > 3


@pytest.fixture(scope="module")
def conversations(measured_conversation):
    settings = measured_conversation(30)

    def first_seconds(count):
        scenes = tg.simulation.simulate(settings, range(count))
        return [x[..., : 10 * RATE] for x in (scenes.mic("hammerstein"), scenes.loudspeaker, scenes.speech[:, 0])]

    return first_seconds


@pytest.mark.slow
def test_four_microphones_gain_within_the_first_ten_seconds(conversations):
    mic, feed, speech = conversations(16)
    one, four = [tg.metrics.si_sdr(live()(mic[:, :count], feed), speech).mean() for count in (1, 4)]
    assert four - one > 2.5


@pytest.mark.slow
@pytest.mark.parametrize("is_live", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("period", "gap", "left"), [(32000, 8000, 0), (8000, 160, 0), (16000, 8000, 1e-4)])
def test_a_microphone_that_keeps_dropping_out_does_no_harm(conversations, is_live, period, gap, left):
    mic, feed, speech = conversations(4)
    mic[:, 1] *= torch.where(torch.arange(10 * RATE) % period < period - gap, 1, left)
    method = live() if is_live else lambda *signals: enhance_signals(*signals, RATE)[0]
    outputs = [torch.stack(list(map(method, mic[:, :count], feed))) for count in (1, 2)]
    without, with_it = [tg.metrics.si_sdr(x, speech).mean() for x in outputs]
    assert with_it > without - 0.1
