"""The paper's experiment and sweeps over VAD errors."""

from torch_geic.experiments.algorithms import ALGORITHMS, Statistics
from torch_geic.experiments.explorer import Explorer
from torch_geic.experiments.paper import run_paper
from torch_geic.experiments.sweep import run_sweep

__all__ = ["ALGORITHMS", "Explorer", "Statistics", "run_paper", "run_sweep"]
