"""What a sweep's settings must meet among themselves, and which of its keys are idle."""

import importlib.util
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from torch_geic.catalog.algorithms import ALGORITHMS, BASELINES, PAPER_ALGORITHMS
from torch_geic.catalog.masks import MASKS
from torch_geic.catalog.metrics import METRICS, PREDICTED
from torch_geic.catalog.vad_errors import FACTORS, FRAME_COUNTS, LABEL_ERRORS, RATES, VAD_ERRORS
from torch_geic.errors import InputError
from torch_geic.settings.idle import OF_DISTORTION, OF_STEERING, Rule
from torch_geic.settings.targets import DIRECTION

if TYPE_CHECKING:
    from torch_geic.settings.sweep import SweepSettings

_OF_THE_FEED = "past_frames", "future_frames", "expansion"
# The trait of the algorithms on which some keys act.
_READ_BY = {
    ("rank", "mu", "clamp"): "has_wiener",
    OF_STEERING: "knows_the_talker",
    _OF_THE_FEED: "hears_the_feed",
    ("masks",): "adapts",
}
_OF_LABELS_MODE = (
    *("labels", "detectors", "errors_in", "start", "prior"),
    *("masks", "extra_masks", "metrics", "extra_metrics", "extra_systems"),
)
_MOST_PAST, _MOST_FUTURE = 64, 16  # frames, once `frame_seconds` has converted them


def _check_choices(key: str, given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{key}: there is no {name!r}; choose from {', '.join(known)}")


def _check_free(key: str, names: Collection[str], taken: Collection[str], owner: str) -> None:
    for name in names:
        if name in taken:
            raise InputError(f"{key}.{name}: {owner} has that name")


def check_names(s: "SweepSettings") -> None:
    _check_choices("algorithms", s.algorithms, ALGORITHMS)
    _check_choices("metrics", s.metrics, [name for name, metric in METRICS.items() if metric.is_heard])
    _check_choices("masks", [s.masks] if isinstance(s.masks, str) else [], [*MASKS, *s.extra_masks])
    _check_free(
        "extra_algorithms", s.extra_algorithms, [*PAPER_ALGORITHMS, *BASELINES, *s.algorithms], "a built-in algorithm"
    )
    _check_free("extra_systems", s.extra_systems, [*ALGORITHMS, *s.extra_algorithms], "an algorithm")
    _check_free("extra_masks", s.extra_masks, MASKS, "a built-in kind of masks")
    columns = ("scene", "point", "echo_path", "algorithm", *VAD_ERRORS, *FRAME_COUNTS, *RATES, *PREDICTED.values())
    _check_free("extra_metrics", s.extra_metrics, (*columns, *METRICS, *s.axes), "another column")
    for key in ("algorithms", "echo_paths", "expansion", "metrics"):
        if len(set(values := getattr(s, key))) < len(values):
            raise InputError(f"{key}={list(values)}: a value is repeated")
    if not s.algorithm_names:
        raise InputError("algorithms=[]: there is nothing to run")


def check_mode(s: "SweepSettings", defaults_from: Any) -> None:
    """Refuse a setting that this mode would ignore."""
    other, keys = ("labels", (*LABEL_ERRORS, *_OF_LABELS_MODE)) if s.mode == "model" else ("model", ("vad", *FACTORS))
    defaults = defaults_from.__pydantic_fields__
    for key in keys:
        if getattr(s, key) != defaults[key].get_default(call_default_factory=True):
            raise InputError(f"{key}: belongs to mode={other}, and this is mode={s.mode}")
    if (file := s.labels_file) is not None and not file.is_file():
        kinds = "'oracle', 'energy', 'detector', 'network', a .npz file that exists, or a _target_"
        raise InputError(f"labels={s.labels}: must be {kinds}")
    if s.mode == "labels" and not s.joint_detector and s.activity.pattern == "double_talk":
        raise InputError("detectors=separate: needs frames of echo alone, so set activity=conversation")


def check_listening(s: "SweepSettings") -> None:
    if s.extra_systems and not s.heard_metrics:
        name = next(iter(s.extra_systems))
        raise InputError(f"extra_systems.{name}: only its waveform can be scored, so set metrics, as in metrics=si_sdr")
    for name, system in s.extra_systems.items():
        if isinstance(rate := getattr(system, "sample_rate", None), int) and rate != s.sample_rate:
            raise InputError(f"extra_systems.{name}: is made for {rate} Hz, and sample_rate={s.sample_rate}")
    for name in s.extra_masks:
        if name not in s.axes.get("masks", [s.masks]):
            raise InputError(f"extra_masks.{name}: would not be used; choose it, as in masks=labels,{name}")
    for name, function in s.extra_metrics.items():
        if not isinstance(direction := getattr(function, DIRECTION, True), bool | None):
            raise InputError(f"extra_metrics.{name}.{DIRECTION}={direction!r}: must be true or false")
    for name in s.metrics:
        if (package := METRICS[name].needs) and importlib.util.find_spec(package) is None:
            raise InputError(f"metrics: {name} needs the package {package}; pip install 'torch-geic[{package}]'")


def check_filters(s: "SweepSettings") -> None:
    if s.rank > s.num_mics:
        raise InputError(f"rank={s.rank}: must be at most array.mics={s.num_mics}")
    if 2 * s.framing[1] > s.n_fft:
        raise InputError(f"hop={s.hop}: must be at most half of n_fft={s.n_fft}")
    if s.start is not None and s.forgetting is None:
        raise InputError(f"start={s.start}: begins a tracked matrix, so it needs forgetting")
    if s.start is not None and s.prior:
        raise InputError(f"start={s.start}: takes the place of the prior, so it needs prior=false")
    for key, most in (("past_frames", _MOST_PAST), ("future_frames", _MOST_FUTURE)):
        if (frames := s.in_frames(key)) > most:
            cause = f"with frame_seconds={s.frame_seconds:g} that is {frames} frames at hop={s.framing[1]}"
            raise InputError(f"{key}={getattr(s, key)}: {cause}, and the limit is {most}")


def sweep_rules(s: "SweepSettings") -> Iterator[Rule]:
    if not s.loudspeakers:
        yield _OF_THE_FEED, "loudspeakers=0"
    if s.forgetting is None or not s.has_further_taps:
        yield ("prior",), "it holds a tracked filter's further taps, and so needs forgetting and past_frames"
    hears_the_sum = any(s.may_have(f"hardware.{key}") for key in ("gate_db", "clip_db"))
    if "hammerstein" not in s.echo_paths and not hears_the_sum:
        yield OF_DISTORTION, "echo_paths=[linear]"
    of_masks = MASKS[s.masks].settings if isinstance(s.masks, str) and s.masks in MASKS else ()
    for keys, trait in _READ_BY.items():
        users = [name for name, algorithm in ALGORITHMS.items() if getattr(algorithm, trait)]
        if not s.extra_algorithms and not set(users) & set(s.algorithm_names):
            yield tuple(key for key in keys if key not in of_masks), f"algorithms has none of {', '.join(users)}"
    absent = {key for key, error in LABEL_ERRORS.items() if s.variables.get(key, (error.none,)) == (error.none,)}
    if s.mode == "labels" and absent >= {"miss", "false_alarm", "confusion"}:
        yield ("burst", *["errors_in"] * ("onset_delay" in absent)), "miss, false_alarm and confusion are 0"
        if "onset_delay" in absent and s.forgetting is None and not s.has_further_taps:
            yield ("frame_seconds",), "nothing is counted in frames"
