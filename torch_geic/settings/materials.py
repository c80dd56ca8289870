"""How strongly each wall reflects in each octave band, from pyroomacoustics' table of materials."""

import difflib
import functools
import math

from torch_geic.errors import InputError

WALLS = ("west", "east", "south", "north", "floor", "ceiling")  # at 0 and at the far end of x, of y and of z
OCTAVES = (125, 250, 500, 1000, 2000, 4000, 8000)  # Hz
_FAINTEST = 1e-3  # of a wall that absorbs all, so that its logarithm is finite


@functools.cache
def reflections_of(key: str, material: str) -> tuple[float, ...]:
    """√(1 − absorption) in each of `OCTAVES`. Where the table ends early, its last value holds."""
    from pyroomacoustics import materials_absorption_table as table

    if material not in table:
        similar = difflib.get_close_matches(material.lower(), table, 3, 0.4)
        hint = f"did you mean {' or '.join(similar)}?" if similar else "its materials_absorption_table lists them"
        raise InputError(f"{key}={material}: pyroomacoustics has no such material; {hint}")
    absorption = table[material]["coeffs"]
    absorption = [*absorption, *absorption[-1:] * len(OCTAVES)][: len(OCTAVES)]
    return tuple(max(math.sqrt(1 - share), _FAINTEST) for share in absorption)
