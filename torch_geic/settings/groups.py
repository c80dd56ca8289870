"""The settings of a scene's room, array, sources and activity. Lengths are in metres and times in seconds."""

import math
from typing import Annotated, Literal

from pydantic import Field

from torch_geic.errors import InputError, NotSetError
from torch_geic.settings.base import Count, NonNegative, Number, Positive, Share, settings

Point = tuple[Number, Number, Number]


@settings
class RoomSettings:
    """A shoebox room, or the measured responses in the folder `responses`, to which only `taps` applies."""

    size: tuple[Positive, Positive, Positive] = (5.0, 5.0, 3.0)
    reflection: Annotated[Number, Field(ge=0, lt=1)] = 0.15  # of the walls, in amplitude
    t60: Positive | None = None  # it takes the place of reflection
    taps: Count | Literal["auto"] | None = "auto"  # null lasts the whole T60; auto is 128, or null once t60 is set
    randomisation: NonNegative = 0.13  # the most by which an image is displaced along each axis
    highpass: Annotated[Number, Field(ge=1, le=1000)] | None = 50.0  # in Hz, for responses longer than one period of it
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
    layout: Literal["linear", "circular"] = "linear"  # a line lies along y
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
    onset: Share = 0.5  # the share of the duration at which double talk starts
    turn: Annotated[Number, Field(ge=0.1)] = 1.25
