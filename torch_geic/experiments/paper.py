"""The paper's experiment: a sweep of one point, then its figure, and one scene to listen to."""

import dataclasses

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.audio import write_audio
from torch_geic.common.devices import choose_device
from torch_geic.common.files import write_new
from torch_geic.common.precision import without_autocast
from torch_geic.errors import InputError
from torch_geic.experiments.jobs.evaluators import label_mode, route_of
from torch_geic.experiments.jobs.points import points_of
from torch_geic.experiments.jobs.resources import Budget
from torch_geic.experiments.jobs.sweep import run_sweep
from torch_geic.results import Results
from torch_geic.settings.base import quietly
from torch_geic.settings.sweep import PaperSettings


def _first_scene(settings: PaperSettings) -> dict[str, Tensor]:
    """The reference microphone, the clean speech and each algorithm's output, at one common gain."""
    device = choose_device(settings.device)
    labels, workspace = label_mode(settings, [0], device), Budget.of(settings, device, 1, 1).workspace
    observation, point = labels.observation, points_of(settings.variables, 1, settings.seed, range(1))
    spectra = {"speech": observation.speech[0, settings.reference].to(torch.complex128)}
    for path, decisions in labels.decisions(point).items():
        mixture = observation.extended(path)
        weights = torch.cat(list(labels.route(path).weights(labels.lineup, decisions.masks, workspace)), -3)
        outputs = F.apply_tracked_weights(weights, mixture).flatten(0, 2)
        spectra[f"{path}_mic"] = mixture[0, settings.reference]
        spectra |= {f"{path}_{name}": x for name, x in zip(settings.algorithm_names, outputs, strict=True)}
    signals = F.istft(torch.stack(list(spectra.values())), settings.num_samples, *settings.framing)
    return dict(zip(spectra, signals * (0.9 / signals.abs().max()), strict=True))


@without_autocast
def run_paper(settings: PaperSettings | None = None, *, progress: bool = True) -> Results:
    """Run the paper's experiment, and write `figure.png` and `audio/` beside its results.

    Args:
        settings: as from `configure("paper", ...)`; by default the paper's own, with the synthetic talker.
        progress: show a bar with the time left.
    """
    from torch_geic.common.figures import to_png
    from torch_geic.results.report.plots import plot_means

    settings = settings or PaperSettings()
    if not isinstance(settings, PaperSettings):
        raise InputError(f"expected settings, as from configure('paper'), found {type(settings).__name__}")
    results = run_sweep(settings, progress=progress)
    if not (figure := results.folder / "figure.png").exists():
        write_new(figure, to_png(plot_means(results, spread="std")))
    with quietly():
        stored = dataclasses.replace(settings, scene_version=results.scene_version)
    with torch.no_grad(), route_of(settings.compile):
        for name, signal in _first_scene(stored).items():
            if not (file := results.folder / "audio" / f"{name}.wav").exists():
                write_audio(file, signal, settings.sample_rate, subtype="PCM_16")
    return results
