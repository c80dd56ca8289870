"""The settings of a sweep and of the paper's experiment."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, StrictBool

from torch_geic.catalog.algorithms import ALGORITHMS, BASELINES, PAPER_ALGORITHMS
from torch_geic.catalog.masks import MASKS
from torch_geic.catalog.metrics import METRICS
from torch_geic.catalog.vad_errors import FACTORS, LABEL_ERRORS, VAD_PRESETS
from torch_geic.errors import InputError
from torch_geic.settings.axes import fields_at, names_on_axis
from torch_geic.settings.base import Count, Device, Index, NonNegative, Number, PathText, Positive, settings
from torch_geic.settings.frames import SINGULAR_START, share_of_frames, too_few_frames
from torch_geic.settings.idle import Rule
from torch_geic.settings.points import MOST_LISTED, Choice, Interval, Variable, resolve
from torch_geic.settings.scene import SceneSettings
from torch_geic.settings.spelling import choose, tidy_key
from torch_geic.settings.sweep_rules import check_filters, check_listening, check_mode, check_names, sweep_rules
from torch_geic.settings.targets import BY_NAME, SINGLE
from torch_geic.settings.variation import Axis, free_keys

LABELS = ("oracle", "energy", "detector", "network")
# These say how and where a job runs, and change none of its results.
EXECUTION = ("output", "device", "batch_size", "memory_gb", "compile", "accept_changed_code", "shard", "shards")
DEFAULT_DRAWS = 256
_USUAL_HOP = 256

Forgetting = Annotated[Number, Field(ge=0, lt=1)]


class Condition(NamedTuple):
    """One combination of the axes' values, and the settings that have them."""

    labels: dict[str, float | str]
    settings: "SweepSettings"


