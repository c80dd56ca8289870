"""The form that looks ahead: finding the delay through jumps and clock drift, and resampling the feed to match.

The peak of the whitened cross-correlation in each second gives the delay, and the best path through those peaks gives
its jumps. The speed at which the cross-spectrum's phase turns gives the drift. If no peak is sharp enough, the live
search gives one rough delay. It also reaches further, and then centres this search.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torch_geic import functional as F
from torch_geic.enhancement.delay.coherence import LAGS, lag_scores, phases
from torch_geic.enhancement.grids import Grid, framing, ratio, split
from torch_geic.functional.filtering import power

REACH_SECONDS = 0.6  # the lags that are searched, to either side
_MAX_DRIFT, _DRIFT_STEPS = 1e-3, 4000  # up to 1,000 ppm, in steps that are a tenth of a sample in a block
_LEAST_DRIFT_GAIN = 1.02  # of the best drift's score over that of none
_GROUP = 4  # frames that are summed before the search for a drift
_TOP_HZ = 4000  # most echo lies below
_WINDOW_SECONDS = 1.0  # a few words, and short enough that drift does not blur the peak
_CHANCE = 10.0  # about the highest peak, over the mean around it, that unrelated signals show in one window
_RANGE, _SPREAD = 16, 2  # lags are compared in ranges of 4 ms, and a delay may wander by two of them without a jump
_JUMP_COST, _LEAST_EVIDENCE = 4.0, 4.0  # evidence is log(peak/chance) summed over windows
_LEAST_CONTRAST = 1.5  # of the rough search's best lag over its median one
_SINC_TAPS, _SINC_PHASES = 96, 2048  # of the interpolation, whose error must lie under what the canceller leaves


@dataclass(frozen=True)
class Alignment:
    """The delay at sample n of a block is delays[k] + drift·n, in samples, with k the last of `starts` up to n."""

    starts: tuple[int, ...]
    delays: tuple[float, ...]
    drift: float = 0.0
    mirrored: bool = False  # the reverberation comes before the direct sound, as if the signals were swapped
    is_rough: bool = False  # it is known only to a frame, and may lie beyond the margin

    def at(self, samples: Tensor) -> Tensor:
        piece = torch.bucketize(samples, torch.tensor(self.starts[1:], dtype=samples.dtype), right=True)
        return torch.tensor(self.delays, dtype=torch.float64)[piece] + self.drift * samples.double()


def margin(rate: int) -> int:
    """The samples that the feed must have beyond the microphone's at either end."""
    return round(REACH_SECONDS * rate)


def _unit(cross: Tensor) -> Tensor:
    """The phase transform, which makes every bin count alike whatever its level."""
    return ratio(cross, cross.abs())


