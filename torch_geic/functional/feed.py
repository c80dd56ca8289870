"""Further channels made from the loudspeaker feeds, for echo paths that one linear tap per bin cannot model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.functional.checks import check_batches, check_complex, check_integer, check_shape


def join(mic: Tensor, feed: Tensor) -> Tensor:
    """The extended spectrum [mic; feed], with their leading dimensions broadcast."""
    batch = check_batches({"mic": mic.shape[:-3], "loudspeaker": feed.shape[:-3]})
    return torch.cat([x.expand(*batch, *x.shape[-3:]) for x in (mic, feed)], -3)


def shifted_frames(padded: Tensor, taps: int) -> Tensor:
    """(..., L, freq, frame + taps − 1) to (..., taps·L, freq, frame), the newest frame first."""
    frames = padded.shape[-1] - taps + 1
    return torch.cat([padded.narrow(-1, offset, frames) for offset in reversed(range(taps))], -3)


def padded(feed: Tensor, past: int, future: int) -> Tensor:
    """(..., freq, frame) with frames of zeros before and after it, and frame by frame in memory, as from an STFT."""
    return torch.nn.functional.pad(feed.mT, (0, 0, past, future)).mT if past or future else feed


def stack_frames(loudspeaker: Tensor, past: int = 0, future: int = 0) -> Tensor:
    """Make neighbouring frames of the feeds further channels: l(t + future), …, l(t), …, l(t − past), 0 off the ends.

    Args:
        loudspeaker: (..., L, freq, frame), complex.
        past: earlier frames; past·hop samples should cover the echo's tail.
        future: later frames. They model the window's spread, and echo that arrives early.

    Returns:
        (..., (future + 1 + past)·L, freq, frame)
    """
    check_complex("loudspeaker", loudspeaker, "loudspeaker", "freq", "frame")
    check_integer("past", past, 0)
    check_integer("future", future, 0)
    if past == future == 0:
        return loudspeaker
    return shifted_frames(torch.nn.functional.pad(loudspeaker, (past, future)), future + 1 + past)


@without_autocast
def expand_feed(loudspeaker: Tensor, orders: Sequence[int] = (1, 3)) -> Tensor:
    """Make powers of the feeds' waveforms further channels, in which a polynomial Hammerstein echo is linear.

    Args:
        loudspeaker: (..., L, sample), real.
        orders: the exponents.

    Returns:
        (..., len(orders)·L, sample)
    """
    check_shape("loudspeaker", loudspeaker, "loudspeaker", "sample")
    if not loudspeaker.is_floating_point():
        raise TypeError(
            f"loudspeaker must be a real waveform, since the powers act on samples; found {loudspeaker.dtype}"
        )
    if not orders:
        raise ValueError("orders must name at least one exponent")
    for order in orders:
        check_integer("each of orders", order, 1)
    return torch.cat([loudspeaker**order for order in orders], -2)
