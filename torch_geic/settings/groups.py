"""The settings of a scene's room, array, sources and activity. Lengths are in metres and times in seconds."""

import math
from typing import Annotated, Literal

from pydantic import Field

from torch_geic.errors import InputError, NotSetError
from torch_geic.settings.base import Count, NonNegative, Number, PathText, Positive, SampleRate, Share, settings
from torch_geic.settings.materials import WALLS, reflections_of
from torch_geic.settings.variation import Axis, Drawn, Free

Point = tuple[Number, Number, Number]
Pattern = Literal["omni", "subcardioid", "cardioid", "hypercardioid", "figure_eight"]
PATTERNS = {"omni": 1.0, "subcardioid": 0.75, "cardioid": 0.5, "hypercardioid": 0.25, "figure_eight": 0.0}  # at 90°


@settings
class RoomSettings:
    """A shoebox room, or the measured responses in the folder `responses`, which have no geometry to set."""

    size: Annotated[tuple[Positive, Positive, Positive], Drawn] = (5.0, 5.0, 3.0)
    reflection: Annotated[Number, Field(ge=0, lt=1), Free("reflection coefficient")] = 0.15  # in amplitude
    t60: Annotated[Positive | None, Free("T60", "s")] = None  # it takes the place of reflection
    taps: Count | Literal["auto"] | None = "auto"  # null lasts the whole T60; auto is 8 ms, or null once t60 is set
    randomisation: NonNegative = 0.13  # the most by which an image is displaced along each axis
    highpass: Annotated[Number, Field(ge=1, le=1000)] | None = 50.0  # in Hz, for responses longer than one period of it
    backend: Literal["torch", "pyroomacoustics", "measured"] = "torch"
    responses: str | None = None
    layout: PathText | None = None  # how those files are named, with {room}, {position}, {mic} and *
    sample_rate: SampleRate | None = None  # of those files, where they do not state it
    # Names of pyroomacoustics' materials: for all walls, and for each. A wall without one has `reflection` or `t60`.
    material: Annotated[str | None, Free()] = None
    west: Annotated[str | None, Free()] = None
    east: Annotated[str | None, Free()] = None
    south: Annotated[str | None, Free()] = None
    north: Annotated[str | None, Free()] = None
    floor: Annotated[str | None, Free()] = None
    ceiling: Annotated[str | None, Free()] = None

    def __post_init__(self) -> None:
        if self.backend == "measured" and self.responses is None:
            raise NotSetError("room.responses=null: a measured room needs a folder of responses")
        if self.backend != "measured" and self.responses is not None:
            raise InputError(f"room.responses={self.responses}: needs room=measured, not room.backend={self.backend}")
        if self.backend == "measured" and self.t60 is not None:
            raise InputError(f"room.t60={self.t60}: the reverberation of a measured room cannot be set")
        for key in ("material", *WALLS):
            if (name := getattr(self, key)) is not None:
                reflections_of(f"room.{key}", name)
        if self.t60 is not None and all(self.materials):
            raise InputError(f"room.t60={self.t60}: would have no effect, since every wall has a material")

    @property
    def materials(self) -> tuple[str | None, ...]:
        """Of each of `WALLS`."""
        return tuple(getattr(self, wall) or self.material for wall in WALLS)


@settings
class ArraySettings:
    """Microphones `spacing` apart on a horizontal line or circle about `centre`, or at the given `positions`."""

    mics: Annotated[Count, Axis("microphones")] = 2
    layout: Literal["linear", "circular"] = "linear"  # a line lies along y; a measured circle closes
    centre: Point = (2.0, 1.85, 1.0)
    spacing: Annotated[Positive, Free("microphone spacing", "m")] = 0.1
    positions: tuple[Point, ...] | None = None
    pattern: Annotated[Pattern, Free()] = "omni"
    facing: Annotated[Point | None, Drawn] = None  # of all microphones; null points each away from the centre

    def __post_init__(self) -> None:
        if self.facing is not None and not any(self.facing):
            raise InputError(f"array.facing={list(self.facing)}: is no direction")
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

    distance: Annotated[Positive, Free("source distance", "m")] = 1.0
    talker: Annotated[Point | None, Drawn] = None
    noise: Annotated[Point | None, Drawn] = None
    loudspeakers: Annotated[tuple[Point, ...] | None, Drawn] = None
    move: Annotated[Positive, Drawn] = 0.2
    pattern: Annotated[Pattern, Free()] = "omni"  # of the talker and the loudspeakers, which face the array
    talker_speed: Annotated[Number, Field(ge=0, le=10), Free()] = 0.0  # in m/s
    talker_end: Annotated[Point | None, Drawn] = None  # the talker walks to there and back; null walks round the array


@settings
class SteeringErrorSettings:
    """How wrong the transfer function and the direction are that the GEIC is told."""

    degrees: Annotated[Number, Field(ge=0, le=180), Free()] = 0.0  # the direction is off by this much, to a random side
    gain_db: Annotated[Number, Field(ge=0, le=40), Free()] = 0.0  # the standard deviation of each microphone's gain
    phase: Annotated[Number, Field(ge=0, le=180), Free()] = 0.0  # and of its phase, in degrees


@settings
class ActivitySettings:
    """Who is on when.

    In "double_talk", both ends are on from the share `onset` of the duration. In a "conversation", they take turns of
    about `turn` seconds. In "barge_in", the far end never stops, and the talker comes and goes in such turns.
    """

    pattern: Literal["double_talk", "conversation", "barge_in"] = "double_talk"
    duration: Annotated[Number, Field(ge=0.1, le=3600), Axis("duration", "s")] = 10.0
    onset: Share = 0.5  # the share of the duration at which double talk starts
    turn: Annotated[Number, Field(ge=0.1), Drawn] = 1.25

    def rounds(self, turn: float) -> int:
        """How often each of the four kinds of turn comes, if they last about so long."""
        return max(1, round(self.duration / (4 * turn)))
