"""What a user should know before the work begins: that legal settings will not give the scenes that they suggest."""

import itertools
import math
from collections.abc import Iterator

from torch_geic.settings.feasibility import Scene
from torch_geic.settings.folders import LAYOUT_HINT
from torch_geic.settings.reverberation import decay_of_images

_T60_TOLERANCE = 0.2
_DENSE_REFLECTION = 0.8  # from here on a response has so many images that `decay_time` holds
_LEAST_DECAY_DB = 30  # in a response, for its T60 to mean anything
_T60_SPREAD = 1.5  # between the positions of one real room it is about 1.1
_ONE_PLACE = 1e-3  # metres


def scene_cautions(scene: Scene) -> Iterator[str]:
    """For settings in which nothing varies."""
    if scene.room.responses is not None:
        yield from _mixed_rooms(scene)
        return
    if scene.room.t60 is not None and not any(scene.room.materials):
        yield from _missed_t60(scene, scene.room.t60)
    for (first, here), (second, there) in itertools.combinations(enumerate(scene.array.points), 2):
        if scene.sensor_noise_db is None and math.dist(here, there) < _ONE_PLACE:
            yield f"Microphones {first} and {second} are in one place, and sensor_noise_db=null, so they count as one."
            break


def _missed_t60(scene: Scene, t60: float) -> Iterator[str]:
    room, seconds = scene.room, scene.num_taps / scene.sample_rate
    if (fall := 60 * seconds / t60) < _LEAST_DECAY_DB:
        yield f"room.t60={t60:g} is not reached: room.taps={scene.num_taps} ends the responses after {fall:.0f} dB."
    elif scene.wall_reflection < _DENSE_REFLECTION:
        found = decay_of_images(room.size, scene.wall_reflection, scene.array.centroid, _talkers(scene), seconds)
        if abs(found / t60 - 1) > _T60_TOLERANCE:
            yield (
                f"room.t60={t60:g} is not reached: in room.size={list(room.size)} the sound meets too few walls in "
                f"that time, and decays in about {found:.2f} s. Choose a smaller room or a longer T60."
            )


def _talkers(scene: Scene) -> tuple[tuple[float, float, float], ...]:
    """A few of the places where the talker may be."""
    if scene.sources.talker is not None:
        return (scene.sources.talker,)
    (x, y, z), distance = scene.array.centroid, scene.sources.distance
    return tuple((x + distance * math.cos(angle), y + distance * math.sin(angle), z) for angle in (0.5, 2.6, 4.7))


def _mixed_rooms(scene: Scene) -> Iterator[str]:
    import numpy as np  # which most settings can be checked without

    for room in scene.room_survey.rooms:
        if times := [position.t60 for position in room.positions if position.t60]:
            shortest, longest = np.percentile(times, [10, 90])
            if longest > _T60_SPREAD * shortest:
                yield (
                    f"The {len(room.positions)} responses of {room.name or scene.room.responses} count as one room, "
                    f"but their T60 ranges from {min(times):.2f} to {max(times):.2f} s, so scenes may mix rooms. "
                    f"{LAYOUT_HINT}."
                )
                return
