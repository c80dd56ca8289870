"""A call recovers by itself from stalls, bursts, jumps of level and mutes, and says so when it cannot."""

import re

import numpy as np
import pytest
import situations
import torch
from scipy.signal import resample
from situations import RATE, Cast, decibels, talkers_score
from torch.nn.functional import pad

import torch_geic as tg
from torch_geic.audio import read_audio

BLOCK = 160


def at(first, last):
    return slice(round(first * RATE), round(last * RATE))


def run(mic, feed, played=None, call=None):
    """The output, with the microphone's timing, and the call. `played(n)` samples are handed over before the nth."""
    call, given, pieces = call or tg.Call(), 0, []
    for stop in range(BLOCK, len(mic) + 1, BLOCK):
        if (due := played(stop) if played else stop) > given:
            call.play(feed[given:due])
            given = due
        pieces.append(call.hear(mic[stop - BLOCK : stop]))
    return pad(torch.cat(pieces), (-call.latency, call.latency)), call


def stalled(mic, start, seconds, pauses):
    """The feed's blocks are held back, and then all handed over. A loudspeaker that `pauses` stays so much later."""
    gap = at(start, start + seconds)
    if pauses:
        mic = torch.cat([mic[: gap.start], torch.zeros(gap.stop - gap.start), mic[gap.start :]])[: len(mic)]
    return mic, lambda n: gap.start if gap.start < n <= gap.stop else n


def slammed(mic, stretch):
    mic = mic.clone()
    mic[stretch] = 2 * torch.rand(stretch.stop - stretch.start, generator=torch.Generator().manual_seed(0)) - 1
    return mic


def recording(data, name, seconds):
    return [read_audio(data / "recordings" / f"{name}_{end}.wav")[0][0, : seconds * RATE] for end in ("mic", "ref")]


@pytest.fixture(scope="module")
def cast(data):
    return Cast(data, "ls1116", "ls2002", "SmallRoom1_near_AnglA")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", ["fst_5Glxrc", slow("fst_9mkQhV"), slow("fst_Fi0kR")])
