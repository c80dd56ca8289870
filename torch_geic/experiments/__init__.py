"""The paper's experiment and sweeps over VAD errors."""

from torch_geic.experiments.algorithms import ALGORITHMS
from torch_geic.experiments.evaluation.filters import Statistics
from torch_geic.experiments.explorer import Explorer
from torch_geic.experiments.jobs.sweep import run_sweep
from torch_geic.experiments.paper import run_paper

__all__ = ["ALGORITHMS", "Explorer", "Statistics", "run_paper", "run_sweep"]
