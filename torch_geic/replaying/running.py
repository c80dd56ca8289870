"""The general way through a sweep, for one row."""

import dataclasses
import logging
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.catalog.metrics import SILENCED, power_ratios
from torch_geic.common.devices import choose_device, upload
from torch_geic.common.precision import without_autocast
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.label_mode import LabelMode
from torch_geic.experiments.evaluation.model_mode import Mixed, model_masks
from torch_geic.experiments.evaluation.observation import Observation
from torch_geic.experiments.evaluation.plugins import LABELS
from torch_geic.experiments.evaluation.route import Route
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs.evaluators import label_mode, lineup_of, observe
from torch_geic.experiments.jobs.sweep import with_algorithms, with_objects
from torch_geic.replaying.recording import Replay
from torch_geic.replaying.spectra import of_ratios, of_waveforms
from torch_geic.replaying.stored import condition_of, find_row, settings_of
from torch_geic.results.analysis.selection import as_results
from torch_geic.results.loading import Results
from torch_geic.settings.base import quietly
from torch_geic.settings.sweep import SweepSettings

logger = logging.getLogger(__name__)
_WORKSPACE = Workspace(5e8, 3.2e7)
_TOO_HIGH_DB = 60  # beyond such a loss, rounding decides it


def _filtered(route: Route, errors: Tensor, s: SweepSettings, o: Observation) -> dict[str, Any]:
    """The weights, the output and the power ratios of the settings' one algorithm."""
    blocks = list(route.weights(lineup_of(s), errors, _WORKSPACE))
    powers, c = route.apply(blocks).powers, route.components
    scores = dict(zip((*power_ratios(), SILENCED), c.metrics(*c.summed(powers)).flatten().tolist(), strict=True))
    weights, mixture = torch.cat(blocks, 3)[0, 0, 0], o.extended(s.echo_paths[0])[0]
    spectrum = (F.apply_weights if weights.ndim == 2 else F.apply_tracked_weights)(weights, mixture)
    output = F.istft(spectrum.to(o.speech.dtype), o.samples, *s.framing)
    return {"weights": weights, "output": output, "scores": scores, "by_frequency": of_ratios(c, powers, s.sample_rate)}


def _with_labels(mode: LabelMode, s: SweepSettings, point: np.ndarray) -> dict[str, Any]:
    (path,), (player, listener, estimator, systems, _) = s.echo_paths, mode.plugins
    decisions = mode.decisions(point)[path]

    def labels_for(plugin: Any) -> Any:
        return decisions.of_point(0) if plugin.takes(*LABELS) else None

    found: dict[str, Any]
    if systems:
        (system,) = systems.values()
        found = {"output": player.output(system, path, labels_for(system))[0, 0], "scores": {}, "by_frequency": {}}
    else:
        masks = decisions.masks if estimator is None else player.masks(estimator, path, labels_for(estimator))
        found = _filtered(mode.route(path), masks, s, mode.observation) | {"masks": masks[0, 0].unbind()}
    if listener is not None:
        found["scores"] |= dict(
            zip(listener.names, listener(found["output"][None, None]).flatten().tolist(), strict=True)
        )
    for message, is_wrong in player.faults.items():
        if is_wrong.any():
            raise InputError(message)
    return found | {"labels": tuple(x[0] for x in decisions.of_point(0))}


def _replayed(s: SweepSettings, row: pd.Series, device: torch.device) -> Replay:
    point, indices = np.array([[row[name] for name in s.variables]], float), [int(row["scene"])]
    if s.mode == "labels":
        mode = label_mode(s, indices, device)
        scenes, o, found = mode.plugins.player.scenes, mode.observation, _with_labels(mode, s, point)
    else:
        scenes, o = observe(s, indices, device)
        (components,) = o.components(model_masks(o, s.frame_forgetting))
        found = _filtered(Mixed(components[s.echo_paths[0]]), upload(device, point[None])[0], s, o)
    speech = scenes.speech[0, s.reference]
    found["by_frequency"] |= of_waveforms(found["output"], speech, s.sample_rate, found["scores"])
    return Replay(
        row=row,
        settings=s,
        mic=scenes.mic(s.echo_paths[0])[0],
        loudspeaker=scenes.loudspeaker[0],
        speech=speech,
        truth=(o.speech_active[0], o.echo_active[0]),
        rtf=o.vectors[0][0, 0].to(o.speech.dtype),
        **found,
    )


def _warn_of_other_scores(results: Results, found: Replay) -> None:
    for name, score in found.scores.items():
        stored, record = float(found.row.get(name, score)), results.metric(name)
        is_same = math.isclose(score, stored, rel_tol=0.01, abs_tol=50 * record.rounding + 1e-6)
        is_beyond = record.unit == "dB" and min(abs(score), abs(stored)) > _TOO_HIGH_DB
        if not (is_same or is_beyond or (math.isnan(score) and math.isnan(stored))):
            cause = "The audio, the code or the weights may have changed since the sweep."
            logger.warning("The replay's %s is %.4g, and the stored row's is %.4g. %s", name, score, stored, cause)
            return


@without_autocast
def replay(
    folder: str | os.PathLike[str] | Results,
    row: Any,
    *,
    systems: Mapping[str, Callable[..., Any]] | None = None,
    masks: Mapping[str, Any] | None = None,
    settings: SweepSettings | None = None,
    device: str = "cpu",
) -> Replay:
    """Compute one row of a sweep again, to hear it and to look into it. A warning says if it scores otherwise.

    This builds the sweep's `_target_`s, and so runs their code.

    Args:
        folder: the results, of any release.
        row: one of `load_results`, or a mapping of the columns that name it.
        systems, masks: any objects that `run_sweep` was given.
        settings: the sweep's, if they hold other code that cannot be imported, such as a lambda.
        device: as in a sweep.
    """
    if isinstance(folder, pd.DataFrame):
        raise InputError("folder: expected the folder of the results, found a data frame")
    results = as_results(folder)
    row = find_row(results, row)
    with quietly():
        if settings is None:
            own = settings_of(results, row, {"extra_systems": systems or {}, "extra_masks": masks or {}})
        else:
            conditions = with_objects(settings, systems, masks).conditions
            if [condition.labels for condition in conditions] != results.conditions:
                raise InputError(f"settings: their axes are not those of {results.folder}")
            own = with_algorithms(conditions[condition_of(results, row)].settings, [row["algorithm"]])
        own = dataclasses.replace(own, echo_paths=(row["echo_path"],), scene_version=results.scene_version)
    with torch.no_grad():
        found = _replayed(own, row, choose_device(device))
    _warn_of_other_scores(results, found)
    return found
