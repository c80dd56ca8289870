"""The settings of a simulated scene. Lengths are in metres and times in seconds."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from torch_geic.audio.corpus import MeasuredRoom, group_rooms
from torch_geic.audio.finding import find_audio
from torch_geic.audio.talkers import group_talkers
from torch_geic.errors import InputError, NotSetError
from torch_geic.settings.base import Count, Decibels, Index, NonNegative, Number, Positive, Share, settings
from torch_geic.settings.feasibility import MEASURED_LEAD, PULSE_TAPS, check_feasible
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.nonlinearities import Cubic
from torch_geic.settings.reverberation import SPEED_OF_SOUND, decay_time
from torch_geic.settings.variation import changed_fields, extremes, options_of

Point = tuple[Number, Number, Number]

PAPER_TAPS = 128


@settings
class RoomSettings:
    """A shoebox room, or the measured responses in the folder `responses`, to which only `taps` applies."""

    size: tuple[Positive, Positive, Positive] = (5.0, 5.0, 3.0)
    reflection: Annotated[Number, Field(ge=0, lt=1)] = 0.15
    t60: Positive | None = None
    taps: Count | Literal["auto"] | None = "auto"
    randomisation: NonNegative = 0.13
    highpass: Annotated[Number, Field(ge=1, le=1000)] | None = 50.0
    backend: Literal["torch", "pyroomacoustics", "measured"] = "torch"
    responses: str | None = None

    def __post_init__(self) -> None:
        if self.backend == "measured" and self.responses is None:
            raise NotSetError("room.responses=null: a measured room needs a folder of responses")
        if self.backend != "measured" and self.responses is not None:
            raise InputError(f"room.responses={self.responses}: needs room=measured, not room.backend={self.backend}")
        if self.backend == "measured" and self.t60 is not None:
            raise InputError(f"room.t60={self.t60}: the reverberation of a measured room cannot be set")


@settings
class ArraySettings:
    """Microphones `spacing` apart on a horizontal line or circle about `centre`, or at the given `positions`."""

    mics: Count = 2
    layout: Literal["linear", "circular"] = "linear"
    centre: Point = (2.0, 1.85, 1.0)
    spacing: Positive = 0.1
    positions: tuple[Point, ...] | None = None

    def __post_init__(self) -> None:
        if self.positions is not None and len(self.positions) != self.mics:
            raise InputError(f"array.mics={self.mics}: must equal the {len(self.positions)} of array.positions")

    @property
    def points(self) -> tuple[Point, ...]:
        """Where the microphones are."""
        if self.positions is not None:
            return self.positions
        x, y, z = self.centre
        if self.layout == "linear" or self.mics == 1:
            return tuple((x, y + self.spacing * ((self.mics - 1) / 2 - m), z) for m in range(self.mics))
        half = math.pi / self.mics
        r = self.spacing / (2 * math.sin(half))
        return tuple((x + r * math.sin(2 * half * m), y + r * math.cos(2 * half * m), z) for m in range(self.mics))

    @property
    def centroid(self) -> Point:
        """The mean of `points`."""
        x, y, z = (sum(axis) / self.mics for axis in zip(*self.points, strict=True))
        return x, y, z


@settings
class SourceSettings:
    """A source with no position stands on a circle of radius `distance`. At a path change, loudspeakers `move`."""

    distance: Positive = 1.0
    talker: Point | None = None
    noise: Point | None = None
    loudspeakers: tuple[Point, ...] | None = None
    move: Positive = 0.2


@settings
class ActivitySettings:
    """Who is on when.

    In "double_talk", both ends are on from the share `onset` of the duration. In a "conversation", they take turns of
    about `turn` seconds. In "barge_in", the far end never stops, and the talker comes and goes in such turns.
    """

    pattern: Literal["double_talk", "conversation", "barge_in"] = "double_talk"
    duration: Annotated[Number, Field(ge=0.1, le=3600)] = 10.0
    onset: Share = 0.5
    turn: Annotated[Number, Field(ge=0.1)] = 1.25


@settings
class SceneSettings:
    """All that a scene depends on, apart from its index. The defaults are the paper's set-up."""

    seed: Index = 0
    sample_rate: Annotated[Count, Field(ge=8000, le=192000)] = 16000
    speech: str | None = None
    noise: str | None = None
    snr_db: Decibels = 5.0
    ser_db: Decibels = 5.0
    sensor_noise_db: Decibels | None = -40.0
    feed_noise_db: Decibels | None = 0.0
    reference: Index = 0
    loudspeakers: Index = 2
    path_change: Annotated[Number, Field(gt=0, lt=1)] | None = None
    room: RoomSettings = RoomSettings()
    array: ArraySettings = ArraySettings()
    sources: SourceSettings = SourceSettings()
    activity: ActivitySettings = ActivitySettings()
    nonlinearity: Callable[[Any], Any] = Cubic()
    hardware: HardwareSettings = HardwareSettings()
    vary: dict[str, Any] = Field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "vary", options_of(self.vary))
        if self.reference >= self.num_mics:
            raise InputError(f"reference={self.reference}: must be below array.mics={self.num_mics}")
        if isinstance(self.nonlinearity, type):
            raise InputError(f"nonlinearity={self.nonlinearity.__name__}: is a class; give an instance of it")
        if self.speech is not None and len(self._talkers) < 1 + self.loudspeakers:
            raise InputError(
                f"speech={self.speech}: holds {len(self._talkers)} talker(s), and the near end and loudspeakers="
                f"{self.loudspeakers} need {1 + self.loudspeakers}; a talker is a sub-folder, a loose file, or a "
                "client_id in a TSV file beside the clips"
            )
        _ = self._noise_files
        if self.vary:
            self._with({})  # a mistake in the other settings is not to be blamed on `vary`
        else:
            check_feasible(self)
            _ = self._measured_rooms
        for key, options in self.vary.items():
            field = key.removeprefix("hardware.")
            if field != key and (fixed := getattr(self.hardware, field)) != getattr(HardwareSettings(), field):
                raise InputError(f"{key}={fixed}: would be replaced by a draw in each scene; set vary.{key}={fixed}")
            for value in extremes(options):
                try:
                    self._with({key: value})
                except InputError as error:
                    raise InputError(f"vary.{key} can be {value}, and then {error}") from None

    def __hash__(self) -> int:
        return hash((self.seed, self.room, self.array, self.sources, self.activity))  # `vary` is a dict

    def _with(self, changes: Mapping[str, Any]) -> "SceneSettings":
        """The settings of one scene, with values for the keys of `vary`. Its folders are not listed again."""
        _ = self._talkers, self._noise_files, self._measured_rooms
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
            return max(self._with(case).num_taps for case in cases)
        if room.responses is not None:
            return math.ceil((MEASURED_LEAD + max(r.duration for r in self._measured_rooms)) * self.sample_rate)
        if room.taps == "auto" and room.t60 is None:
            return PAPER_TAPS
        t60 = room.t60 or (decay_time(room.size) / -math.log(room.reflection) if room.reflection else 0)
        return math.ceil((t60 + math.hypot(*room.size) / SPEED_OF_SOUND) * self.sample_rate) + PULSE_TAPS

    @property
    def _reflection(self) -> float:
        return self.room.reflection if self.room.t60 is None else math.exp(-decay_time(self.room.size) / self.room.t60)

    @property
    def _onset(self) -> int:
        """The sample before which only the noise is on, in every scene."""
        return round(self.activity.onset * self.num_samples) if self.activity.pattern == "double_talk" else 0

    @property
    def _speech_root(self) -> Path:
        return Path(self.speech or "").expanduser().absolute()

    # Folders are listed once, when the settings are built, and the lists travel with them to other processes.
    @cached_property
    def _speech_files(self) -> tuple[Path, ...]:
        return () if self.speech is None else _find("speech", self.speech)

    @cached_property
    def _talkers(self) -> tuple[tuple[Path, ...], ...]:
        return () if self.speech is None else group_talkers(self._speech_root, self._speech_files)

    @cached_property
    def _noise_files(self) -> tuple[Path, ...]:
        return () if self.noise is None else _find("noise", self.noise)

    @cached_property
    def _measured_rooms(self) -> tuple[MeasuredRoom, ...]:
        """The rooms with enough channels and positions for a scene."""
        if (folder := self.room.responses) is None:
            return ()
        rooms = group_rooms(_find("room.responses", folder))
        if (most := max(room.channels for room in rooms)) < self.num_mics:
            raise InputError(f"array.mics={self.num_mics}: the files in room.responses={folder} have {most} channel(s)")
        rooms = tuple(room for room in rooms if room.channels >= self.num_mics)
        if (most := max(len(room.files) for room in rooms)) < self._num_positions:
            raise InputError(
                f"room.responses={folder}: no room has more than {most} position(s), and the talker, the noise and "
                f"loudspeakers={self.loudspeakers}{' with a path_change' if self.path_change else ''} need "
                f"{self._num_positions}; a room's files share a folder and their name up to any first underscore"
            )
        return tuple(room for room in rooms if len(room.files) >= self._num_positions)

    @property
    def _num_positions(self) -> int:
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
