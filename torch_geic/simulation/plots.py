"""Figures of one scene."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_geic.figures import COLOURS, new_figure
from torch_geic.simulation.scenes import Scenes

SPEECH, NOISE, ECHO, NEUTRAL = COLOURS[0], COLOURS[2], COLOURS[3], "#333333"


def plot_room(scenes: Scenes, index: int) -> Figure:
    settings = scenes.settings
    figure = new_figure(10, 4.6)
    figure.suptitle(f"Scene {scenes.indices[index]}")
    names = ["talker", "noise", "loudspeaker 0"][: 2 + settings.loudspeakers]
    if scenes.source_positions is None or scenes.mic_positions is None:
        axes = figure.subplot_mosaic([[name] for name in names])
    else:
        axes = figure.subplot_mosaic([["plan", name] for name in names])
        _floor_plan(axes["plan"], scenes, _host(scenes.source_positions[index]), _host(scenes.mic_positions[index]))
    responses = _host(scenes.responses[index, :, settings.reference])
    time = 1000 * np.arange(responses.shape[-1]) / settings.sample_rate
    for name, response, colour in zip(names, responses, (SPEECH, NOISE, ECHO), strict=False):
        axes[name].plot(time, response, color=colour, linewidth=0.9)
        axes[name].set(ylabel=f"{name}\n(gain)", xlim=(0, time[-1]))
        axes[name].tick_params(labelbottom=name == names[-1])
    axes[names[0]].set_title(f"Responses at microphone {settings.reference}")
    axes[names[-1]].set_xlabel("time (ms)")
    return figure


def _floor_plan(axes: Axes, scenes: Scenes, sources: np.ndarray, mics: np.ndarray) -> None:
    width, depth, _ = scenes.settings.room.size
    moved = 2 + scenes.settings.loudspeakers
    for label, points, marker, colour, fill, size in (
        ("microphones", mics, "o", NEUTRAL, NEUTRAL, 12),
        ("talker", sources[:1], "*", SPEECH, SPEECH, 140),
        ("noise", sources[1:2], "X", NOISE, NOISE, 70),
        ("loudspeakers", sources[2:moved], "s", ECHO, ECHO, 55),
        ("after the path change", sources[moved:], "s", ECHO, "none", 55),
    ):
        if len(points):
            axes.scatter(points[:, 0], points[:, 1], size, marker=marker, edgecolor=colour, facecolor=fill, label=label)
    axes.set(xlim=(0, width), ylim=(0, depth), aspect="equal", xlabel="x (m)", ylabel="y (m)", title="Floor plan")
    axes.legend(fontsize="small")


def plot_signals(scenes: Scenes, index: int, echo_path: str) -> Figure:
    settings, at = scenes.settings, (index, scenes.settings.reference)
    rows = [
        ("speech", scenes.speech[at], SPEECH, scenes.speech_active[index]),
        ("noise", scenes.noise[at], NOISE, None),
        (f"{echo_path} echo", scenes.echo[echo_path][at], ECHO, scenes.echo_active[index]),
        ("their sum", scenes.mic(echo_path)[at], NEUTRAL, None),
    ]
    figure = new_figure(10, 6)
    figure.suptitle(f"Scene {scenes.indices[index]} at microphone {settings.reference}; shaded where a source is on")
    figure.supylabel("amplitude (1 = the speech's RMS)", fontsize="medium")
    time = np.arange(settings.num_samples) / settings.sample_rate
    panels = figure.subplots(len(rows), sharex=True, sharey=True)
    for axes, (name, signal, colour, active) in zip(panels, rows, strict=True):
        axes.plot(time, _host(signal), color=colour, linewidth=0.4)
        axes.set_title(name, loc="left", fontsize="medium")
        if active is not None:
            edges = np.flatnonzero(np.diff(_host(active), prepend=False, append=False)) / settings.sample_rate
            for start, stop in edges.reshape(-1, 2):
                axes.axvspan(start, stop, color=colour, alpha=0.12, linewidth=0)
    panels[-1].set(xlabel="time (s)", xlim=(0, settings.activity.duration))
    return figure


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
