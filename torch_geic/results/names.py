"""What readers see for the names of columns and algorithms, and the table of means."""

import math

import pandas as pd

_METRICS = {
    "delta_snr": "ΔSNR",
    "erle": "ERLE",
    "sd": "SD",
    "delta_snr_i": "ΔSNRᴵ",
    "erle_i": "ERLEᴵ",
    "sd_i": "SDᴵ",
    "erle_linear_i": "linear ERLEᴵ",
    "erle_residual_i": "residual ERLEᴵ",
    "delta_ser_i": "ΔSERᴵ",
    "abs_sd_i": "|SDᴵ|",
}
_ALGORITHMS = {
    "geic": "GEIC",
    "geic_gj": "GEIC_GJ",
    "geic_gevd": "GEIC_GEVD",
    "mwf_ext": "MWF_ext",
    "mwf": "MWF",
    "aec": "AEC",
    "aec_nr": "AEC→NR",
    "nr_aec": "NR→AEC",
}
_UNITS = {
    "dB": (*_METRICS, "snr_db", "ser_db", "sensor_noise_db", "feed_noise_db"),
    "share of frames": (
        "alpha_s",
        "alpha_e",
        "beta_s",
        "beta_e",
        "gamma_s",
        "gamma_e",
        "miss",
        "false_alarm",
        "confusion",
    ),
    "frames": ("burst", "onset_delay", "past_frames", "future_frames"),
    "s": ("room.t60", "activity.duration"),
    "m": ("array.spacing", "sources.distance"),
    "share of the duration": ("path_change",),
}


def display(name: str) -> str:
    return (_METRICS | _ALGORITHMS | {"linear": "linear echo", "hammerstein": "Hammerstein echo"}).get(name, name)


def with_unit(name: str) -> str:
    return display(name) + "".join(f" ({unit})" for unit, names in _UNITS.items() if name in names)


def means_table(means: pd.DataFrame, spread: str = "ci") -> pd.DataFrame:
    """The result of `summarise`, as text with a column for each metric."""
    rows: dict[tuple[str, str], dict[str, str]] = {}
    order = {path: k for k, path in enumerate(means["echo_path"].unique())}
    for row in sorted(means.to_dict("records"), key=lambda row: order[row["echo_path"]]):
        text = f"{round(row['mean'], 1) + 0.0:.1f}" + ("" if math.isnan(row[spread]) else f" ± {row[spread]:.1f}")
        rows.setdefault((row["echo_path"], display(row["algorithm"])), {})[with_unit(row["metric"])] = text
    return pd.DataFrame([{"echo path": path, "algorithm": name} | cells for (path, name), cells in rows.items()])
