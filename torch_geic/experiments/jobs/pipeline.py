"""Computing a sweep's parts in batches of scenes, with simulating, evaluating and writing all going on at once."""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torch_geic.errors import RunError
from torch_geic.experiments.jobs.evaluators import Evaluator
from torch_geic.experiments.jobs.resources import Budget, is_out_of_memory
from torch_geic.experiments.jobs.storing import Store
from torch_geic.results.format import Part

logger = logging.getLogger(__name__)
Batch = dict[int, list[Part]]  # each scene's parts that are still to do


class Pipeline:
    """While one batch is evaluated, a thread simulates the next, and others write the last.

    On a GPU, batches take two streams in turn. All of a batch's work, up to the copy of its columns to the host, is
    queued on its own stream, so no tensor crosses between the two, and evaluating never waits for the device.

    Args:
        prepare: simulates the scenes with these indices.
        points: gives the points with these numbers, on the host.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        prepare: Callable[[Sequence[int]], Evaluator],
        points: Callable[[range], Tensor],
        store: Store,
        budget: Budget,
        device: torch.device,
    ) -> None:
        self.prepare, self.points, self.store, self.budget, self.device = prepare, points, store, budget, device
        self.backend = torch.get_device_module(device)  # `torch.cpu` has streams and events that do nothing
        self.streams = itertools.cycle([self.backend.Stream(*[device] * (device.type != "cpu")) for _ in range(2)])
        self.todo: Iterator[tuple[int, list[Part]]] = (
            (scene, same)
            for scenes, group in itertools.groupby(parts, lambda part: part.scenes)
            for same in [list(group)]
            for scene in scenes
        )
        self.open_batches: list[Batch] = []

    def run(self, advance: Callable[[int], object]) -> None:
        """Compute and store all parts. After each step, `advance` gets the number of (scene, point) pairs just done."""
        with self.store:
            while True:
                try:
                    return self._run_batches(advance)
                except (RuntimeError, MemoryError) as error:
                    if not is_out_of_memory(error):
                        raise
                    cause = str(error).partition("\n")[0] or type(error).__name__
                # Outside the handler, whose traceback holds the tensors.
                self._shrink_batches(cause)

    def _shrink_batches(self, cause: str) -> None:
        self.budget.scenes = min(self.budget.scenes, max(map(len, self.open_batches), default=1))
        if not self.budget.halve():
            raise RunError(
                f"out of memory with one scene at a time ({cause}); shorten activity.duration, or use fewer channels"
            )
        logger.warning("Out of memory; going on with batch_size=%d.", self.budget.scenes)
        if self.device.type == "cuda":  # cuFFT, cuBLAS and the driver cannot use what PyTorch holds in reserve
            torch.backends.cuda.cufft_plan_cache[self.device].clear()
            torch.cuda.empty_cache()
        self.todo = itertools.chain(
            [item for batch in self.open_batches for item in batch.items() if item[1]], self.todo
        )
        self.open_batches = []

    def _simulate_on(self, scenes: list[int], stream: Any) -> tuple[Evaluator, Any]:
        with torch.no_grad(), self.backend.stream(stream):
            return self.prepare(scenes), stream

    def _run_batches(self, advance: Callable[[int], object]) -> None:
        with ThreadPoolExecutor(1, "torch_geic simulation") as thread:

            def begin(prefetch: bool) -> Future[tuple[Evaluator, Any]] | None:
                if not (batch := dict(itertools.islice(self.todo, self.budget.scenes))):
                    return None
                self.open_batches.append(batch)
                if prefetch:
                    return thread.submit(self._simulate_on, list(batch), next(self.streams))
                done: Future[tuple[Evaluator, Any]] = Future()
                done.set_result(self._simulate_on(list(batch), next(self.streams)))
                return done

            next_batch = begin(prefetch=False)
            while next_batch is not None:
                current = next_batch.result()
                next_batch = begin(prefetch=True) if self.budget.prefetch else None
                self._evaluate(self.open_batches[0], *current, advance)
                del current, self.open_batches[0]
                next_batch = next_batch or begin(prefetch=False)

    def _evaluate(self, batch: Batch, evaluate: Evaluator, stream: Any, advance: Callable[[int], object]) -> None:
        """Compute each scene's parts, and remove them from `batch`, so that a second try repeats nothing."""
        for span in sorted({part.points for parts in batch.values() for part in parts}, key=lambda span: span.start):
            points = self.points(span)
            with self.backend.stream(stream):
                columns = evaluate(points.to(self.device, non_blocking=True), self.budget.workspace)
                columns = {key: x.to("cpu", non_blocking=True) for key, x in columns.items()}
                copied = self.backend.Event()
                copied.record(stream)
            wanted = {
                scene: (row, part) for row, scene in enumerate(batch) for part in batch[scene] if part.points == span
            }
            self.store.add(wanted, points, columns, copied.synchronize)
            for scene, (_, part) in wanted.items():
                batch[scene] = [other for other in batch[scene] if other != part]
            advance(len(span) * len(wanted))
