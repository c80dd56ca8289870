"""Telling the near-end talker from noise and residual echo, with no oracle."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.functional.filtering import power
from torch_geic.recordings.cells import blur, ratio

_ROUNDS = 10
_STRIDE = 2  # overlapping frames say much the same, so the fit takes every other one
_VOICE = slice(8, 256)  # 125 Hz to 4 kHz
_TAIL, _TAIL_FRAMES = 0.85, 32  # reverberation beyond the canceller's reach, falling by 60 dB in 1.4 s
_CELL_EXCESS, _FRAME_EXCESS = 1.2, 0.6  # the mean log(power/interference) from which speech is the likelier


class Presence(NamedTuple):
    """What a signal holds beside the talker, and where the talker is."""

    noise: Tensor  # power, (freq, 1)
    echo: Tensor  # the residual echo's power, (freq, frame)
    cells: Tensor  # the probability of near-end speech, (freq, frame)
    frames: Tensor  # likewise, (1, frame)


def masks(cells: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The mixture's and the interference's. The gaps between a talker's harmonics count a little as interference,
    which is all there is to go by if the talker never stops.
    """
    return cells * frames, (1 - cells) * (1 - 0.95 * frames)


def _shapes(echo: Tensor) -> Tensor:
    """What interference can look like, (freq, 6, frame): steady, or the echo, its tail, or its spread by distortion."""
    direct = blur(echo, 1, 1)
    tail = torch.zeros_like(direct)
    for lag in range(1, min(_TAIL_FRAMES, echo.shape[-1])):
        tail[:, lag:].add_(direct[:, :-lag], alpha=(1 - _TAIL) * _TAIL**lag)
    wide = blur(blur(direct, 8), 8)
    loudness = ratio(direct.mean(0), direct.mean())
    level = direct.mean(-1, keepdim=True)
    cubic = ratio(loudness**3, (loudness**3).mean())  # distortion grows faster than the echo does
    return torch.stack([torch.ones_like(echo), direct, tail, wide, level * loudness, level * cubic], 1)


def _speech(excess: Tensor) -> tuple[Tensor, Tensor]:
    """The probabilities for cells and frames, from each cell's power over the interference expected there."""
    level = excess.clamp_min(1).log()
    cells = torch.sigmoid(3 * (blur(level, 2, 1) - _CELL_EXCESS))
    frames = torch.sigmoid(10 * (blur(level[_VOICE].mean(0, keepdim=True), 0, 3) - _FRAME_EXCESS))
    return cells, frames


def estimate_presence(signal: Tensor, echo: Tensor, given: Tensor | None = None) -> Presence:
    """Fit λ(f, t) = Σ_k g_k(f)·shape_k(f, t) to the power of the cells without speech, and find those cells in turn.

    The gains g ≥ 0 take multiplicative steps on the Itakura-Saito divergence. They start low and grow, so that they
    stop at the interference and do not reach a talker who is always on.

    Args:
        signal: (freq, frame), after the canceller.
        echo: (freq, frame), what the canceller took away.
        given: (2, freq, frame), the user's masks of the mixture and the interference, in place of the detection.
    """
    observed, shapes = blur(power(signal), 1, 1), _shapes(power(echo))
    seen, basis = observed[:, ::_STRIDE].contiguous(), shapes[..., ::_STRIDE].contiguous()
    live = seen > 0  # digital silence is not the noise floor
    gains = seen.new_full(basis.shape[:2], 1e-3)
    gains[:, 0] = 2 * torch.where(live, seen, torch.nan).nanquantile(0.1, -1).nan_to_num()
    for _ in range(_ROUNDS):
        inverse = ratio(live, (gains[:, None] @ basis)[:, 0])
        excess = seen * inverse
        weight = inverse * (masks(*_speech(excess))[1] if given is None else given[1, :, ::_STRIDE])
        counts = gains[..., None] * (basis @ torch.stack([weight * excess, weight], -1))
        found, expected = blur(counts.permute(2, 0, 1), 4) + 1e-3
        gains = gains * found / expected
    noise, residual = gains[:, :1], (gains[:, None, 1:] @ shapes[:, 1:])[:, 0]
    if given is not None:
        return Presence(noise, residual, given[0], given[0, _VOICE].amax(0, keepdim=True))
    return Presence(noise, residual, *_speech(ratio(observed, noise + residual)))