@pytest.mark.parametrize(("seconds", "pauses"), [(0.1, False), (0.4, False), (0.4, True), slow(3, False)])
def test_the_echo_is_found_again_within_two_seconds_of_a_stall(data, caplog, name, seconds, pauses):
    mic, feed = recording(data, name, 9 + int(seconds))
    mic, played = stalled(mic, 5, seconds, pauses)
    (output, call), after = run(mic, feed, played), at(7 + seconds, 8.5 + seconds)
    assert decibels(mic[after], output[after]) > 30 and "mic_delay" not in caplog.text
    assert call.status.queued_seconds == pytest.approx(seconds * pauses, abs=0.01)
    assert call.status.has_echo and not call.status.feed_is_late and not call.status.echo_passes


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "playback_rate", "mic_delay"), [(44100, 24000, 0), (16000, 48000, 0.1)])
def test_a_stall_is_mended_at_other_rates_and_with_a_held_microphone(cast, rate, playback_rate, mic_delay):
    mic = tg.audio.resample((cast.echo(0.05) + cast.floor())[at(0, 7)], RATE, rate)
    feed = tg.audio.resample(cast.feed(), RATE, playback_rate)
    call = tg.Call(rate, playback_rate=playback_rate, mic_delay=mic_delay)
    output, _ = run(mic, feed, lambda n: 0 if 3 < n / rate < 3.5 else -(-n * playback_rate // rate), call)
    after = slice(int(5.5 * rate), int(6.8 * rate))
    # The canceller is then under 2 s old, so the bound is that of the drawn accidents below.
    assert decibels(mic[after], output[after]) > 20 and call.status.queued_seconds < 0.011


@pytest.mark.slow
def test_a_faster_loudspeaker_never_leaves_the_feed_late(cast):
    """It gains 16 ms, on an echo that has no time to spare. Each skip costs a moment, so the score is a long mean."""
    mic = torch.from_numpy(resample((cast.echo(-0.004) + cast.floor()).numpy(), round(16 * RATE / 1.001)))
    output, call = run(mic, cast.feed(), lambda n: round(1.001 * n))
    assert decibels(mic[at(6, 15.5)], output[at(6, 15.5)]) > 25 and call.status.queued_seconds < 0.01


def test_what_was_played_before_the_microphone_started_is_skipped(cast):
    mic = (cast.echo(0.05) + cast.floor())[at(6, 10)]
    output, call = run(mic, cast.feed(), lambda n: n + 6 * RATE)
    assert decibels(mic[at(2, 4)], output[at(2, 4)]) > 30 and call.status.queued_seconds == 0


@pytest.mark.parametrize("has_echo", [True, slow(False)])
def test_nothing_is_skipped_of_a_sentence_that_is_handed_over_at_once_and_repeats_itself(cast, caplog, has_echo):
    feed = cast.feed()[at(0, 1.5)].repeat(6)
    mic = (cast.talker() + cast.floor())[at(0, 6)] + 0.5 * has_echo * pad(feed, (800, 0))[at(0, 6)]
    output, call = run(mic, feed, lambda n: len(feed))
    assert call.status.queued_seconds == 3 and not caplog.text
    assert torch.equal(output, run(mic, feed)[0])


@pytest.mark.parametrize("where", [0, 1])
def test_one_block_at_the_scale_of_int16_is_counted_and_does_no_harm(data, caplog, where):
    signals = recording(data, "dt_QtLE7", 10)
    with torch.no_grad():
        expected = tg.Enhancer()(signals[0][None], signals[1][None])[at(6, 9.5)]
    signals[where][at(5, 5.01)] *= 32768
    output, call = run(*signals)
    assert call.status.bad_blocks == 1 and "among blocks within ±1" in caplog.text
    assert talkers_score(expected, output[at(6, 9.5)]) > 15


def test_floats_that_are_all_at_the_scale_of_int16_are_no_mistake(cast):
    mic = pad(cast.talker()[at(0, 1)], (8000, 0)) + cast.floor()[at(0, 1.5)]
    output, call = run((32768 * mic).round(), None, lambda n: 0)
    assert call.status.bad_blocks == 0 and talkers_score(mic[at(0.5, 1.4)], output[at(0.5, 1.4)] / 32768) > 10


@pytest.mark.parametrize(("seconds", "scale", "mics"), [(0.5, 1, 1), (0.01, 32768, 1), (2, 1, 1), (0.5, 1, 2)])
def test_the_module_forgets_a_burst_within_a_second(cast, seconds, scale, mics):
    talker, burst = cast.talker()[at(0, 9)] / 10, at(6 - seconds, 6)
    noise = 1e-5 * torch.randn(mics, len(talker), generator=torch.Generator().manual_seed(1))
    mic = slammed(talker, burst) + noise
    mic[:, burst] *= scale
    with torch.no_grad():
        assert talkers_score(talker[at(7, 9)], tg.Enhancer()(mic, None)[at(7, 9)]) > 20


@pytest.mark.parametrize(
    ("delay", "advice"), [(-0.5, r"mic_delay=0\.55$"), slow(-1.5, "hand it over sooner$"), (3, "at most 2 s before$")]
)
def test_an_echo_beyond_reach_is_reported_with_its_cure(cast, caplog, delay, advice):
    _, call = run((cast.echo(delay) + cast.floor())[at(0, 6.5)], cast.feed())
    (message,) = caplog.messages
    assert re.search(advice, message) and call.status.delay_ms == pytest.approx(1000 * delay, abs=12.5)
    assert call.status.has_echo and call.status.echo_passes and call.status.feed_is_late == (delay < 0)


def test_echo_that_passes_in_spite_of_a_timely_feed_is_reported(cast, caplog):
    """A second path, 0.3 s later, lies beyond the canceller, and no postfilter hides that."""
    mic = (cast.echo(0.05) + 0.9 * cast.echo(0.35))[at(0, 6)]
    output, call = run(mic, cast.feed(), call=tg.Call(postfilter=0))
    assert decibels(mic, output) < 10 and call.status.echo_passes and "raise past_frames" in caplog.text


@pytest.mark.parametrize("hiss", [0, situations.HISS])
@pytest.mark.parametrize(("echo", "played", "least_db"), [(0, 0, 25), (0, 1, 8), (1, 1, 5)])
def test_a_talker_who_unmutes_in_order_to_speak_is_heard(cast, hiss, echo, played, least_db):
    """The far end has just fallen silent, or goes on in headphones, or goes on aloud."""
    talker, feed = pad(cast.talker()[at(0.5, 3.5)], (8 * RATE, 0)), cast.feed()[at(0, 11)]
    feed[at(7.5, 11)] *= played
    mic = situations.muted(talker + (echo * cast.echo(0.05) + cast.floor())[at(0, 11)], 0, hiss)
    with torch.no_grad():
        output = tg.Enhancer()(mic[None], feed[None])
    assert talkers_score(talker[at(8, 10)], output[at(8, 10)]) > least_db
    assert talkers_score(talker[at(8.7, 10)], output[at(8.7, 10)]) > 10


class Talkative(Cast):
    """The far end makes no pause, in which nothing could be learnt of the echo."""

    def feed(self):
        blocks = super().feed().view(-1, 1600)
        return blocks[blocks.std(1) > 0.1 * blocks.std()].flatten().repeat(2)[at(0, situations.SECONDS)]


def scores_after_an_accident(data, seed):
    """The ERLE from 2 s after it, and the score of a quiet talker who joins 1 s later; then both without it."""
    rng = np.random.default_rng(seed)
    cast = Talkative(**vars(situations.casts(data, 10, offset=rng.integers(3))[rng.integers(10)]))
    kind, start = ("stall", "burst", "level")[seed % 3], round(rng.uniform(2.5, 3.5), 2)
    seconds = round({"stall": rng.uniform(0.03, 1.2), "burst": rng.uniform(0.01, 0.6), "level": 0}[kind], 2)
    end, played, is_at_loudspeaker = start + seconds, None, rng.random() < 0.4
    whole, alone, both = at(0, end + 5.1), at(end + 2, end + 2.9), at(end + 3, end + 5)
    echo, feed, floor = cast.echo(rng.uniform(0.01, 0.15))[whole] / 5, cast.feed()[whole], cast.floor()[whole] / 5
    talker = pad(cast.talker()[at(0.5, 2.6)], (len(echo) - len(echo[at(0.5, 2.6)]), 0)) / 5
    if kind == "stall":
        upset, played = stalled(echo, start, seconds, pauses=is_at_loudspeaker)
        lag = round(seconds * RATE) * is_at_loudspeaker
        echo = pad(echo, (lag, -lag))
    elif kind == "burst":
        upset = slammed(echo, at(start, end))
    else:  # by up to 20 dB, of the loudspeaker's volume or of the microphone's gain
        gain = 10 ** rng.uniform(-1, 1)
        upset, echo = torch.cat([echo[at(0, start)], gain * echo[at(start, 99)]]), gain * echo
        talker = talker if is_at_loudspeaker else gain * talker
    with torch.no_grad():
        outputs = run(upset + talker + floor, feed, played)[0], tg.Enhancer()((echo + talker + floor)[None], feed[None])
    return [(decibels(echo[alone], x[alone]), talkers_score(talker[both], x[both])) for x in outputs]


@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 36))])
def test_a_call_has_recovered_two_seconds_after_any_accident(data, seed):
    """Each score is good, or nearly that of an undisturbed call, since some rooms and talkers are hard anyway."""
    (erle, score), (usual_erle, usual_score) = scores_after_an_accident(data, seed)
    assert erle > min(20, usual_erle - 6) and score > min(15, usual_score - 4)
