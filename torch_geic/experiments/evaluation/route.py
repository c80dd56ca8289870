"""The one way from covariance matrices to metrics, for any algorithm. The fused kernels are short cuts for it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.experiments.evaluation.components import Components, powers_of_weights
from torch_geic.experiments.evaluation.decisions import Decisions
from torch_geic.experiments.evaluation.filters import Lineup
from torch_geic.experiments.evaluation.listening import SPECTRA_PER_ROW, Listener
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.workspace import Workspace


class Filtered(NamedTuple):
    powers: Tensor  # `POWERS`, (scene, point, algorithm·part, freq)
    outputs: Tensor  # what the output spectra are made from, (algorithm, scene, point, ...)


def as_powers(by_algorithm: Tensor) -> Tensor:
    """`Filtered.powers`, from (algorithm, scene, point, part, freq)."""
    return by_algorithm.movedim(0, 2).flatten(2, 3)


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

    def apply(self, weights: Iterable[Tensor]) -> Filtered:
        (whole,) = weights
        return Filtered(as_powers(powers_of_weights(whole, *self.components.matrices)[0]), whole)

    def run(self, lineup: Lineup, errors: Tensor, workspace: Workspace) -> Iterator[Filtered]:
        """An algorithm gets all bins, for a few points at a time."""
        for some in errors.split(workspace.matrices(self.components.echo), 1):
            yield self.apply(self.weights(lineup, some, workspace))

    def score(self, filtered: Filtered, workspace: Workspace) -> Tensor:
        return self.components.metrics(*self.components.summed(filtered.powers))

    def measure(self, lineup: Lineup, errors: Tensor, workspace: Workspace) -> Tensor:
        """The metrics (metric, algorithm, scene, point)."""
        return torch.cat([self.score(piece, workspace) for piece in self.run(lineup, errors, workspace)], -1)


@dataclass
class FromSignals(Route):
    """Its errors are the masks of R_β and R_γ, (scene, point, 2, freq or 1, frame). A listener's metrics come last."""

    observation: Observation
    echo_path: str
    joint: bool
    listener: Listener | None

    @abstractmethod
    def spectra(self, outputs: Tensor) -> Tensor:
        """(scene, point, freq, frame), from one algorithm's `Filtered.outputs`."""

    @abstractmethod
    def fused(self, routes: Sequence[Any], lineup: Lineup, made: Decisions, workspace: Workspace) -> list[Tensor]:
        """`measure` of built-in algorithms in one kernel, for all the routes whose echo paths have these decisions."""

    def waveforms(self, outputs: Tensor) -> Tensor:
        o = self.observation
        return F.istft(self.spectra(outputs), o.samples, o.transform.n_fft, o.transform.hop)

    def score(self, filtered: Filtered, workspace: Workspace) -> Tensor:
        ratios = super().score(filtered, workspace)
        if (listen := self.listener) is None:
            return ratios
        width = workspace.fit(SPECTRA_PER_ROW * self.observation.channel_bytes)
        heard = [
            torch.cat([listen(self.waveforms(some)) for some in outputs.split(width, 1)], -1)
            for outputs in filtered.outputs.unbind()
        ]
        return torch.cat([ratios, torch.stack(heard, 1).to(ratios.dtype)])
