"""Running a sweep: its missing parts, batch by batch, each written as soon as it is whole."""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_geic.devices import choose_device
from torch_geic.errors import InputError, RunError
from torch_geic.experiments.label_mode import LabelMode
from torch_geic.experiments.label_sources import read_labels
from torch_geic.experiments.manifest import labels_digest, manifest_of
from torch_geic.experiments.model_mode import ModelMode
from torch_geic.experiments.observation import Observation
from torch_geic.experiments.points import points_of
from torch_geic.experiments.resources import Budget, is_out_of_memory, worth_compiling
from torch_geic.results.format import Part
from torch_geic.results.reading import Results
from torch_geic.results.writing import Writer
from torch_geic.settings.sweep import SweepSettings

logger = logging.getLogger(__name__)
_MOST_WRITERS = 4
Evaluator = Callable[[Tensor, Budget], dict[str, Tensor]]


def evaluator(settings: SweepSettings, scenes: Sequence[int], device: torch.device, compiled: bool) -> Evaluator:
    """Simulate scenes, and return a function from points to their columns."""
    observation = Observation(settings, scenes, device)
    if settings.mode == "labels":
        return LabelMode(observation)
    zero = {key: isinstance(v, tuple) and 0 in v for key, v in settings.variables.items()}
    return ModelMode(observation, zero["alpha_e"] or (zero["beta_e"] and zero["gamma_e"]), compiled)


class _Job:
    """The missing parts of one condition. A batch of scenes may span several parts, and a part several batches."""

    def __init__(self, settings: SweepSettings, parts: list[Part], device: torch.device, writer: Writer) -> None:
        self.settings, self.device, self.writer = settings, device, writer
        self.budget = Budget.of(settings, device, max(len(part.points) for part in parts))
        self.compiled = worth_compiling(settings)
        self.todo: Iterator[tuple[int, list[Part]]] = (
            (scene, same)
            for scenes, group in itertools.groupby(parts, lambda part: part.scenes)
            for same in [list(group)]
            for scene in scenes
        )
        self.rows: dict[Part, dict[int, dict[str, np.ndarray]]] = {}

    def run(self, advance: Callable[[int], object]) -> None:
        while batch := dict(itertools.islice(self.todo, self.budget.scenes)):
            try:
                self._run_batch(batch, advance)
                continue
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            # Outside the handler, whose traceback holds the tensors.
            self.budget.scenes = min(self.budget.scenes, len(batch))
            if not self.budget.halve():
                raise RunError(
                    "out of memory with one scene at a time; shorten activity.duration, or use fewer channels"
                )
            logger.warning("Out of memory; going on with batch_size=%d.", self.budget.scenes)
            self.todo = itertools.chain([item for item in batch.items() if item[1]], self.todo)

    def _run_batch(self, batch: dict[int, list[Part]], advance: Callable[[int], object]) -> None:
        """Work off each scene's parts, and strike them from `batch`, so that a second try repeats nothing."""
        evaluate = evaluator(self.settings, list(batch), self.device, self.compiled)
        for span in sorted({part.points for parts in batch.values() for part in parts}, key=lambda span: span.start):
            points = points_of(self.settings, span)
            columns = {key: x.cpu().numpy() for key, x in evaluate(points.to(self.device), self.budget).items()}
            variables = dict(zip(self.settings.variables, points.T.numpy(), strict=True))
            wanted = {scene: part for scene, parts in batch.items() for part in parts if part.points == span}
            for row, scene in enumerate(batch):
                if scene in wanted:
                    self.rows.setdefault(wanted[scene], {})[scene] = self._checked(columns, row, scene)
            whole = [part for part, rows in self.rows.items() if len(rows) == len(part.scenes)]
            # Encoding a part takes one core, and lets go of the interpreter.
            with ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_WRITERS)) as writers:
                list(writers.map(self._write, whole, itertools.repeat(variables)))
            for scene, part in wanted.items():
                batch[scene] = [other for other in batch[scene] if other != part]
            for part in whole:
                del self.rows[part]
            advance(len(span) * len(wanted))

    def _checked(self, columns: dict[str, np.ndarray], row: int, scene: int) -> dict[str, np.ndarray]:
        for key, values in columns.items():
            if not np.isfinite(values[row]).all():
                name = self.settings.algorithm_names[np.argwhere(~np.isfinite(values[row]))[0][1]]
                raise RunError(f"{name} gave a {key} that is not finite in scene {scene}; that part was not written")
        return {key: values[row] for key, values in columns.items()}

    def _write(self, part: Part, variables: dict[str, np.ndarray]) -> None:
        scenes = [self.rows[part][scene] for scene in part.scenes]
        measured = {key: np.stack([columns[key] for columns in scenes]) for key in scenes[0]}
        self.writer.write(part, variables | measured, self.settings.algorithm_names)


def _only(settings: SweepSettings, names: Sequence[str]) -> SweepSettings:
    """The settings with just these algorithms."""
    if set(names) == set(settings.algorithm_names):
        return settings
    extra = {name: function for name, function in settings.extra_algorithms.items() if name in names}
    built_in = tuple(name for name in names if name not in extra)
    return dataclasses.replace(settings, algorithms=built_in, baselines=False, extra_algorithms=extra)


def _announce(settings: SweepSettings, writer: Writer, done: int, parts: int) -> None:
    if talkers := settings._talkers:
        logger.info("Speech: %s talkers in %s files.", f"{len(talkers):,}", f"{sum(map(len, talkers)):,}")
    if (before := writer.before) is not None:
        added = [name for name in settings.algorithm_names if name not in before.algorithms]
        added += [f"{settings.scenes - before.scenes:,} scene(s)"] * (settings.scenes > before.scenes)
        logger.info("Growing the stored sweep by %s.", ", ".join(added))
    elif done:
        logger.info("Resuming: %d of this job's %d parts are already there.", done, parts)


def run_sweep(settings: SweepSettings, *, progress: bool = True) -> Results:
    """Run a sweep, or what is missing of it, or this shard's share of that.

    If the folder holds the same sweep with fewer scenes or algorithms, it grows, and only the new rows are computed.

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
        if condition.settings.labels_file is not None:
            read_labels(condition.settings)
    writer = Writer(manifest_of(settings), settings.output, functools.partial(labels_digest, settings))
    mine = list(writer.manifest.parts(settings.shard, settings.shards))
    grouped: dict[tuple[int, tuple[str, ...]], list[Part]] = {}
    for part in mine:
        if names := writer.missing(part):
            grouped.setdefault((part.condition, names), []).append(part)
    missing = [part for parts in grouped.values() for part in parts]
    total, left = [sum(len(part.scenes) * len(part.points) for part in parts) for parts in (mine, missing)]
    _announce(settings, writer, len(mine) - len(missing), len(mine))
    jobs = [
        _Job(_only(settings.conditions[index].settings, names), parts, device, writer)
        for (index, names), parts in grouped.items()
    ]
    if jobs:
        logger.info("Running on %s, %s.", device, "compiled" if any(job.compiled for job in jobs) else "eager")
    options = {"unit": " points", "unit_scale": True, "disable": not (progress and jobs), "mininterval": 1}
    with torch.no_grad(), tqdm(total=total, initial=total - left, **options) as bar:  # type: ignore[call-overload]
        for job in jobs:
            job.run(bar.update)
    return writer.finish()
