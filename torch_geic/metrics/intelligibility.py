"""STOI (Taal, Hendriks, Heusdens and Jensen, 2011) and its extended form ESTOI (Jensen and Taal, 2016).

Both signals are resampled to 10 kHz, and lose the frames in which the target is silent. Their envelopes in 15
third-octave bands are cut into overlapping segments of 384 ms, and the score is the segments' mean correlation.
"""

import functools
import math
import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torch_geic.common.devices import upload
from torch_geic.common.precision import without_autocast
from torch_geic.functional.checks import check_integer, has_readable_values
from torch_geic.functional.fourier import as_waveform
from torch_geic.metrics.waveforms import check_pair

_RATE = 10000
_HOP, _N_FFT = 128, 512  # a frame is two hops
BAND_CENTRES = 150 * 2 ** (np.arange(15) / 3)  # in Hz
_SEGMENT = 30  # frames
_RANGE_DB = 40  # below the target's loudest frame, from where a frame is silent
_CEILING = 1 + 10 ** (15 / 20)  # times the target's envelope, which bounds the distortion at −15 dB
_REJECTION_DB = 60  # of the resampler's low-pass filter


@functools.lru_cache(maxsize=4)
def _resampling_matrix(up: int, down: int) -> tuple[np.ndarray, int, int]:
    """The matrix from a stretch of samples to a block of new ones, the stretches' stride, and their lead.

    The filter is that of Octave's `resample`, on which the reference scores depend: a sinc under a Kaiser window.
    """
    cutoff = 1 / (2 * max(up, down))
    half = math.ceil((_REJECTION_DB - 8) / (2.8714 * cutoff))
    taps = np.kaiser(2 * half + 1, 0.1102 * (_REJECTION_DB - 8.7)) * np.sinc(2 * cutoff * np.arange(-half, half + 1))
    periods, lead = max(1, 32 // up), half // up  # a block of some 32 samples suits a matrix product
    samples, outputs = np.arange(-lead, periods * down + lead + 1, dtype=np.int32), np.arange(periods * up)
    lags = outputs.astype(np.int32) * down - samples[:, None] * up
    return np.pad(taps * up / taps.sum(), 1)[lags.clip(-half - 1, half + 1) + half + 1], periods * down, lead


class Resampler:
    """From one rate to another, for waveforms (..., sample) on the device and in the precision of `like`."""

    def __init__(self, rate: int, new_rate: int, like: Tensor) -> None:
        self.up, self.down = new_rate // math.gcd(rate, new_rate), rate // math.gcd(rate, new_rate)
        if self.up * self.down > 1e7:
            raise ValueError(f"sample_rate={rate} has too few factors in common with {new_rate}; resample first")
        matrix, self.stride, self.lead = _resampling_matrix(self.up, self.down)
        (self.matrix,) = upload(like.device, matrix, real=like.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        if self.up == self.down:
            return x
        padded = pad(x, (self.lead, len(self.matrix)))
        if x.is_cpu:  # twice as quick there. On a GPU, a convolution would round to TF32
            blocks = conv1d(padded.reshape(-1, 1, padded.shape[-1]), self.matrix.T.unsqueeze(1), stride=self.stride).mT
        else:
            blocks = padded.unfold(-1, len(self.matrix), self.stride) @ self.matrix
        return blocks.reshape(*x.shape[:-1], -1).narrow(-1, 0, -(-x.shape[-1] * self.up // self.down))


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The window, and the band of each bin's real and imaginary part, (2·freq, band)."""
    edges = np.round(np.r_[BAND_CENTRES[0] / 2 ** (1 / 6), BAND_CENTRES * 2 ** (1 / 6)] * _N_FFT / _RATE)
    bins = np.arange(_N_FFT // 2 + 1).repeat(2)[:, None]
    return np.hanning(2 * _HOP + 2)[1:-1], ((edges[:-1] <= bins) & (bins < edges[1:])).astype(float)


def _inverse_norm(x: Tensor, dim: int) -> Tensor:
    """1/‖x‖, and 0 for silence."""
    norm = torch.linalg.vector_norm(x, dim=dim, keepdim=True)
    return 1 / torch.where(norm < torch.finfo(x.dtype).tiny ** 0.4, torch.inf, norm)


def _centred(x: Tensor, dim: int) -> Tensor:
    return x - x.mean(dim, keepdim=True)


def _standardised(x: Tensor, dim: int) -> Tensor:
    centred = _centred(x, dim)
    return centred * _inverse_norm(centred, dim)


class Intelligibility:
    """Scores estimates against targets (..., sample), whose share of the work is done once.

    Attributes:
        judged: (...), whether a target has enough frames that are not silent for one segment.
    """

    def __init__(self, target: Tensor, sample_rate: int, extended: bool) -> None:
        self.extended, self.resample = extended, Resampler(sample_rate, _RATE, target)
        self.along = -3 if extended else -1  # a correlation runs over the bands, or over the frames
        self.window, self.bands = upload(target.device, *_tables(), real=target.dtype)
        hops = self._hops(target)
        frames = max(0, -(-target.shape[-1] * _RATE // sample_rate) - _HOP - 1) // _HOP
        halves = hops.detach().square() @ self.window.square().view(2, _HOP).T
        energy = halves.select(-1, 0).narrow(-1, 0, hops.shape[-2] - 1) + halves.select(-1, 1)[..., 1:]
        energy = energy * (torch.arange(energy.shape[-1], device=energy.device) < frames)
        loud = energy > energy.amax(-1, keepdim=True) * 10 ** (-_RANGE_DB / 10)
        # The loud frames move to the front, so that no shape depends on a value. Where that is free, the rest goes.
        kept, self.order = loud.sum(-1), loud.byte().argsort(dim=-1, descending=True, stable=True)
        if has_readable_values(kept) and kept.numel():
            self.order = self.order.narrow(-1, 0, max(int(kept.max()), _SEGMENT + 1))
        segments = (kept - _SEGMENT).unsqueeze(-1)
        self.judged = segments.squeeze(-1) > 0
        counted = torch.arange(self.order.shape[-1] - _SEGMENT, device=kept.device) < segments
        self.shares = counted.to(target.dtype) / segments.clamp_min(1)
        clean = self._segments(hops)
        self.ceiling, self.clean = _CEILING * clean * _inverse_norm(clean, -1), _standardised(clean, -1)
        self.clean = _standardised(self.clean, -3) if extended else self.clean

    def _hops(self, waveform: Tensor) -> Tensor:
        """(..., hop, sample) at 10 kHz, filled up to at least one segment."""
        x = self.resample(waveform)
        count = max(-(-x.shape[-1] // _HOP), _SEGMENT + 2)
        return pad(x, (0, count * _HOP - x.shape[-1])).unflatten(-1, (count, _HOP))

    def _segments(self, hops: Tensor) -> Tensor:
        """The envelopes (..., band, segment, frame) of the signal that the loud frames add up to."""
        starts = torch.arange(hops.shape[:-2].numel(), device=hops.device).view(*hops.shape[:-2], 1) * hops.shape[-2]
        rows, (rising, falling) = starts + self.order, self.window.view(2, _HOP).unbind()
        first, second = [
            hops.flatten(0, -2).index_select(0, x.flatten()).view(*x.shape, _HOP) for x in (rows, rows + 1)
        ]
        joined = (first * rising).addcmul(pad(second, (0, 0, 1, -1)), falling).flatten(-2)
        spectrum = torch.fft.rfft(joined.unfold(-1, 2 * _HOP, _HOP) * self.window, _N_FFT)
        powers = (torch.view_as_real(spectrum).flatten(-2).square() @ self.bands).mT.contiguous()
        envelopes = torch.where(powers > 0, powers, 1).sqrt() * (powers > 0)  # a root of 0 would have no gradient
        return envelopes.unfold(-1, _SEGMENT, 1).contiguous()

    def _correlations(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """The products (..., band, segment, frame), and what turns their sums into correlations."""
        heard = self._segments(self._hops(estimate))
        if self.extended:
            heard = _standardised(heard, -1)
        else:
            heard = torch.minimum(heard * _inverse_norm(heard, -1), self.ceiling)
        heard = _centred(heard, self.along)
        return heard * self.clean, _inverse_norm(heard, self.along)

    def __call__(self, estimate: Tensor) -> Tensor:
        products, scales = self._correlations(estimate)
        correlations = products.sum(self.along, keepdim=True) * scales
        return (correlations.mean((-3, -1)) * self.shares).sum(-1)

    def by_band(self, estimate: Tensor) -> Tensor:
        """(..., band), whose mean is the score."""
        products, scales = self._correlations(estimate)
        return ((products * scales).mean(-1) * self.shares.unsqueeze(-2)).sum(-1) * products.shape[self.along]


@without_autocast
def stoi(estimate: Tensor, target: Tensor, sample_rate: int, extended: bool = False) -> Tensor:
    """The short-time objective intelligibility, (...), which is 1 for a perfect estimate and about 0 for a useless one.

    It equals pystoi's within 0.002. A target needs about 0.4 s that are not silent. With less, the score is 0, and on
    a CPU there is a `RuntimeWarning`.

    Args:
        estimate, target: (..., sample).
        sample_rate: in Hz.
        extended: give ESTOI, which also suits noise that comes and goes.
    """
    batch = check_pair(estimate, target)
    check_integer("sample_rate", sample_rate, 1)
    estimate, target = as_waveform("estimate", estimate), as_waveform("target", target)
    dtype = torch.promote_types(estimate.dtype, target.dtype)
    if not math.prod(batch):
        return estimate.new_zeros(batch, dtype=dtype)
    scorer = Intelligibility(target.to(dtype), sample_rate, extended)
    if has_readable_values(scorer.judged) and not scorer.judged.all():
        warnings.warn("stoi: a target has less than 0.4 s of sound, so its score is 0", RuntimeWarning, stacklevel=3)
    return scorer(estimate.to(dtype)) + 0 * target.sum(-1)  # a NaN in the target must not pass for silence
