"""The refinement of labels: against the manual's equations written out, as a layer, and on what it is for."""

import pickle

import numpy as np
import pytest
import torch
from models import close, rand, randn, scene
from scipy.special import expit

import torch_geic as tg
import torch_geic.functional as F


def chain(evidence):
    """The posterior of a two-state Markov chain, by the textbook's forward and backward recursions."""
    likelihood, move = np.stack([np.ones_like(evidence), np.exp(evidence)], 1), np.array([[0.99, 0.01], [0.01, 0.99]])
    forward, backward = [likelihood[0]], [np.ones(2)]
    for t in range(1, len(evidence)):
        forward.append(forward[-1] / forward[-1].sum() @ move * likelihood[t])
        backward.append(move @ (backward[-1] / backward[-1].sum() * likelihood[-t]))
    both = np.array(forward) * np.array(backward[::-1])
    return both[:, 1] / both.sum(1)


def literal(mic, feed, y):
    """z_t for spectra (channel, freq, frame) and labels (frame,), as docs/method.md states it."""

    def of_labels(hit, false_alarm):
        return 0.3 * (y * np.log(hit / false_alarm) + (1 - y) * np.log((1 - hit) / (1 - false_alarm)))

    def gaussian(weight):
        cov = np.einsum("ft,mft,nft->fmn", weight, x, x.conj()) / weight.sum(1)[:, None, None]
        cov = cov * (1 + 1e-5 * np.eye(len(x)))
        return np.einsum("mft,fmn,nft->ft", x.conj(), np.linalg.inv(cov), x).real, np.linalg.slogdet(cov)[1][:, None]

    share, x = (y.sum() + 0.5) / (len(y) + 1), mic.copy()
    z = chain(of_labels(min(1.5 * share, (1 + share) / 2), share / 10))
    for f in range(mic.shape[1]):
        path = np.linalg.lstsq((feed[:, f] * np.sqrt(1.1 - z)).T, (mic[:, f] * np.sqrt(1.1 - z)).T, rcond=None)[0]
        x[:, f] -= path.T @ feed[:, f]
    power = (abs(feed[:2]) ** 2).sum((0, 1))
    playing, ones = power / (power + 0.05 * power.mean()), np.ones(mic.shape[1:])
    s, b, level = z / 2 * ones, (0.9 * playing + 0.01) * ones, 1
    for _ in range(5):
        other = (1 - z) ** 2 * (1 - s)
        (q_s, d_s), (q_n, d_n), (q_b, d_b) = map(gaussian, (z * s, other * (1 - b), other * b / level))
        level = (((1 - s) * b * q_b).mean(0) / len(x) + 0.01) / (((1 - s) * b).mean(0) + 0.01)
        rho = (b.mean(0) * playing).clip(1e-4, 0.99)
        noise, burst = np.log(1 - rho) - q_n - d_n, np.log(rho) - q_b / level - d_b - len(x) * np.log(level)
        ratio, b = np.exp((-q_s - d_s - np.logaddexp(noise, burst)).clip(-30, 30)), expit(burst - noise)
        of_signals = (6 * np.log(0.7 + 0.3 * ratio.clip(max=400)).mean(0)).clip(-1, 2)
        z = chain(of_labels((y @ z + 0.9) / (z.sum() + 1), (y @ (1 - z) + 0.1) / ((1 - z).sum() + 1)) + of_signals)
        prior = 0.02 + 0.28 * z
        s = prior * ratio / (prior * ratio + 1 - prior)
    return z


def missing(on, seed=0):
    return on * (rand(*on.shape, seed=seed, device=on.device, dtype=on.dtype) > 0.4)


@pytest.mark.parametrize(("mics", "past"), [(1, 0), (3, 2)])
def test_it_follows_the_manuals_equations(mics, past, route, device):
    s = scene(mics, bins=9, frames=80, device=device, noise=1)
    labels = missing(s.on)
    expected = literal(*[x.cpu().numpy() for x in (s.mic, F.stack_frames(s.loudspeaker, past), labels[0])])
    mixture, interference = tg.RefineMasks(past)(s.mic, s.loudspeaker, labels)
    assert expected.std() > 0.1 and ((expected > 0.05) & (expected < 0.95)).any()
    close(mixture, np.tile(expected, (9, 1)), 1e-6)
    close(interference, 1 - mixture)


