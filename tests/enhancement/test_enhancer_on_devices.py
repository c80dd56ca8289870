"""What `Enhancer` and `enhance` do to real recordings, in the measures that need no model of listeners."""

import csv
import statistics

import pytest
import torch
from torch.nn.functional import pad

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.audio import read_audio
from torch_geic.recordings import enhance_signals


def db(signal, reference):
    return float(10 * (signal.double().square().sum() / reference.double().square().sum()).log10())


def pair(data, name):
    mic, feed = (read_audio(data / "devices" / f"{name}_{end}.flac", 16000)[0] for end in ("mic", "ref"))
    return mic[:, : feed.shape[-1]], feed[:, : mic.shape[-1]]


def names(data, kind):
    with (data / "devices" / "index.csv").open() as file:
        return [row["name"] for row in csv.DictReader(file) if row["kind"] == kind]


def live(mic, feed):
    with torch.no_grad():
        return tg.Enhancer()(mic, feed)


def offline(mic, feed):
    return enhance_signals(mic, feed, 16000)[0]


def erle(mic, output):
    return db(mic[0, len(output) // 2 :], output[len(output) // 2 :])


@pytest.mark.slow
def test_the_median_erle_of_all_far_end_recordings_is_over_40_db(data):
    pairs = [pair(data, name) for name in names(data, "fst")]
    assert len(pairs) == 13 and statistics.median(erle(mic, live(mic, feed)) for mic, feed in pairs) > 40


@pytest.mark.parametrize("method", [live, offline])
def test_the_near_end_alone_keeps_its_level(data, method):
    for name in names(data, "nst"):
        mic, feed = pair(data, name)
        assert abs(db(method(mic, feed), mic)) < 1


@pytest.mark.parametrize(("method", "least_db"), [(live, 18), (offline, 19)])
def test_a_talker_as_loud_as_real_echo_is_not_muted(data, method, least_db):
    mic, feed = pair(data, "fst_Fi0kR")
    half = mic.shape[-1] // 2
    talker = read_audio(next((data / "speech" / "ls1841").iterdir()))[0][0, : mic.shape[-1] - half]
    talker *= mic[0, half:].std() / talker.std()
    wanted, found = (F.stft(x)[3:].abs() for x in (talker, method(mic + pad(talker, (half, 0)), feed)[half:]))
    assert db(wanted, wanted - found) > least_db


def test_enhance_copes_with_a_gated_microphone_and_finds_a_faint_moving_echo(data):
    mic, feed = pair(data, "fst_0BYT4")
    assert erle(mic, offline(mic, feed)) > 15
    assert enhance_signals(*pair(data, "dtmove_SFR23m"), 16000)[1].delay_ms == pytest.approx(51, abs=13)


@pytest.mark.parametrize("postfilter", [0, 1])
def test_the_report_claims_no_more_than_was_removed_from_a_clipping_device(data, postfilter):
    mic, feed = (x[:, :192000] for x in pair(data, "fst_0c0Rky"))
    output, report = enhance_signals(mic, feed, 16000, postfilter=postfilter)
    assert 10 < report.echo_removed_db < db(mic, output) + 1


@pytest.mark.slow
@pytest.mark.parametrize(("method", "seconds", "count"), [(live, 30, 16), (offline, 10, 6)])
def test_four_microphones_gain_3_db_over_one_in_measured_rooms(measured_conversation, method, seconds, count):
    scenes = tg.simulation.simulate(measured_conversation(seconds), range(count))
    pairs = list(zip(scenes.mic("hammerstein"), scenes.loudspeaker, strict=True))
    one, four = (torch.stack([method(mic[:mics], feed) for mic, feed in pairs]) for mics in (1, 4))
    gains = tg.metrics.si_sdr(four, scenes.speech[:, 0]) - tg.metrics.si_sdr(one, scenes.speech[:, 0])
    print(f"gain: mean {gains.mean():.2f} dB, from {gains.min():.1f} to {gains.max():.1f} dB")
    assert gains.mean() > 3
