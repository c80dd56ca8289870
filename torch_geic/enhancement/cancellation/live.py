"""All that comes before the detector: the delay, a steady echo canceller, and a quick correction of its estimate."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_geic.enhancement.delay.live import AlignedFeed, DelayState, align
from torch_geic.functional.steps import CELLS, SPECTRUM
from torch_geic.kernels import Matrix, formula
from torch_geic.nn.canceller import CancellerState, EchoCanceller

PAST_FRAMES = 13  # of the steady canceller, as when the detector was trained
_FRAME_RATE, _OVERLAP = 80, 3
# No one process noise suits both a still laptop and a limiter. So there are two, and the detector blends them.
_STEADY_NOISE, _QUICK_NOISE = 7e-4, 0.5


def framing(sample_rate: int) -> tuple[int, int]:
    """`n_fft` and `hop` of the detector's frames: 37.5 ms long and 12.5 ms apart, so bins are alike at any rate."""
    hop = round(sample_rate / _FRAME_RATE)
    return _OVERLAP * hop, hop


class Cancellation(NamedTuple):
    """The microphones (..., M, freq, frame) after each canceller, and the feed that these got."""

    cancelled: Tensor
    corrected: Tensor
    alignment: AlignedFeed


@formula(SPECTRUM, SPECTRUM, SPECTRUM, CELLS, CELLS, returns=SPECTRUM)
def blended(mic: Matrix, cancelled: Matrix, corrected: Matrix, blend: Matrix, found: Matrix) -> Matrix:
    """As much of the correction as the detector asks for. Without an echo, a canceller could only harm the talker."""
    return mic + found * (cancelled + blend * (corrected - cancelled) - mic)


class FrontEndState(NamedTuple):
    """All zeros is the start."""

    delay: DelayState
    canceller: CancellerState
    corrector: CancellerState


class FrontEnd(nn.Module):
    """The delay is found at the microphone `reference`. `past_frames` is the steady canceller's."""

    def __init__(self, reference: int = 0, past_frames: int = PAST_FRAMES) -> None:
        super().__init__()
        self.reference = reference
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
        self, mic: Tensor, feed: Tensor, state: FrontEndState | None = None
    ) -> tuple[Cancellation, FrontEndState | None]:
        """Cancel the next frames of (..., M, freq, frame) and (..., L, freq, frame). With L = 0 there is no state."""
        if feed.shape[-3] == 0:
            still = torch.zeros_like(mic.real[..., 0, :1, :])
            return Cancellation(mic, mic, AlignedFeed(feed, still, still, still)), None
        alignment, of_delay = align(mic.select(-3, self.reference), feed, state and state.delay)
        moved = alignment.moved
        cancelled, of_canceller = self.canceller.stream(mic, alignment.feed, state and state.canceller, restart=moved)
        corrected, of_corrector = self.correct(mic, cancelled, state and state.corrector, moved)
        return Cancellation(cancelled, corrected, alignment), FrontEndState(of_delay, of_canceller, of_corrector)
