"""Running a sweep: open the store with its plan, get the missing parts, and compute them."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from torch_geic.catalog.metrics import METRICS, PREDICTED
from torch_geic.common.devices import choose_device
from torch_geic.common.precision import without_autocast
from torch_geic.errors import InputError
from torch_geic.experiments.jobs.default_folder import default_folder
from torch_geic.experiments.jobs.evaluators import evaluator, route_of
from torch_geic.experiments.jobs.pipeline import Pipeline
from torch_geic.experiments.jobs.points import points_of
from torch_geic.experiments.jobs.resources import Budget, check_memory
from torch_geic.experiments.jobs.storing import Notice, Store
from torch_geic.experiments.plan import Plan
from torch_geic.experiments.user_code import Memory
from torch_geic.kernels.runtime.routes import has_kernels
from torch_geic.results.loading import Results
from torch_geic.results.store.format import Part
from torch_geic.results.store.writing import Writer
from torch_geic.settings.base import quietly
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation.provenance import list_sources, with_scene_version

logger = logging.getLogger(__name__)


class _Run:
    """What the conditions of one job share."""

    def __init__(self, settings: SweepSettings, device: torch.device, writer: Writer) -> None:
        self.device, self.writer, self.memory = device, writer, Memory(keeps_scores=len(settings.conditions) > 1)
        self._say_once = functools.cache(logger.warning)

    def _optional(self, settings: SweepSettings) -> dict[str, Notice]:
        """A metric of the user's is named when it first gives NaN, since that may well be a fault."""
        unpredicted = PREDICTED.values() if settings.masks != SweepSettings.masks else ()
        message = "extra_metrics.%s has no finite value for some clips. They are counted apart, as unjudged."
        notices = {name: functools.partial(self._say_once, message, name) for name in settings.extra_metrics}
        return {**dict.fromkeys((*settings.metrics, *unpredicted), lambda: None), **notices}

    def fill(self, settings: SweepSettings, parts: list[Part], advance: Callable[[int], object]) -> None:
        """Compute and store the missing parts of one condition."""
        scenes = sum(map(len, {part.scenes for part in parts}))
        budget = Budget.of(settings, self.device, scenes, max(len(part.points) for part in parts))
        prepare = functools.partial(evaluator, settings, device=self.device, memory=self.memory)
        points = functools.lru_cache(2)(functools.partial(points_of, settings.variables, settings.draws, settings.seed))
        store = Store(self.writer, list(settings.variables), settings.algorithm_names, self._optional(settings))
        Pipeline(parts, prepare, points, store, budget, self.device, advance).run()


def with_algorithms(settings: SweepSettings, names: Sequence[str]) -> SweepSettings:
    """The settings with just these algorithms and systems."""
    if set(names) == set(settings.algorithm_names):
        return settings
    own: dict[str, Any] = {
        group: {name: function for name, function in getattr(settings, group).items() if name in names}
        for group in ("extra_algorithms", "extra_systems")
    }
    built_in = tuple(name for name in names if all(name not in group for group in own.values()))
    with quietly():
        return dataclasses.replace(settings, algorithms=built_in, baselines=False, **own)


def with_objects(
    settings: SweepSettings, systems: Mapping[str, Any] | None, masks: Mapping[str, Any] | None
) -> SweepSettings:
    """The settings with what `run_sweep` was given beside them."""
    for key, given in (("systems", systems), ("masks", masks)):
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"{key}: expected names with objects, as in {{'mine': model}}, found {type(given).__name__}"
            )
    changes: dict[str, Any] = {"extra_systems": {**settings.extra_systems, **systems}} if systems else {}
    if masks:
        own = {name: value for name, value in masks.items() if value != name}  # a built-in kind stands for itself
        chosen = settings.axes.get("masks", () if settings.masks == SweepSettings.masks else (settings.masks,))
        axis = (*chosen, *[name for name in masks if name not in chosen])
        changes |= {
            "masks": axis[0],
            "extra_masks": settings.extra_masks | own,
            "axes": settings.axes | {"masks": axis},
        }
    with quietly():
        return dataclasses.replace(settings, **changes) if changes else settings


def _announce(settings: SweepSettings, writer: Writer, done: int, parts: int) -> None:
    for line in list_sources(settings):
        logger.info("%s", line)
    if settings.speech is None and (names := [METRICS[x].label for x in settings.metrics if METRICS[x].is_perceptual]):
        advice = "Set speech= to a folder of recordings before you quote such scores."
        logger.warning("The talker is synthetic, and %s can judge only real speech. %s", " and ".join(names), advice)
    if (before := writer.stored) is not writer.manifest:
        added = [name for name in settings.algorithm_names if name not in before.algorithms]
        added += [f"{settings.scenes - before.scenes:,} scene(s)"] * (settings.scenes > before.scenes)
        logger.info("Extending the stored sweep by %s.", ", ".join(added))
    elif done:
        logger.info("Resuming: %d of this job's %d files are already there.", done, parts)


@without_autocast
def run_sweep(
    settings: SweepSettings,
    *,
    systems: Mapping[str, Callable[..., Any]] | None = None,
    masks: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Results:
    """Run a sweep, or what is missing of it, or this shard's share of that.

    If the folder holds the same sweep with fewer scenes or algorithms, only the new rows are computed.

    Args:
        settings: as from `configure("sweep", ...)`.
        systems: further `extra_systems`, each a module or function from the waveforms (mic, loudspeaker) to a waveform.
        masks: modules or functions from the spectra (mic, loudspeaker) to the masks of the mixture and of the
            interference. Their names become values of the axis `masks`, in place of its default. To keep that, add
            `"labels": "labels"`.
        progress: show a bar with the time left.

    Returns:
        The stored results, of which nothing is yet in memory.

    Raises:
        InputError: before any work, if the device is missing, the folder holds other results, or the disk is too small.
    """
    if not isinstance(settings, SweepSettings):
        raise InputError(f"expected settings, as from configure('sweep'), found {type(settings).__name__}")
    settings = with_objects(settings, systems, masks)
    device = choose_device(settings.device, settings.shard)
    for condition in settings.conditions:
        check_memory(condition.settings, device)
    plan = Plan(settings)
    writer = Writer(Path(settings.output or default_folder(plan)), plan.manifest, plan.objection)
    if doubt := plan.doubt(writer.stored):
        logger.warning(doubt)
    settings = with_scene_version(settings, writer.manifest.scene_version, writer.folder)
    shard_parts = list(writer.manifest.parts(settings.shard, settings.shards))
    grouped: dict[tuple[int, tuple[str, ...]], list[Part]] = {}
    for part in shard_parts:
        if names := writer.missing(part):
            grouped.setdefault((part.condition, names), []).append(part)
    missing = [part for parts in grouped.values() for part in parts]
    total, left = [sum(len(part.scenes) * len(part.points) for part in parts) for parts in (shard_parts, missing)]
    _announce(settings, writer, len(shard_parts) - len(missing), len(shard_parts))
    options = {"unit": " points", "unit_scale": True, "disable": not (progress and grouped), "mininterval": 1}
    with route_of(settings.compile):
        if grouped:
            logger.info(
                "Running on %s, %s.", device, "with compiled kernels" if has_kernels(device) else "in dense PyTorch"
            )
        with torch.no_grad(), tqdm(total=total, initial=total - left, **options) as bar:  # type: ignore[call-overload]
            run = _Run(settings, device, writer)
            for (index, names), parts in grouped.items():
                run.fill(with_algorithms(settings.conditions[index].settings, names), parts, bar.update)
    return Results(writer.finish())
