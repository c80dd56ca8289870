"""Whether a sweep's scenes have enough frames for its covariance matrices.

A filter that is fitted to T frames of C channels also removes about C/T of what no filter could, and below T = C it
removes everything. Such scores say nothing of the filter.
"""

import math

from torch_geic.settings.groups import ActivitySettings

FRAMES_PER_CHANNEL = 3
SINGULAR_START = (
    "A tracked filter begins with fewer frames than channels, and rounding then decides it. With further frames of the "
    "feed, that can move a row by many dB; set prior=true and no start."
)


def share_of_frames(activity: ActivitySettings, splits_by_talker: bool) -> float:
    """The share of a scene that the smallest matrix with echo averages.

    Args:
        splits_by_talker: the frames with and without the talker go into different matrices.
    """
    playing = {"double_talk": 1 - activity.onset, "conversation": 0.5, "barge_in": 1.0}[activity.pattern]
    return playing / 2 if splits_by_talker else playing


def too_few_frames(channels: int, duration: float, frames_a_second: float, forgetting: float | None) -> str | None:
    """A warning with the setting that would do, given how many frames a matrix gets in each second of the scene."""
    needed, frames = FRAMES_PER_CHANNEL * channels, duration * frames_a_second
    remembered = math.inf if forgetting is None else (1 + forgetting) / (1 - forgetting)
    cures = []
    if frames < needed:
        cures.append(f"activity.duration={math.ceil(needed / frames_a_second)}")
    if remembered < needed:
        cures.append(f"forgetting={math.ceil(1000 * (needed - 1) / (needed + 1)) / 1000}")
    if not cures:
        return None
    return (
        f"The filters have {channels} channels, and a covariance matrix gets only about {min(frames, remembered):.0f} "
        f"frames, so the scores will be overfitted. It needs {needed}: set at least {' and '.join(cures)}."
    )
