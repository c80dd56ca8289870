"""Computing a sweep's parts in batches of scenes, several at once.

A few threads, the workers, each simulate and evaluate one batch after another, while further threads write the rows. On
a GPU, each worker has its own stream, and only the writers wait for the device. What the host draws for a batch reaches
it in a few pinned copies.
"""

import contextlib
import itertools
import logging
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
import torch

from torch_geic.common.devices import is_out_of_memory
from torch_geic.errors import RunError
from torch_geic.experiments.jobs.evaluators import Evaluator
from torch_geic.experiments.jobs.resources import Budget, keeping_freed_memory
from torch_geic.experiments.jobs.storing import Store
from torch_geic.results.store.format import Part

logger = logging.getLogger(__name__)
Batch = dict[int, list[Part]]  # each scene's parts that are still to do


@contextlib.contextmanager
def _own_stream(device: torch.device) -> Iterator[None]:
    """Queue this thread's work on a stream of its own. A new thread would otherwise open a context on GPU 0."""
    if device.type == "cpu":
        yield
        return
    with torch.cuda.device(device):
        stream = torch.cuda.Stream(device)
        stream.wait_stream(torch.cuda.current_stream(device))  # which may still be preparing a user's network
        with torch.cuda.stream(stream):
            yield


def _mark(device: torch.device) -> Callable[[], None]:
    """A function that waits until the device has done what this thread has queued so far."""
    if device.type == "cpu":
        return lambda: None
    event = torch.cuda.Event(blocking=True)  # the waiting thread sleeps, and leaves its core to the others
    event.record(torch.cuda.current_stream(device))

    def synchronize() -> None:
        with torch.cuda.device(device):
            event.synchronize()

    return synchronize


class Pipeline:
    """A few threads, the workers, each take batch after batch: they simulate it, evaluate it, and hand on its rows.

    On a CPU, the workers share out the cores. On a GPU, each has its own stream, so that no tensor crosses between
    streams, and one draws its next batch while the other's is computed. Only the threads that write wait for the GPU.

    Args:
        prepare: simulates the scenes with these indices.
        points: gives the points with these numbers.
        advance: after each step, it gets the number of (scene, point) pairs just done.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        prepare: Callable[[Sequence[int]], Evaluator],
        points: Callable[[range], np.ndarray],
        store: Store,
        budget: Budget,
        device: torch.device,
        advance: Callable[[int], object],
    ) -> None:
        self.prepare, self.points, self.store, self.budget, self.device = prepare, points, store, budget, device
        self.advance = advance
        self._todo: Iterator[tuple[int, list[Part]]] = (
            (scene, same)
            for scenes, group in itertools.groupby(parts, lambda part: part.scenes)
            for same in [list(group)]
            for scene in scenes
        )
        self._open_batches: list[Batch] = []
        self._unclaimed: list[Batch] = []  # those of them that no worker has begun
        self._lock, self._stop = threading.Lock(), threading.Event()

    def run(self) -> None:
        """Compute and store all parts."""
        needs_trial = self.budget.room is not None
        with keeping_freed_memory(), self.store:
            while True:
                try:
                    if needs_trial:
                        needs_trial = False  # one that fails leaves a budget that can only shrink
                        self._measure()
                    return self._run_workers()
                except (RuntimeError, MemoryError) as error:
                    if not is_out_of_memory(error):
                        raise
                    cause = str(error).partition("\n")[0] or type(error).__name__
                # Outside the handler, whose traceback holds the tensors.
                self._shrink_batches(cause)

    def _measure(self) -> None:
        """Compute one small batch, and size the others by the GPU's memory that it has taken."""
        estimate, self.budget = self.budget, self.budget.trial()
        with _own_stream(self.device):
            torch.cuda.reset_peak_memory_stats(self.device)
            before = torch.cuda.memory_allocated(self.device)
            self._next_batch()
            peak, after = torch.cuda.max_memory_allocated(self.device), torch.cuda.memory_allocated(self.device)
        self.budget = estimate.after_trial(self.budget.scenes, taken=peak - after, kept=after - before)

    def _shrink_batches(self, cause: str) -> None:
        self.budget.scenes = min(self.budget.scenes, max(map(len, self._open_batches), default=1))
        if not self.budget.halve():
            raise RunError(
                f"out of memory with one scene at a time ({cause}); shorten activity.duration, or use fewer channels"
            )
        logger.warning("Out of memory; going on with batch_size=%d.", self.budget.scenes)
        if self.device.type == "cuda":  # cuFFT, cuBLAS and the driver cannot use what PyTorch holds in reserve
            torch.backends.cuda.cufft_plan_cache[self.device].clear()
            torch.cuda.empty_cache()
        unfinished = [(scene, parts) for batch in self._open_batches for scene, parts in batch.items() if parts]
        self._todo, self._open_batches, self._unclaimed = itertools.chain(unfinished, self._todo), [], []

    def _run_workers(self) -> None:
        self._stop.clear()
        workers, threads = self.budget.workers, torch.get_num_threads()
        if workers == 1:
            with _own_stream(self.device):
                return self._work()
        share = max(1, threads // workers)
        with ThreadPoolExecutor(workers, "torch_geic worker") as pool:
            try:
                futures = [pool.submit(self._work_in_background, share) for _ in range(workers)]
                wait(futures, return_when=FIRST_EXCEPTION)
            finally:  # also after Ctrl-C
                self._stop.set()
                pool.shutdown()
                torch.set_num_threads(threads)  # new threads begin with the last number that any thread has set
        try:
            while futures:
                futures.pop().result()
        finally:  # an error's traceback holds this frame, which must not hold the error and so its batch in turn
            futures.clear()

    def _work_in_background(self, threads: int) -> None:
        torch.get_num_threads()  # a thread's first call would replace its own number by the last that was set
        torch.set_num_threads(threads)
        with torch.inference_mode(), _own_stream(self.device):
            self._work()

    def _work(self) -> None:
        while not self._stop.is_set() and self._next_batch():
            pass

    def _deal(self) -> list[Batch]:
        """A batch for each worker. They share the last scenes evenly, so that none waits long for the others."""
        scenes = list(itertools.islice(self._todo, self.budget.workers * self.budget.scenes))
        size = max(1, math.ceil(len(scenes) / self.budget.workers))
        return [dict(scenes[first : first + size]) for first in range(0, len(scenes), size)]

    def _next_batch(self) -> bool:
        """Compute it, or return False if none is left."""
        with self._lock:
            if not self._unclaimed:
                self._unclaimed = self._deal()
                self._open_batches += self._unclaimed
            if not self._unclaimed:
                return False
            batch = self._unclaimed.pop(0)
        self._evaluate(batch, self.prepare(list(batch)))
        with self._lock:
            self._open_batches = [other for other in self._open_batches if any(other.values())]
        return True

    def _evaluate(self, batch: Batch, evaluate: Evaluator) -> None:
        """Compute each scene's parts, and remove them from `batch`, so that a second try repeats nothing."""
        for span in sorted({part.points for parts in batch.values() for part in parts}, key=lambda span: span.start):
            if self._stop.is_set():
                return
            points = self.points(span)
            columns = evaluate(points, self.budget.workspace_for(len(batch)))
            columns = {key: x.to("cpu", non_blocking=True) for key, x in columns.items()}
            wanted = {
                scene: (row, part) for row, scene in enumerate(batch) for part in batch[scene] if part.points == span
            }
            self.store.add(wanted, points, columns, _mark(self.device))
            with self._lock:
                for scene, (_, part) in wanted.items():
                    batch[scene] = [other for other in batch[scene] if other != part]
                self.advance(len(span) * len(wanted))
