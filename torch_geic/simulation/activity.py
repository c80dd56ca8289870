"""When the talker and the loudspeakers are on."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.draws import Aspect, Batch

FADE = 0.005  # seconds at either end of a span, against clicks
REGIMES = np.array([[False, False], [True, False], [False, True], [True, True]])  # (talker on, loudspeakers on)


@dataclass(frozen=True)
class Schedule:
    """When one end is on, from the settings' onset on. It is on equally long in every scene."""

    spans: list[np.ndarray]  # per scene, (span, 2): the first sample, and the one after the last
    active: Tensor  # (scene, sample), boolean
    samples_on: int
    fade: Tensor

    def place(self, material: Tensor) -> Tensor:
        """Deal `(scene, channel, samples_on)` out over the spans, with silence between: `(scene, channel, sample)`."""
        placed = material.new_zeros(*material.shape[:2], self.active.shape[1])
        for out, source, spans in zip(placed, material, self.spans, strict=True):
            used = 0
            for start, stop in spans.tolist():
                out[:, start:stop] = source[:, used : used + stop - start]
                out[:, start : start + len(self.fade)] *= self.fade
                out[:, stop - len(self.fade) : stop] *= self.fade.flip(0)
                used += stop - start
        return placed

    def power(self, signal: Tensor) -> Tensor:
        """The mean square of `(scene, channel, sample)` while on, `(scene, channel, 1)`."""
        return (signal * self.active[:, None]).square_().sum(-1, keepdim=True) / self.samples_on


def make_schedules(settings: SceneSettings, batch: Batch) -> tuple[Schedule, Schedule]:
    """The talker's schedule and the loudspeakers'."""
    samples = settings.num_samples - settings._onset
    if settings.activity.pattern == "double_talk":
        turns = [(REGIMES[-1:], np.array([samples]))] * len(batch.indices)
    else:
        turns = [_conversation(settings, rng) for rng in batch.streams(Aspect.ACTIVITY)]
    if settings.activity.pattern == "barge_in":
        turns = [(regimes | [False, True], lengths) for regimes, lengths in turns]
    steps = round(FADE * settings.sample_rate)
    fade = batch.tensor(np.sin(np.pi / 2 * (np.arange(steps) + 0.5) / steps) ** 2)

    def schedule(end: int) -> Schedule:
        spans = [_spans(regimes[:, end], lengths) for regimes, lengths in turns]
        active = torch.zeros(len(spans), samples, dtype=torch.bool, device=batch.device)
        for row, own in zip(active.unbind(), spans, strict=True):
            for start, stop in own.tolist():
                row.narrow(0, start, stop - start).fill_(True)
        return Schedule(spans, active, int(np.diff(spans[0]).sum()), fade)

    return schedule(0), schedule(1)


def _spans(on: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`Schedule.spans` of turns that follow each other."""
    on, starts = on[lengths > 0], np.append(0, lengths[lengths > 0].cumsum())
    return starts[np.flatnonzero(np.diff(on, prepend=False, append=False))].reshape(-1, 2)


def _conversation(settings: SceneSettings, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each turn's regime and length: rounds of the four in random order, with a quarter of the time for each."""
    rounds = max(1, round(settings.activity.duration / (4 * settings.activity.turn)))
    quarter, remainder = divmod(settings.num_samples, 4)
    ends = rng.uniform(0.6, 1.4, (rounds, 4)).cumsum(0)
    lengths = np.diff((ends / ends[-1] * quarter).round().astype(int), axis=0, prepend=0)
    lengths[0, 0] += remainder
    order = rng.random((rounds, 4)).argsort(1)
    return REGIMES[order.ravel()], np.take_along_axis(lengths, order, 1).ravel()
