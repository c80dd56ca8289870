"""Whether a stretch of sound can be brought to a level that is set while the talker speaks.

If it is almost silent just then, the gain would make the rest of it deafening.
"""

import numpy as np

from torch_geic.settings.scene import SceneSettings

# The whole stretch may be this much stronger than its part under the talker. A room can add a few dB to that.
MOST_EXCESS_DB = 15
_SILENCE = 1e-10  # a power that is only what a decoder leaves of digital silence
_TRAVEL = 0.02  # seconds; a sound that begins later than this before the talker stops may arrive too late
_MEASURED_CUTOFF = 100.0  # Hz, below which the loudspeaker of a measurement gives little


class Hearing:
    """What one scene's reference microphone hears while the talker is on.

    Args:
        talking: boolean, (sample,).
    """

    def __init__(self, settings: SceneSettings, talking: np.ndarray) -> None:
        travel = round(_TRAVEL * settings.sample_rate)
        self.during = talking & np.pad(talking[travel:], (0, travel))
        self._cutoff = max(settings.hardware.mic_highpass or 0, _room_cutoff(settings)) / settings.sample_rate

    def can_level(self, stretch: np.ndarray, shifts: np.ndarray | None = None) -> bool:
        """For a stretch (sample,), or for the sum of its copies that are moved round by so many samples."""
        heard = _without_bass(stretch, self._cutoff) if self._cutoff else stretch
        masks = [self.during] if shifts is None else [np.roll(self.during, shift) for shift in shifts]
        power = np.mean([heard[mask].var() for mask in masks])
        return bool(power > max(_SILENCE, heard @ heard / len(heard) * 10 ** (-MOST_EXCESS_DB / 10)))


def _without_bass(signal: np.ndarray, cutoff: float) -> np.ndarray:
    from scipy.signal import butter, lfilter  # slow to import, and most scenes need no filter

    return lfilter(*butter(2, cutoff, "high", fs=1), signal)


def _room_cutoff(settings: SceneSettings) -> float:
    if settings.room.responses is not None:
        return _MEASURED_CUTOFF
    cutoff = settings.room.highpass or 0
    return cutoff if settings.num_taps * cutoff > settings.sample_rate else 0
