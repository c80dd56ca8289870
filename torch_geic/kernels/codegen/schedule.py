"""How a kernel's loop over time is divided.

A training batch has a few thousand lanes, which leave a GPU almost idle. So where no state links the steps, they are
cut into *segments*, and each segment of each lane gets a thread. Whatever several segments would add to, each adds to a
copy of its own, and the copies are summed afterwards. No two threads write to one place, so every run gives the same
bits.

Within a segment, the steps go by *blocks*. A long sum then has a small rounding error, and a backward pass has to keep
only the states of one block, and one state of each other.
"""

import math
from typing import NamedTuple

from torch_geic.kernels.codegen.entries import Form
from torch_geic.kernels.graph.recording import Job, Recording
from torch_geic.kernels.graph.slots import Slot

_FEWEST_STEPS = 8  # below these, a segment's copies cost more than its work


def shortest_segment(recording: Recording) -> int:
    """The windows of a segment must reach no further than the next one."""
    return max(_FEWEST_STEPS, *[signature.window - 1 for signature in recording.signatures])


def state_size(recording: Recording) -> int:
    """The reals of one lane's states."""
    return sum(Form.of(recording.inputs[k]).reals for k, _ in recording.carried)


class Schedule(NamedTuple):
    """So many segments of `segment_steps`, each in so many blocks of `block_steps`. The last of each may be short."""

    segments: int
    segment_steps: int
    block_steps: int
    blocks: int

    @classmethod
    def of(cls, job: Job, lanes_to_fill: int) -> "Schedule":
        """With enough segments to give about `lanes_to_fill` lanes. It depends on nothing but the sizes."""
        length, wanted = max(job.steps, 1), -(-lanes_to_fill // math.prod(job.lanes))
        if job.recording.steps_are_independent:
            length = min(length, max(job.steps // wanted, shortest_segment(job.recording)))
        block_steps = math.isqrt(length)
        return cls(max(1, -(-job.steps // length)), length, block_steps, -(-length // block_steps))

    def copies(self, slot: Slot, window: int = 1) -> int:
        """Of a result: a sum has one for each segment, and overlapping windows one for even and one for odd ones."""
        if not slot.stepped:
            return self.segments
        return min(self.segments, 2) if window > 1 else 1

    def tape(self, recording: Recording) -> int:
        """The reals of the states that a lane keeps in a backward pass."""
        return (self.blocks + self.block_steps) * state_size(recording)
