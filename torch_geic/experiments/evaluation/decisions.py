"""A point's labels, and what they get wrong."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch

from torch_geic import vad
from torch_geic.experiments.evaluation.player import Labels
from torch_geic.kernels.runtime.subsets import Subsets
from torch_geic.linalg.guards import safe_reciprocal


class Detectors(NamedTuple):
    """The labels before a point's errors are added, and how they become masks.

    Attributes:
        labels: for each echo path, each boolean (scene, 1, frame). Paths that have the same tuple share their work.
        joint: whether they tell only noise from activity.
        errors_in: as `detector` in `vad.corrupt_labels`.
        hops_per_frame: what an error that counts frames takes for one.
    """

    labels: Mapping[str, Labels]
    joint: bool
    errors_in: str
    seed: int
    hops_per_frame: float


class Decisions:
    """Labels with their errors, and what follows from them and the truth, all (scene, point or 1, 1, frame)."""

    def __init__(self, labels: Labels, truth: Labels, joint: bool) -> None:
        self.labels, masks = labels, vad.filter_masks(*labels, "joint" if joint else "separate")
        self.masks = torch.stack(masks[1:], 1).transpose(1, 2)  # of R_β and R_γ, (scene, point, 2, 1, frame)
        self.scores: dict[str, torch.Tensor] = {}  # by echo path; one kernel finds those of all that share these labels
        # How many frames of each label and each mask there are, and how many of them truly have speech, and echo.
        flags = torch.cat([*labels, *masks], 2).view(torch.uint8).float()
        true = torch.cat([torch.ones_like(truth[0]), *truth], 2).squeeze(1).float()
        counts = (flags.flatten(1, 2) @ true.mT).view(*flags.shape[:3], 3).double()
        (labelled, hits), (selected, with_source) = [x.split([1, 2], -1) for x in counts.split([2, 3], 2)]
        self.counts = selected.squeeze(-1).int()  # (scene, point, mask)
        self.factors = (with_source * safe_reciprocal(selected)).flatten(2)  # as `vad.realised_factors`
        hits, active = hits.diagonal(0, 2, 3), true.narrow(1, 1, 2).sum(-1).unsqueeze(1)
        # Where no frame could have an error, its rate is 0.
        misses = (active - hits) / active.clamp_min(1)
        false_alarms = (labelled.squeeze(-1) - hits) / (true.shape[-1] - active).clamp_min(1)
        self.rates = torch.stack([misses, false_alarms], -1).flatten(2)

    @cached_property
    def frames(self) -> Subsets:
        return Subsets(self.masks.transpose(1, 2).squeeze(3))

    def of_point(self, point: int) -> Labels:
        """Each (scene, 1, frame)."""
        return self.labels[0].select(1, point), self.labels[1].select(1, point)
