"""The Bussgang canceller, on covariances that are weighted against double talk and pooled over time.

Each cell counts by the inverse of the power that the last pass left in it. That is the maximum-likelihood fit under a
near end of unknown, changing power: where somebody talks, the echo path is held by the cells around.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic import functional as F
from torch_geic.functional.feed import shifted_frames
from torch_geic.recordings.cells import bands, blur, decay, join, pool, power, ratio, split, weighted_sums

_PASSES = 3
_SEGMENT, _MEMORY = 32, 6.0  # the echo path: the frames that share a filter, and its time constant in segments
_QUICK_SEGMENT, _QUICK_MEMORY = 8, 3.0  # likewise for its correction
_SHARPNESS = 4
_LOADING = 1e-4  # overlapping frames are nearly dependent
_SHRINKAGE = 0.3  # draws the quick corrections to 0 where there is little echo
_FLOOR = 1e-4  # no cell is trusted beyond 40 dB under its bin's mean


def _trust(error: Tensor, mic: Tensor) -> Tensor:
    """Each cell's weight (freq, frame), from what the canceller left of the microphones, both (M, freq, frame)."""
    heard = power(mic).mean(0)
    floor = _FLOOR * blur(heard.mean(-1, keepdim=True), 2)
    # A muted microphone says nothing of the room.
    return ratio(floor, blur(power(error).mean(0), 1, 1) + floor) * (heard > 0)


def _stacked(feed: Tensor, past: int, future: int, length: int) -> Tensor:
    """`split(stack_frames(feed))` in one copy, stored with the channels next to the frames, as matrix products want."""
    taps = past + 1 + future
    padded = pad(feed, (past, future + -feed.shape[-1] % length))
    pieces = padded.unfold(-1, length + taps - 1, length).movedim(-2, 0).transpose(-3, -2).contiguous()
    return shifted_frames(pieces[..., None, :], taps)[..., 0, :].transpose(-3, -2)


def _extended(mic: Tensor, feed: Tensor) -> Tensor:
    """[mic; feed], (segment, ..., C, freq, length), stored as the feed from `_stacked` is."""
    return torch.cat([x.transpose(-3, -2) for x in (split(mic, feed.shape[-1]), feed)], -2).transpose(-3, -2)


def _predict(paths: Tensor, feed: Tensor, frames: int) -> Tensor:
    """Fᴴl, (..., M, freq, frame), of F (segment, ..., freq, L, M) and l (segment, ..., L, freq, length)."""
    return join((paths.mH @ feed.transpose(-3, -2)).transpose(-3, -2), frames)


def _agreement(paths: Tensor, sums: Tensor) -> Tensor:
    """(least cost / cost)^p, where cost[s, s′] = Σ_f tr(T_s′ᴴ R_s T_s′) is what the filter of s′ leaves of segment s.

    It is near 0 across a change of the echo path, and near 1 where a segment has too little echo to tell.
    """
    identity = torch.eye(paths.shape[-1], device=paths.device).expand(*paths.shape[:-2], -1, -1)
    cancellers = torch.cat([identity, -paths], -2)
    cost = torch.view_as_real(sums).flatten(1) @ torch.view_as_real(cancellers @ cancellers.mH).flatten(1).T
    cost = cost.clamp_min(1e-20)
    return (cost.amin(1, keepdim=True) / cost).pow(_SHARPNESS).clamp_min(1e-12)


def _curve(mic: Tensor, echoes: Tensor) -> Tensor:
    """The real c, (order,), for which Σ c_p·echoes[p] best fits one microphone: the loudspeaker's polynomial.

    All orders pass through the same room, so a few numbers serve every bin, and cannot overfit.
    """
    channels, curve = torch.cat([mic[None], echoes]), torch.eye(len(echoes), device=mic.device)[0].to(mic.dtype)
    for _ in range(_PASSES):  # the distorted cells gain trust only as the curve comes to explain them
        trust = _trust((mic - torch.tensordot(curve, echoes, 1))[None], mic[None])
        cov = weighted_sums(channels, trust).cdouble().sum(0).real
        cov.diagonal()[1:] *= 1 + 1e-6
        curve = F.bussgang(cov.cdouble(), 1).echo_path[:, 0].to(mic.dtype)
    return curve


