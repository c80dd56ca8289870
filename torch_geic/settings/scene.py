"""The settings of a simulated scene. Lengths are in metres and times in seconds."""

import copy
import dataclasses
import itertools
import logging
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from torch_geic.audio.corpus import Survey
from torch_geic.audio.talkers import group_talkers
from torch_geic.errors import InputError
from torch_geic.settings.base import (
    Decibels,
    Index,
    Number,
    PathText,
    SampleRate,
    Share,
    is_quiet,
    quietly,
    settings,
    within_group,
)
from torch_geic.settings.cautions import scene_cautions
from torch_geic.settings.feasibility import MEASURED_LEAD, PULSE_TAPS, check_feasible
from torch_geic.settings.folders import Recording, files_in, noise_files_in, recordings_in, rooms_in, root_of
from torch_geic.settings.groups import (
    ActivitySettings,
    ArraySettings,
    RoomSettings,
    SourceSettings,
    SteeringErrorSettings,
)
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.idle import Rule, scene_rules
from torch_geic.settings.materials import OCTAVES, reflections_of
from torch_geic.settings.nonlinearities import Cubic
from torch_geic.settings.reverberation import SPEED_OF_SOUND, decay_time, longest_decay
from torch_geic.settings.variation import Axis, Free, changed_fields, extremes, options_of

logger = logging.getLogger(__name__)
PAPER_TAPS = 128
PAPER_RATE = 16000
_ABSENT = object()


def at_rate(samples: int, rate: int) -> int:
    """The samples that last as long as so many do at 16 kHz. At a lower rate they stay as many, which costs little."""
    return max(samples, math.ceil(samples * rate / PAPER_RATE))


def _value(node: Any, key: str) -> Any:
    """A dotted key's value in some settings, or its default in their class."""
    for name in key.split("."):
        node = getattr(node, name, _ABSENT)
    return node


