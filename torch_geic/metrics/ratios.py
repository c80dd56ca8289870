"""The ratios of each component's power before and after a filter."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic.catalog.metrics import Losses, power_ratios
from torch_geic.common.devices import upload
from torch_geic.common.precision import without_autocast
from torch_geic.functional import output_power, stft
from torch_geic.functional.checks import as_mask, check_batches, check_complex, check_integer, check_shape
from torch_geic.functional.filtering import power
from torch_geic.kernels import SCALAR, Matrix, Slot, formula, where

# A filter can remove a signal entirely. Its loss is then this, not infinity, in either precision.
MAX_LOSS_DB = 100.0

# ANSI S3.5-1997: the nominal centre of each third-octave band in Hz, and its importance for average speech.
_IMPORTANCE = {
    160: 83, 200: 95, 250: 150, 315: 289, 400: 440, 500: 578, 630: 653, 800: 711, 1000: 818,
    1250: 844, 1600: 882, 2000: 898, 2500: 868, 3150: 844, 4000: 771, 5000: 527, 6300: 364, 8000: 185,
}  # fmt: skip


class Scores(NamedTuple):
    """The SNR improvement, the echo return loss enhancement and the speech distortion in dB, each of shape (...).

    Those that end in `_i` are weighted for intelligibility, and the others are broadband.
    """

    delta_snr: Tensor
    erle: Tensor
    sd: Tensor
    delta_snr_i: Tensor
    erle_i: Tensor
    sd_i: Tensor


@functools.cache
def band_table(bins: int, sample_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's weight in each of the `Bands`, (band, freq), and the importances of all but the first."""
    check_integer("the number of bins", bins, 2)
    frequencies = np.linspace(0, sample_rate / 2, bins)
    edges = 1000 * 10 ** ((np.arange(len(_IMPORTANCE) + 1) - 8.5) / 10)
    members = (edges[:-1, None] <= frequencies) & (frequencies < edges[1:, None])
    reached = members.any(1) & (np.array(list(_IMPORTANCE)) <= sample_rate / 2)
    if not reached.any():
        raise ValueError(f"{bins} bins at a sample rate of {sample_rate} Hz reach no band from 160 Hz to 8 kHz")
    importance = np.array(list(_IMPORTANCE.values()), dtype=float)[reached]
    # The first and the last bin have no mirror image, so they hold half the power that the others do.
    matrix = np.vstack([np.ones(bins), members[reached]]) * np.r_[0.5, np.ones(bins - 2), 0.5]
    return matrix, importance / importance.sum()


@formula(Slot("t"), Slot("t"), Slot("rt"), returns=[SCALAR, SCALAR])
def _band_losses(before: Matrix, after: Matrix, shares: Matrix) -> list[Matrix]:
    """Σ_band share·loss in dB, once with the broadband shares and once with those for intelligibility."""
    empty = before < before.graph.precision.tiny * 1e10
    power_ratio = where(empty, 1, after / where(empty, 1, before))
    losses = shares * (power_ratio.at_least(10 ** (-MAX_LOSS_DB / 10)).log() * (-10 / math.log(10)))
    return [losses[0], losses[1]]