def _gain(mic: Tensor, echo: Tensor) -> Tensor:
    """Each frame's real gain on the echo estimate, (1, frame), common to all bins: a device's limiter or compressor."""
    error = mic - echo
    terms = torch.stack([(error * echo.conj()).real, power(echo) + _SHRINKAGE * power(error)]).sum(1)
    cross, level = blur((_trust(error, mic) * terms).sum(-2, keepdim=True), 0, 1)
    return (1 + ratio(cross, level)).clamp(0.25, 4)


def _best_nearby(paths: Tensor, feed: Tensor, mic: Tensor) -> Tensor:
    """The echo by a segment's own path or a neighbour's, whichever leaves least, so that a change is met to a frame."""
    own = torch.arange(len(paths), device=mic.device)
    choices = [paths[(own + step).clamp(0, len(paths) - 1)] for step in (-1, 0, 1)]
    echoes = _predict(torch.cat(choices, -1), feed, mic.shape[-1]).unflatten(0, (len(choices), -1))
    costs = (power(mic - echoes).mean(1) + 1e-30).log().mean(1, keepdim=True)
    return (torch.softmax(-10 * blur(costs, 0, 1), 0)[:, None] * echoes).sum(0)


def _echo(mic: Tensor, feeds: Tensor, past: int, future: int) -> Tensor:
    """The echo in each microphone: a polynomial, then a path that changes over seconds or jumps, then a quick gain."""
    mics, frames = mic.shape[0], mic.shape[-1]

    def stacked(feed: Tensor) -> Tensor:
        return _stacked(feed, past, future, _SEGMENT)

    segments = _extended(mic, stacked(feeds[0]))
    feed = segments[:, mics:]  # a view: the polynomial and the gain are written into it
    kernel = nearness = decay(len(segments), _MEMORY, mic)
    echo = torch.zeros_like(mic)
    for turn in range(_PASSES):
        trust = _trust(mic - echo, mic)
        sums = weighted_sums(segments, split(trust, _SEGMENT))
        cov = pool(kernel, sums)
        cov.diagonal(0, -2, -1)[..., mics:] *= 1 + _LOADING
        paths = F.bussgang(cov, mics).echo_path
        if turn == _PASSES - 1:
            break
        kernel = nearness * _agreement(paths, sums)
        if turn == 0 and len(feeds) > 1:
            echoes = torch.cat([_predict(paths[..., :1], stacked(x), frames) for x in feeds])
            feed[:] = stacked(torch.tensordot(_curve(mic[0], echoes), feeds, 1))
        echo = _predict(paths, feed, frames)
        gain = _gain(mic, echo)
        echo *= gain
        feed *= split(gain[None], _SEGMENT)
    echo = _best_nearby(paths, feed, mic)
    return echo * _gain(mic, echo)


def _corrected(mic: Tensor, echo: Tensor) -> Tensor:
    """What is left after a quick second canceller whose feed is the echo estimate. It follows movement."""
    error = mic - echo
    segments = _extended(error[:, None], _stacked(echo[:, None], 1, 1, _QUICK_SEGMENT))
    sums = weighted_sums(segments, split(_trust(error, mic)[None], _QUICK_SEGMENT))
    cov = pool(decay(len(segments), _QUICK_MEMORY, mic), sums)
    levels = cov.diagonal(0, -2, -1)[..., 1:]
    levels += _SHRINKAGE * levels.mean(0)
    return error - _predict(F.bussgang(cov, 1).echo_path, segments[:, :, 1:], mic.shape[-1])[:, 0]


def cancel(mic: Tensor, feeds: Tensor, past: int, future: int) -> Tensor:
    """Tᴴ[mic; feed]: the microphones without the echo that the feed predicts, (M, freq, frame).

    Args:
        mic: (M, freq, frame).
        feeds: (order, L, freq, frame): the aligned feeds, then their higher powers.
        past, future: as in `functional.stack_frames`.
    """
    channels = len(mic) + feeds.shape[1] * (past + 1 + future)
    parts = [_corrected(m, _echo(m, f, past, future)) for m, f in bands(channels, mic, feeds)]
    return torch.cat(parts, -2) * (mic != 0)
