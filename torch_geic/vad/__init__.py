"""Voice activity: the four regimes, two detectors, errors in their labels, and the paper's model of those errors."""

from torch_geic.vad.factors import PRESETS, Factors, mixed_covariances, realised_factors
from torch_geic.vad.labels import corrupt_labels, energy_labels, energy_vad, frame_activity
from torch_geic.vad.masks import filter_masks, regimes
from torch_geic.vad.network import detector_labels

__all__ = [
    "PRESETS",
    "Factors",
    "corrupt_labels",
    "detector_labels",
    "energy_labels",
    "energy_vad",
    "filter_masks",
    "frame_activity",
    "mixed_covariances",
    "realised_factors",
    "regimes",
]
