"""Running a sweep: open the store with its plan, get the missing parts, and compute them."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from tqdm.auto import tqdm

from torch_geic.common.devices import choose_device
from torch_geic.common.precision import without_autocast
from torch_geic.errors import InputError
from torch_geic.experiments.jobs.default_folder import default_folder
from torch_geic.experiments.jobs.evaluators import evaluator, route_of
from torch_geic.experiments.jobs.pipeline import Pipeline
from torch_geic.experiments.jobs.points import points_of
from torch_geic.experiments.jobs.resources import Budget, check_memory
from torch_geic.experiments.jobs.storing import Store
from torch_geic.experiments.plan import Plan
from torch_geic.kernels.runtime.routes import has_kernels
from torch_geic.results.loading import Results
from torch_geic.results.store.format import Part
from torch_geic.results.store.writing import Writer
from torch_geic.settings.base import quietly
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation.provenance import list_sources, with_scene_version

logger = logging.getLogger(__name__)


def _fill(
    settings: SweepSettings, parts: list[Part], device: torch.device, writer: Writer, advance: Callable[[int], object]
) -> None:
    """Compute and store the missing parts of one condition."""
    scenes = sum(map(len, {part.scenes for part in parts}))
    budget = Budget.of(settings, device, scenes, max(len(part.points) for part in parts))
    prepare = functools.partial(evaluator, settings, device=device)
    points = functools.lru_cache(2)(functools.partial(points_of, settings.variables, settings.draws, settings.seed))
    store = Store(writer, list(settings.variables), settings.algorithm_names)
    Pipeline(parts, prepare, points, store, budget, device, advance).run()


def _with_algorithms(settings: SweepSettings, names: Sequence[str]) -> SweepSettings:
    """The settings with just these algorithms."""
    if set(names) == set(settings.algorithm_names):
        return settings
    extra = {name: function for name, function in settings.extra_algorithms.items() if name in names}
    built_in = tuple(name for name in names if name not in extra)
    with quietly():
        return dataclasses.replace(settings, algorithms=built_in, baselines=False, extra_algorithms=extra)


def _announce(settings: SweepSettings, writer: Writer, done: int, parts: int) -> None:
    for line in list_sources(settings):
        logger.info("%s", line)
    if (before := writer.stored) is not writer.manifest:
        added = [name for name in settings.algorithm_names if name not in before.algorithms]
        added += [f"{settings.scenes - before.scenes:,} scene(s)"] * (settings.scenes > before.scenes)
        logger.info("Extending the stored sweep by %s.", ", ".join(added))
    elif done:
        logger.info("Resuming: %d of this job's %d files are already there.", done, parts)


@without_autocast
def run_sweep(settings: SweepSettings, *, progress: bool = True) -> Results:
    """Run a sweep, or what is missing of it, or this shard's share of that.

    If the folder holds the same sweep with fewer scenes or algorithms, only the new rows are computed.

    Args:
        settings: as from `configure("sweep", ...)`.
        progress: show a bar with the time left.

    Returns:
        The stored results, of which nothing is yet in memory.

    Raises:
        InputError: before any work, if the device is missing, the folder holds other results, or the disk is too small.
    """
    if not isinstance(settings, SweepSettings):
        raise InputError(f"expected settings, as from configure('sweep'), found {type(settings).__name__}")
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
            for (index, names), parts in grouped.items():
                _fill(_with_algorithms(settings.conditions[index].settings, names), parts, device, writer, bar.update)
    return Results(writer.finish())
