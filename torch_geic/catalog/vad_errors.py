"""The VAD errors, which are the variables of a sweep's points: the paper's six factors, and errors in the labels."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch_geic.errors import InputError


class VadError(NamedTuple):
    label: str  # as readers see it
    none: float = 0.0  # its value with a perfect detector
    # From a label (..., frame), a uniform number for each frame and the error's value, to the frames that it flips.
    flips: Callable[[Any, Any, Any], Any] | None = None
    unit: str = ""
    bounds: tuple[float, float] = (0, 1)
    drawn_up_to: float | None = None  # if it is not set, it is drawn from 0 to this
    is_rate: bool = False  # whether readers see it in per cent
    meaning: str = ""
    plural: str = ""
    # A Sobol sequence changes with its dimensions. An error that joined the shared one would change the others' draws.
    shares_sequence: bool = False


def _frames_since_onset(active: Any) -> Any:
    count = active.cumsum(-1)
    return count - (count * ~active).cummax(-1).values


_error = functools.partial(VadError, shares_sequence=True)
_rate = functools.partial(_error, is_rate=True, drawn_up_to=0.5)
_count = functools.partial(_error, unit="frames", bounds=(0, math.inf))
FACTORS = {
    "alpha_s": _error("α_s", 0.0, drawn_up_to=1.0, meaning="speech in the GEIC's matrix"),
    "alpha_e": _error("α_e", 1.0, drawn_up_to=1.0, meaning="echo in the GEIC's matrix"),
    "beta_s": _error("β_s", 1.0, drawn_up_to=1.0, meaning="speech in the mixture matrix"),
    "beta_e": _error("β_e", 1.0, drawn_up_to=1.0, meaning="echo in the mixture matrix"),
    "gamma_s": _error("γ_s", 0.0, drawn_up_to=1.0, meaning="speech in the interference matrix"),
    "gamma_e": _error("γ_e", 1.0, drawn_up_to=1.0, meaning="echo in the interference matrix"),
}
LABEL_ERRORS = {
    "miss": _rate("miss rate", flips=lambda on, draw, rate: on & (draw < rate), plural="misses"),
    "false_alarm": _rate("false-alarm rate", flips=lambda on, draw, rate: ~on & (draw < rate), plural="false alarms"),
    "burst": _count("burst length", 1.0, bounds=(1, math.inf)),
    "onset_delay": _count("onset delay", flips=lambda on, _, delay: on & (_frames_since_onset(on) <= delay)),
    "confusion": _rate("confusion rate", drawn_up_to=None),
}
VAD_ERRORS = FACTORS | LABEL_ERRORS
SHAPING = ("burst",)  # it shapes the other errors, and is none itself
VAD_PRESETS = {
    "error_free": tuple(factor.none for factor in FACTORS.values()),
    "double_talk": (1.0, 1.0, 1.0, 1.0, 0.0, 0.0),
    # The paper fixes only γ here. With four regimes of equal length, each source is on in 2 of the 3 active ones.
    "microphones_only": (2 / 3, 2 / 3, 2 / 3, 2 / 3, 0.0, 0.0),
}
NATURAL_PAIRS = (("beta_s", "gamma_s"), ("beta_e", "gamma_e"), ("alpha_s", "alpha_e"), ("miss", "false_alarm"))
# What `mode=labels` counts beside the factors.
FRAME_COUNTS = ("alpha_frames", "beta_frames", "gamma_frames")
RATES = {
    f"{source}_{name}": f"{source}: {LABEL_ERRORS[name].plural}"
    for source in ("speech", "echo")
    for name in ("miss", "false_alarm")
}


def is_worse_than_chance(rows: Any, mode: str) -> Any:
    """Whether the detector says "speech" more readily without speech than with it."""
    return rows["gamma_s"] > rows["beta_s"] if mode == "model" else rows["miss"] + rows["false_alarm"] > 1 + 1e-9


def check_bounds(name: str, value: float) -> None:
    low, high = VAD_ERRORS[name].bounds
    if not low <= value <= high:
        raise InputError(f"{name}={value:g}: must be " + (f"at least {low}" if high == math.inf else "from 0 to 1"))
