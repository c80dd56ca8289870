"""Stored sweeps of earlier releases: their manifests, and what keeps their identities and folders the same."""

from typing import Any

CODE = "the code of a _target_"  # in an identity: the hashes of each target's own text
# The keys that are in every identity, by group. Any other counts only where it is not at its default.
_FIRST_KEYS = {
    "": """seed sample_rate speech noise snr_db ser_db sensor_noise_db feed_noise_db reference loudspeakers path_change
        room array sources activity nonlinearity mode scenes points axes vad alpha_s alpha_e beta_s beta_e gamma_s
        gamma_e labels detectors errors_in miss false_alarm burst onset_delay confusion echo_paths algorithms baselines
        extra_algorithms rank mu clamp forgetting start past_frames future_frames expansion n_fft hop precision""",
    "room": "size reflection t60 taps randomisation highpass backend responses",
    "array": "mics layout centre spacing positions",
    "sources": "distance talker noise loudspeakers move",
    "activity": "pattern duration onset turn",
    "steering_error": "",
}
# The order in which the axes of a command line nest, which is part of an identity. Any other follows these.
_AXES = """snr_db ser_db sensor_noise_db feed_noise_db loudspeakers path_change nonlinearity nonlinearity.strength
    room.t60 room.reflection array.mics array.spacing sources.distance activity.duration rank mu forgetting past_frames
    future_frames hardware diffuse_share sources.talker_speed sources.pattern array.pattern steering_error room
    labels"""


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """The content of a manifest of format 1 or 2, with the fields of format 3."""
    metrics = ["delta_snr", "erle", "sd", "delta_snr_i", "erle_i", "sd_i", "erle_linear_i", "erle_residual_i"]
    counts, has_rates = [], manifest.pop("rates", False)
    if manifest["mode"] == "labels":
        metrics += ["predicted_delta_snr_i", "predicted_erle_i", "predicted_sd_i"]
        counts += [f"{matrix}_{kind}" for matrix in ("alpha", "beta", "gamma") for kind in ("s", "e", "frames")]
        counts += ["speech_miss", "speech_false_alarm", "echo_miss", "echo_false_alarm"] * has_rates
    width = 8 if manifest["settings"]["precision"] == "double" else 4
    columns = {"metrics": metrics, "counts": counts, "metric_bytes": width}
    return {"code": {}, "labels": None, "scene_version": 1} | manifest | columns


def without_later_defaults(values: dict[str, Any], defaults: dict[str, Any], group: str = "") -> dict[str, Any]:
    """Described settings without the keys that an earlier release lacked, unless they are set."""
    first = _FIRST_KEYS[group].split()
    return {
        key: without_later_defaults(value, defaults[key], key) if key in _FIRST_KEYS and not group else value
        for key, value in values.items()
        if key in first or value != defaults[key]
    }


def place_of_axis(key: str) -> int:
    order = _AXES.split()
    return next((order.index(name) for name in (key, key.partition(".")[0]) if name in order), len(order))


def knows_only_targets(stored: Any, given: Any) -> bool:
    """Whether a manifest lacks the hashes of all that the user's code reaches, and has only those under `CODE`."""
    there, here = [{name for hashes in manifest.code.values() for name in hashes} for manifest in (stored, given)]
    return bool(stored.identity[CODE] or there) and there.isdisjoint(here)
