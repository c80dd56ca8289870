"""`Call`: an application's blocks, threads and mishaps. Its output is always held against `Enhancer` on the whole."""

import asyncio
import re
import subprocess
import sys
import threading
import tracemalloc
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

import torch_geic as tg
from torch_geic.enhancement.call.queues import ResampledQueue
from torch_geic.enhancement.call.samples import in_form_of
from torch_geic.kernels.runtime import routes

ROOM = "room.t60=0.15", "loudspeakers=1", "feed_noise_db=null", "snr_db=30", "ser_db=0", "hardware.delay=0.1"


def db(signal, reference):
    power, of_reference = [np.sum(np.square(x, dtype=float)) + 1e-30 for x in (signal, reference)]
    return 10 * np.log10(power / of_reference)


@pytest.fixture(scope="module")
def scene():
    """Arrays of (sample, channel). The far end talks for 6 s, and the near end joins for the last two."""
    scenes = tg.simulation.simulate(tg.configure("scene", *ROOM, "activity.duration=6", "activity.onset=0"), [0])
    mic = scenes.mic("linear") - scenes.speech * (torch.arange(96000) < 64000)
    parts = mic, scenes.loudspeaker, scenes.echo["linear"], scenes.noise
    mic, feed, echo, noise = [0.05 * x[0].T.numpy() for x in parts]
    return SimpleNamespace(mic=mic, feed=feed, echo=echo[:, :1], noise=noise[:, :1])


def through(call, mic, feed, size=160):
    pieces = []
    for start in range(0, len(mic), size):
        if feed is not None:
            call.play(feed[start : start + size])
        pieces.append(call.hear(mic[start : start + size]))
    return np.concatenate(pieces)


def whole(mic, feed, call, **options):
    """What `Enhancer` makes of the whole, as late as the call's output."""
    with torch.no_grad():
        output = tg.Enhancer(**options)(torch.tensor(mic.T), None if feed is None else torch.tensor(feed.T))
    return np.pad(output.numpy(), (call.latency, 0))[: len(mic), None]


@pytest.mark.parametrize(
    ("mics", "has_feed", "options"),
    [(1, True, {}), (2, True, {}), (1, False, {}), (1, True, {"mic_delay": 0.03, "postfilter": 0.5})],
)
def test_blocks_of_any_length_come_back_as_long_and_at_the_stated_delay(scene, mics, has_feed, options):
    mic, feed = scene.mic[-24000:, :mics], scene.feed[-24000:] if has_feed else None
    call, pieces = tg.Call(mics=mics, loudspeakers=int(has_feed), **options), []
    for start, stop in pairwise([0, 0, 1, 199, 200, 360, *range(521, 20000, 160), 24000]):
        if has_feed:
            call.play(feed[start:stop])
        pieces.append(call.hear(mic[start:stop]))
        assert pieces[-1].shape == (stop - start, 1) and pieces[-1].dtype == np.float32
    expected = whole(mic, feed, call, **options)[call.latency :]
    assert call.latency == (1200 if options else 600)
    assert db(np.concatenate(pieces)[call.latency :] - expected, expected) < -70


def test_the_dense_route_replays_too(scene):
    mic, feed = scene.mic[-2000:, :1], scene.feed[-2000:]
    with tg.use_route("dense"):
        found = through(tg.Call(), mic, feed)
    expected = through(tg.Call(), mic, feed)
    assert db(found - expected, expected) < -60


def test_each_type_comes_back_as_it_was_given(scene):
    integers = (scene.mic[-4000:, 0] * 32768).astype(np.int16)
    expected = tg.Call(loudspeakers=0).hear(integers / 32768)
    assert expected.dtype == np.float64 and expected.shape == (4000,) and expected.std() > 1e-3
    forms = {
        "int16": (integers, lambda x: x / 2**15),
        "int32": (integers.astype(np.int32)[:, None] << 16, lambda x: x[:, 0] / 2**31),
        "tensor": (torch.tensor(integers / 32768, requires_grad=True), torch.Tensor.numpy),
        "bytes": (integers.tobytes(), lambda x: np.frombuffer(x, np.int16) / 2**15),
        "buffer": (memoryview(integers.tobytes()).cast("h"), lambda x: np.array(x) / 2**15),
    }
    for name, (given, as_floats) in forms.items():
        found = tg.Call(loudspeakers=0).hear(given)
        assert type(found) is type(given) and len(found) == len(given), name
        assert getattr(found, "dtype", None) == getattr(given, "dtype", None), name
        np.testing.assert_allclose(as_floats(found), expected, atol=0.51 / 2**15, rtol=0, err_msg=name)


def test_integers_saturate_and_never_wrap_round():
    assert in_form_of(np.zeros(2, np.int16), np.array([1.2, -1.2], np.float32)).tolist() == [32767, -32768]
    assert in_form_of(np.zeros(2, np.int32), np.array([1.2, -1.2], np.float32)).tolist() == [2**31 - 1, -(2**31)]


