"""The settings of a simulated scene. Lengths are in metres and times in seconds."""

import copy
import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import Field

from torch_geic.audio.corpus import MeasuredRoom, group_rooms
from torch_geic.audio.finding import find_audio
from torch_geic.audio.talkers import group_talkers
from torch_geic.errors import InputError
from torch_geic.settings.base import Count, Decibels, Index, Number, Share, settings
from torch_geic.settings.feasibility import MEASURED_LEAD, PULSE_TAPS, Scene, check_feasible
from torch_geic.settings.groups import (
    ActivitySettings,
    ArraySettings,
    RoomSettings,
    SourceSettings,
    SteeringErrorSettings,
)
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.materials import OCTAVES, reflections_of
from torch_geic.settings.nonlinearities import Cubic
from torch_geic.settings.reverberation import SPEED_OF_SOUND, decay_time, longest_decay
from torch_geic.settings.variation import changed_fields, extremes, options_of

PAPER_TAPS = 128


@settings
class SceneSettings:
    """All that a scene depends on, apart from its index. The defaults are the paper's set-up."""

    seed: Index = 0
    sample_rate: Annotated[Count, Field(ge=8000, le=192000)] = 16000
    speech: str | None = None  # a folder tree of speech; null is the synthetic talker
    noise: str | None = None  # a file or a folder; null is synthetic babble
    snr_db: Decibels = 5.0  # speech over noise at the reference microphone
    ser_db: Decibels = 5.0  # speech over echo there, after the nonlinearity
    sensor_noise_db: Decibels | None = -40.0  # white noise at each microphone, against the noise source
    feed_noise_db: Decibels | None = 0.0  # white noise in each loudspeaker feed, against its speech
    diffuse_share: Share = 0.0  # of the noise, which comes from all directions and not from its source
    reference: Index = 0  # the reference microphone
    loudspeakers: Index = 2
    # The share of the duration at which loudspeakers move.
    path_change: Annotated[Number, Field(gt=0, lt=1)] | None = None
    room: RoomSettings = RoomSettings()
    array: ArraySettings = ArraySettings()
    sources: SourceSettings = SourceSettings()
    activity: ActivitySettings = ActivitySettings()
    nonlinearity: Callable[[Any], Any] = Cubic()
    hardware: HardwareSettings = HardwareSettings()
    steering_error: SteeringErrorSettings = SteeringErrorSettings()
    vary: dict[str, Any] = Field(default_factory=dict)  # settings to draw anew for each scene

    def __post_init__(self) -> None:
        object.__setattr__(self, "vary", options_of(self.vary))
        if self.reference >= self.num_mics:
            raise InputError(f"reference={self.reference}: must be below array.mics={self.num_mics}")
        if isinstance(self.nonlinearity, type):
            raise InputError(f"nonlinearity={self.nonlinearity.__name__}: is a class; give an instance of it")
        if self.speech is not None and len(self.talkers) < 1 + self.loudspeakers:
            raise InputError(
                f"speech={self.speech}: holds {len(self.talkers)} talker(s), and the near end and loudspeakers="
                f"{self.loudspeakers} need {1 + self.loudspeakers}; a talker is a sub-folder, a loose file, or a "
                "client_id in a TSV file beside the clips"
            )
        _ = self.noise_files
        if self.vary:
            self.with_values({})  # a mistake in the other settings is not to be blamed on `vary`
        else:
            check_feasible(cast(Scene, self))
            _ = self.measured_rooms
        for key, options in self.vary.items():
            field = key.removeprefix("hardware.")
            if field != key and (fixed := getattr(self.hardware, field)) != getattr(HardwareSettings(), field):
                raise InputError(f"{key}={fixed}: would be replaced by a draw in each scene; set vary.{key}={fixed}")
            for value in extremes(options):
                try:
                    self.with_values({key: value})
                except InputError as error:
                    raise InputError(f"vary.{key} can be {value}, and then {error}") from None

    def __hash__(self) -> int:
        return hash((self.seed, self.room, self.array, self.sources, self.activity))  # `vary` is a dict

    def with_values(self, changes: Mapping[str, Any]) -> "SceneSettings":
        """The settings of one scene, with values for the keys of `vary`. Its folders are not listed again."""
        _ = self.talkers, self.noise_files, self.measured_rooms
        fields, result = changed_fields(self, changes), copy.copy(self)
        if ungrouped := {key: value for key, value in changes.items() if "." not in key}:
            SceneSettings(**ungrouped)  # checks their types and ranges, as `changed_fields` does for the others
        fields["vary"] = {}
        for key, value in fields.items():
            object.__setattr__(result, key, value)
        SceneSettings.__post_init__(result)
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
        if varied := {key: extremes(options) for key, options in self.vary.items() if key.startswith("room.")}:
            cases = [dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())]
            return max(self.with_values(case).num_taps for case in cases)
        if room.responses is not None:
            return math.ceil((MEASURED_LEAD + max(r.duration for r in self.measured_rooms)) * self.sample_rate)
        if any(room.materials):
            t60 = longest_decay(room.size, self.walls)
        elif room.taps == "auto" and room.t60 is None:
            return PAPER_TAPS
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
        return Path(self.speech or "").expanduser().absolute()

    # Folders are listed once, when the settings are built, and the lists travel with them to other processes.
    @cached_property
    def speech_files(self) -> tuple[Path, ...]:
        return () if self.speech is None else _find("speech", self.speech)

    @cached_property
    def talkers(self) -> tuple[tuple[Path, ...], ...]:
        return () if self.speech is None else group_talkers(self.speech_root, self.speech_files)

    @cached_property
    def noise_files(self) -> tuple[Path, ...]:
        return () if self.noise is None else _find("noise", self.noise)

    @cached_property
    def measured_rooms(self) -> tuple[MeasuredRoom, ...]:
        """The rooms with enough channels and positions for a scene."""
        if (folder := self.room.responses) is None:
            return ()
        rooms = group_rooms(_find("room.responses", folder))
        if (most := max(room.channels for room in rooms)) < self.num_mics:
            raise InputError(f"array.mics={self.num_mics}: the files in room.responses={folder} have {most} channel(s)")
        rooms = tuple(room for room in rooms if room.channels >= self.num_mics)
        if (most := max(len(room.files) for room in rooms)) < self.num_positions:
            raise InputError(
                f"room.responses={folder}: no room has more than {most} position(s), and the talker, the noise and "
                f"loudspeakers={self.loudspeakers}{' with a path_change' if self.path_change else ''} need "
                f"{self.num_positions}; a room's files share a folder and their name up to any first underscore"
            )
        return tuple(room for room in rooms if len(room.files) >= self.num_positions)

    @property
    def num_positions(self) -> int:
        """The talker, the noise, the loudspeakers, and those again after a path change."""
        return 2 + self.loudspeakers * (2 if self.path_change else 1)


def _find(key: str, path: str) -> tuple[Path, ...]:
    try:
        files = find_audio(path)
    except InputError as error:
        raise InputError(f"{key}={error}") from error
    if not files:
        raise InputError(f"{key}={path}: the folder holds no audio file")
    return tuple(file.absolute() for file in files)