@settings
class SceneSettings:
    """All that a scene depends on, apart from its index. The defaults are the paper's set-up."""

    seed: Index = 0
    sample_rate: SampleRate = PAPER_RATE
    speech: str | None = None  # a folder tree of speech; null is the synthetic talker
    noise: str | None = None  # a file or a folder; null is synthetic babble
    noise_layout: PathText | None = None  # how those files are named, with {mic} and *
    # Recorded noise reaches each microphone as a channel of its own. Auto is that if noise_layout has {mic}.
    noise_field: Literal["auto", "point", "recorded"] = "auto"
    snr_db: Annotated[Decibels, Free("SNR", "dB")] = 5.0  # speech over noise at the reference microphone
    ser_db: Annotated[Decibels, Free("SER", "dB")] = 5.0  # speech over echo there, after the nonlinearity
    interferers: Annotated[Index, Axis()] = 0  # further talkers, who never stop and count as noise
    sir_db: Annotated[Decibels, Free("SIR", "dB")] = 5.0  # speech over all of them there
    sensor_noise_db: Annotated[Decibels | None, Free("sensor noise", "dB")] = -40.0  # white, against the noise source
    feed_noise_db: Annotated[Decibels | None, Free("noise in the feed", "dB")] = 0.0  # white, against its speech
    diffuse_share: Annotated[Share, Free()] = 0.0  # of the noise: it comes from all directions, not from its source
    reference: Index = 0  # the reference microphone
    loudspeakers: Annotated[Index, Axis()] = 2
    # The share of the duration at which loudspeakers move.
    path_change: Annotated[Annotated[Number, Field(gt=0, lt=1)] | None, Axis("time of the path change")] = None
    room: RoomSettings = RoomSettings()
    array: ArraySettings = ArraySettings()
    sources: SourceSettings = SourceSettings()
    activity: ActivitySettings = ActivitySettings()
    nonlinearity: Annotated[Callable[[Any], Any], Free()] = Cubic()
    hardware: HardwareSettings = HardwareSettings()
    steering_error: SteeringErrorSettings = SteeringErrorSettings()
    vary: dict[str, Any] = Field(default_factory=dict)  # settings to draw anew for each scene
    scene_version: Literal[1, 2] = 2  # 1 makes the scenes of releases before 0.4, faults included

    def __post_init__(self) -> None:
        with quietly():
            self._check()
        if not is_quiet.get():
            self.warn()

    def _check(self) -> None:
        object.__setattr__(self, "vary", options_of(self.vary, SceneSettings))
        if self.reference >= self.num_mics:
            raise InputError(f"reference={self.reference}: must be below array.mics={self.num_mics}")
        if isinstance(self.nonlinearity, type):
            raise InputError(f"nonlinearity={self.nonlinearity.__name__}: is a class; give an instance of it")
        self._check_audio()
        if self.vary:
            self.with_values({})  # a mistake in the other settings is not to be blamed on `vary`
        else:
            check_feasible(self)
            _ = self.room_survey
        for key, options in self.vary.items():
            field = key.removeprefix("hardware.")
            if field != key and (fixed := getattr(self.hardware, field)) != getattr(HardwareSettings(), field):
                raise InputError(f"{key}={fixed}: would be replaced by a draw in each scene; set vary.{key}={fixed}")
            for value in extremes(options):
                try:
                    self.with_values({key: value})
                except InputError as error:
                    raise InputError(f"vary.{key} can be {value}, and then {error}") from None

    def _check_audio(self) -> None:
        if self.speech is not None and len(self.talkers) < (needed := 1 + self.loudspeakers + self.interferers):
            raise InputError(
                f"speech={self.speech}: holds {len(self.talkers)} talker(s), and the near end and {self._others} need "
                f"{needed}; a talker is a sub-folder, a loose file, or a client_id in a TSV file beside the clips"
            )
        if self.noise is None and (self.has_recorded_noise or self.noise_layout is not None):
            key = "noise_field=recorded" if self.noise_layout is None else f"noise_layout={self.noise_layout}"
            raise InputError(f"{key}: needs a file or a folder as noise")
        _ = self.noise_files, self.recordings

    @property
    def _others(self) -> str:
        return f"loudspeakers={self.loudspeakers}" + f", interferers={self.interferers}" * bool(self.interferers)

    def warn(self, typed: Collection[str] | None = None) -> None:
        """Log each key that is set and has no effect, and each caution.

        Args:
            typed: the keys and groups that the user set, as opposed to a preset. None counts them all.
        """
        by_cause = defaultdict(list)
        for key, cause in self._idle_settings():
            if typed is None or any(f"{key}.".startswith(f"{name}.") for name in typed):
                by_cause[cause].append(key)
        for cause, keys in by_cause.items():
            logger.warning("%s %s no effect, since %s.", ", ".join(keys), "have" if keys[1:] else "has", cause)
        for caution in self._cautions():
            logger.warning("%s", caution)

    def _rules(self) -> Iterator[Rule]:
        return scene_rules(self)

    def idle_keys(self) -> dict[str, str]:
        """Each key whose value changes no result here, with the first cause."""
        return {key: cause for keys, cause in reversed(list(self._rules())) for key in keys}

    def _idle_settings(self) -> Iterator[tuple[str, str]]:
        """The same for the keys that are not at their defaults, and for those of `vary`."""
        idle = self.idle_keys()
        yield from ((f"vary.{key}", idle[key]) for key in self.vary if key in idle)
        for key, cause in ({key: f"vary.{key} replaces it" for key in self.vary} | idle).items():
            if _value(self, key) not in (_value(type(self), key), _ABSENT):
                yield key, cause

    def _cautions(self) -> list[str]:
        """Those of the first case that has any, among the extremes of a room that varies."""
        cautions = (list(scene_cautions(case)) for case in self._extreme_rooms())
        return next(filter(None, cautions), [])

    def _extreme_rooms(self) -> list["SceneSettings"]:
        """The settings with each combination of the extremes of the room's keys under `vary`."""
        varied = {key: extremes(options) for key, options in self.vary.items() if key.startswith("room.")}
        cases = [dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())]
        return [self.with_values(case) for case in cases] if varied else [self]

    def __hash__(self) -> int:
        return hash((self.seed, self.room, self.array, self.sources, self.activity))  # `vary` is a dict

    def with_values(self, changes: Mapping[str, Any]) -> "SceneSettings":
        """The settings of one scene, with values for the keys of `vary`. Its folders are not listed again."""
        _ = self.talkers, self.noise_files, self.recordings, self.room_survey
        fields, result = changed_fields(self, changes), copy.copy(self)
        if ungrouped := {key: value for key, value in changes.items() if "." not in key}:
            with quietly():
                SceneSettings(**ungrouped)  # checks their types and ranges, as `changed_fields` does for the others
        fields["vary"] = {}
        for key, value in fields.items():
            object.__setattr__(result, key, value)
        SceneSettings._check(result)
        return result

    def with_microphones(self, positions: list[list[float]]) -> "SceneSettings":
        """The same settings with these `array.positions`, however many. The speech and noise are not listed again."""
        result = copy.copy(self)
        with quietly(), within_group("array"):
            array = dataclasses.replace(self.array, mics=len(positions), positions=positions)  # type: ignore[arg-type]
        object.__setattr__(result, "array", array)
        if array.mics != self.array.mics:
            vars(result).pop("recordings", None)
        with quietly():
            SceneSettings._check(result)
        return result

    @property
    def num_mics(self) -> int:
        return self.array.mics

    @property
    def num_samples(self) -> int:
        return round(self.activity.duration * self.sample_rate)

    @property
    def num_taps(self) -> int:
        """The length of the room responses. Where the room varies, it is that of the longest."""
        room = self.room
        if isinstance(room.taps, int):
            return room.taps
        if any(key.startswith("room.") for key in self.vary):
            return max(case.num_taps for case in self._extreme_rooms())
        if room.responses is not None:
            longest = max(position.duration for found in self.room_survey.rooms for position in found.positions)
            return math.ceil((MEASURED_LEAD + longest) * self.sample_rate)
        if any(room.materials):
            t60 = longest_decay(room.size, self.walls)
        elif room.taps == "auto" and room.t60 is None:
            return PAPER_TAPS if self.scene_version == 1 else at_rate(PAPER_TAPS, self.sample_rate)
        else:
            t60 = room.t60 or (decay_time(room.size) / -math.log(room.reflection) if room.reflection else 0)
        return math.ceil((t60 + math.hypot(*room.size) / SPEED_OF_SOUND) * self.sample_rate) + PULSE_TAPS

    @property
    def wall_reflection(self) -> float:
        return self.room.reflection if self.room.t60 is None else math.exp(-decay_time(self.room.size) / self.room.t60)

    @property
    def walls(self) -> tuple[tuple[float, ...], ...]:
        """The amplitude that each wall reflects in each octave band."""
        plain = (max(self.wall_reflection, 1e-9),) * len(OCTAVES)
        return tuple(plain if name is None else reflections_of("room.material", name) for name in self.room.materials)

    def may_have(self, key: str) -> bool:
        """Whether a setting that is off at 0, or any of a group of them, is on in some scene."""
        value = operator.attrgetter(key)(self)
        is_on = any(vars(value).values()) if dataclasses.is_dataclass(value) else bool(value)
        return is_on or any(varied == key or varied.startswith(f"{key}.") for varied in self.vary)

    @property
    def first_sample(self) -> int:
        """The sample before which only the noise is on, in every scene."""
        return round(self.activity.onset * self.num_samples) if self.activity.pattern == "double_talk" else 0

    @property
    def speech_root(self) -> Path:
        return root_of(self.speech or "")

    # Folders are listed once, when the settings are built, and the lists travel with them to other processes.
    @cached_property
    def speech_files(self) -> tuple[Path, ...]:
        return () if self.speech is None else files_in("speech", self.speech)

    @cached_property
    def talkers(self) -> tuple[tuple[Path, ...], ...]:
        return () if self.speech is None else group_talkers(self.speech_root, self.speech_files)

    @cached_property
    def noise_files(self) -> tuple[Path, ...]:
        return () if self.noise is None else noise_files_in(self.noise, self.noise_layout)

    @property
    def has_recorded_noise(self) -> bool:
        if self.noise_field == "auto":
            return "{mic}" in (self.noise_layout or "")
        return self.noise_field == "recorded"

    @cached_property
    def recordings(self) -> tuple[Recording, ...]:
        if self.noise is None or not self.has_recorded_noise:
            return ()
        return recordings_in(self.noise, self.noise_layout, self.noise_files, self.num_mics)

    @cached_property
    def room_survey(self) -> Survey:
        """The measured rooms with enough channels and positions for a scene."""
        if self.room.responses is None:
            return Survey((), (), took_rate=False)
        sources = f"the talker, the noise and {self._others}{' with a path_change' if self.path_change else ''}"
        return rooms_in(self.room, self.num_mics, self.num_positions, sources, keep_steady=self.scene_version == 1)

    @property
    def first_interferer(self) -> int:
        """The sources are the talker, the noise, the loudspeakers, those again after a path change, and interferers."""
        return 2 + self.loudspeakers * (2 if self.path_change else 1)

    @property
    def num_positions(self) -> int:
        return self.first_interferer + self.interferers
