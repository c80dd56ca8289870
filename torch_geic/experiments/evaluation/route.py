"""The one way from covariance matrices to metrics, for any algorithm. The fused kernels are short cuts for it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_geic.experiments.evaluation.components import Components, powers_of_weights
from torch_geic.experiments.evaluation.filters import Lineup
from torch_geic.experiments.evaluation.workspace import Workspace


@dataclass
class Route(ABC):
    """The filters of one echo path. A subclass says how its matrices follow from `errors` (scene, point, ...)."""

    components: Components

    @abstractmethod
    def matrices(self, errors: Tensor, workspace: Workspace) -> Iterator[Sequence[Tensor]]:
        """R_α, R_β and R_γ: once as (scene, point, freq, C, C), or with frames before the bins, block after block."""

    def weights(self, lineup: Lineup, errors: Tensor, workspace: Workspace) -> Iterator[Tensor]:
        """(algorithm, scene, point, ..., freq, C), for each block of `matrices`."""
        return (lineup.weights(block, *self.components.vectors) for block in self.matrices(errors, workspace))

    def powers(self, weights: Iterable[Tensor]) -> Tensor:
        """What the weights leave of each part, (algorithm, scene, point, part, freq)."""
        return powers_of_weights(*weights, *self.components.matrices)[0]

    def measure(self, lineup: Lineup, errors: Tensor, workspace: Workspace) -> Tensor:
        """The metrics (metric, algorithm, scene, point). An algorithm gets all bins, for a few points at a time."""
        c, pieces = self.components, []
        for some in errors.split(workspace.matrices(c.echo), 1):
            powers = c.bands.powers(self.powers(self.weights(lineup, some, workspace)))
            pieces.append(c.metrics(powers.movedim(0, 2).flatten(2, 3)))
        return torch.cat(pieces, -1)
