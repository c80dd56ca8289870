"""`Enhancer` as a module: timing, streams, levels, batches, training and export. These need no test data."""

import copy
import io
import itertools

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.enhancement.accidents import notice
from torch_geic.enhancement.array.live import combine
from torch_geic.enhancement.delay.live import align
from torch_geic.enhancement.detection.activity import talkers_share
from torch_geic.enhancement.detection.network import WEIGHTS
from torch_geic.enhancement.postfilter import mixed

ROOM = "room.t60=0.15", "loudspeakers=1", "feed_noise_db=null", "nonlinearity=sigmoid", "nonlinearity.strength=0.2"


def db(signal, reference):
    return float(10 * (signal.double().square().sum() / reference.double().square().sum()).log10())


def simulated(*overrides, count=1):
    settings = tg.configure("scene", *ROOM, "snr_db=25", "ser_db=-5", "activity=barge_in", *overrides)
    return tg.simulation.simulate(settings, range(count))


def search(mic, feed):
    return align(mic, feed, None, notice(mic, feed, None)[0])


@pytest.fixture(scope="module")
def scenes():
    return simulated("activity.duration=1.5", "activity.turn=0.3", "hardware.delay=0.1", count=2)


@pytest.fixture(scope="module")
def signals(scenes):
    return scenes.mic("hammerstein"), scenes.loudspeaker


@pytest.fixture(scope="module")
def enhancer():
    return tg.Enhancer().requires_grad_(False)


def test_the_weights_are_small_and_loading_them_draws_no_random_numbers():
    before = torch.get_rng_state()
    tg.Enhancer()
    assert len(WEIGHTS.read_bytes()) < 2e6 and torch.equal(torch.get_rng_state(), before)


