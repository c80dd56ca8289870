"""Figures of one scene, drawn from its plain tensors. The methods of `Scenes` with the same names call these."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_geic.common.figures import COLOURS, new_figure
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.directivity import gain_towards, mic_patterns, source_patterns

SPEECH, NOISE, ECHO, NEUTRAL = COLOURS[0], COLOURS[2], COLOURS[3], "#333333"
_PATTERN_RADIUS = 0.35  # metres on the floor plan, for a gain of 1


def plot_room(
    settings: SceneSettings,
    number: int,
    responses: Tensor,
    positions: tuple[Tensor, Tensor] | None,
    path: Tensor | None,
) -> Figure:
    """The floor plan beside the responses at the reference microphone.

    Args:
        number: the scene's number, for the title.
        responses: (source, M, tap).
        positions: of the sources and of the microphones, or None in a measured room, which gets no floor plan.
        path: of a talker who walks, (point, 3).
    """
    figure = new_figure(10, 4.6)
    figure.suptitle(f"Scene {number}")
    names = ["talker", "noise", "loudspeaker 0"][: 2 + settings.loudspeakers]
    if positions is None:
        axes = figure.subplot_mosaic([[name] for name in names])
    else:
        axes = figure.subplot_mosaic([["plan", name] for name in names])
        if path is not None and settings.sources.talker_speed:
            axes["plan"].plot(*_to_numpy(path[:, :2]).T, ":", color=SPEECH, label="the talker's path")
        _floor_plan(axes["plan"], settings, *map(_to_numpy, positions))
    at_reference = _to_numpy(responses[:, settings.reference])
    time = 1000 * np.arange(responses.shape[-1]) / settings.sample_rate
    for name, response, colour in zip(names, at_reference, (SPEECH, NOISE, ECHO), strict=False):
        axes[name].plot(time, response, color=colour, linewidth=0.9)
        axes[name].set(ylabel=f"{name}\n(gain)", xlim=(0, time[-1]))
        axes[name].tick_params(labelbottom=name == names[-1])
    axes[names[0]].set_title(f"Responses at microphone {settings.reference}")
    axes[names[-1]].set_xlabel("time (ms)")
    return figure


def _draw_patterns(axes: Axes, points: np.ndarray, patterns: np.ndarray, colours: Sequence[str]) -> None:
    """A polar curve of the horizontal gain about each point that is not omnidirectional."""
    angles = np.linspace(0, 2 * np.pi, 121)
    around = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    for point, pattern, colour in zip(points, patterns, colours, strict=True):
        if pattern[0] < 1:
            curve = point + _PATTERN_RADIUS * abs(gain_towards(pattern, around))[:, None] * around
            axes.plot(*curve[:, :2].T, color=colour, linewidth=0.8, alpha=0.7)


def _floor_plan(axes: Axes, settings: SceneSettings, sources: np.ndarray, mics: np.ndarray) -> None:
    width, depth, _ = settings.room.size
    moved, others = 2 + settings.loudspeakers, settings.first_interferer
    for label, points, marker, colour, fill, size in (
        ("microphones", mics, "o", NEUTRAL, NEUTRAL, 12),
        ("talker", sources[:1], "*", SPEECH, SPEECH, 140),
        ("noise", sources[1 : 1 if settings.has_recorded_noise else 2], "X", NOISE, NOISE, 70),
        ("loudspeakers", sources[2:moved], "s", ECHO, ECHO, 55),
        ("after the path change", sources[moved:others], "s", ECHO, "none", 55),
        ("interferers", sources[others:], "*", NOISE, NOISE, 140),
    ):
        if len(points):
            axes.scatter(points[:, 0], points[:, 1], size, marker=marker, edgecolor=colour, facecolor=fill, label=label)
    colours = [SPEECH, NOISE, *[ECHO] * (others - 2), *[NOISE] * settings.interferers]
    _draw_patterns(axes, sources, source_patterns(settings, sources), colours)
    _draw_patterns(axes, mics, mic_patterns(settings), [NEUTRAL] * len(mics))
    axes.set(xlim=(0, width), ylim=(0, depth), aspect="equal", xlabel="x (m)", ylabel="y (m)", title="Floor plan")
    axes.legend(fontsize="small")


def plot_signals(
    settings: SceneSettings, number: int, echo_path: str, signals: Sequence[Tensor], activity: Sequence[Tensor]
) -> Figure:
    """The signals at the reference microphone, one above the other.

    Args:
        number: the scene's number, for the title.
        signals: the speech, the noise, the echo and the microphone signal, each (M, sample).
        activity: where the talker is active and where the loudspeakers are, each (sample,).
    """
    speech, noise, echo, mic = [x[settings.reference] for x in signals]
    speech_active, echo_active = activity
    rows = [
        ("speech", speech, SPEECH, speech_active),
        ("noise", noise, NOISE, None),
        (f"{echo_path} echo", echo, ECHO, echo_active),
        ("their sum", mic, NEUTRAL, None),
    ]
    figure = new_figure(10, 6)
    figure.suptitle(f"Scene {number} at microphone {settings.reference}; shaded where a source is on")
    figure.supylabel("amplitude (1 = the speech's RMS)", fontsize="medium")
    time = np.arange(settings.num_samples) / settings.sample_rate
    panels = figure.subplots(len(rows), sharex=True, sharey=True)
    for axes, (name, signal, colour, active) in zip(panels, rows, strict=True):
        axes.plot(time, _to_numpy(signal), color=colour, linewidth=0.4)
        axes.set_title(name, loc="left", fontsize="medium")
        if active is not None:
            edges = np.flatnonzero(np.diff(_to_numpy(active), prepend=False, append=False)) / settings.sample_rate
            for start, stop in edges.reshape(-1, 2):
                axes.axvspan(start, stop, color=colour, alpha=0.12, linewidth=0)
    panels[-1].set(xlabel="time (s)", xlim=(0, settings.activity.duration))
    return figure


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
