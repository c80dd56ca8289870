"""Where the sources of a simulated room stand."""

import numpy as np
from numpy.random import Generator

from torch_geic.errors import InputError
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.directivity import gain_towards, mic_patterns, source_patterns

NULL_DB = 40  # a source that the patterns weaken by more than this at the reference microphone is not heard there
_TRIES = 100


def place_sources(settings: SceneSettings, rng: Generator, move_rng: Generator | None) -> np.ndarray:
    """`(source, 3)`. Levels are set at the reference microphone, so places in its null are drawn again."""
    for _ in range(_TRIES):
        places = _draw_places(settings, rng, move_rng)
        if settings.scene_version == 1 or (unheard := _in_the_null(settings, places)) is None:
            return places
    raise InputError(
        f"array.pattern={settings.array.pattern}, sources.pattern={settings.sources.pattern}: microphone "
        f"reference={settings.reference} hears nothing of the {unheard}, so its level cannot be set there; "
        "move it, turn array.facing, or choose another reference"
    )


def are_on_the_circle(settings: SceneSettings) -> list[bool]:
    """For each source, whether it is placed about the array's centroid, and so moves with the microphones."""
    given, loudspeakers = settings.sources, settings.first_interferer - 2
    talker_and_noise = [given.talker is None, given.noise is None]
    return talker_and_noise + [given.loudspeakers is None] * loudspeakers + [True] * settings.interferers


def _horizontal(turns: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), np.zeros_like(turns)], axis=-1)


def _draw_places(settings: SceneSettings, rng: Generator, move_rng: Generator | None) -> np.ndarray:
    """The talker's angle is drawn first, so it does not depend on the number of other sources."""
    given, count, rotation = settings.sources, 2 + settings.loudspeakers, rng.random()

    def on_the_circle(steps: np.ndarray) -> np.ndarray:
        return settings.array.centroid + given.distance * _horizontal(rotation + steps / count)

    places = on_the_circle(np.append(0, 1 + rng.permutation(count - 1)))
    for source, point in enumerate((given.talker, given.noise, *(given.loudspeakers or ()))):
        if point is not None:
            places[source] = point
    groups = [places]
    if move_rng is not None:
        groups.append(places[2:] + given.move * _horizontal(move_rng.random(settings.loudspeakers)))
    if settings.interferers:  # they stand in the gaps, so that the others stay where they are
        turn, gap = np.divmod(np.arange(settings.interferers), count)
        groups.append(on_the_circle(rng.permutation(count)[gap] + (turn + 1) / (turn.max() + 2)))
    return np.concatenate(groups)


def _in_the_null(settings: SceneSettings, places: np.ndarray) -> str | None:
    """Which sources with a level of their own the reference microphone does not hear, if any."""
    if settings.array.pattern == settings.sources.pattern == "omni":
        return None
    is_heard = _share_heard(settings, places) > 10 ** (-NULL_DB / 10)
    groups = {
        "talker": is_heard[:1],
        "noise": is_heard[1 : 1 if settings.has_recorded_noise or settings.diffuse_share == 1 else 2],
        "loudspeakers": is_heard[2 : settings.first_interferer],
        "interferers": is_heard[settings.first_interferer :],
    }
    return next((name for name, heard in groups.items() if len(heard) and not heard.any()), None)


def _share_heard(settings: SceneSettings, places: np.ndarray) -> np.ndarray:
    """The energy of each source's direct sound and first reflections, against its direct sound without patterns."""
    images = places[:, None].repeat(7, 1)
    for wall in range(6):
        axis, is_far = divmod(wall, 2)
        images[:, 1 + wall, axis] = 2 * is_far * settings.room.size[axis] - places[:, axis]
    offsets = images - settings.array.points[settings.reference]
    distances = np.linalg.norm(offsets, axis=-1)
    directions = offsets / distances[..., None]
    gains = gain_towards(mic_patterns(settings)[settings.reference], directions) * distances[:, :1] / distances
    gains[:, 0] *= gain_towards(source_patterns(settings, places), -directions[:, 0])
    gains[:, 1:] *= np.max(settings.walls, 1)
    arrives = distances / SPEED_OF_SOUND < settings.num_taps / settings.sample_rate
    return np.square(gains * arrives).sum(1)
