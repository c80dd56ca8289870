"""Names and ranges that both the settings and the torch code use, since neither may load the other."""

import math

from torch_geic.errors import InputError

MOST_MICS = 8  # of `Enhancer` and `enhance`
PAPER_ALGORITHMS = ("geic", "geic_gj", "geic_gevd", "mwf_ext")
FACTORS = ("alpha_s", "alpha_e", "beta_s", "beta_e", "gamma_s", "gamma_e")
VAD_PRESETS = {
    "error_free": (0.0, 1.0, 1.0, 1.0, 0.0, 1.0),
    "double_talk": (1.0, 1.0, 1.0, 1.0, 0.0, 0.0),
    # The paper fixes only γ here. With four regimes of equal length, each source is on in 2 of the 3 active ones.
    "microphones_only": (2 / 3, 2 / 3, 2 / 3, 2 / 3, 0.0, 0.0),
}
# Each error of the labels, with its value where there is none.
LABEL_ERRORS = {"miss": 0.0, "false_alarm": 0.0, "burst": 1.0, "onset_delay": 0.0, "confusion": 0.0}
_BOUNDS = {"burst": (1, math.inf), "onset_delay": (0, math.inf)}


def check_bounds(name: str, value: float) -> None:
    low, high = _BOUNDS.get(name, (0, 1))
    if not low <= value <= high:
        raise InputError(f"{name}={value:g}: must be " + (f"at least {low}" if high == math.inf else "from 0 to 1"))
