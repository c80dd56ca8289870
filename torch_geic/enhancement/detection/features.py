"""What the detector sees: levels in bands that follow hearing, and each frequency bin's level against its band's."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.checks import has_readable_values, real_type
from torch_geic.functional.filtering import power
from torch_geic.functional.steps import CELLS
from torch_geic.kernels import REAL_VECTOR, SCALAR, Formula, Matrix, Slot, stack, where

BINS = 301  # from 0 to 8 kHz, in frames of 37.5 ms
BANDS = 40
BAND_FEATURES, BIN_FEATURES = 11, 8
_RANGE = 1e-9  # levels are heard down to 90 dB below the loudest of late
_SILENCE = 1e-25
_LEVEL_DECAY = 0.998  # 0.7 dB a second
_RECENT, _TAIL, _STEADY = 0.5, 0.2, 0.02  # the rates at which three of the powers are smoothed
_FIRST_VOICE_BAND = 3  # rumble, below about 130 Hz, sets no level


class Features(NamedTuple):
    """Both are logarithms of ratios of powers, scaled to be of order 1, so no input's level matters."""

    bands: Tensor  # (..., frame, BAND_FEATURES, band)
    bins: Tensor  # (..., frame, BIN_FEATURES, freq)


class FeatureState(NamedTuple):
    """All zeros is the start."""

    smoothed: list[Tensor]
    levels: Tensor


def _bands(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    knee = 21.0  # the bin from which the spacing grows
    pitch = (1 + torch.arange(BINS, dtype=dtype, device=device) / knee).log()
    centres = torch.arange(BANDS, dtype=dtype, device=device).unsqueeze(1)
    shapes = (1 - (pitch * ((BANDS - 1) / math.log1p((BINS - 1) / knee)) - centres).abs()).clamp_min(0)
    return shapes, (shapes / shapes.sum(-1, keepdim=True)).T


_cached_bands = functools.lru_cache(maxsize=2)(torch.inference_mode(False)(_bands))


def band_shapes(like: Tensor) -> tuple[Tensor, Tensor]:
    """Triangles that sum to 1 in each bin, (band, freq), and the matrix that averages under them, (freq, band).

    They are 40 Hz apart at the bottom, and 580 Hz at the top.
    """
    return (_cached_bands if has_readable_values(like) else _bands)(real_type(like), like.device)


def _powers(
    mic: Matrix, cancelled: Matrix, corrected: Matrix, feed_power: Matrix, recent: Matrix, tail: Matrix, steady: Matrix
) -> list[Matrix]:
    """Nine powers of one cell. The first eight are the bins' features."""
    left, echo = corrected.power(), (mic - corrected).power()
    tail = tail + _TAIL * (echo - tail)
    steady = steady + _STEADY * (left - steady)
    correction = (cancelled - corrected).power()
    powers = stack(left, echo, cancelled.power(), mic.power(), correction, recent, tail, steady, feed_power)
    return [powers, recent + _RECENT * (left - recent), tail, steady]


def _loudest_of_late(now: Matrix, level: Matrix) -> list[Matrix]:
    level = where(now > level, now, level * _LEVEL_DECAY)
    return [level, level]


_STEPS_OF_VECTORS = Slot("tr.", real=True)
cell_powers = Formula("cell_powers", _powers, [CELLS] * 4 + [SCALAR] * 3, [_STEPS_OF_VECTORS, *[SCALAR] * 3], states=3)
loudest_of_late = Formula(
    "loudest_of_late", _loudest_of_late, [Slot("tr"), REAL_VECTOR], [Slot("tr", real=True), REAL_VECTOR], states=1
)


def extract(
    mic: Tensor, cancelled: Tensor, corrected: Tensor, feed: Tensor, state: FeatureState | None
) -> tuple[Features, FeatureState]:
    """The features of the next frames.

    Args:
        mic, cancelled, corrected: (..., 301, frame), as in `Detector.forward`.
        feed: (..., L, 301, frame).
    """
    if state is None:
        zero = mic.new_zeros((), dtype=real_type(mic))
        state = FeatureState([zero] * 3, zero.new_zeros(2))
    in_bins, *smoothed = cell_powers(mic, cancelled, corrected, power(feed).sum(-3), *state.smoothed)
    shapes, averaging = band_shapes(mic)
    in_bands = in_bins @ averaging
    totals = in_bands[..., 3::5, _FIRST_VOICE_BAND:].mean(-1)  # of the microphone, and of the feed
    levels, last = loudest_of_late(totals, state.levels)
    of_mic, of_feed = (levels.unsqueeze(-1) + _SILENCE).split(1, -2)
    bins, bands = [(x[..., :BIN_FEATURES, :] / of_mic + _RANGE).log() for x in (in_bins, in_bands)]
    detail = (bins - bands @ shapes) / 2
    left, echo = detail[..., :1, :], detail[..., 1:2, :]
    # How peaked the spectrum is within each band, and how far its peaks are those of the echo.
    texture = torch.cat([left, left * echo], -2) @ averaging
    loudness = torch.cat([bands[..., :1, :], (in_bands[..., -1:, :] / of_feed + _RANGE).log()], -2) / 4 + 2
    against_left = ((bands[..., 1:, :] - bands[..., :1, :]) / 12).tanh() * 4
    return Features(torch.cat([loudness, against_left, texture], -2), detail), FeatureState(smoothed, last)
