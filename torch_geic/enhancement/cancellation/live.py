"""The causal form: a steady Kalman echo canceller, and a quick correction of its estimate.

The steady one adapts slowly, and so cancels deeply. The quick one has a single tap on the steady one's echo estimate,
and follows limiters and movement. The detector decides how much of its correction is kept.
"""

from typing import NamedTuple

from torch import Tensor, nn

from torch_geic.functional.steps import SERIES, SPECTRUM
from torch_geic.kernels import Matrix, formula
from torch_geic.nn.canceller import CancellerState, EchoCanceller, cancel_block

PAST_FRAMES = 13  # of the steady canceller, as when the detector was trained
# No one process noise suits both a still laptop and a limiter. So there are two, and the detector blends them.
_STEADY_NOISE, _QUICK_NOISE = 7e-4, 0.5


class Cancellation(NamedTuple):
    """The microphones (..., M, freq, frame) after each canceller."""

    cancelled: Tensor
    corrected: Tensor


@formula(SPECTRUM, SPECTRUM, SPECTRUM, SERIES, returns=[SPECTRUM, SPECTRUM])
def as_far_as_found(mic: Matrix, cancelled: Matrix, corrected: Matrix, found: Matrix) -> list[Matrix]:
    """Without an echo, a canceller could only harm the talker."""
    return [mic + found * (x - mic) for x in (cancelled, corrected)]


@formula(SPECTRUM, SPECTRUM, SERIES, returns=SPECTRUM)
def blend_corrections(cancelled: Matrix, corrected: Matrix, blend: Matrix) -> Matrix:
    """As much of the correction as the detector's `blend`, (..., freq, frame), asks for."""
    return cancelled + blend * (corrected - cancelled)


class Cancellers(nn.Module):
    """`past_frames` is the steady canceller's."""

    def __init__(self, past_frames: int = PAST_FRAMES) -> None:
        super().__init__()
        self.canceller = EchoCanceller(past_frames, _STEADY_NOISE)
        self.corrector = EchoCanceller(0, _QUICK_NOISE)

    def correct(
        self, mic: Tensor, cancelled: Tensor, state: CancellerState | None = None, restart: Tensor | None = None
    ) -> tuple[Tensor, CancellerState]:
        """Cancel again in each microphone on its own, with one tap, and with the echo estimate as the feed."""
        mic, echo = [x.unsqueeze(-3) for x in (mic.expand_as(cancelled), mic - cancelled)]
        restart = None if restart is None else restart.unsqueeze(-3)
        corrected, state = self.corrector.stream(mic, echo, state, restart=restart)
        return corrected.squeeze(-3), state

    def forward(
        self, mic: Tensor, feed: Tensor, restart: Tensor, state: list[CancellerState] | None, fading: bool = True
    ) -> tuple[Cancellation, list[CancellerState]]:
        """Cancel the next frames of (..., M, freq, frame), given the aligned feeds (..., L, freq, frame).

        With `fading`, the echo is expected to be strongest one frame after the feed, and to fade from there.
        """
        steady, quick = state or (None, None)
        frames = (self.canceller.past_frames + 1) * fading
        cancelled, of_steady = cancel_block(self.canceller, mic, feed, steady, restart, aligned_frames=frames)
        corrected, of_quick = self.correct(mic, cancelled, quick, restart)
        return Cancellation(cancelled, corrected), [of_steady, of_quick]
