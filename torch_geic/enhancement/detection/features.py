"""What the detector sees: levels in bands that follow hearing, and each frequency bin's level against its band's.

The levels are ratios of the powers of the microphone, of both cancellers' outputs and of the feed. To tell a voice from
noise and music, it also gets the noise floor, the likeliest pitch, and how well steady tones predict each frame. The
search for the delay tells it when the canceller is still adapting.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.enhancement.accidents import restartable
from torch_geic.functional.checks import has_readable_values, real_type
from torch_geic.functional.steps import REAL_SERIES, SERIES, SPECTRUM
from torch_geic.kernels import COMPLEX_SCALAR, REAL_VECTOR, SCALAR, Formula, Matrix, Slot, formula, stack, where
from torch_geic.linalg.guards import safe_reciprocal

BINS = 301  # from 0 to 8 kHz, in frames of 37.5 ms
BANDS = 40
BAND_FEATURES, BIN_FEATURES = 17, 12
_KNEE = 21.0  # the bin from which the bands' spacing grows
_RANGE = 1e-9  # levels are heard down to 90 dB below the loudest of late
_SILENCE = 1e-25
_LEVEL_DECAY = 0.998  # 0.7 dB a second
# The rates of smoothing for the last frames, a room's tail, a syllable and steady noise.
_RECENT, _TAIL, _SYLLABLE, _STEADY = 0.5, 0.2, 0.1, 0.02
# The noise floor falls quickly. It rises by at most 14 dB a second, so that words hardly lift it, but also from 0.
_FLOOR_FALL, _FLOOR_RISE, _FLOOR_MARGIN, _FLOOR_SEED = 0.1, 0.01, 4.0, 3e-5
_MIC = 3  # its place among the powers
_PERIODS = range(40, 240)  # of a voice, in samples at 16 kHz: from 400 down to 67 Hz
_VOICED_BINS = 120  # above 3 kHz, harmonics blur
_PITCH_COMPRESSION = 0.3  # loud bands count more, by this power of their level
_PITCH_SCALE = 12.0  # which makes the fits of order 1
_PITCH_SHARPNESS = 7.0  # a clear voice then gets one comb, and noise gets a flat mixture of all
_FIRST_VOICE_BAND = 3  # rumble, below about 130 Hz, sets no level

_BY_POWER = Slot("tr.", real=True)  # (..., frame, power, freq)


class Features(NamedTuple):
    """Both are logarithms of ratios of powers, scaled to be of order 1, so no input's level matters."""

    bands: Tensor  # (..., frame, BAND_FEATURES, band)
    bins: Tensor  # (..., frame, BIN_FEATURES, freq)


class FeatureState(NamedTuple):
    """All zeros is the start."""

    smoothed: list[Tensor]
    levels: Tensor


class _Tables(NamedTuple):
    shapes: Tensor  # triangles that sum to 1 in each bin, (band, freq), 40 Hz apart at the bottom and 580 Hz at the top
    averaging: Tensor  # the mean under each, (freq, band)
    combs: Tensor  # the harmonics of each pitch as a cosine that fades towards 8 kHz, (pitch, freq)
    audible: Tensor  # 0 below 40 Hz, where no voice is and where noise often has most of its power, (freq, 1)


def _make_tables(dtype: torch.dtype, device: torch.device) -> _Tables:
    bins = torch.arange(BINS, dtype=dtype, device=device)
    places = (1 + bins / _KNEE).log() * ((BANDS - 1) / math.log1p((BINS - 1) / _KNEE))
    centres = torch.arange(BANDS, dtype=dtype, device=device).unsqueeze(1)
    shapes = (1 - (places - centres).abs()).clamp_min(0)
    periods = torch.arange(_PERIODS.start, _PERIODS.stop, dtype=dtype, device=device).unsqueeze(1)
    combs = (periods * bins * (math.pi / (BINS - 1))).cos() / (1 + (bins / _VOICED_BINS).square())
    return _Tables(shapes, (shapes / shapes.sum(-1, keepdim=True)).T, combs, (bins > 1).to(dtype).unsqueeze(1))


_cached_tables = functools.lru_cache(maxsize=2)(torch.inference_mode(False)(_make_tables))


def tables(like: Tensor) -> _Tables:
    return (_cached_tables if has_readable_values(like) else _make_tables)(real_type(like), like.device)


def _echo_powers(
    mic: Matrix, cancelled: Matrix, corrected: Matrix, recent: Matrix, tail: Matrix, steady: Matrix
) -> list[Matrix]:
    """Eight powers of one bin, of which the first is what the cancellers have left, and then three states."""
    left, echo = corrected.power(), (mic - corrected).power()
    tail = tail + _TAIL * (echo - tail)
    steady = steady + _STEADY * (left - steady)
    correction = (cancelled - corrected).power()
    powers = stack(left, echo, cancelled.power(), mic.power(), correction, recent, tail, steady)
    return [powers, recent + _RECENT * (left - recent), tail, steady]


def _noise_powers(now: Matrix, recent: Matrix, *state: Matrix) -> list[Matrix]:
    """Three powers that tell noise from speech: the floor, the last syllable's, and what no steady tone explains."""
    floor, syllable, last, before_last, turn, level = state
    excess = recent - floor
    rise = _FLOOR_RISE * where(excess < _FLOOR_MARGIN * floor, excess, _FLOOR_MARGIN * floor) + _FLOOR_SEED * recent
    floor = floor + where(excess < 0, _FLOOR_FALL * excess, rise)
    # A note's phase turns at a steady speed, so that an earlier frame predicts this one. A voice glides.
    surprise = now - before_last * (turn * safe_reciprocal(level))
    turn = turn + _SYLLABLE * (now * before_last.conj() - turn)
    level = level + _SYLLABLE * ((now.power() + before_last.power()) / 2 - level)
    powers = stack(floor, syllable, surprise.power())
    return [powers, floor, syllable + _SYLLABLE * (now.power() - syllable), now, last, turn, level]


