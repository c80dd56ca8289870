"""From a sweep's settings to what evaluates its points on a batch of scenes."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_geic.catalog.algorithms import ALGORITHMS
from torch_geic.experiments.evaluation.decisions import Detectors
from torch_geic.experiments.evaluation.filters import Lineup
from torch_geic.experiments.evaluation.label_mode import LabelMode
from torch_geic.experiments.evaluation.model_mode import ModelMode, model_masks
from torch_geic.experiments.evaluation.observation import Observation, Transform
from torch_geic.experiments.evaluation.player import Player
from torch_geic.experiments.evaluation.plugins import blaming
from torch_geic.experiments.evaluation.tracking import Tracking
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.label_sources import base_labels
from torch_geic.experiments.user_code import Memory
from torch_geic.kernels.runtime.routes import current_route, use_route
from torch_geic.settings.nonlinearities import BUILT_IN
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import Scenes, simulate

# From points (point, variable) to columns that broadcast to (scene, echo path, algorithm, point).
Evaluator = Callable[[np.ndarray, Workspace], dict[str, Tensor]]


def route_of(compile: bool | str) -> use_route:
    """The route that the setting `compile` asks for."""
    return use_route(current_route() if compile == "auto" else "kernels" if compile else "dense")


def lineup_of(s: SweepSettings) -> Lineup:
    known = ALGORITHMS | s.extra_algorithms
    algorithms = {name: known[name] for name in s.algorithm_names if name not in s.extra_systems}
    return Lineup(algorithms, s.mu, {"reference": s.reference, "rank": s.rank, "clamp": s.clamp})


@torch.no_grad()
def observe(s: SweepSettings, indices: Sequence[int], device: torch.device) -> tuple[Scenes, Observation]:
    runs_users_code = any("nonlinearity" in role and type(f) not in BUILT_IN for role, f in s.callables.items())
    with blaming("nonlinearity") if runs_users_code else contextlib.nullcontext():
        scenes = simulate(s, indices, device=device, dtype=torch.float64 if s.precision == "double" else torch.float32)
    transform = Transform(*s.framing, s.expansion, s.in_frames("past_frames"), s.in_frames("future_frames"))
    return scenes, Observation(scenes, s.echo_paths, transform)


def label_mode(
    s: SweepSettings, indices: Sequence[int], device: torch.device, memory: Memory | None = None
) -> LabelMode:
    player = Player(*observe(s, indices, device))
    detectors = Detectors(base_labels(s, player), s.joint_detector, s.errors_in, s.seed, s.hops_per_frame)
    tracking = None if s.frame_forgetting is None else Tracking(s.frame_forgetting, s.start, s.prior)
    return LabelMode(player.observation, detectors, lineup_of(s), tracking, (memory or Memory()).plugins(s, player))


def evaluator(
    s: SweepSettings, indices: Sequence[int], device: torch.device, memory: Memory | None = None
) -> Evaluator:
    """Simulate scenes, and do all that does not depend on the points."""
    if s.mode == "labels":
        return label_mode(s, indices, device, memory)
    zero = {key: isinstance(v, tuple) and 0 in v for key, v in s.variables.items()}
    echo_may_be_absent = zero["alpha_e"] or (zero["beta_e"] and zero["gamma_e"])
    observation = observe(s, indices, device)[1]
    (components,) = observation.components(model_masks(observation, s.frame_forgetting))
    return ModelMode(observation, components, lineup_of(s), echo_may_be_absent)
