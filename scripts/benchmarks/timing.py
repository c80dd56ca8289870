"""Measuring time, and writing it down."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

Work = Callable[[], Any]
Table = Iterator[Sequence[str]]
_LEAST_SECONDS = 0.05  # quicker work is repeated to fill this


class Clock(NamedTuple):
    device: torch.device
    repeats: int

    def seconds(self, work: Work, times: int = 1) -> float:
        def now() -> float:
            torch.get_device_module(self.device).synchronize(self.device)
            return time.perf_counter()

        start = now()
        for _ in range(times):
            work()
        return (now() - start) / times

    def medians(self, *works: Work) -> list[float]:
        """They take turns, so that a slow spell of the machine meets all alike."""
        counts = [1 + int(_LEAST_SECONDS / self.seconds(work)) for work in works]
        rounds = [[self.seconds(*pair) for pair in zip(works, counts, strict=True)] for _ in range(self.repeats)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def race(self, ours: Work, other: Work, limit_db: float) -> list[float]:
        """Both times, once the results agree. The other may give only the first entries along each dimension."""
        found, expected = ours(), torch.as_tensor(other()).to(self.device)
        found = found[tuple(map(slice, expected.shape))]
        error = 20 * ((found - expected).norm() / expected.norm()).log10().item()
        if not error < limit_db:
            raise SystemExit(f"the outputs differ by {error:.0f} dB, and may by {limit_db}")
        return self.medians(ours, other)


def duration(time: float) -> str:
    scale, unit = next(
        pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if time >= pair[0] or pair[1] == "ns"
    )
    return f"{float(f'{time / scale:.3g}'):,g} {unit}"


def ratio(ours: float, other: float) -> str:
    return f"**{other / ours:,.{int(other < 10 * ours)}f}×**"
