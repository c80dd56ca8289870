"""Whether every scene of some settings can be made: all sources fit the room, and all sounds arrive in time."""

import math
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

from torch_geic.errors import InputError
from torch_geic.settings.groups import Point
from torch_geic.settings.materials import WALLS
from torch_geic.settings.reverberation import SPEED_OF_SOUND

if TYPE_CHECKING:
    from torch_geic.settings.scene import SceneSettings

Scene: TypeAlias = "SceneSettings"
MIN_DISTANCE = 0.02  # between a point source and a microphone
PULSE_TAPS = 8  # a response must go on this long after the direct sound arrives, to hold its band-limited pulse
PULSE_REACH = 40  # samples, to either side of which that pulse is computed
LONGEST_PAUSE = 0.4  # seconds, in any talker's speech
MEASURED_LEAD = 0.002  # kept of a measured response before its first arrival
MAX_IMAGES = 1e8  # per source
WAYPOINT_SPACING = 0.1  # between the places along a talker's path whose reflections are computed
MOST_WAYPOINTS = 2000
_NEED_IMAGES = (
    "sources.talker_speed",
    "sources.pattern",
    "array.pattern",
    "room.material",
    *(f"room.{x}" for x in WALLS),
)
_NEED_POSITIONS = ("diffuse_share", "steering_error.degrees", "sources.talker_end", "array.facing")


def check_feasible(scene: Scene) -> None:
    """Raise an `InputError` that names the setting at fault."""
    _check_backend(scene)
    _check_timing(scene, _check_shoebox(scene) if scene.room.responses is None else _check_measured(scene))


def _check_backend(scene: Scene) -> None:
    backend = scene.room.backend
    for key in {"torch": (), "pyroomacoustics": _NEED_IMAGES, "measured": _NEED_IMAGES + _NEED_POSITIONS}[backend]:
        if (value := operator.attrgetter(key)(scene)) not in (None, 0, "omni"):
            cause = "a measured room has no walls or positions" if backend == "measured" else "needs room.backend=torch"
            raise InputError(f"{key}={list(value) if isinstance(value, tuple) else value}: {cause}")


def _path_regions(scene: Scene) -> Iterator[tuple[str, Point, float, float]]:
    """Where a talker who walks can be, as in `source_regions`."""
    start, end, speed = scene.sources.talker, scene.sources.talker_end, scene.sources.talker_speed
    if speed * scene.activity.duration > MOST_WAYPOINTS * WAYPOINT_SPACING:
        limit = f"the limit is {MOST_WAYPOINTS * WAYPOINT_SPACING:g} m"
        raise InputError(
            f"sources.talker_speed={speed}: the path is {speed * scene.activity.duration:g} m long, and {limit}"
        )
    if end is not None:
        key = f"sources.talker_end={list(end)}"
        if start is None or math.dist(start, end) == 0:
            raise InputError(f"{key}: needs another point as sources.talker, from which the talker sets out")
        yield key, end, 0.0, 0.0
        line = [b - a for a, b in zip(start, end, strict=True)]
        for mic in scene.array.points:  # the point of the line that is nearest to it
            share = sum(step * (m - a) for step, m, a in zip(line, mic, start, strict=True)) / math.hypot(*line) ** 2
            x, y, z = [a + min(max(share, 0), 1) * step for a, step in zip(start, line, strict=True)]
            yield f"the path to {key}", (x, y, z), 0.0, 0.0
    elif speed and start is not None:
        x, y, _ = scene.array.centroid
        key = f"sources.talker_speed={speed}, on the path round the array from sources.talker={list(start)}"
        yield key, (x, y, start[2]), math.dist(start[:2], (x, y)), 0.0


def _inside(size: Point, centre: Point, radius: float = 0.0) -> bool:
    return all(r < x < side - r for x, side, r in zip(centre, size, (radius, radius, 0), strict=True))