def test_gradients_reach_the_signals_and_the_labels(route):
    s = scene(2, 1, bins=2, frames=24, noise=1)
    inputs = [x.requires_grad_() for x in (s.mic, s.loudspeaker, 0.2 + 0.6 * s.on)]
    assert torch.autograd.gradcheck(lambda *x: F.refine_masks(*x, past_frames=1)[0][0], inputs, fast_mode=True)
    assert all(x.abs().max() > 1e-4 for x in torch.autograd.grad(F.refine_masks(*inputs)[0].square().sum(), inputs))


@pytest.mark.parametrize("level", [1e-7, 1e7])
def test_no_level_matters(level, device):
    s = scene(bins=9, device=device, dtype=torch.complex64)
    labels, gains = missing(s.on), level * torch.tensor([1, 0.01], device=device)[:, None, None]
    expected = F.refine_masks(s.mic, s.loudspeaker, labels).mixture
    close(F.refine_masks(gains * s.mic, s.loudspeaker / level, labels).mixture, expected, 1e-3)


def test_padding_and_the_other_items_change_nothing(device):
    s = scene(batch=(3,), bins=9, device=device)
    labels, lengths = missing(s.on), [60, 45, 0]
    for x in (s.mic, s.loudspeaker, labels):
        x[1, ..., 45:] = torch.nan
    for found, alone in zip(
        tg.RefineMasks(2)(s.mic, s.loudspeaker, labels, torch.tensor(lengths)),
        tg.RefineMasks(2)(*[x[1, ..., :45] for x in (s.mic, s.loudspeaker, labels)]),
        strict=True,
    ):
        close(found[1, :, :45], alone)
        assert not found[1, :, 45:].any() and not found[2].any() and found[0].isfinite().all()


def test_labels_may_be_boolean_or_for_bins_and_may_have_a_batch_of_their_own():
    s = scene(bins=9)
    labels = torch.stack([missing(s.on, seed) for seed in range(2)])
    expected = F.refine_masks(s.mic, s.loudspeaker, labels[1]).mixture
    for same in (labels.bool(), labels.expand(-1, 9, -1), labels.half()):
        close(F.refine_masks(s.mic, s.loudspeaker, same).mixture[1], expected)


DEGENERATE = {
    "all on": lambda s: (s.mic, s.loudspeaker, 1 + 0 * s.on),
    "all off": lambda s: (s.mic, s.loudspeaker, 0 * s.on),
    "silence": lambda s: (0 * s.mic, 0 * s.loudspeaker, s.on),
    "silent microphones": lambda s: (0 * s.mic, s.loudspeaker, s.on),
    "a silent feed": lambda s: (s.mic, 0 * s.loudspeaker, s.on),
    "no feed": lambda s: (s.mic, s.loudspeaker[:0], s.on),
    "a dead microphone": lambda s: (torch.cat([0 * s.mic[:1], s.mic[1:]]), s.loudspeaker, s.on),
    "duplicates": lambda s: (s.mic[[0, 0]], s.loudspeaker[[0, 0]], s.on),
    "echo alone": lambda s: (s.echo, s.loudspeaker, s.on),
    "speech alone": lambda s: (s.speech, s.loudspeaker, s.on),
    "one loud frame": lambda s: (s.mic * (1 + 1e6 * (s.on.cumsum(-1) == 3)), s.loudspeaker, s.on),
    "one frame": lambda s: (s.mic[..., :1], s.loudspeaker[..., :1], s.on[..., :1]),
    "two frames": lambda s: (s.mic[..., 9:11], s.loudspeaker[..., 9:11], s.on[..., 9:11]),
}


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_input_gives_masks_and_finite_gradients(case, dtype, device):
    for level in (1e-7, 1, 1e7):
        mic, feed, labels = DEGENERATE[case](scene(bins=9, device=device, dtype=dtype))
        leaves = [x.clone().requires_grad_() for x in (level * mic, level * feed, labels)]
        masks = F.refine_masks(*leaves)
        assert all(((mask >= 0) & (mask <= 1)).all() for mask in masks)
        (tg.MWFExt()(*leaves[:2], *masks) / level - mic[0]).abs().sum().backward()
        assert all(x.grad is None or x.grad.isfinite().all() for x in leaves), level


