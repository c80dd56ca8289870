"""The form that looks ahead: the Bussgang canceller, on covariances that are weighted and pooled over time.

Each time-frequency bin counts by the inverse of the power that the last pass left in it. That is the maximum-likelihood
fit under a near end of unknown, changing power: where somebody talks, the echo path is held by the bins around.

The covariances are pooled over about 4 s before and after, but not across a change of the path. A polynomial before the
path models distortion, a gain for each frame follows limiters, and a short second canceller follows movement. Above 8
kHz, half of the past frames are used.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic import functional as F
from torch_geic.enhancement.grids import bands, blur, decay, pool, ratio, weighted_sums
from torch_geic.functional.feed import shifted_frames
from torch_geic.functional.filtering import power

_PASSES = 3  # each takes its weights from the last
_SEGMENT, _MEMORY = 48, 5.0  # the echo path: the frames that share a filter, and its time constant in segments
_QUICK_SEGMENT, _QUICK_MEMORY = 12, 2.0  # likewise for its correction
_SHARPNESS = 6  # a segment whose path leaves twice the least power then counts a 64th
_LOADING = 1e-4  # overlapping frames are nearly dependent
_SHRINKAGE = 0.3  # draws the quick correction to 0 where there is little echo
_GAIN_DOUBT = 0.02  # the variance of a frame's gain if estimated from an echo as loud as all else
_FLOOR = 1e-2  # bins over 20 dB under their frequency's mean count alike, or a gated microphone would decide the fit
_TREBLE = 512  # the bin of 8 kHz, above which rooms ring half as long


@dataclass(frozen=True)
class _Taps:
    """A filter of several frames that is fixed for `length` frames at a time.

    The stacked feed is many times the size of the signals, so it is made a segment at a time, which stays in cache.
    """

    past: int
    future: int
    length: int

    def _segments(self, feed: Tensor) -> Iterator[Tensor]:
        """`stack_frames` of (..., L, freq, frame), as segments (..., freq, taps·L, length)."""
        taps = self.past + 1 + self.future
        padded = pad(feed, (self.past, self.future)).transpose(-3, -2)
        for start in range(0, feed.shape[-1], self.length):
            yield shifted_frames(padded[..., None, start : start + self.length + taps - 1], taps)[..., 0, :]

    def sums(self, mic: Tensor, feed: Tensor, weight: Tensor, gain: Tensor | float = 1.0) -> Tensor:
        """Each segment's Σ weight·xxᴴ for x = [mic; gain·feed], (segment, ..., freq, C, C)."""
        # Scaling the microphones down and the weights up is the same, and spares scaling every tap.
        mics = (mic / gain).transpose(-3, -2).split(self.length, -1)
        weights = (weight * gain**2).split(self.length, -1)
        size = mic.shape[-3] + feed.shape[-3] * (self.past + 1 + self.future)
        result = mic.new_empty(len(mics), *mics[0].shape[:-2], size, size)
        for k, stacked in enumerate(self._segments(feed)):
            result[k] = weighted_sums(torch.cat([mics[k], stacked], -2).transpose(-3, -2), weights[k])
        return result

    def predict(self, paths: Tensor, feed: Tensor) -> Tensor:
        """Fᴴl, (..., M, freq, frame), for F (segment, ..., freq, taps·L, M) and l (..., L, freq, frame)."""
        parts = [path.mH @ stacked for path, stacked in zip(paths, self._segments(feed), strict=True)]
        return torch.cat([part.transpose(-3, -2) for part in parts], -1)


def _bin_weights(error: Tensor, mic: Tensor) -> Tensor:
    """Each bin's weight (freq, frame), from what the canceller left of the microphones, both (M, freq, frame)."""
    heard = power(mic).mean(0)
    floor = _FLOOR * blur(heard.mean(-1, keepdim=True), 2)
    # A muted microphone says nothing of the room.
    return ratio(floor, blur(power(error).mean(0), 1, 1) + floor) * (heard > 0)


def _agreement(paths: Tensor, sums: Tensor) -> Tensor:
    """(least cost / cost)^p, where cost[s, s′] = Σ_f tr(T_s′ᴴ R_s T_s′) is what the filter of s′ leaves of segment s.

    It is near 0 across a change of the echo path, and near 1 where a segment has too little echo to tell.
    """
    identity = torch.eye(paths.shape[-1], device=paths.device).expand(*paths.shape[:-2], -1, -1)
    cancellers = torch.cat([identity, -paths], -2)
    cost = sums.real.new_zeros(len(sums), len(sums))
    for r, t in zip(sums.split(16, 1), cancellers.split(16, 1), strict=True):
        cost += torch.view_as_real(r).flatten(1) @ torch.view_as_real(t @ t.mH).flatten(1).T
    cost = cost.clamp_min(1e-20)
    return (cost.amin(1, keepdim=True) / cost).pow(_SHARPNESS).clamp_min(1e-12)


