"""The metrics that a summary can take beside the stored ones, and what it has to know of each."""

from collections.abc import Callable

import numpy as np

PAPER_METRICS = ("delta_snr_i", "erle_i", "sd_i")
# A filter that outputs little has a high ERLE, so echo is judged against the speech that is kept.
JUDGED_METRICS = ("delta_snr_i", "delta_ser_i", "sd_i")
# A silent band is stored as a loss of 100 dB, so an SD this high is mostly that cap, and the talker is gone either way.
MUTED_DB = 40.0
CAPPED_DB = 99.0
# Those that are not stored: the columns that each needs, and its formula.
DERIVED: dict[str, tuple[tuple[str, ...], Callable[..., np.ndarray]]] = {
    "delta_ser_i": (("erle_i", "sd_i"), np.subtract),
    "abs_sd_i": (("sd_i",), np.abs),
}
_LOWER_IS_BETTER = ("sd", "sd_i", "abs_sd_i")
_LOSSES = {"delta_snr": ("delta_snr", "sd"), "delta_snr_i": ("delta_snr_i", "sd_i"), "delta_ser_i": ("erle_i",)}


def better_sign(metric: str) -> int:
    """1 if more of the metric is better, and −1 if less is."""
    return -1 if metric.removeprefix("predicted_") in _LOWER_IS_BETTER else 1


def loss_columns(metric: str) -> tuple[str, ...]:
    """The columns whose sum is the loss of noise or echo behind a metric, which may be at the cap."""
    return _LOSSES.get(metric, (metric,) if "erle" in metric else ())