def test_it_recovers_the_built_in_talker_with_the_inputs_timing(enhancer):
    scenes = simulated("activity.duration=12", "hardware.delay=0.25", "hardware.drift_ppm=80")
    output, speech = enhancer(scenes.mic("hammerstein"), scenes.loudspeaker)[0, 64000:], scenes.speech[0, 0, 64000:]
    assert db(speech, output - speech) > 12 and abs(db(output, speech)) < 1


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_it_looks_less_than_40_ms_ahead(rate):
    mic, feed = torch.randn(3, rate // 4, generator=torch.Generator().manual_seed(0)).split([2, 1])
    enhancer, cut = tg.Enhancer(rate).requires_grad_(False), rate // 8
    past = torch.arange(rate // 4) < cut
    whole, cut_short = enhancer(mic, feed), enhancer(mic * past, feed * past)
    assert whole.shape == (rate // 4,) and not torch.equal(whole[:cut], cut_short[:cut])
    assert torch.equal(whole[: cut - rate // 25], cut_short[: cut - rate // 25])


@pytest.mark.parametrize(
    ("mics", "options"), [(1, {}), (2, {}), (2, {"algorithm": "geic_gevd"}), (1, {"mic_delay": 0.05})]
)
def test_a_stream_equals_the_one_shot_result_in_constant_memory(signals, mics, options):
    enhancer, (mic, feed) = tg.Enhancer(**options).requires_grad_(False), signals
    mic, state, pieces, sizes = mic[:, :mics], None, [], set()
    edges = [0, 0, 1, 150, *range(200, 12000, 200), 12001, 12900, 24000]
    for start, stop in itertools.pairwise(edges):
        piece, state = enhancer.stream(mic[..., start:stop], feed[..., start:stop], state=state, final=stop == 24000)
        pieces.append(piece)
        sizes |= {
            (stop < 24000) * sum(x.untyped_storage().nbytes() for x in tree_leaves(state.filter) if torch.is_tensor(x))
        }
    whole = enhancer(mic, feed)
    assert db(torch.cat(pieces, -1) - whole, whole) < -80
    assert len(sizes - {0}) == 1


@pytest.mark.parametrize("mics", [4, 8])
def test_a_large_arrays_stream_equals_the_one_shot_result_from_the_first_sample(enhancer, mics):
    scenes = simulated("activity.duration=1.5", "activity.turn=0.3", f"array.mics={mics}")
    mic, feed, state, pieces = scenes.mic("hammerstein"), scenes.loudspeaker, None, []
    for block in zip(mic.split(400, -1), feed.split(400, -1), strict=True):
        piece, state = enhancer.stream(*block, state=state)
        pieces.append(piece)
    whole = enhancer(mic, feed)[..., : -enhancer.latency]
    assert db(torch.cat(pieces, -1) - whole, whole) < -60


def test_a_long_signal_is_taken_in_blocks_that_change_nothing(signals, enhancer, monkeypatch):
    whole = enhancer(*signals)
    monkeypatch.setattr(tg.enhancement.enhancer, "_FRAMES_AT_ONCE", 50)
    assert db(enhancer(*signals) - whole, whole) < -80


def test_an_item_is_the_same_alone_in_a_batch_padded_and_at_any_level(signals, enhancer):
    mic, feed = signals
    alone = enhancer(mic[1, :, :9000], feed[1, :, :9000])
    padded = enhancer(
        mic.masked_fill(torch.arange(24000) >= 20000, torch.nan), feed, lengths=torch.tensor([20000, 9000])
    )
    assert db(padded[1, :9000] - alone, alone) < -80 and not padded[1, 9000:].any() and padded.isfinite().all()
    assert db(enhancer(mic[:, None, :, :9000], feed[1, :, :9000])[1, 0] - alone, alone) < -80
    assert db(enhancer(32768 * mic[1, :, :9000], 1e-3 * feed[1, :, :9000]) / 32768 - alone, alone) < -70


def test_precision_and_autocast_change_nothing(signals, enhancer):
    expected = enhancer(*signals)
    with torch.autocast("cpu"):
        assert torch.equal(enhancer(*signals), expected)
    found = enhancer(*[x.double() for x in signals])
    assert found.dtype == torch.float64 and db(found - expected, expected) < -60


@pytest.mark.parametrize("mics", [1, 3])
@pytest.mark.parametrize(("heard", "played"), [(0, 0), (0, 1), (1, 0), (1, None)])
def test_silence_and_a_missing_feed_are_harmless(signals, mics, heard, played):
    late = torch.arange(4000) >= 1000
    mic, enhancer = (heard * signals[0][0, :1, -4000:].repeat(mics, 1) * late).requires_grad_(), tg.Enhancer()
    output = enhancer(mic, None if played is None else played * signals[1][0, :, :4000])
    output.square().sum().backward()
    assert output.isfinite().all() and bool(output.any()) == bool(heard)
    assert all(x.grad.isfinite().all() for x in (mic, *enhancer.parameters()))


def test_a_stream_goes_on_after_a_nan(signals, enhancer):
    mic, feed = signals
    broken = mic.clone()
    broken[0, 0, 100] = torch.nan
    assert enhancer.stream(broken[..., :150], feed[..., :150])[1].recovered().held[0].isfinite().all()
    state = enhancer.stream(broken[..., :4000], feed[..., :4000])[1]
    output = enhancer.stream(mic[..., 4000:], feed[..., 4000:], state=state.recovered())[0]
    intact = enhancer.stream(
        mic[..., 4000:], feed[..., 4000:], state=enhancer.stream(mic[..., :4000], feed[..., :4000])[1]
    )
    assert output.isfinite().all() and torch.equal(output[1], intact[0][1])


def test_fine_tuning_lowers_the_loss_and_the_weights_can_be_saved(scenes, signals):
    enhancer, losses = tg.Enhancer(), []
    optimiser = torch.optim.Adam(enhancer.parameters(), 3e-4)
    for _ in range(6):
        optimiser.zero_grad()
        losses.append(-tg.metrics.si_sdr(enhancer(*signals), scenes.speech[:, 0]).mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.3 and all(x.grad.any() for x in enhancer.parameters())
    file, other = io.BytesIO(), tg.Enhancer()
    torch.save(enhancer.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(other(*signals), copy.deepcopy(enhancer)(*signals))


def test_the_gradient_of_the_microphones_is_that_of_finite_differences(signals, monkeypatch):
    enhancer, (mic, feed) = tg.Enhancer().double(), [x[0, :, -3000:].double() for x in signals]
    # The search for the delay passes no gradient, so the differences must not move it either.
    searched = search(F.stft(mic[0], 600, 200), F.stft(feed, 600, 200))
    monkeypatch.setattr(tg.enhancement.front_end, "align", lambda *arguments: searched)
    direction = torch.randn(mic.shape, dtype=mic.dtype, generator=torch.Generator().manual_seed(0))
    (gradient,) = torch.autograd.grad(enhancer(mic.requires_grad_(), feed).square().sum(), mic)
    ahead, behind = [enhancer(mic + step * direction, feed).square().sum().item() for step in (1e-8, -1e-8)]
    assert (gradient * direction).sum().item() == pytest.approx((ahead - behind) / 2e-8, rel=1e-3)


def test_48_khz_keeps_its_upper_band_and_loses_the_echo_there():
    scenes = simulated("sample_rate=48000", "activity.duration=8", "array.mics=1", "feed_noise_db=-15", "snr_db=50")
    # The built-in talker has little above 8 kHz, so its spectrum is mirrored up there.
    speech = scenes.speech * (1 + 0.3 * (-1) ** torch.arange(384000))
    echo = scenes.echo["hammerstein"]
    output = tg.Enhancer(48000)(speech + echo + scenes.noise, scenes.loudspeaker).detach()
    wanted, unwanted, found = [F.stft(x.flatten()[144000:])[100:].abs() for x in (speech, echo, output)]
    assert abs(db(found, wanted)) < 1.5 and db(found - wanted, unwanted) < -10


@pytest.mark.parametrize("delays", [(0, 0), (520, 520), (60, 310), (310, 20), (50, 10), (60, 68)])
def test_the_delay_is_found_and_followed_through_double_talk(delays):
    parts = [simulated("activity.duration=7", "array.mics=1", "ser_db=0", f"hardware.delay={x / 1000}") for x in delays]
    mic = torch.cat([parts[0].mic("hammerstein")[0, 0, :48000], parts[1].mic("hammerstein")[0, 0, 48000:]])
    feed = F.stft(parts[0].loudspeaker[0], 600, 200)
    found, _ = search(F.stft(mic, 600, 200), feed)
    for ms, frames in zip(delays, (slice(140, 240), slice(400, None)), strict=True):
        lead = ms - 12.5 * found.delay[0, frames]
        assert lead.min() > -6 and lead.max() < 55
    assert found.moved[0, 140:].sum() == (delays[0] != delays[1]) and found.moved.sum() <= 2
    assert torch.equal(found.feed[..., -1], feed[..., -1 - int(found.delay[0, -1])])


def test_the_array_does_not_learn_to_cancel_a_talker_whom_the_detector_missed(monkeypatch):
    generator, frames = torch.Generator().manual_seed(0), torch.arange(700)

    def normal(*shape):
        return torch.randn(*shape, dtype=torch.cfloat, generator=generator)

    speech = normal(2, 20, 1) * normal(20, 700) * (frames >= 400)
    mics = speech + normal(2, 20, 1) * normal(20, 700) + 0.03 * normal(2, 20, 700)
    mask = 0.9 * (frames >= 480).float().expand(20, -1)  # it misses the talker's first second

    def error():
        output, _ = combine(mics, torch.ones(2, 1, 700), mask, talkers_share(mask, mics[0])[0], "mwf_ext", 0, None)
        return db((output - speech[0])[:, 600:].abs(), speech[0, :, 600:].abs())

    guarded = error()
    monkeypatch.setattr(tg.enhancement.array.live, "_NOVELTY_SLOPE", 0)
    assert guarded < error() - 3


def test_without_a_postfilter_no_part_of_the_output_is_the_masked_microphone():
    alone, combined = torch.randn(2, 5, 4, generator=torch.Generator().manual_seed(0))
    assert torch.equal(mixed(alone, combined, 0), combined)


def test_it_keeps_to_the_device():
    enhancer = tg.Enhancer().requires_grad_(False).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert enhancer(torch.empty(2, 2, 800, device="meta"), torch.empty(2, 1, 800, device="meta")).is_meta


def run_step(call, step, mic, feed):
    state, pieces = step.initial_state(), []
    for block in zip(mic.split(200, -1), feed.split(200, -1), strict=True):
        piece, *state = call(*[x.contiguous() for x in block], *state)
        pieces.append(piece)
    return torch.cat(pieces, -1)[..., step.latency :]


@pytest.mark.slow
def test_its_step_exports(signals, enhancer):
    mic, feed = signals[0][0], signals[1][0]
    step = tg.deployment.StreamStep(enhancer, mic[:, :200], feed[:, :200])
    expected = enhancer(mic, feed)[: -step.latency]
    assert db(run_step(step.export().module(), step, mic, feed) - expected, expected) < -80


@pytest.mark.slow
@pytest.mark.parametrize("mics", [1, 2])
def test_its_step_exports_to_onnx(signals, enhancer, mics, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    mic, feed = signals[0][0, :mics], signals[1][0]
    step = tg.deployment.StreamStep(enhancer, mic[:, :200], feed[:, :200])
    step.export_onnx(tmp_path / "step.onnx")
    session = runtime.InferenceSession(tmp_path / "step.onnx")

    def call(*tensors):
        return map(
            torch.from_numpy, session.run(None, dict(zip(step.input_names, map(np.asarray, tensors), strict=True)))
        )

    expected = enhancer(mic, feed)[: -step.latency]
    assert db(run_step(call, step, mic, feed) - expected, expected) < -60


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.Enhancer(4000), "sample_rate must be from 8000"),
        (lambda: tg.Enhancer(algorithm="geic"), "algorithm must be 'mwf_ext' or 'geic_gevd'"),
        (lambda: tg.Enhancer(postfilter=-1), "postfilter must be finite"),
        (lambda: tg.Enhancer(past_frames=1), "past_frames must be at least 4"),
        (lambda: tg.Enhancer()(torch.zeros(9, 800), None), "mic: expected 1 to 8 microphones"),
        (lambda: tg.Enhancer(reference=2)(torch.zeros(2, 800), None), "mic: expected 3 to 8 microphones"),
        (lambda: tg.Enhancer()(torch.zeros(800), None), r"mic: expected shape \(..., mic, sample\)"),
        (lambda: tg.Enhancer()(torch.zeros(1, 800), torch.zeros(1, 700)), "loudspeaker: expected shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("frozen", [False, True])
def test_in_eval_mode_cudnn_is_told_that_a_gradient_may_follow(frozen):
    """Its LSTM refuses the backward pass otherwise."""
    modes = []

    class Calls(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if function is torch.lstm:
                modes.append(options["train"] if options else arguments[6])
            return function(*arguments, **(options or {}))

    detector = tg.Detector().eval().requires_grad_(not frozen)
    mic = torch.ones(301, 8, dtype=torch.cfloat, requires_grad=frozen)
    with Calls():
        assert detector(mic, mic, mic, mic[None]).mask.requires_grad
        with torch.no_grad():
            detector(mic, mic, mic, mic[None])
    assert modes == [True, True, False, False]
