"""A scene's room built in pyroomacoustics, for the tests and the benchmarks that compare with it."""

import math

import numpy as np
import pyroomacoustics as pra
from pyroomacoustics.directivities import CardioidFamily

from torch_geic.settings import SceneSettings
from torch_geic.settings.groups import PATTERNS
from torch_geic.settings.materials import WALLS


def _directivity(name: str, axis: np.ndarray) -> CardioidFamily | None:
    return None if name == "omni" else CardioidFamily(axis / np.linalg.norm(axis), PATTERNS[name])


def responses(settings: SceneSettings, sources: np.ndarray, mics: np.ndarray) -> np.ndarray:
    """(source, mic, tap), without randomisation or a high-pass. The second source is the omnidirectional noise."""
    size, taps, centre = np.array(settings.room.size), settings.num_taps, mics.mean(0)
    plain = 1 - settings.wall_reflection**2
    walls = pra.make_materials(
        **{wall: name or plain for wall, name in zip(WALLS, settings.room.materials, strict=True)}
    )
    order = math.ceil(taps / settings.sample_rate * 343 * np.linalg.norm(1 / size))
    room = pra.ShoeBox(size, settings.sample_rate, max_order=order, materials=walls)
    room.set_sound_speed(343.0)
    for k, position in enumerate(sources):
        room.add_source(
            position, directivity=None if k == 1 else _directivity(settings.sources.pattern, centre - position)
        )
    for position in mics:
        axis = position - centre if settings.array.facing is None else np.array(settings.array.facing, float)
        room.add_microphone(position, directivity=_directivity(settings.array.pattern, axis))
    highpass = pra.constants.get("rir_hpf_enable")
    pra.constants.set("rir_hpf_enable", False)
    try:
        room.compute_rir()
    finally:
        pra.constants.set("rir_hpf_enable", highpass)
    delay = pra.constants.get("frac_delay_length") // 2
    return np.array([[np.pad(x, (0, taps + delay))[delay : delay + taps] for x in row] for row in room.rir]).swapaxes(
        0, 1
    )
