"""When the talker and the loudspeakers are on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_geic.functional.checks import has_readable_values
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.sampling.draws import Aspect, Batch

FADE = 0.005  # seconds at either end of a span, against clicks
REGIMES = np.array([[False, False], [True, False], [False, True], [True, True]])  # (talker on, loudspeakers on)


class Schedule(NamedTuple):
    """When one end is on, from the settings' onset on. It is on equally long in every scene."""

    active: Tensor  # (scene, 1, sample), boolean
    on_host: np.ndarray  # (scene, sample): the same, from the scene's start
    gate: Tensor  # `active` as numbers
    samples_on: int
    fading: Tensor  # (2, sample): the scene of each sample that fades, and its place among that scene's `samples_on`
    fade: Tensor  # (sample, 1): its gain

    def place(self, material: Tensor) -> Tensor:
        """Deal `(scene, channel, samples_on)` out over the spans, with silence between: `(scene, channel, sample)`.

        The material itself is faded in and out where each span begins and ends.
        """
        by_sample, fading = material.mT, self.fading.unbind()
        by_sample.index_put_(fading, by_sample[fading] * self.fade)
        if self.samples_on == self.active.shape[-1]:
            return material
        placed = material.new_zeros(*material.shape[:2], self.active.shape[-1])
        if not has_readable_values(placed):
            return placed.masked_scatter_(self.active, material)
        # NumPy copies whole runs, which is ten times as fast.
        placed.numpy()[self.active.expand_as(placed).numpy()] = material.numpy().ravel()
        return placed

    def power(self, signal: Tensor) -> Tensor:
        """The mean square of `(scene, channel, sample)` while on, `(scene, channel, 1)`."""
        return (signal * self.gate).mul_(signal).sum(-1, keepdim=True) / self.samples_on


def make_schedules(batch: Batch) -> tuple[Schedule, Schedule]:
    """The talker's schedule and the loudspeakers'."""
    settings = batch.settings
    if settings.activity.pattern == "double_talk":
        turns = [(REGIMES[-1:], np.array([settings.num_samples - settings.first_sample]))] * len(batch)
    else:
        turns = [_conversation(*pair) for pair in zip(batch.each, batch.streams(Aspect.ACTIVITY), strict=True)]
    if settings.activity.pattern == "barge_in":
        turns = [(regimes | [False, True], lengths) for regimes, lengths in turns]
    ends = [_arrays([(regimes[:, end], lengths) for regimes, lengths in turns], settings.sample_rate) for end in (0, 1)]
    tensors = batch.tensors(*ends[0], *ends[1])

    def schedule(end: int) -> Schedule:
        active, fading, fade = tensors[3 * end : 3 * end + 3]
        on_host = np.pad(ends[end][0][:, 0], ((0, 0), (settings.first_sample, 0)))
        gate = active.view(torch.uint8).to(batch.dtype)
        return Schedule(active, on_host, gate, int(np.count_nonzero(on_host[0])), fading, fade)

    return schedule(0), schedule(1)


def _arrays(turns: Sequence[tuple[np.ndarray, np.ndarray]], rate: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A `Schedule`'s `active`, `fading` and `fade`, from whether one end is on in each turn, and for how long."""
    steps = np.arange(round(FADE * rate))
    rising = np.sin(np.pi / 2 * (steps + 0.5) / len(steps)) ** 2
    fading = []
    for scene, (on, lengths) in enumerate(turns):
        spans = _span_lengths(on, lengths)
        stops = spans.cumsum()[:, None]
        places = np.vstack([stops - spans[:, None] + steps, stops - 1 - steps]).ravel()
        fading.append(np.stack([np.full_like(places, scene), places]))
    active, every_fading = np.stack([on.repeat(lengths) for on, lengths in turns]), np.hstack(fading)
    return active[:, None], every_fading, np.tile(rising, every_fading.shape[1] // len(steps))[:, None]


def _span_lengths(on: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The length of each unbroken run of turns that are on."""
    on, starts = on[lengths > 0], np.append(0, lengths[lengths > 0].cumsum())
    edges = starts[np.flatnonzero(np.diff(on, prepend=False, append=False))]
    return edges[1::2] - edges[::2]


def _conversation(settings: SceneSettings, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each turn's regime and length: rounds of the four in random order, with a quarter of the time for each."""
    rounds = settings.activity.rounds(settings.activity.turn)
    quarter, remainder = divmod(settings.num_samples, 4)
    ends = rng.uniform(0.6, 1.4, (rounds, 4)).cumsum(0)
    lengths = np.diff((ends / ends[-1] * quarter).round().astype(int), axis=0, prepend=0)
    lengths[0, 0] += remainder
    order = rng.random((rounds, 4)).argsort(1)
    return REGIMES[order.ravel()], np.take_along_axis(lengths, order, 1).ravel()
