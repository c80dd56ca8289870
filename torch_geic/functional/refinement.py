"""Masks from labels that may be wrong. docs/method.md gives the model.

After the linear echo is cancelled, each time-frequency bin holds speech, noise or a burst, and each of the three is a
complex Gaussian over the microphones. A burst is what a distorting loudspeaker leaves: its level changes with every
frame. The fit alternates between the Gaussians, each bin's class, and the frames in which the talker is on.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.functional import turns
from torch_geic.functional.checks import (
    as_mask,
    check_batches,
    check_complex,
    check_integer,
    real_type,
    warn_of_missing_channels,
    within,
)
from torch_geic.functional.covariances import masked_covariances
from torch_geic.functional.feed import padded
from torch_geic.functional.reduction import Reduction
from torch_geic.functional.steps import AVERAGE, FEED, REAL_SERIES, REAL_SPECTRUM, SERIES, SPECTRUM, mean
from torch_geic.kernels import HERMITIAN, MATRIX, SCALAR, Matrix, formula, stack, where
from torch_geic.linalg.guards import balance, cholesky

ROUNDS = 5
SPEECH_SHARE = 0.3  # of the bins of a frame in which the talker is on
STRAY_SHARE = 0.02  # of the bins of any other frame, which are kept out of the noise since they may be speech
SPECTRUM_WEIGHT = 6.0  # the bins of a frame count as so many observations, however many they are
MOST_BIN_RATIO = 400.0  # so that a few bins cannot decide a frame
FRAME_EVIDENCE = (-1.0, 2.0)  # its bounds; a frame without speech may well be a pause within a turn
_CANCELLER_FLOOR = 0.1  # the weight of a frame with speech in the echo canceller, which may have no others
_QUIET_FEED = 0.05  # of its mean power; a feed counts as half on at that
_FEW = 0.01  # a share of the bins that says nothing yet
_LOADING = 1e-5
_MOST_LOG_ODDS = 20.0  # keeps the weights of a covariance clear of underflow
_GAUSSIAN = MATRIX, SCALAR  # the whitener L⁻¹ of its covariance LLᴴ, and the logarithm of its determinant


class RefinedMasks(NamedTuple):
    """The result of `refine_masks`."""

    mixture: Tensor
    interference: Tensor


@formula(HERMITIAN, returns=MATRIX)
def _echo_path(cov: Matrix, *, mics: int) -> Matrix | None:
    return Reduction([cov], mics).path


@formula(MATRIX, SPECTRUM, FEED, returns=SPECTRUM)
def _without_echo(path: Matrix, mic: Matrix, feed: Matrix) -> Matrix:
    return mic - path.H @ feed


@formula(SPECTRUM, returns=REAL_SERIES)
def _power_of_channels(x: Matrix) -> Matrix:
    return x.power().sum()


@formula(SPECTRUM, *[SERIES] * 5, returns=AVERAGE * 3)
def _class_sums(x: Matrix, is_speech: Matrix, is_burst: Matrix, on: Matrix, off: Matrix, level: Matrix) -> list[Matrix]:
    """The weighted sums of xxᴴ for speech, noise and bursts. The last two learn only while the talker is off."""
    other = off * (1 - is_speech)
    weights = on * is_speech, other * (1 - is_burst), other * is_burst / level
    return [part for weight in weights for part in ((x @ x.H).lower() * weight, weight)]


@formula(*AVERAGE * 3, returns=_GAUSSIAN * 3)
def _class_gaussians(*sums: Matrix) -> list[Matrix]:
    """Each class's covariance, with a slightly raised diagonal."""
    eye = sums[0].graph.eye(len(sums[0]))
    covariances = [mean.function(*pair) * (1 + _LOADING * eye) for pair in zip(sums[::2], sums[1::2], strict=True)]
    balanced, gains, _ = balance(covariances)
    factors = map(cholesky, balanced)
    return [part for factor in factors for part in (factor.solve(eye * gains), 2 * factor.diagonal().log().sum())]


def _distance(whitener: Matrix, x: Matrix) -> Matrix:
    """xᴴR⁻¹x."""
    return (whitener @ x).power().sum()