class Bands:
    """The whole spectrum as band 0, then the third-octave bands that the sample rate reaches."""

    def __init__(self, bins: int, sample_rate: float, like: Tensor) -> None:
        matrix, importance = band_table(bins, sample_rate)
        shares = np.stack([np.r_[1, 0 * importance], np.r_[0, importance]])
        self.matrix, self.shares = upload(like.device, matrix, shares, real=like.dtype.to_real())
        # The third-octave bands follow one another, and leave some bins below them and perhaps some above.
        widths, below = np.count_nonzero(matrix[1:], axis=1).tolist(), int(np.flatnonzero(matrix[1])[0])
        self._stretches = [below, *widths, bins - below - sum(widths)]

    def like(self, x: Tensor) -> "Bands":
        """A copy of these bands with the precision and the device of the real tensor `x`."""
        result = copy.copy(self)
        result.matrix, result.shares = self.matrix.to(x), self.shares.to(x)
        return result

    def split(self, x: Tensor, dim: int) -> list[Tensor]:
        """The bins along `dim` in stretches: each third-octave band's, and then those that lie in none."""
        below, *inside, above = x.split(self._stretches, dim)
        return [*inside, *[outside for outside in (below, above) if outside.shape[dim]]]

    def join(self, sums: Sequence[Tensor]) -> Tensor:
        """The band powers as (band, ...), from each stretch's sum of powers weighted by `matrix[0]`."""
        joined = torch.stack([sums[0], *sums])
        torch.sum(joined.narrow(0, 1, len(sums)), 0, out=joined.select(0, 0))
        return joined.narrow(0, 0, len(self.matrix))

    @without_autocast
    def powers(self, per_bin: Tensor, first: int = 0) -> Tensor:
        """Sum powers per bin, (..., freq), into powers per band, (..., band). The bins may be some, from `first` on."""
        weights = self.matrix.narrow(1, first, per_bin.shape[-1]).to(per_bin.dtype)
        # With the bands first, the product is quicker, and a kernel finds the powers of one band side by side.
        by_band = weights @ per_bin.reshape(-1, per_bin.shape[-1]).T
        return by_band.T.view(*per_bin.shape[:-1], len(weights))

    def loss(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """The broadband and the weighted loss, from powers (..., band). An empty band has lost nothing."""
        broadband, weighted = _band_losses(before, after, self.shares)
        return broadband, weighted


def from_powers(
    speech: tuple[Tensor, Tensor],
    noise: tuple[Tensor, Tensor],
    echo: tuple[Tensor, Tensor],
    *,
    sample_rate: float = 16000,
) -> Scores:
    """The metrics from power spectra.

    Args:
        speech, noise, echo: each a pair (before, after) of shape (..., freq), with bins from 0 to sample_rate / 2.
        sample_rate: in Hz.
    """
    check_shape("speech", speech[0], "freq")
    dtype = torch.promote_types(speech[0].dtype, torch.float32)  # half precision is measured in single
    bands = Bands(speech[0].shape[-1], sample_rate, speech[0].to(dtype))
    losses = []
    for name, (before, after) in {"speech": speech, "noise": noise, "echo": echo}.items():
        for when, x in (("before", before), ("after", after)):
            check_shape(f"{name} {when}", x, ("freq", speech[0].shape[-1]))
        check_batches({f"{name} before": before.shape[:-1], f"{name} after": after.shape[:-1]})
        losses.append(bands.loss(bands.powers(before.to(dtype)), bands.powers(after.to(dtype))))
    broadband, weighted = [Losses(*parts) for parts in zip(*losses, strict=True)]
    return Scores(*torch.broadcast_tensors(*[power_ratios()[name](broadband, weighted) for name in Scores._fields]))


def from_signals(
    speech: tuple[Tensor, Tensor],
    noise: tuple[Tensor, Tensor],
    echo: tuple[Tensor, Tensor],
    *,
    mask: Tensor | None = None,
    sample_rate: float = 16000,
) -> Scores:
    """The metrics from each component in the reference microphone and at the filter's output.

    Args:
        speech, noise, echo: each a pair (before, after) of waveforms (..., sample) or spectra (..., freq, frame).
        mask: the time-frequency bins that count, (..., freq or 1, frame); by default all. Waveforms get the default
            `stft`.
        sample_rate: in Hz.
    """

    def spectral_power(x: Tensor) -> Tensor:
        spectrum = x if x.is_complex() else stft(x)
        check_complex("a signal", spectrum, "freq", "frame")
        weight = 1 if mask is None else as_mask("mask", mask, spectrum.unsqueeze(-3))
        return (power(spectrum) * weight).sum(-1)

    pairs = []
    for name, (before, after) in {"speech": speech, "noise": noise, "echo": echo}.items():
        check_shape(f"{name} after", after, ("frame" if before.is_complex() else "sample", before.shape[-1]))
        pairs.append((spectral_power(before), spectral_power(after)))
    return from_powers(*pairs, sample_rate=sample_rate)


def from_covariances(
    weights: Tensor, speech: Tensor, noise: Tensor, echo: Tensor, *, reference: int = 0, sample_rate: float = 16000
) -> Scores:
    """The metrics of a fixed filter, from the powers R[r, r] before it and wᴴRw after it.

    Args:
        weights: (..., freq, C).
        speech, noise: covariances (..., freq, C, C), or (..., freq, M, M) on the microphones alone.
        echo: the covariance of [echo; loudspeaker], (..., freq, C, C).
        reference: r.
        sample_rate: in Hz.
    """
    check_complex("weights", weights, "freq", "channel")
    check_complex("echo", echo, ("channel", weights.shape[-1]), ("channel", weights.shape[-1]))
    check_integer("reference", reference, 0, speech.shape[-1] - 1, " (the index of a microphone)")
    pairs = [
        (cov.select(-1, reference).select(-1, reference).real, output_power(weights[..., : cov.shape[-1]], cov))
        for cov in (speech, noise, echo)
    ]
    return from_powers(*pairs, sample_rate=sample_rate)
