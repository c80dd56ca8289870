"""From a sweep's settings to what evaluates its points on a batch of scenes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_geic.catalog.algorithms import ALGORITHMS
from torch_geic.experiments.evaluation.filters import Lineup
from torch_geic.experiments.evaluation.label_mode import Detectors, LabelMode
from torch_geic.experiments.evaluation.model_mode import ModelMode, model_masks
from torch_geic.experiments.evaluation.observation import Observation, Transform
from torch_geic.experiments.evaluation.tracking import Tracking
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.label_sources import base_labels
from torch_geic.kernels.runtime.routes import current_route, use_route
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import Scenes, simulate

# From points (point, variable) to columns that broadcast to (scene, echo path, algorithm, point).
Evaluator = Callable[[np.ndarray, Workspace], dict[str, Tensor]]


def route_of(compile: bool | str) -> use_route:
    """The route that the setting `compile` asks for."""
    return use_route(current_route() if compile == "auto" else "kernels" if compile else "dense")


def lineup_of(s: SweepSettings) -> Lineup:
    algorithms = {name: (ALGORITHMS | s.extra_algorithms)[name] for name in s.algorithm_names}
    return Lineup(algorithms, s.mu, {"reference": s.reference, "rank": s.rank, "clamp": s.clamp})


def observe(s: SweepSettings, indices: Sequence[int], device: torch.device) -> tuple[Scenes, Observation]:
    scenes = simulate(s, indices, device=device, dtype=torch.float64 if s.precision == "double" else torch.float32)
    transform = Transform(s.n_fft, s.hop, s.expansion, s.past_frames, s.future_frames)
    return scenes, Observation(scenes, s.echo_paths, transform)


def label_mode(s: SweepSettings, indices: Sequence[int], device: torch.device) -> LabelMode:
    scenes, observation = observe(s, indices, device)
    labels = base_labels(s, scenes, observation)
    tracking = None if s.forgetting is None else Tracking(s.forgetting, s.start, s.prior)
    return LabelMode(observation, Detectors(labels, s.joint_detector, s.errors_in, s.seed), lineup_of(s), tracking)


def evaluator(s: SweepSettings, indices: Sequence[int], device: torch.device) -> Evaluator:
    """Simulate scenes, and do all that does not depend on the points."""
    if s.mode == "labels":
        return label_mode(s, indices, device)
    zero = {key: isinstance(v, tuple) and 0 in v for key, v in s.variables.items()}
    echo_may_be_absent = zero["alpha_e"] or (zero["beta_e"] and zero["gamma_e"])
    observation = observe(s, indices, device)[1]
    (components,) = observation.components(model_masks(observation, s.forgetting))
    return ModelMode(observation, components, lineup_of(s), echo_may_be_absent)