def _curve(mic: Tensor, echoes: Tensor) -> Tensor:
    """The real c, (order,), for which Σ c_p·echoes[p] best fits one microphone: the loudspeaker's polynomial.

    All orders pass through the same room, so a few numbers serve every bin, too few to fit the talker.
    """
    channels = torch.cat([mic[None], echoes])
    curve = torch.eye(len(echoes), device=mic.device)[0].to(mic.dtype)
    for _ in range(_PASSES):  # the distorted bins gain weight only as the curve comes to explain them
        weight = _bin_weights((mic - torch.tensordot(curve, echoes, 1))[None], mic[None])
        cov = weighted_sums(channels, weight).real.double().sum(0)
        cov.diagonal()[1:] *= 1 + 1e-6
        curve = F.bussgang(cov.to(torch.complex128), 1).echo_path[:, 0].to(mic.dtype)
    return curve


def _gain(mic: Tensor, echo: Tensor) -> Tensor:
    """Each frame's real gain on the echo estimate, (1, frame), common to all bins: a device's limiter or compressor."""
    error = mic - echo
    terms = torch.stack([(error * echo.conj()).real, power(echo), power(error)]).sum(1)
    cross, level, left = blur((_bin_weights(error, mic) * terms).sum(-2, keepdim=True), 0, 1)
    # How much the gain varies is judged where the echo is clear. On a linear device, the gain then stays at 1.
    clear = ratio(level, level + 10 * left).square()
    variance = ratio((clear * ratio(cross, level).square()).sum(), clear.sum())
    return (1 + ratio(variance * cross, variance * level + _GAIN_DOUBT * left)).clamp(0.25, 4)


def _neighbours(paths: Tensor) -> Tensor:
    """Each segment's path between those of the segments before and after, (segment, freq, L, 3·M)."""
    own = torch.arange(len(paths), device=paths.device)
    return torch.cat([paths[(own + step).clamp(0, len(paths) - 1)] for step in (-1, 0, 1)], -1)


def _least_error(mic: Tensor, echoes: Tensor) -> Tensor:
    """Frame by frame, the estimate among (choice, M, freq, frame) that leaves least, or a blend where they tie."""
    costs = (power(mic - echoes).mean(1) + 1e-30).log().mean(1, keepdim=True)
    return (torch.softmax(-10 * blur(costs, 0, 1), 0)[:, None] * echoes).sum(0)


def _echo(mic: Tensor, feeds: Tensor, past: int, future: int) -> Tensor:
    """The echo in each microphone: a polynomial, then a path that changes over seconds or jumps, then a quick gain."""
    mics, frames = mic.shape[0], mic.shape[-1]
    kernel = nearness = decay(-(-frames // _SEGMENT), _MEMORY, mic)
    feed, echo, gain = feeds[0], torch.zeros_like(mic), mic.real.new_ones(1, frames)
    for turn in range(_PASSES):
        taps = _Taps(past if turn else past // 2, future, _SEGMENT)  # the first pass only has to find the talker
        sums = taps.sums(mic, feed, _bin_weights(mic - echo, mic), gain)
        cov = pool(kernel, sums)
        cov.diagonal(0, -2, -1)[..., mics:] *= 1 + _LOADING
        paths = F.bussgang(cov, mics).echo_path.contiguous()
        if turn < _PASSES - 1:
            kernel = nearness * _agreement(paths, sums)
            if len(feeds) > 1:
                echoes = torch.cat([taps.predict(paths[..., :1], x) for x in feeds])
                feed = torch.tensordot(_curve(mic[0], gain * echoes), feeds, 1)
            echo = gain * taps.predict(paths, feed)
        else:  # with the neighbours' paths to choose from, a change is met to a frame
            echo = _least_error(mic, gain * taps.predict(_neighbours(paths), feed).unflatten(0, (-1, mics)))
        step = _gain(mic, echo)
        echo, gain = echo * step, gain * step
        del sums, cov
    return echo


def _corrected(mic: Tensor, echo: Tensor) -> Tensor:
    """What is left after a quick second canceller whose feed is the echo estimate. It follows movement."""
    error, taps = mic - echo, _Taps(1, 1, _QUICK_SEGMENT)
    sums = taps.sums(error[:, None], echo[:, None], _bin_weights(error, mic))
    cov = pool(decay(len(sums), _QUICK_MEMORY, mic), sums)
    levels = cov.diagonal(0, -2, -1)[..., 1:]
    levels += _SHRINKAGE * levels.mean(0)
    return error - taps.predict(F.bussgang(cov, 1).echo_path, echo[:, None])[:, 0]


def cancel(mic: Tensor, feeds: Tensor, past: int, future: int) -> Tensor:
    """Tᴴ[mic; feed]: the microphones without the echo that the feed predicts, (M, freq, frame).

    Args:
        mic: (M, freq, frame).
        feeds: (order, L, freq, frame): the aligned feeds, then their higher powers.
        past, future: as in `functional.stack_frames`.
    """
    parts: list[Tensor] = []
    for band, feed in bands(len(mic) + feeds.shape[1] * (past + 1 + future), mic, feeds):
        treble = sum(part.shape[-2] for part in parts) >= _TREBLE
        parts.append(_corrected(band, _echo(band, feed, past // 2 if treble else past, future)))
    return torch.cat(parts, -2)
