"""Whole sweeps of each kind, timed around `run_sweep`, beside the same rows through tuned `torch.linalg`."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import baselines
import numpy as np
import torch
from torch import Tensor

import torch_geic as tg
from benchmarks.timing import Clock, Table, duration, ratio
from torch_geic.experiments.evaluation.components import Components
from torch_geic.experiments.evaluation.label_mode import LabelMode
from torch_geic.experiments.jobs import sweep
from torch_geic.experiments.jobs.evaluators import evaluator
from torch_geic.experiments.jobs.points import points_of
from torch_geic.experiments.jobs.resources import Budget
from torch_geic.results.store.writing import Writer
from torch_geic.settings import SweepSettings

# Each sweep, and the points of one scene that the baseline does.
SWEEPS = {
    "scenes=32 points=16384": 512,
    "scenes=4 points=2048 baselines=true": 256,
    "scenes=4 points=4096 array.mics=4": 256,
    "scenes=4 points=512 mode=labels": 128,
    "scenes=2 points=64 mode=labels room=reverberant past_frames=8": 32,
    "scenes=2 points=16 mode=labels forgetting=0.995": 1,
}


def run(job: str, device: torch.device) -> int:
    with tempfile.TemporaryDirectory() as folder:
        return tg.run_sweep(tg.configure("sweep", *job.split(), device=str(device), output=folder), progress=False).rows


def _label_matrices(mode: LabelMode, points: np.ndarray, settings: SweepSettings) -> list[Tensor]:
    """R_β and R_γ in double precision, (point, [frame,] freq, C, C)."""
    masks = mode.decisions(points)["hammerstein"].masks.unbind(2)
    x = mode.observation.extended("hammerstein")[0].permute(2, 1, 0).contiguous()
    products = torch.view_as_real(x[..., None] * x[..., None, :].conj())
    matrices = []
    for mask in [mask[0, :, 0].double() for mask in masks]:
        if settings.forgetting is None:
            found = (mask / mask.sum(-1, keepdim=True) @ products.flatten(1)).unflatten(1, products.shape[1:])
        else:
            state = torch.view_as_real(torch.eye(x.shape[-1], dtype=x.dtype, device=x.device))
            rates = ((1 - settings.forgetting) * mask).T[..., None, None, None, None]
            found = torch.stack([state := torch.lerp(state, *pair) for pair in zip(products, rates, strict=True)], 1)
        matrices.append(torch.view_as_complex(found))
    return matrices


def baseline_seconds(clock: Clock, job: str, count: int) -> float:
    """Seconds for a row: the matrices, the filters and their output powers, with nothing simulated or written."""
    s = tg.configure("sweep", *job.split(), "echo_paths=[hammerstein]")
    mode: Any = evaluator(s, [0], clock.device)
    points = points_of(s.variables, s.draws, s.seed, range(count))
    c: Components = mode.components[0] if s.mode == "model" else mode.components["hammerstein"]
    known = [x[0] for x in c.vectors]
    parts = [x[0] for x in (c.speech, c.noise, c.echo)]
    if s.mode == "model":  # like ours, it cancels the linear echo once for all points, and works in single precision
        speech, noise, linear, residual = [x[0].to(torch.complex64) for x in c.on_mics]
        inputs = [[speech, noise, residual, linear]]
        inputs += [
            [x.to(torch.complex64) for x in known],
            torch.from_numpy(points).float().to(clock.device),
            s.baselines,
        ]
        work = partial(baselines.model_powers, *inputs)
    else:

        def work() -> Tensor:
            return baselines.label_powers(*_label_matrices(mode, points, s), known, parts)

    if s.forgetting is None:  # a tracked one starts from other matrices, since it has no guards
        left = c.bands.powers(work()[0].double().movedim(-1, 0))
        expected = c.bands.loss(c.before[0, 0], left)[1]
        found = mode(points, Budget.of(s, clock.device, 1, count).workspace)["sd_i"][0, 0]
        if not (found - expected).abs().median(-1).values.max() < 0.05:
            raise SystemExit(f"the baseline's rows differ for {job}")
    return clock.medians(work)[0] / (count * len(s.algorithm_names))


def speeds(clock: Clock) -> Table:
    yield "sweep", "time", "rows a second", "against `torch.linalg`"
    for job, count in SWEEPS.items():
        rows = run(job, clock.device)
        (seconds,) = clock.medians(partial(run, job, clock.device))
        yield (
            f"`{job}`",
            duration(seconds),
            f"{float(f'{rows / seconds:.2g}'):,.0f}",
            ratio(seconds / rows, baseline_seconds(clock, job, count)),
        )


def host_share(clock: Clock) -> Table:
    """With the stages in turn, and on one thread, each one's time is its own."""
    spent = dict.fromkeys(("simulating", "evaluating", "writing"), 0.0)

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timing(*arguments: Any, **options: Any) -> Any:
            start = time.thread_time()
            result = function(*arguments, **options)
            spent[stage] += time.thread_time() - start
            return timed("evaluating", result) if stage == "simulating" else result

        return timing

    threads, device = torch.get_num_threads(), torch.device("cpu")
    yield "sweep", *spent, "the rest", "the host's share"
    torch.set_num_threads(1)
    with (
        mock.patch.object(sweep, "evaluator", timed("simulating", evaluator)),
        mock.patch.object(Writer, "write", timed("writing", Writer.write)),
    ):
        for job in ("scenes=32 points=16384", "scenes=8 points=16384 array.mics=4", "scenes=8 points=1024 mode=labels"):
            rounds = []
            for _ in range(1 + min(3, clock.repeats)):
                spent.update(dict.fromkeys(spent, 0.0))
                start = time.process_time()
                run(job, device)
                total = time.process_time() - start
                rounds.append([x / total for x in (*spent.values(), total - sum(spent.values()))])
            shares = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]
            yield f"`{job}`", *[f"{100 * share:.0f} %" for share in (*shares, sum(shares[2:]))]
    torch.set_num_threads(threads)
