"""Which keys of a scene are idle: other settings override them, or leave them nothing to act on."""

import math
import operator
from collections.abc import Iterator
from typing import Any

from torch_geic.settings.feasibility import PULSE_REACH, Scene, source_regions
from torch_geic.settings.groups import ActivitySettings, RoomSettings
from torch_geic.settings.materials import WALLS
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.settings.variation import extremes

Rule = tuple[tuple[str, ...], str]  # keys, and why they are idle

OF_DISTORTION = ("nonlinearity", "nonlinearity.strength", "hardware.limiter_db")
OF_STEERING = ("steering_error.degrees", "steering_error.gain_db", "steering_error.phase")
_OF_LOUDSPEAKERS = (
    *("ser_db", "feed_noise_db", "path_change", "sources.move", *OF_DISTORTION),
    *(f"hardware.{key}" for key in ("delay", "drift_ppm", "loudspeaker_highpass", "loudspeaker_eq_db", "movement_db")),
)
_OF_SHOEBOXES = (
    *("room.size", "room.reflection", "room.randomisation", "room.highpass"),
    *("array.centre", "array.spacing", "sources.distance", "sources.move"),
)


def _values(scene: Scene, key: str) -> list[Any]:
    """What a key can be in any scene."""
    return extremes(scene.vary[key]) if key in scene.vary else [operator.attrgetter(key)(scene)]


def _is_never_set(scene: Scene, *keys: str) -> bool:
    return not any(value for key in keys for value in _values(scene, key))


def _is_always_set(scene: Scene, *keys: str) -> bool:
    return all(value is not None for key in keys for value in _values(scene, key))


def scene_rules(scene: Scene) -> Iterator[Rule]:
    if not scene.loudspeakers:
        yield _OF_LOUDSPEAKERS, "loudspeakers=0"
    if not scene.interferers:
        yield ("sir_db",), "interferers=0"
    if scene.path_change is None:
        yield ("sources.move",), "path_change=null"
    if scene.array.mics == 1:
        yield ("array.spacing", "array.layout", *OF_STEERING), "array.mics=1"
    if scene.has_recorded_noise:
        yield ("diffuse_share", "sources.noise"), "the noise is a recording's own channels (noise_field=recorded)"
    elif set(_values(scene, "diffuse_share")) == {1}:
        yield ("sources.noise",), "diffuse_share=1"
    yield from _activity_rules(scene)
    if scene.room.responses is None:
        yield ("room.layout", "room.sample_rate"), "it describes the files of room=measured"
        yield from _placement_rules(scene)
        yield from _wall_rules(scene)
        return
    yield _OF_SHOEBOXES, "room=measured takes its geometry from the responses"
    if not scene.room_survey.took_rate:
        yield ("room.sample_rate",), "the files in room.responses state their rates"


def _activity_rules(scene: Scene) -> Iterator[Rule]:
    activity = scene.activity
    if activity.pattern == "double_talk":
        yield ("activity.turn",), "activity.pattern=double_talk has no turns"
        return
    yield ("activity.onset",), f"activity.pattern={activity.pattern} has turns from the start"
    turns = extremes(scene.vary.get("activity.turn", (activity.turn, ActivitySettings.turn)))
    if len(rounds := {activity.rounds(turn) for turn in turns}) == 1:
        yield ("activity.turn",), f"activity.duration={activity.duration:g} has {4 * min(rounds)} turns either way"


def _placement_rules(scene: Scene) -> Iterator[Rule]:
    layout = () if scene.has_recorded_noise else ("array.layout",)  # it also says which channels are neighbours
    if scene.array.positions is not None:
        yield ("array.centre", "array.spacing", *layout), "array.positions places the microphones"
    if scene.array.mics == 2:
        yield layout, "with array.mics=2 a circle is a line"
    if set(_values(scene, "array.pattern")) == {"omni"}:
        yield ("array.facing",), "array.pattern=omni"
    if _is_never_set(scene, "sources.talker_speed"):
        yield ("sources.talker_end",), "sources.talker_speed=0"
    placed = ["sources.talker", "sources.noise", *["sources.loudspeakers"] * bool(scene.loudspeakers)]
    if _is_always_set(scene, *placed) and not scene.interferers:
        yield ("sources.distance",), f"{', '.join(placed)} place every source"


def _wall_rules(scene: Scene) -> Iterator[Rule]:
    walls = [f"room.{wall}" for wall in WALLS]
    if _is_always_set(scene, *walls):
        yield ("room.material", "room.reflection"), f"{', '.join(walls)} give each wall its own material"
    if _is_always_set(scene, "room.material"):
        yield ("room.reflection",), "room.material sets the walls' reflection"
    if _is_always_set(scene, "room.t60"):
        yield ("room.reflection",), "room.t60 takes its place"
    if _is_never_set(scene, "room.reflection", "room.t60", "room.material", *walls):
        yield ("room.size", "room.randomisation"), "room.reflection=0"
    cutoffs = (scene.room.highpass or 0, RoomSettings.highpass or 0)
    if scene.num_taps * max(cutoffs) <= scene.sample_rate:
        yield ("room.highpass",), f"responses of {scene.num_taps} samples (room.taps) are shorter than its period"
    if not any(key.startswith(("room.", "array.", "sources.")) for key in scene.vary):
        yield from _reach_rules(scene)


def _reach_rules(scene: Scene) -> Iterator[Rule]:
    """Short responses end before the reflection from a distant wall arrives."""
    room, cause = scene.room, f"the responses end after {scene.num_taps} samples (room.taps), before"
    unheard = _walls_out_of_reach(scene, room.size)
    for wall in unheard:
        yield (f"room.{wall}",), f"{cause} that wall's reflection"
    far_walls = set(WALLS[1::2])
    if room.t60 is None and far_walls <= unheard & _walls_out_of_reach(scene, RoomSettings.size):
        yield ("room.size",), f"{cause} a far wall's reflection"


def _walls_out_of_reach(scene: Scene, size: tuple[float, float, float]) -> set[str]:
    seconds = (scene.num_taps + PULSE_REACH) / scene.sample_rate
    reach = seconds * SPEED_OF_SOUND + math.sqrt(3) * scene.room.randomisation
    regions, found = [(centre, radius + margin) for _, centre, radius, margin in source_regions(scene)], set()
    for axis, side in enumerate(size):
        sources = [centre[axis] + sign * radius * (axis < 2) for centre, radius in regions for sign in (-1, 1)]
        mics = [mic[axis] for mic in scene.array.points]
        detours = min(sources) + min(mics), 2 * side - max(sources) - max(mics)
        found |= {wall for wall, detour in zip(WALLS[2 * axis :], detours, strict=False) if detour > reach}
    return found