def test_an_agent_queues_pieces_early_says_nothing_in_between_and_is_interrupted(scene):
    spoken = scene.feed[:32000].copy()
    spoken[12000:16000] = spoken[25600:] = 0  # a pause, and what the interruption cuts off
    mic, call, pieces = np.roll(spoken, 800) + scene.noise[:32000], tg.Call(), []
    for start in range(0, 32000, 160):
        if start == 0:
            for piece in np.split(spoken[:12000], [7, 5000]):
                call.play(piece)
        if start == 16000:
            call.play(scene.feed[16000:])
            assert call.status.queued_seconds == 5
        if start == 25600:
            call.drop_queued()
        pieces.append(call.hear(mic[start : start + 160]))
    assert np.array_equal(np.concatenate(pieces), through(tg.Call(), mic, spoken))


def test_a_buffer_may_be_reused_at_once(scene):
    call, buffer = tg.Call(), scene.feed[:8000].copy()
    call.play(buffer)
    buffer[:] = 0
    assert np.array_equal(call.hear(scene.echo[:8000]), through(tg.Call(), scene.echo[:8000], scene.feed[:8000]))


def test_one_thread_plays_while_another_hears(scene):
    call, mic, feed = tg.Call(), scene.echo[:32000], scene.feed[:32000]
    player = threading.Thread(target=lambda: [call.play(piece) for piece in np.array_split(feed[16000:], 5000)])
    call.play(feed[:16000])
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        player.start()
        first = through(call, mic[:16000], None)
        player.join()
    finally:
        sys.setswitchinterval(interval)
    assert np.array_equal(np.concatenate([first, through(call, mic[16000:], None)]), through(tg.Call(), mic, feed))


@pytest.mark.parametrize(("rate", "new_rate"), [(24000, 16000), (44100, 16000), (16000, 48000), (22050, 48000)])
def test_the_queue_resamples_a_tone_exactly_whatever_the_pieces(rate, new_rate):
    def tones(time):
        return np.sin(2 * np.pi * time[:, None] * [440, 5000])

    queue = ResampledQueue(2, rate, new_rate)
    queue.put(tones(np.arange(rate) / rate).astype(np.float32))
    found = np.concatenate([queue.take(count) for count in (0, 1, 160, 7, 1000, 0, 2832)])
    # The filter is 12 periods of the lower rate late, and an output takes the input that it ends with.
    late = 12 / min(rate, new_rate) + 1 / rate - 1 / new_rate
    expected = tones(np.arange(4000) / new_rate - late)
    assert db((found - expected)[200:], expected) < -60 and queue.length == rate - 4000 * rate // new_rate


def test_the_two_signals_may_have_different_rates(scene):
    call = tg.Call(16000, playback_rate=44100)
    call.play(resample_poly(scene.feed, 441, 160))
    output = through(call, scene.echo[:64000], None)
    assert db(scene.echo[32000:64000], output[32000:]) > 35 and call.status.queued_seconds == pytest.approx(2)


def test_the_status_follows_the_call(scene):
    call, talking = tg.Call(), []
    assert call.status == tg.CallStatus(False, None, False, 0, 0, 0)
    for start in range(0, 96000, 800):
        through(call, scene.mic[start : start + 800, :1], scene.feed[start : start + 800])
        talking.append(call.status.talking)
    assert call.status.has_echo and call.status.delay_ms == pytest.approx(103, abs=12.5)
    assert max(talking[20:80]) < 0.5 < 0.8 < np.median(talking[85:])


def test_with_headphones_no_echo_is_reported(scene):
    call = tg.Call()
    through(call, (scene.mic[:, :1] - scene.echo)[48000:], scene.feed[48000:])
    assert not call.status.has_echo and call.status.delay_ms is None


def test_a_late_feed_is_reported_with_a_setting_that_cures_it(scene, caplog):
    mic, feed, call = scene.echo[2300:50300], scene.feed[:48000], tg.Call()
    through(call, mic, feed)
    assert call.status.feed_is_late and call.status.delay_ms == pytest.approx(-40, abs=12.5)
    (advice,) = re.findall(r"mic_delay=([\d.]+)", caplog.text)
    call = tg.Call(mic_delay=float(advice))
    assert db(mic[24000:], through(call, mic, feed)[24000:]) > 30
    assert not call.status.feed_is_late and call.status.delay_ms == pytest.approx(-40, abs=12.5)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
@pytest.mark.parametrize("where", [0, 1])
def test_it_recovers_from_a_bad_sample_and_says_so(scene, caplog, value, where):
    signals, call = [scene.echo[:64000].copy(), scene.feed[:64000].copy()], tg.Call()
    signals[where][16000] = value
    output = through(call, *signals)
    assert np.abs(output).max() < 1 and db(scene.echo[48000:64000], output[48000:]) > 30
    assert call.status.bad_blocks > 0 and len([r for r in caplog.records if r.name == "torch_geic.call"]) == 1
    assert call.hear(scene.mic[-16000:, :1] - scene.echo[-16000:]).std() > 0.01  # and it is not just silent