def _powers(mic: Matrix, cancelled: Matrix, corrected: Matrix, feed: Matrix, *state: Matrix) -> list[Matrix]:
    of_echo, *echo_state = _echo_powers(mic, cancelled, corrected, *state[:3])
    of_noise, *noise_state = _noise_powers(corrected, echo_state[0], *state[3:])
    return [stack(of_echo, of_noise, feed.power().sum()), *echo_state, *noise_state]


def loudest_of_late(now: Matrix, level: Matrix) -> Matrix:
    return where(now > level, now, level * _LEVEL_DECAY)


def _levels(powers: Matrix, loudest: Matrix) -> list[Matrix]:
    """From the powers (power, band) to their logarithms against the microphone's loudest, and two kinds of features."""
    totals = stack(powers[_MIC], powers[-1])[:, _FIRST_VOICE_BAND:].sum(1) / (BANDS - _FIRST_VOICE_BAND)
    loudest = loudest_of_late(totals, loudest)
    of_mic, of_feed = loudest[0] + _SILENCE, loudest[1] + _SILENCE
    bands = (powers[:-1] / of_mic + _RANGE).log()
    loudness = stack(bands[0], (powers[-1] / of_feed + _RANGE).log()) / 4 + 2
    return [bands, loudness, (bands[1:] - bands[0]) / 12, of_mic, loudest]


@formula(_BY_POWER, _BY_POWER, SERIES, returns=_BY_POWER)
def _detail(powers: Matrix, envelopes: Matrix, loudest: Matrix) -> Matrix:
    """Each bin's level against its band's."""
    return ((powers[:-1] / loudest + _RANGE).log() - envelopes) / 2


_ECHO_STATE = [SCALAR, SCALAR, SCALAR]
_NOISE_STATE = [SCALAR, SCALAR, COMPLEX_SCALAR, COMPLEX_SCALAR, COMPLEX_SCALAR, SCALAR]
_SMOOTHED = [*_ECHO_STATE, *_NOISE_STATE]
_SPECTRA = [SERIES, SERIES, SERIES, SPECTRUM]
_powers_of_bins = restartable(Formula("powers_of_cells", _powers, _SPECTRA + _SMOOTHED, [_BY_POWER, *_SMOOTHED], 9))
_BY_BAND = Slot("trc", real=True)  # (..., frame, power, band)
_LEVELS = [_BY_BAND, _BY_BAND, _BY_BAND, REAL_SERIES]
_levels_of_bands = restartable(Formula("levels_of_bands", _levels, [_BY_BAND, REAL_VECTOR], [*_LEVELS, REAL_VECTOR], 1))


def _pitch(detail: Tensor, loudness: Tensor, combs: Tensor) -> tuple[Tensor, Tensor]:
    """The comb of the likeliest pitch, (..., 1, freq), and how well each range of pitches fits, (..., 1, band).

    The inputs, (..., 1, freq), are the logarithms of each bin's level against its band's, and of that band's level.
    """
    weights = (_PITCH_COMPRESSION * loudness).softmax(-1)
    fits = _PITCH_SCALE * (weights * detail.tanh()) @ combs.T
    return (_PITCH_SHARPNESS * fits).softmax(-1) @ combs, fits.unflatten(-1, (BANDS, -1)).amax(-1)


def extract(
    spectra: Sequence[Tensor], cues: Tensor | None, restart: Tensor | None = None, state: FeatureState | None = None
) -> tuple[Features, FeatureState]:
    """The features of the next frames.

    Args:
        spectra: the four of `Detector.forward`, with 301 bins.
        cues: those of the search for the delay, (..., cue, frame). None says that the canceller has settled.
        restart: as in `Accidents`.
    """
    mic, cancelled, corrected, feed = spectra
    if state is None:
        zero = mic.new_zeros(())
        state = FeatureState([zero.real if slot.real else zero for slot in _SMOOTHED], zero.real.new_zeros(2))
    feed = feed if feed.shape[-3] else mic.new_zeros(1, *mic.shape[-2:])
    in_bins, *smoothed = _powers_of_bins(restart, mic, cancelled, corrected, feed, *state.smoothed)
    shapes, averaging, combs, _ = tables(mic)
    restart = None if restart is None else restart.squeeze(-2)
    bands, loudness, against_left, loudest, last = _levels_of_bands(restart, in_bins @ averaging, state.levels)
    envelopes = bands @ shapes
    (detail,) = _detail(in_bins, envelopes, loudest.unsqueeze(-2))
    left, echo = detail[..., :1, :], detail[..., 1:2, :]
    comb, pitches = _pitch(left, envelopes[..., :1, :], combs)

    against_left = against_left.tanh() * 4
    # How peaked the spectrum is within each band, and how far its peaks are those of the echo and of the pitch.
    texture = torch.cat([left, left * echo, left * comb], -2) @ averaging
    if cues is None:
        of_delay = torch.zeros_like(pitches)
    else:
        of_delay = torch.cat([cues.mT.unsqueeze(-2)] * (BANDS // cues.shape[-2]), -1).expand_as(pitches)
    # Saved weights depend on the order of these rows, so a new one goes last.
    rows = loudness, against_left[..., :7, :], texture, against_left[..., 7:, :], pitches, of_delay
    return Features(torch.cat(rows, -2), torch.cat([detail, comb], -2)), FeatureState(smoothed, last)