@formula(SPECTRUM, SERIES, SERIES, MATRIX, returns=REAL_SPECTRUM)
def _burst_terms(x: Matrix, is_speech: Matrix, is_burst: Matrix, whitener: Matrix) -> Matrix:
    """What is averaged over the bins for a frame's bursts: their power against their covariance, and their share."""
    weight = (1 - is_speech) * is_burst
    return stack(weight * _distance(whitener, x) / len(x), weight, is_burst)


def _within(x: Matrix, limit: float) -> Matrix:
    return where(x > limit, limit, x.at_least(-limit))


@formula(SPECTRUM, SERIES, SERIES, SERIES, *_GAUSSIAN * 3, returns=[REAL_SERIES, REAL_SERIES])
def _class_odds(x: Matrix, level: Matrix, of_noise: Matrix, of_bursts: Matrix, *gaussians: Matrix) -> list[Matrix]:
    """The logarithms of two ratios of densities: speech over the likelier other class, and a burst over noise.

    Args:
        of_noise, of_bursts: the logarithm of the factor that these two densities have in this frame.
    """
    speech, speech_size, noise, noise_size, burst, burst_size = gaussians
    as_speech = -speech_size - _distance(speech, x)
    as_noise = of_noise - noise_size - _distance(noise, x)
    as_burst = of_bursts - burst_size - _distance(burst, x) / level
    return [_within(odds, _MOST_LOG_ODDS) for odds in (as_speech - as_noise.at_least(as_burst), as_burst - as_noise)]


@formula(SERIES, SERIES, returns=[REAL_SERIES, REAL_SERIES])
def _bin_evidence(against_likelier: Matrix, is_burst: Matrix) -> list[Matrix]:
    """Λ, the density of speech over those of both other classes, and the evidence log(1 − α + α·Λ) of a turn."""
    ratio = against_likelier * is_burst.at_least(1 - is_burst)
    return [ratio, (1 - SPEECH_SHARE + SPEECH_SHARE * _within(ratio, MOST_BIN_RATIO)).log()]


@formula(SERIES, SERIES, returns=REAL_SERIES)
def _is_speech(ratio: Matrix, talking: Matrix) -> Matrix:
    """A bin's probability of speech, from its Λ and the probability that the talker is on in its frame."""
    prior = STRAY_SHARE + (SPEECH_SHARE - STRAY_SHARE) * talking
    return prior * ratio / (prior * ratio + 1 - prior)


def _cancelled(mic: Tensor, feed: Tensor, past_frames: int, weights: Tensor) -> Tensor:
    """The microphones without their linear echo, by weighted least squares."""
    if not feed.shape[-3]:
        return mic
    feed = padded(feed, past_frames, 0)
    (path,) = _echo_path(*masked_covariances(mic, feed, [weights]), mics=mic.shape[-3])
    return _without_echo(path, mic, feed)[0]


def _frame_power(spectrum: Tensor) -> Tensor:
    return _power_of_channels(spectrum)[0].sum(-2, keepdim=True)


def _playing(feed: Tensor, valid: Tensor) -> Tensor:
    """Near 1 in the frames in which the feeds are not far below their mean power, and 0 in silence."""
    if not feed.shape[-3]:
        return torch.zeros_like(valid)
    power = _frame_power(feed)
    typical = power.sum(-1, keepdim=True) / valid.sum(-1, keepdim=True).clamp_min(1)
    relative = power / torch.where(typical > 0, typical, 1)
    return relative / (relative + _QUIET_FEED)


class _Bins(NamedTuple):
    """What the fit believes of each bin, (..., freq or 1, frame), and of each frame's bursts."""

    is_speech: Tensor
    is_burst: Tensor  # given that it is no speech
    level: Tensor