def test_digital_silence_beside_a_recording_does_not_spoil_it():
    s = scene(bins=33, frames=120)
    longer = [torch.nn.functional.pad(x, (0, 300)) for x in (s.mic, s.loudspeaker, missing(s.on))]
    assert (F.refine_masks(*longer).mixture[:, :120].round() == s.on).double().mean() > 0.95


def test_wrong_input_is_named():
    s = scene()
    with pytest.raises(ValueError, match=r"speech: expected shape \(..., freq=5, frame=60\)"):
        F.refine_masks(s.mic, s.loudspeaker, s.on[:, 1:])
    with pytest.raises(TypeError, match="mic must be complex"):
        F.refine_masks(s.mic.real, None, s.on)
    with pytest.raises(ValueError, match="past_frames must be at least 0"):
        tg.RefineMasks(-1)
    with pytest.raises(ValueError, match="lengths count frames"):
        F.refine_masks(s.mic, None, s.on, torch.tensor(61))


@pytest.mark.parametrize("tool", ["vmap", "autocast", "pickle", pytest.param("compile", marks=pytest.mark.slow)])
def test_it_works_with_pytorchs_tools(tool):
    s, layer = scene(batch=(2,), bins=9, dtype=torch.complex64), tg.RefineMasks(1)
    inputs = s.mic + 0.1 * randn(*s.mic.shape, dtype=s.mic.dtype), s.loudspeaker, missing(s.on)
    wrapped = {
        "vmap": lambda: torch.vmap(layer),
        "autocast": lambda: torch.autocast("cpu", torch.bfloat16)(layer),
        "pickle": lambda: pickle.loads(pickle.dumps(layer)),
        "compile": lambda: torch.compile(layer, fullgraph=True),
    }[tool]()
    close(wrapped(*inputs)[0], layer(*inputs)[0], 1e-3)


@pytest.mark.parametrize("echo_path", ["linear", "hammerstein"])
def test_half_of_the_speech_missed_costs_under_1_db_against_true_labels(echo_path, data):
    audio = {"speech": data / "speech", "noise": data / "noise" / "restaurant_babble_16k.wav"}
    scenes = tg.simulation.simulate(tg.configure("scene", activity="conversation", seed=7, **audio), range(4))
    mic, feed = F.stft(scenes.mic(echo_path)), F.stft(scenes.loudspeaker)
    truth = [tg.vad.frame_activity(x) for x in (scenes.speech_active, scenes.echo_active)]
    wrong = tg.vad.corrupt_labels(*truth, miss=0.5, burst=5, seed=1)

    def score(masks):
        return tg.metrics.si_sdr(F.istft(tg.MWFExt()(mic, feed, *masks[-2:]), 160000), scenes.speech[:, 0]).mean()

    best = score(tg.vad.filter_masks(*truth))
    assert score(tg.vad.filter_masks(*wrong)) < best - 3 and score(F.refine_masks(mic, feed, wrong[0])) > best - 1
    in_bins = F.stft(scenes.speech[:, 0]).abs() > F.stft(scenes.mic(echo_path)[:, 0] - scenes.speech[:, 0]).abs()
    assert score(F.refine_masks(mic, feed, in_bins)) > best - 1


def test_a_sweep_runs_the_layer_on_each_points_labels(tmp_path):
    words = "study=robust", "miss=0,0.5", "false_alarm=0", "activity.duration=4", "past_frames=1", "metrics=si_sdr"
    settings = tg.configure("sweep", *words, algorithms="mwf_ext", echo_paths="linear", scenes=2, output=tmp_path)
    rows = tg.run_sweep(settings, progress=False).load()
    means = rows.groupby(["masks", "miss"], observed=True)["si_sdr"].mean()
    assert means["refined", 0.5] > means["labels", 0] - 1 > means["labels", 0.5] + 3
    scenes = tg.simulation.simulate(settings, [0])
    mic, feed, labels = (
        F.stft(scenes.mic("linear")),
        F.stft(scenes.loudspeaker),
        tg.vad.frame_activity(scenes.speech_active),
    )
    output = F.istft(tg.MWFExt(past_frames=1)(mic, feed, *tg.RefineMasks(1)(mic, feed, labels)), 64000)
    stored = rows.query("masks == 'refined' and miss == 0 and scene == 0")["si_sdr"].item()
    assert tg.metrics.si_sdr(output, scenes.speech[:, 0]).item() == pytest.approx(stored, abs=0.01)
    assert tg.configure("sweep", "study=robust").variables == tg.configure("sweep", "study=tolerance").variables