def source_regions(scene: Scene) -> Iterator[tuple[str, Point, float, float]]:
    """Where sources can be in any scene: (the setting, a horizontal circle's centre and radius, a margin)."""
    sources, moving = scene.sources, bool(scene.path_change and scene.loudspeakers)
    move, note = (sources.move, f" with sources.move={sources.move}") if moving else (0.0, "")
    circle = f"sources.distance={sources.distance}"
    for key, point in (("talker", sources.talker), ("noise", sources.noise)):
        if point is None:
            yield circle, scene.array.centroid, sources.distance, 0.0
        else:
            yield f"sources.{key}={list(point)}", point, 0.0, 0.0
    if scene.interferers:
        yield circle, scene.array.centroid, sources.distance, 0.0
    if sources.loudspeakers is None and scene.loudspeakers:
        yield circle + note, scene.array.centroid, sources.distance, move
    for point in sources.loudspeakers or ():
        yield f"sources.loudspeakers={list(point)}{note}", point, move, 0.0
        yield f"sources.loudspeakers={list(point)}", point, 0.0, 0.0
    yield from _path_regions(scene)


def _check_shoebox(scene: Scene) -> float:
    """Refuse an impossible geometry, and return the latest that a direct sound can arrive."""
    size, array = scene.room.size, scene.array
    outside = f"outside room.size={list(size)}"
    if (given := scene.sources.loudspeakers) is not None and len(given) != scene.loudspeakers:
        raise InputError(f"loudspeakers={scene.loudspeakers}: must equal the {len(given)} of sources.loudspeakers")
    for mic in array.points:
        if not _inside(size, mic):
            layout = f"array.centre={list(array.centre)}, array.mics={array.mics}, array.spacing={array.spacing}"
            key = "array.positions" if array.positions else layout
            raise InputError(f"{key}: the microphone at {[round(x, 3) for x in mic]} is {outside}")
    farthest = 0.0
    for key, centre, radius, margin in source_regions(scene):
        if not _inside(size, centre, radius + margin):
            raise InputError(f"{key}: a source can be {outside}")
        for mic in array.points:
            across, up = math.dist(mic[:2], centre[:2]), mic[2] - centre[2]
            if math.hypot(max(abs(across - radius) - margin, 0), up) < MIN_DISTANCE:
                raise InputError(f"{key}: a source can be within {MIN_DISTANCE} m of a microphone")
            farthest = max(farthest, math.hypot(across + radius + margin, up))
    images = 4 / 3 * math.pi * (scene.num_taps / scene.sample_rate * SPEED_OF_SOUND) ** 3 / math.prod(size)
    if images > MAX_IMAGES:
        key = "taps" if isinstance(scene.room.taps, int) else "t60" if scene.room.t60 else "reflection"
        key = "taps" if any(scene.room.materials) else key
        raise InputError(
            f"room.{key}={getattr(scene.room, key)}: {scene.num_taps} taps take {images:.1e} images per source, and "
            f"the limit is {MAX_IMAGES:.0e}; set fewer room.taps"
        )
    return farthest / SPEED_OF_SOUND


def _check_measured(scene: Scene) -> float:
    """Refuse positions, which would have no effect, and return the latest that a direct sound can arrive."""
    for group, key in (("array", "positions"), *(("sources", key) for key in ("talker", "noise", "loudspeakers"))):
        if (value := getattr(getattr(scene, group), key)) is not None:
            raise InputError(f"{group}.{key}={list(value)}: the positions in a measured room cannot be set")
    return 2 * MEASURED_LEAD


def _check_timing(scene: Scene, arrival: float) -> None:
    activity = scene.activity
    needed = math.ceil(arrival * scene.sample_rate) + PULSE_TAPS
    if scene.num_taps < needed:
        raise InputError(f"room.taps={scene.num_taps}: too short for the direct path, which needs {needed}")
    if activity.pattern == "double_talk":
        key, shortest = f"activity.onset={activity.onset}", (1 - activity.onset) * activity.duration
        if scene.path_change and scene.path_change <= activity.onset:
            raise InputError(f"path_change={scene.path_change}: must be after {key}, where the echo starts")
    else:
        key, shortest = f"activity.turn={activity.turn}", min(activity.duration / 4, activity.turn / 2)
    if shortest < arrival + 0.02:
        raise InputError(f"activity.duration={activity.duration} with {key}: the talker is on too briefly")
    spare = shortest if activity.pattern == "double_talk" else activity.duration / 2
    if scene.interferers and spare < LONGEST_PAUSE:
        raise InputError(f"interferers={scene.interferers}: the talker is on too briefly, and may meet only a pause")
    if scene.hardware.delay and scene.hardware.delay + arrival + 0.02 > spare:
        raise InputError(f"hardware.delay={scene.hardware.delay}: the scene could end before its echo begins")
