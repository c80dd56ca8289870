"""The live steps that come before the detector, joined: the delay and the cancellers."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_geic.enhancement.accidents import Accidents
from torch_geic.enhancement.cancellation.live import Cancellation, Cancellers, as_far_as_found
from torch_geic.enhancement.delay.live import align
from torch_geic.nn.canceller import CancellerState


class FrontEnd(NamedTuple):
    """The cancellers' outputs, and what the detector is shown."""

    cancellation: Cancellation
    shown: Cancellation  # other `Stages` may show more than they keep
    feed: Tensor  # aligned, and silent once it has proved to have no echo, (..., L, freq, frame)
    cues: Tensor | None = None  # these two as in `AlignedFeed`
    alarms: tuple[Tensor, Tensor] | None = None


class FrontEndState(NamedTuple):
    """All zeros is the start."""

    delay: Any  # the state of a search, with the methods `findings` and `lateness`
    cancellers: list[CancellerState]


def run_front_end(
    cancellers: Cancellers, mic: Tensor, feed: Tensor, reference: int, state: FrontEndState | None, accidents: Accidents
) -> tuple[FrontEnd, FrontEndState]:
    """The next frames of (..., M, freq, frame) and (..., L, freq, frame), with L > 0."""
    aligned, of_delay = align(mic.select(-3, reference), feed, state and state.delay, accidents)
    heard = mic * accidents.live.unsqueeze(-3)
    cancellation, of_cancellers = cancellers(heard, aligned.feed, aligned.moved, state and state.cancellers)
    cancellation = Cancellation(*as_far_as_found(mic, *cancellation, aligned.found * accidents.live))
    audible = aligned.feed * aligned.possible.unsqueeze(-3)
    front_end = FrontEnd(cancellation, cancellation, audible, aligned.cues, aligned.alarms)
    return front_end, FrontEndState(of_delay, of_cancellers)