def test_blocks_compile_nothing_and_keep_no_memory(scene):
    call = tg.Call(mics=2)
    kernels = len(routes.in_use(torch.device("cpu")))
    tracemalloc.start()
    through(call, scene.mic[:16000], scene.feed[:16000])
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 50_000 and len(routes.in_use(torch.device("cpu"))) == kernels
    assert not call._step.output.requires_grad


def test_blocks_import_nothing():
    """An import would stall the audio. Noise that is no echo makes the call search for one."""
    program = """
import sys, numpy as np, torch_geic as tg
call, blocks = tg.Call(playback_rate=48000, postfilter=0), np.random.default_rng(0).normal(0, 0.1, (200, 640))
known = set(sys.modules)
for k, block in enumerate(blocks):
    call.play(block[160:])
    call.hear(block[:160] * (k % 20 < 10))
print(sorted(set(sys.modules) - known))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda call: call.hear(np.zeros((1, 160))), ValueError, r"hear: expected the shape \(sample, 1\).*\(1, 160\)"),
        (lambda call: call.play(np.zeros((160, 2))), ValueError, r"play: expected the shape \(sample, 1\)"),
        (lambda call: call.hear(np.zeros(160, np.uint8)), TypeError, "floats, int16 or int32, found uint8"),
        (lambda call: call.hear([0.0]), TypeError, "found list"),
        (lambda call: call.hear(b"abc"), ValueError, "3 bytes are no whole number"),
        (lambda call: call.hear(memoryview(np.zeros(4, np.float32))), TypeError, "must hold 16-bit samples"),
        (lambda call: tg.Call(loudspeakers=0).play(np.zeros(4)), ValueError, "loudspeakers=0"),
        (lambda call: tg.Call(mics=9), ValueError, "mics must be from 1 to 8"),
        (lambda call: tg.Call(playback_rate=24), ValueError, "playback_rate must be from 8000"),
        (lambda call: tg.Call(mic_delay=40), ValueError, "mic_delay is in seconds"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake(tg.Call())


def assert_only_the_talker_is_left(mic, output):
    assert db(mic[24000:64000], output[24000:64000]) > 30 and 0 < db(mic[72000:], output[72000:]) < 6


def from_the_manual(name):
    page = (Path(__file__).parents[2] / "docs" / "live.md").read_text(encoding="utf-8")
    namespace = {"__name__": name}
    exec(re.search(rf"^```python\n(# {name}\.py\n.*?)^```", page, re.S | re.M)[1], namespace)
    return SimpleNamespace(**namespace)


@pytest.mark.parametrize("shape", [(160, 1), (160,)])
def test_the_manuals_sound_card_callback_removes_the_echo(scene, monkeypatch, shape):
    monkeypatch.setitem(sys.modules, "sounddevice", SimpleNamespace())  # it needs a sound card
    example, loudspeaker = from_the_manual("duplex"), np.empty((160, 1), np.int16)
    mic, feed = [(x[:, :1] * 32768).astype(np.int16) for x in (scene.mic, scene.feed)]
    for heard, received in zip(np.split(mic, 600), np.split(feed, 600), strict=True):
        example.received.put(received.reshape(shape))
        example.callback(heard, loudspeaker, 160, None, None)
        assert np.array_equal(loudspeaker, received)
    assert_only_the_talker_is_left(mic, np.concatenate(example.to_send.queue))


@pytest.mark.slow
def test_the_manuals_livekit_agent_does_not_hear_itself(scene):
    rtc = pytest.importorskip("livekit.rtc")
    example = from_the_manual("agent")
    mic = (scene.mic[:, 0] * 32768).astype(np.int16)
    speech = (resample_poly(scene.feed, 3, 2) * 32768).astype(np.int16)

    async def talk():
        call = tg.Call(16000, playback_rate=24000)
        voice, cleaner = example.Voice(call), example.Cleaner(call)
        assert isinstance(voice, rtc.AudioSource) and isinstance(cleaner, rtc.FrameProcessor)
        heard = []
        for k, block in enumerate(np.split(mic, 600)):
            if k % 50 == 0:  # the source's own queue plays in real time, so this test takes 5 s
                await voice.capture_frame(rtc.AudioFrame(speech[240 * k :][:12000].tobytes(), 24000, 1, 12000))
            heard.append(cleaner._process(rtc.AudioFrame(block.tobytes(), 16000, 1, 160)))
        await voice.capture_frame(rtc.AudioFrame(speech[:2400].tobytes(), 24000, 1, 2400))
        voice.clear_queue()
        await voice.aclose()
        return heard, call.status

    heard, status = asyncio.run(talk())
    assert {(x.sample_rate, x.num_channels, x.samples_per_channel) for x in heard} == {(16000, 1, 160)}
    assert_only_the_talker_is_left(mic, np.concatenate([x.data for x in heard]))
    assert status.queued_seconds == 0