def _classify(x: Tensor, bins: _Bins, on: Tensor, off: Tensor, playing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the Gaussians to the frames that `on` and `off` weight.

    Returns:
        Each bin's density of speech over that of its likelier other class, its probability of a burst, and the
        bursts' level in each frame.
    """
    gaussians = _class_gaussians(*_class_sums(x, bins.is_speech, bins.is_burst, on, off, bins.level))
    terms = _burst_terms(x, bins.is_speech, bins.is_burst, gaussians[4])[0]
    power, weight, share = terms.mean(-2, keepdim=True).unbind(-3)
    level = (power + _FEW) / (weight + _FEW)
    share = (share * playing).clamp(1e-4, 0.99)
    of_bursts = share.log() - x.shape[-3] * level.log()
    speech, burst = _class_odds(x, level, (1 - share).log(), of_bursts, *gaussians)
    return speech.exp(), burst.sigmoid(), level


def _fit(mic: Tensor, feed: Tensor, labels: Tensor, valid: Tensor, past_frames: int) -> Tensor:
    """The log-odds that the talker is on, (..., 1, frame)."""
    odds = turns.log_odds_of_talking(valid * turns.first_label_evidence(labels, valid))
    heard = valid * (_frame_power(mic) > 0)  # digital silence says nothing of any class
    x = _cancelled(mic, feed, past_frames, heard * ((-odds).sigmoid() + _CANCELLER_FLOOR))
    playing = _playing(feed, valid)
    bins = _Bins(odds.sigmoid() * 0.5, 0.9 * playing + _FEW, torch.ones_like(odds))
    for _ in range(ROUNDS):
        on, off = odds.sigmoid(), (-odds).sigmoid()
        # Squared, so that the noise and the bursts are learnt from the frames that are surely free of speech.
        against_likelier, is_burst, level = _classify(x, bins, heard * on, heard * off.square(), playing)
        ratio, bin_evidence = _bin_evidence(against_likelier, is_burst)
        of_signals = (SPECTRUM_WEIGHT * bin_evidence.mean(-2, keepdim=True)).clamp(*FRAME_EVIDENCE)
        of_labels = turns.label_evidence(labels, valid * on, valid * off)
        odds = turns.log_odds_of_talking(valid * of_labels + heard * of_signals)
        bins = _Bins(_is_speech(ratio, odds.sigmoid())[0], is_burst, level)
    return odds


@without_autocast
def refine_masks(
    mic: Tensor, loudspeaker: Tensor | None, speech: Tensor, lengths: Tensor | None = None, *, past_frames: int = 0
) -> RefinedMasks:
    """Correct a VAD's labels by the signals themselves, over the whole signal and without training.

    It fits Gaussians for speech, noise and residual echo, estimates how often the labels are wrong, and finds the
    probability z_t that the talker is on in each frame. The masks are z_t and 1 − z_t, alike in all bins.

    Args:
        mic: (..., M, freq, frame), complex.
        loudspeaker: (..., L, freq, frame), or None for L = 0.
        speech: the labels, (..., freq or 1, frame), boolean or in [0, 1]. Those of bins count by their frame's mean.
        lengths: (...), each item's number of frames. What lies beyond is ignored, and both masks are 0 there.
        past_frames: earlier frames of each feed that the echo is cancelled with, as in the filter that follows.

    Returns:
        `mixture` and `interference`, each (..., freq, frame).
    """
    check_complex("mic", mic, "mic", "freq", "frame")
    check_integer("past_frames", past_frames, 0)
    if 0 in mic.shape[-3:]:
        raise ValueError(f"mic: expected at least one microphone, bin and frame, found shape {tuple(mic.shape)}")
    bins, frames = mic.shape[-2:]
    feed = mic.narrow(-3, 0, 0) if loudspeaker is None else loudspeaker
    check_complex("loudspeaker", feed, "loudspeaker", ("freq", bins), ("frame", frames), like=mic)
    warn_of_missing_channels(mic.shape[:-3], feed.shape[:-2])
    labels = as_mask("speech", speech, mic).mean(-2, keepdim=True)
    batch = check_batches({"mic": mic.shape[:-3], "loudspeaker": feed.shape[:-3], "speech": labels.shape[:-2]})
    valid = mic.new_ones((*batch, 1, frames), dtype=real_type(mic))
    if lengths is not None:
        inside = within(lengths, batch, frames, "frames", mic.device)
        mic, feed = [torch.where(inside.unsqueeze(-3), x, 0) for x in (mic, feed)]
        labels, valid = torch.where(inside, labels, 0), valid * inside
    odds = _fit(mic, feed, labels, valid, past_frames)
    return RefinedMasks(*[(valid * x.sigmoid()).expand(*batch, bins, frames) for x in (odds, -odds)])