@settings
class SweepSettings(SceneSettings):
    """A sweep over scenes, points and axes. docs/sweeps.md explains them."""

    mode: Literal["model", "labels"] = "model"
    scenes: Count = 16
    points: Count | None = None  # the draws at each point of the grid; null is 256, or 1 if nothing is drawn
    # Further settings to cross, as key: [values].
    axes: dict[str, Annotated[tuple[Any, ...], Field(min_length=1)]] = Field(default_factory=dict)

    # The factors of mode=model. One that is not set follows the preset, or else is drawn from 0 to 1.
    vad: Literal["error_free", "double_talk", "microphones_only"] | None = None
    alpha_s: Choice = None
    alpha_e: Choice = None
    beta_s: Choice = None
    beta_e: Choice = None
    gamma_s: Choice = None
    gamma_e: Choice = None

    labels: Annotated[PathText | Callable[..., Any], Axis("detector")] = "oracle"  # or a name of LABELS, or a .npz file
    masks: Annotated[str | Callable[..., Any], Axis()] = "labels"  # or refined, ideal_ratio, network, or a _target_
    extra_masks: dict[str, Callable[..., Any]] = Field(default_factory=dict)  # your own, as names that masks may choose
    detectors: Literal["auto", "separate", "joint"] = "auto"  # joint tells only noise from activity
    errors_in: Literal["both", "speech", "echo"] = "both"  # whose labels have the errors
    miss: Choice = None
    false_alarm: Choice = None
    burst: Choice = None
    onset_delay: Choice = None
    confusion: Choice = None

    echo_paths: Annotated[tuple[Literal["linear", "hammerstein"], ...], Field(min_length=1)] = ("linear", "hammerstein")
    algorithms: tuple[str, ...] = PAPER_ALGORITHMS
    baselines: StrictBool = False  # true adds all four
    extra_algorithms: dict[str, Callable[..., Any]] = Field(default_factory=dict)  # your own, by name
    extra_systems: dict[str, Callable[..., Any]] = Field(default_factory=dict)  # from waveforms to a waveform
    metrics: tuple[str, ...] = ()  # on waveforms: si_sdr, stoi, estoi or pesq
    extra_metrics: dict[str, Callable[..., Any]] = Field(default_factory=dict)  # functions of (estimate, target)
    rank: Annotated[Count, Axis()] = 1  # the GEVD modes that the Wiener filters keep
    mu: Annotated[NonNegative, Axis("μ")] = 1.0  # their speech-distortion weight
    clamp: StrictBool = True  # floor each mode's speech power at 0
    forgetting: Annotated[Forgetting | None, Axis("forgetting factor")] = None  # null averages whole signals
    start: Positive | None = None  # the diagonal from which the paper's plain recursion starts
    prior: Annotated[StrictBool, Axis()] = False  # hold a tracked filter's further taps near 0, as the modules do
    past_frames: Annotated[Index, Field(le=32), Axis("past frames")] = 0  # of each feed, as further channels
    future_frames: Annotated[Index, Field(le=8), Axis("future frames")] = 0
    # The powers of each feed, as channels.
    expansion: Annotated[tuple[Annotated[Count, Field(le=9)], ...], Field(min_length=1)] = (1,)
    n_fft: Annotated[Count, Field(ge=16, multiple_of=2), Axis()] = 512
    hop: Count | None = None  # null is half of n_fft where that is an axis, and otherwise at most 256
    # What the settings that count frames take for one, so that they keep their durations at any hop. Null is the hop.
    frame_seconds: Positive | None = None
    precision: Literal["single", "double"] = "single"

    output: PathText | None = None  # null is results/<command>-<hash of the settings>
    device: Device = "auto"
    batch_size: Count | Literal["auto"] = "auto"  # the scenes at a time
    memory_gb: Positive | Literal["auto"] = "auto"  # auto is most of a GPU's free memory, or 2 on a CPU
    compile: StrictBool | Literal["auto"] = "auto"  # false runs plain PyTorch
    accept_changed_code: StrictBool = False  # go on although the code of a _target_ has changed
    shard: Index = 0  # this job's share of the sweep, from 0
    shards: Count = 1

    def _check(self) -> None:
        self._respell()
        super()._check()
        if self.shard >= self.shards:
            raise InputError(f"shard={self.shard}: must be below shards={self.shards}")
        check_filters(self)
        check_names(self)
        check_mode(self, SweepSettings)
        check_listening(self)
        grid = self.num_points // self.draws
        if not self.drawn and self.points not in (None, 1, grid):
            raise InputError(f"points={self.points}: every variable is set, so nothing is drawn; the grid has {grid}")
        _ = self.conditions
        # An earlier release may have begun a sweep with such an axis, which must still resume.
        is_begun = self.output is not None and Path(self.output, "manifest.json").expanduser().is_file()
        idle = self.idle_keys() if self.axes and not is_begun and self.scene_version > 1 else {}
        for key, values in self.axes.items():
            if key in idle and len(values) > 1:
                hint = "to resume such a sweep of an earlier release, name its folder as output"
                raise InputError(f"{key}: as an axis it would repeat the same rows, since {idle[key]}; {hint}")

    def idle_keys(self) -> dict[str, str]:
        """Those that are idle in every condition."""
        if not self.axes:
            return super().idle_keys()
        each = (condition.settings.idle_keys() for condition in self.conditions)
        return functools.reduce(lambda idle, more: {key: idle[key] for key in idle if key in more}, each)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from sweep_rules(self)

    def _cautions(self) -> list[str]:
        """Those of the first condition that has any."""
        if self.axes:
            return next(filter(None, (condition.settings._cautions() for condition in self.conditions)), [])
        splits = self.mode == "labels" and not self.joint_detector
        frames_a_second = share_of_frames(self.activity, splits) * self.sample_rate / self.framing[1]
        few = too_few_frames(self.num_channels, self.activity.duration, frames_a_second, self.frame_forgetting)
        is_tracked = self.mode == "labels" and self.forgetting is not None
        singular = SINGULAR_START if is_tracked and self.has_further_taps and not self.prior else None
        return [*super()._cautions(), *filter(None, [few, singular])]

    @property
    def has_further_taps(self) -> bool:
        """Whether the filters take other frames of a feed than the current one."""
        return bool(self.loudspeakers and self.past_frames + self.future_frames)

    @property
    def num_channels(self) -> int:
        """Of a filter: the microphones, and every power and frame of each feed."""
        taps = self.in_frames("past_frames") + 1 + self.in_frames("future_frames")
        return self.num_mics + self.loudspeakers * len(self.expansion) * taps

    @property
    def framing(self) -> tuple[int, int]:
        """n_fft and the hop."""
        return self.n_fft, self.hop or self.n_fft // 2

    @property
    def hops_per_frame(self) -> float:
        """In one frame of `frame_seconds`."""
        return 1.0 if self.frame_seconds is None else self.frame_seconds * self.sample_rate / self.framing[1]

    @property
    def frame_forgetting(self) -> float | None:
        """The forgetting factor from one hop to the next."""
        return self.forgetting and self.forgetting ** (1 / self.hops_per_frame)

    def in_frames(self, key: str) -> Any:
        """A setting's value as the filters take it: further frames of the feed are converted, and rounded up."""
        value = getattr(self, key)
        return math.ceil(round(value * self.hops_per_frame, 6)) if key in ("past_frames", "future_frames") else value

    def _respell(self) -> None:
        """Spell the names that no type lists, and the axes' values, as they are stored."""

        def tidy(key: str, value: Any) -> Any:
            if key == "labels" and isinstance(value, str) and not Path(value).is_file():
                return choose(value, LABELS)
            if key == "masks":
                return choose(value, [*MASKS, *self.extra_masks])
            return tidy_key(SweepSettings, key, value)

        changes = {
            "algorithms": tuple(choose(name, ALGORITHMS) for name in self.algorithms),
            "metrics": tuple(choose(name, METRICS) for name in self.metrics),
            "labels": tidy("labels", self.labels),
            "masks": tidy("masks", self.masks),
            "hop": self.hop or (None if "n_fft" in self.axes else min(_USUAL_HOP, self.n_fft // 2)),
            "axes": {key: tuple(tidy(key, value) for value in values) for key, values in self.axes.items()},
        }
        for key, value in changes.items():
            object.__setattr__(self, key, value)

    @property
    def labels_file(self) -> Path | None:
        is_file = isinstance(self.labels, str) and self.labels not in LABELS
        return Path(str(self.labels)).expanduser() if is_file else None

    @property
    def joint_detector(self) -> bool:
        """Whether the labels tell only noise from activity. Without frames of echo alone, nothing else can work."""
        if self.detectors == "auto":
            return self.activity.pattern == "double_talk" or self.loudspeakers == 0
        return self.detectors == "joint"

    @property
    def algorithm_names(self) -> tuple[str, ...]:
        built_in = dict.fromkeys((*self.algorithms, *(BASELINES if self.baselines else ())))
        return *built_in, *self.extra_algorithms, *self.extra_systems

    @property
    def heard_metrics(self) -> tuple[str, ...]:
        return *self.metrics, *self.extra_metrics

    @property
    def callables(self) -> dict[str, Any]:
        """The code among these settings, under its role."""
        roles = {f"{group}.{name}": f for group in BY_NAME for name, f in getattr(self, group).items()}
        for key in SINGLE:
            roles |= {f"{key}[{k}]" if k else key: f for k, f in enumerate(self.axes.get(key, [getattr(self, key)]))}
        roles |= {f"vary.nonlinearity[{k}]": f for k, f in enumerate(self.vary.get("nonlinearity", ()))}
        return {role: f for role, f in roles.items() if callable(f)}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """What a point consists of: each variable's grid, or the interval that it is drawn from."""
        errors = FACTORS if self.mode == "model" else LABEL_ERRORS
        defaults: dict[str, Variable] = {key: (error.none,) for key, error in errors.items()}
        only_oracle = all(labels == "oracle" for labels in self.axes.get("labels", [self.labels]))
        if self.vad:
            defaults = {key: (value,) for key, value in zip(FACTORS, VAD_PRESETS[self.vad], strict=True)}
        elif self._rates_unset and only_oracle:
            defaults |= {key: Interval(low=0, high=e.drawn_up_to) for key, e in errors.items() if e.drawn_up_to}
        return {key: resolve(key, getattr(self, key), default) for key, default in defaults.items()}

    @property
    def _rates_unset(self) -> bool:
        return all(getattr(self, key) is None for key, error in LABEL_ERRORS.items() if error.drawn_up_to)

    @property
    def drawn(self) -> bool:
        return any(isinstance(variable, Interval) for variable in self.variables.values())

    @property
    def draws(self) -> int:
        """The quasi-random draws at each point of the grid."""
        return (self.points or DEFAULT_DRAWS) if self.drawn else 1

    @property
    def num_points(self) -> int:
        return self.draws * math.prod(len(v) for v in self.variables.values() if isinstance(v, tuple))

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        """Every combination of the axes' values, the last axis changing fastest."""
        if not self.axes:
            return (Condition({}, self),)
        if (count := math.prod(map(len, self.axes.values()))) > MOST_LISTED:
            raise InputError(f"{', '.join(self.axes)}: make {count:,} combinations, and the limit is {MOST_LISTED:,}")
        if both := [key for key in self.axes if key in self.vary]:
            raise InputError(f"{both[0]}: is both an axis and drawn for each scene under vary; choose one")
        names = {key: names_on_axis(key, values, AXES) for key, values in self.axes.items()}
        result = []
        for choice in itertools.product(*[range(len(values)) for values in self.axes.values()]):
            changes = {key: self.axes[key][k] for key, k in zip(self.axes, choice, strict=True)}
            labels = {key: names[key][k] for key, k in zip(self.axes, choice, strict=True)}
            result.append(Condition(labels, self._changed(changes)))
        return tuple(result)

    def _changed(self, changes: dict[str, Any]) -> "SweepSettings":
        top = fields_at(self, changes)
        if self.mode == "labels" and self._rates_unset and self.variables["miss"] == (0,):
            top["miss"] = 0.0  # all conditions share their points, so beside a real detector the oracle draws none
        return dataclasses.replace(self, axes={}, **top)


AXES = {key: mark for key, mark in free_keys(SweepSettings).items() if mark.as_axis}


@settings
class PaperSettings(SweepSettings):
    """The paper's experiment: a sweep of one point, with true labels and the paper's plain recursion."""

    mode: Literal["model", "labels"] = "labels"
    scenes: Count = 5
    miss: Choice = 0.0
    forgetting: Forgetting | None = 0.995
    start: Positive | None = 1e-6

    def _check(self) -> None:
        if self.forgetting is None:
            raise InputError("forgetting=null: the paper's matrices are tracked; for whole signals, use a sweep")
        super()._check()
        if self.mode != "labels" or self.axes or self.num_points > 1 or self.shards > 1:
            raise InputError("the paper's experiment has one point and no axes or shards; for those, use a sweep")
        if self.masks != SweepSettings.masks or self.extra_systems:
            raise InputError("the paper's experiment has no other masks and no systems; for those, use a sweep")