def _correlations(mic: Tensor, feed: Tensor, rate: int) -> tuple[Tensor, Tensor]:
    """The squared envelope of the whitened cross-correlation, (window, lag), and the lags in samples.

    Window k is centred on k halves of a window.
    """
    half, reach = round(_WINDOW_SECONDS * rate / 2), margin(rate)
    size = next_fast_len(2 * half + 2 * reach, real=True)
    bins = min(size // 2, round(size * _TOP_HZ / rate))
    taper = torch.hann_window(2 * half, device=mic.device)
    mics = torch.fft.rfft(pad(mic, (half, 2 * half - 1)).unfold(-1, 2 * half, half) * taper, size)[..., :bins]
    total = mic.new_zeros(())
    for channel in pad(feed, (half, 2 * half - 1)):
        feeds = torch.fft.rfft(channel.unfold(-1, 2 * half + 2 * reach, half), size)[..., :bins]
        total = total + power(torch.fft.ifft(_unit(feeds * mics.conj())))
    count = 2 * reach * bins // size
    return total[:, :count].flip(-1), (reach - torch.arange(count) * (size / bins)).flip(0)


def _best_path(evidence: np.ndarray) -> tuple[np.ndarray, float]:
    """The path through the ranges of lags, (window,), with the most evidence less the cost of its jumps (Viterbi)."""
    ranges = np.arange(evidence.shape[1])
    score, origins = np.zeros(len(ranges)), []
    for row in evidence:
        jumped = score.max() - _JUMP_COST
        origins.append(np.where(score >= jumped, ranges, score.argmax()))
        score = np.maximum(score, jumped) + row
    path = [score.argmax()]
    for origin in origins[:0:-1]:
        path.append(origin[path[-1]])
    return np.array(path[::-1]), float(score.max())


def _coherence(stretches: list[Tensor], drifts: Tensor, size: int, grid: Grid) -> Tensor:
    """Σ_f |Σ_t G(f, t)·exp(2πi·f·ε·t)|² for each drift ε, summed over stretches (L, freq, group) of cross-spectra G.

    A drift turns each bin's phase at a speed proportional to its frequency, whatever the room, so the inner sum is a
    Fourier transform over time, of `size` points, read along a line.
    """
    turning = torch.stack([power(torch.fft.fft(x, size)).sum(0) for x in stretches]).sum(0).cpu()
    places = -torch.arange(len(turning))[:, None] * drifts * (_GROUP * grid.hop * size / grid.n_fft)
    below = places.floor().long()
    return torch.lerp(turning.gather(1, below % size), turning.gather(1, (below + 1) % size), places - below).sum(0)


def _drift(crosses: list[Tensor], grid: Grid) -> float:
    """The drift under which the whitened cross-spectra (L, freq, frame), one between each two jumps, hold still."""
    stretches = [split(cross, _GROUP).sum(-1).movedim(0, -1) for cross in crosses]
    drifts = torch.arange(-_DRIFT_STEPS, _DRIFT_STEPS + 1) * (_MAX_DRIFT / _DRIFT_STEPS)
    scores = _coherence(stretches, drifts, 4096, grid)
    best = drifts[scores.argmax()]
    # Too little echo gives a flat score. A change of the path can mimic a drift overall, but not second by second.
    seconds = [part for stretch in stretches for part in stretch.split(16, -1)]
    still, drifting = _coherence(seconds, best * torch.arange(2), 1024, grid)
    return float(best) if scores.max() > _LEAST_DRIFT_GAIN * scores[_DRIFT_STEPS] and drifting > still else 0.0


def _cut(before: Tensor, after: Tensor, start: int, guess: int, stop: int) -> int:
    """The frame at which the cross-spectra at one delay stop matching their mean, and those at the next begin to."""
    matches = [
        (cross[..., start:stop] * cross[..., own].mean(-1, keepdim=True).conj()).real.sum((0, 1))
        for cross, own in ((before, slice(start, guess)), (after, slice(guess, stop)))
    ]
    return start + 1 + int((matches[0] - matches[1]).cumsum(0).argmax())


def _rough_alignment(mic: Tensor, feed: Tensor, rate: int) -> Alignment | None:
    """One delay from the live enhancer's search, which reaches further and needs no sharp peak."""
    (n_fft, hop), reach = framing(rate), margin(rate)
    (heard, played, *_), _ = phases(F.stft(mic[None], n_fft, hop), F.stft(feed[:, reach:-reach], n_fft, hop))
    scores = lag_scores(heard, played, LAGS, None)[0][0].mean(-1).flip(0)
    if scores.max() < _LEAST_CONTRAST * scores.median():
        return None
    return Alignment((0,), (float(scores.argmax()) * hop,), is_rough=True)


def find_alignment(mic: Tensor, feed: Tensor, grid: Grid) -> Alignment | None:
    """The alignment of one block, or None if it shows no echo of the feed.

    Args:
        mic: (sample,).
        feed: (L, sample + 2·margin).
    """
    envelope, lags = _correlations(mic, feed, grid.rate)
    around = avg_pool1d(envelope, 25 * _RANGE + 1, 1, 25 * _RANGE // 2, count_include_pad=False)
    evidence = (ratio(envelope, around) / _CHANCE).clamp_min(1).log()
    ranges = max_pool1d(max_pool1d(evidence, _RANGE, ceil_mode=True), 2 * _SPREAD + 1, 1, _SPREAD)
    path, score = _best_path(ranges.cpu().numpy())
    if score < _LEAST_EVIDENCE:
        return _rough_alignment(mic, feed, grid.rate)

    edges = [0, *(np.flatnonzero(np.diff(path)) + 1).tolist(), len(path)]
    delays, lead = [], 0.0
    for first, last in pairwise(edges):
        low, high = max(path[first] - _SPREAD, 0) * _RANGE, (path[first] + _SPREAD + 1) * _RANGE
        profile = (ranges[first:last, path[first]] @ envelope[first:last]).cpu()
        peak = int(low + profile[low:high].argmax())
        delays.append(round(float(lags[peak])))
        before, after = profile[:peak][-8 * _RANGE :], profile[peak + 1 :][: 8 * _RANGE]
        lead += float(before.sum() - after.sum())

    reach, bins = margin(grid.rate), round(_TOP_HZ * grid.n_fft / grid.rate)
    spectrum = grid.stft(mic)[:bins]
    crosses = [_unit(spectrum * grid.stft(feed.narrow(-1, reach - d, len(mic)))[:, :bins].conj()) for d in delays]
    frames, per_window = spectrum.shape[-1], _WINDOW_SECONDS * grid.rate / 2 / grid.hop
    cuts = [0, *(min(round((edge - 0.5) * per_window), frames - 1) for edge in edges[1:-1]), frames]
    for k in range(1, len(delays)):
        if cuts[k - 1] < cuts[k] < cuts[k + 1]:
            cuts[k] = _cut(crosses[k - 1], crosses[k], *cuts[k - 1 : k + 2])
    pieces = [piece for piece in zip(crosses, delays, cuts, cuts[1:], strict=False) if piece[2] < piece[3]]
    drift = _drift([cross[..., start:stop] for cross, _, start, stop in pieces], grid)
    return Alignment(
        starts=tuple(max(start - 1, 0) * grid.hop for _, _, start, _ in pieces),
        delays=tuple(delay - drift * (start + stop) / 2 * grid.hop for _, delay, start, stop in pieces),
        drift=drift,
        mirrored=lead > 0,
    )


def align(feed: Tensor, alignment: Alignment, rate: int) -> Tensor:
    """l(n − delay(n)) by windowed-sinc interpolation: (L, sample + 2·margin) to (L, sample)."""
    reach, half = margin(rate), _SINC_TAPS // 2
    samples = torch.arange(feed.shape[-1] - 2 * reach)
    places = (samples + reach - alignment.at(samples)).clamp(0, feed.shape[-1] - 1)
    if alignment.drift == 0:
        return feed[:, places.round().long().to(feed.device)]
    steps = (places * _SINC_PHASES).round().long().to(feed.device)
    offsets = torch.arange(1 - half, half + 1) - torch.arange(_SINC_PHASES)[:, None] / _SINC_PHASES
    kernels = (offsets.sinc() * (offsets * (torch.pi / _SINC_TAPS)).cos().square()).to(feed)
    windows = pad(feed, (half - 1, half)).unfold(-1, _SINC_TAPS, 1)
    parts = [(windows[:, s // _SINC_PHASES] * kernels[s % _SINC_PHASES]).sum(-1) for s in steps.split(1 << 11)]
    return torch.cat(parts, -1)
