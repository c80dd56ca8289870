"""The Kalman echo canceller as a module on spectra."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_geic.common.torch_internals import tree_map_only
from torch_geic.functional.checks import (
    as_mask,
    as_real,
    check_batches,
    check_complex,
    check_integer,
    real_type,
    warn_of_missing_channels,
    within,
)
from torch_geic.functional.feed import padded
from torch_geic.functional.kalman import cancel_echo
from torch_geic.nn.base import append, keep_from
from torch_geic.nn.scripting import Unscriptable


class CancellerState(NamedTuple):
    """All that an `EchoCanceller` remembers between blocks. Its size is constant; its fields are not public."""

    memory: list[Tensor]
    feed: Tensor  # its past frames

    def detach(self) -> "CancellerState":
        """The same state without its history of gradients, for truncated backpropagation."""
        return tree_map_only(Tensor, Tensor.detach, self)


def checked_feed(mic: Tensor, loudspeaker: Tensor | None) -> Tensor:
    """The feeds' spectra, which have no channel for None, once both inputs are found to fit together."""
    check_complex("mic", mic, "mic", "freq", "frame")
    if mic.shape[-3] == 0:
        raise ValueError(f"mic: expected at least one microphone, found shape {tuple(mic.shape)}")
    feed = mic.narrow(-3, 0, 0) if loudspeaker is None else loudspeaker
    check_complex("loudspeaker", feed, "loudspeaker", ("freq", mic.shape[-2]), ("frame", mic.shape[-1]), like=mic)
    check_batches({"mic": mic.shape[:-3], "loudspeaker": feed.shape[:-3]})
    warn_of_missing_channels(mic.shape[:-3], feed.shape[:-2])
    return feed


def within_lengths(lengths: Tensor, mic: Tensor, feed: Tensor) -> tuple[Tensor, Tensor]:
    """Both spectra with zeros beyond each item's number of frames."""
    batch = check_batches({"mic": mic.shape[:-3], "loudspeaker": feed.shape[:-3]})
    valid = within(lengths, batch, mic.shape[-1], "frames", mic.device).unsqueeze(-3)
    return torch.where(valid, mic, 0), torch.where(valid, feed, 0)


class EchoCanceller(Unscriptable):
    """A causal linear echo canceller: a Kalman filter in each frequency bin, which needs no voice activity detector.

    The M microphones hear d = Wᴴx + n, where x holds the feeds' present and past frames, W is the echo path, and n is
    the near end. With P the covariance of the path's error and q the `process_noise`, each frame computes

        P ← P + (q/M)·WWᴴ + D,   k = Px / (xᴴPx + ψ),   W ← W + k·(d − Wᴴx)ᴴ,   P ← P − kxᴴP,

    and returns d − Wᴴx with the updated path. ψ is the smoothed power of the error, so double talk slows it down. The
    diagonal D is small, except when the feed is far louder than ever before or the canceller adds power. It also learns
    how fast the path's phase turns, which follows clock drift, but it does not search for a delay. The result does not
    depend on the level of either input. Frames should overlap by two thirds or more, and its time constants suit a hop
    of 8 to 16 ms.

    Args:
        past_frames: earlier frames of each feed. They must cover the echo's delay and most of its tail.
        process_noise: the share of the path's power by which it is taken to change in a frame. More follows movement
            and limiters sooner, and less cancels a steady path more deeply. It may be a tensor or an `nn.Parameter`
            that broadcasts to (..., freq), whose sign is then yours to keep.
    """

    def __init__(self, past_frames: int = 13, process_noise: float | Tensor = 0.01) -> None:
        super().__init__()
        check_integer("past_frames", past_frames, 0)
        if not isinstance(process_noise, Tensor) and not 0 <= process_noise < math.inf:
            raise ValueError(f"process_noise must be finite and at least 0, found {process_noise}")
        self.past_frames = past_frames
        if isinstance(process_noise, Tensor) and not isinstance(process_noise, torch.nn.Parameter):
            self.register_buffer("process_noise", process_noise)
        else:
            self.process_noise = process_noise

    def extra_repr(self) -> str:
        noise = self.process_noise
        shown = f"tensor{tuple(noise.shape)}" if isinstance(noise, Tensor) else noise
        return f"past_frames={self.past_frames}, process_noise={shown}"

    def forward(
        self, mic: Tensor, loudspeaker: Tensor | None, lengths: Tensor | None = None, *, restart: Tensor | None = None
    ) -> Tensor:
        """The microphones without their linear echo, (..., M, freq, frame). `mic` minus this is the echo estimate.

        Args:
            mic: (..., M, freq, frame), complex.
            loudspeaker: (..., L, freq, frame), or None for L = 0.
            lengths: (...), each item's number of frames. What lies beyond is ignored, and comes out as 0.
            restart: (..., freq or 1, frame), true where the path is to be forgotten, as after a jump of the delay.
        """
        feed = checked_feed(mic, loudspeaker)
        if lengths is not None:
            mic, feed = within_lengths(lengths, mic, feed)
        return self.stream(mic, feed, restart=restart)[0]

    def stream(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        state: CancellerState | None = None,
        *,
        restart: Tensor | None = None,
    ) -> tuple[Tensor, CancellerState]:
        """Cancel the next block, of any number of frames. The outputs, joined, equal `forward` on the whole."""
        return cancel_block(self, mic, loudspeaker, state, restart)


def cancel_block(
    canceller: EchoCanceller,
    mic: Tensor,
    loudspeaker: Tensor | None,
    state: CancellerState | None,
    restart: Tensor | None,
    **options: int,
) -> tuple[Tensor, CancellerState]:
    """`canceller.stream`, with further options of `cancel_echo`."""
    feed, process_noise = checked_feed(mic, loudspeaker), as_real(canceller.process_noise, mic)
    frames, taps = mic.shape[-1], feed.shape[-3] * (canceller.past_frames + 1)
    if taps == 0:
        return mic, CancellerState([], keep_from(feed, frames))
    restart = process_noise.new_zeros(1, frames) if restart is None else as_mask("restart", restart, mic)
    check_batches({"the bins": (*mic.shape[:-3], mic.shape[-2]), "process_noise": process_noise.shape})
    if state is None:
        path, doubt = mic.new_zeros(taps, mic.shape[-3]), mic.new_zeros(taps * (taps + 1) // 2)
        turn, levels = mic.new_zeros(()), [mic.new_zeros((), dtype=real_type(mic))] * 5
        memory, feed = [path, doubt, turn, *levels], padded(feed, canceller.past_frames, 0)
    elif not state.memory or state.memory[0].shape[-2:] != (taps, mic.shape[-3]):
        raise ValueError("state: it comes from a canceller with other past_frames, or other numbers of channels")
    else:
        memory, feed = state.memory, append("loudspeaker", state.feed, feed)
    output, *memory = cancel_echo(mic, feed, restart, process_noise, *memory, **options)
    return output, CancellerState(memory, keep_from(feed, frames))
