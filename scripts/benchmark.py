"""Time the package beside its alternatives, in one run, and print the tables of docs/performance.md.

    python scripts/benchmark.py [device=cpu] [repeats=5] [rows=weights,backward,kernel,command,tracked,rooms,others]

Each figure is the median of the repeats, after a run that warms up and whose outputs must agree.
"""

import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torch_geic as tg
import torch_geic.functional as F
from torch_geic import vad
from torch_geic.experiments.model_mode import ModelMode
from torch_geic.experiments.observation import Observation
from torch_geic.experiments.points import points_of
from torch_geic.experiments.resources import Budget
from torch_geic.simulation import room_responses, simulate

DEFAULTS = {"device": "cpu", "repeats": "5", "rows": "weights,backward,kernel,command,tracked,rooms,others"}
OPTIONS = DEFAULTS | dict(argument.partition("=")[::2] for argument in sys.argv[1:])
if OPTIONS.keys() != DEFAULTS.keys():
    raise SystemExit(__doc__)
DEVICE, REPEATS = torch.device(OPTIONS["device"]), int(OPTIONS["repeats"])
LINALG = baselines.Plain(), baselines.Tuned()
BINS, MATRICES = 257, 160_000
Work = Callable[[], Any]


class Row(NamedTuple):
    work: str
    times: Sequence[float]  # seconds: ours, then the plain and the tuned `torch.linalg` route, or one other baseline
    aim: int | None
    baseline: str = ""


def seconds(work: Work) -> float:
    def now() -> float:
        if DEVICE.type == "cuda":
            torch.cuda.synchronize(DEVICE)
        return time.perf_counter()

    start = now()
    work()
    return now() - start


def median(work: Work) -> float:
    work()
    return statistics.median(seconds(work) for _ in range(REPEATS))


def race(
    ours: Work, others: Sequence[Work], limit_db: float, count: int, their_count: int | None = None
) -> list[float]:
    """Each one's time for a unit of work. The others may do only the first `their_count` of the `count` units."""
    found = ours()
    for other in others:
        expected = torch.as_tensor(other()).to(DEVICE)
        error = 20 * ((found[: len(expected)] - expected).norm() / expected.norm()).log10().item()
        if not error < limit_db:
            raise SystemExit(f"the outputs differ by {error:.0f} dB, and may by {limit_db}")
    return [median(ours) / count, *[median(other) / (their_count or count) for other in others]]


def matrices(count: int, mics: int, feeds: int = 2) -> tuple[Tensor, Tensor]:
    """Estimated matrices, with a talker in the first."""
    torch.manual_seed(0)
    channels = mics + feeds
    x = torch.randn(2, count, channels, 4 * channels, dtype=torch.complex64)
    x[0, :, :mics] += (
        torch.randn(count, mics, 1, dtype=x.dtype) * torch.randn(count, 1, 4 * channels, dtype=x.dtype) * 2
    )
    mixture, interference = (x @ x.mH).to(DEVICE)
    return mixture, interference


def weights() -> Iterator[Row]:
    for mics, aim in ((2, 20), (4, 3), (8, 1)):
        inputs = *matrices(MATRICES, mics), mics
        ours, *others = [partial(route.mwf_ext_weights, *inputs) for route in (F, *LINALG)]
        yield Row(f"`mwf_ext_weights`, M = {mics}, L = 2, eager: a filter", race(ours, others, -70, MATRICES), aim)
    pair = matrices(256, 2)
    with Operations() as operations:
        F.mwf_ext_weights(*pair, 2)
    print(f"At M = L = 2, the eager filter makes {operations.passes} passes over planes.", file=sys.stderr)


def backward() -> Iterator[Row]:
    inputs = [x.requires_grad_() for x in matrices(MATRICES, 2)]

    def gradient(route: Any) -> Tensor:
        loss = torch.view_as_real(route.mwf_ext_weights(*inputs, 2)).square().sum()
        # Off the diagonal, the routes share a Hermitian matrix's gradient differently between its two triangles.
        return torch.autograd.grad(loss, inputs)[0].diagonal(0, -2, -1).real

    ours, *others = [partial(gradient, route) for route in (F, *LINALG)]
    yield Row("the same at M = 2, forward and backward", race(ours, others, -50, MATRICES), 10)


class Sweep:
    """Four scenes of the default sweep, ready for its inner loop and for the baselines'."""

    FEW = 256  # points that the baselines do

    def __init__(self) -> None:
        settings = tg.configure("sweep", "echo_paths=[hammerstein]", points=16384)
        observation = Observation(settings, range(4), DEVICE)
        self.model = ModelMode(observation, echo_can_pass=False, compiled=True)
        self.points = points_of(settings, range(16384)).to(DEVICE)
        self.budget, self.few = Budget.of(settings, DEVICE, len(self.points)), self.points[: self.FEW].float()
        c = self.model.components["hammerstein"]
        self.covariances = [x[..., :2, :2].to(torch.complex64).contiguous() for x in (c.speech, c.noise, c.split[2])]
        self.known = [x.to(torch.complex64) for x in (observation.rtf, observation.steering)]


class Operations(TorchDispatchMode):
    """Counts the arithmetic of eager code: one for each element of a pointwise result, two for a multiply-add."""

    total = passes = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if torch.Tag.pointwise in function.tags and "clone" not in str(function):
            self.passes += 1
            self.total += result.numel() * (2 if "addcmul" in str(function) else 1)
        return result


def kernel() -> Iterator[Row]:
    s = Sweep()

    def ours() -> Tensor:
        m = s.model(s.points, s.budget)
        return (
            torch.stack([m["sd_i"], m["delta_snr_i"] + m["sd_i"], m["erle_residual_i"]]).squeeze(2).permute(3, 0, 2, 1)
        )

    bands = s.model.bands.matrix[1:], s.model.bands.importance
    others = [partial(route.sweep, s.covariances, s.known, s.few, *bands) for route in LINALG]
    # With noise this ill conditioned, the baselines are only so exact in single precision.
    times = race(ours, others, -35, 4 * BINS * len(s.points), 4 * BINS * s.FEW)
    yield Row("the sweep's inner loop, compiled: 4 filters and their metrics in a bin", times, 150)
    s.model.compiled = False
    with Operations() as operations:
        s.model(s.points[: s.FEW], s.budget)
    count, square = operations.total / (4 * BINS * s.FEW), torch.randn(2048, 2048, device=DEVICE)
    rate, peak = count / times[0] / 1e9, 2 * 2048**3 / median(lambda: square @ square) / 1e9
    share = f"{rate / peak:.0%} of a large matrix product's {peak:.0f}"
    print(f"The inner loop does {count:.0f} operations in a bin, at {rate:.0f} GFLOP/s: {share}.", file=sys.stderr)


def command() -> Iterator[Row]:
    def ours() -> None:
        with tempfile.TemporaryDirectory() as folder:
            arguments = "sweep", "scenes=64", "points=16384", f"device={DEVICE}", f"output={folder}"
            subprocess.run([sys.executable, "-m", "torch_geic", *arguments], check=True, capture_output=True)

    s = Sweep()
    pencil = baselines.mixed(s.covariances, s.few)[1:]
    others = [median(partial(route.wiener, *pencil)) * (64 * 2 * 16384) / (4 * s.FEW) for route in LINALG]
    work = "the whole command `sweep scenes=64 points=16384`, against only its 2×2 GEVD filters, extrapolated"
    yield Row(work, [median(ours), *others], 60)


def tracked() -> Iterator[Row]:
    scenes, few = simulate(tg.configure("scene", activity="conversation"), range(64), device=DEVICE), 2
    mic, feed = F.stft(scenes.mic("hammerstein")), F.stft(scenes.loudspeaker)
    labels = vad.frame_activity(scenes.speech_active), vad.frame_activity(scenes.echo_active)
    masks = [mask.float() for mask in vad.filter_masks(*labels)[1:]]
    # The baselines have no guards, so all start from matrices that they can invert.
    start = torch.eye(4, dtype=mic.dtype, device=DEVICE)
    ours = partial(tg.MWFExt(forgetting=0.995, compiled=True), mic, feed, *masks, start=(start, start))
    inputs = torch.cat([mic[:few], feed[:few]], 1), [mask[:few] for mask in masks], 2, 0.995, start
    others = [partial(route.tracked, *inputs) for route in LINALG]
    yield Row("tracked MWF_ext, batch of 64, compiled: a scene of 10 s", race(ours, others, -40, 64, few), 40)


def rooms() -> Iterator[Row]:
    mics = np.array([[2, 1.9, 1], [2, 1.8, 1]])
    for work, count, reflection, taps, aim in (
        ("responses of 256 of the paper's rooms: a room", 256, 0.15, 128, 10),
        ("responses of 4,096 taps: a reverberant room", 4, 0.8, 4096, 1),
    ):
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 1)) + np.arange(4) * np.pi / 2
        sources = mics.mean(0) + np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
        ours = partial(room_responses, (5, 5, 3), sources, mics, reflection=reflection, taps=taps, device=DEVICE)
        times = race(ours, [partial(ours, backend="pyroomacoustics")], -40, count)
        yield Row(work, times, aim, "pyroomacoustics in a loop")


def others() -> Iterator[Row]:
    pair = matrices(MATRICES, 2)
    by_bin = partial(baselines.scipy_mwf_ext_weights, *[x[:4000].cpu().numpy() for x in pair], 2)
    times = race(partial(F.mwf_ext_weights, *pair, 2), [by_bin], -70, MATRICES, 4000)
    yield Row("`mwf_ext_weights`, M = L = 2, eager: a filter", times, None, "SciPy, bin by bin")
    if (asteroid := importlib.util.find_spec("asteroid")) is None:
        print("For the row with asteroid: pip install --no-deps asteroid", file=sys.stderr)
        return
    # This one file needs only torch; the package around it needs much more.
    spec = importlib.util.spec_from_file_location(
        "beamforming", Path(asteroid.origin).parent / "dsp" / "beamforming.py"
    )
    spec.loader.exec_module(beamforming := importlib.util.module_from_spec(spec))
    a, b = (x.to(torch.complex128) for x in matrices(MATRICES, 2, 0))  # asteroid always computes in double
    theirs = beamforming.generalized_eigenvalue_decomposition
    times = race(lambda: F.gevd(a, b).ratios, [lambda: theirs(a, b)[0].flip(-1)], -200, MATRICES)
    yield Row("`gevd`, 2×2, eager, double precision: a pencil", times, None, "asteroid")


def duration(time: float) -> str:
    scale, unit = next(
        pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if time >= pair[0] or pair[1] == "ns"
    )
    return f"{float(f'{time / scale:.3g}'):,g} {unit}"


def main() -> None:
    known = {function.__name__: function for function in (weights, backward, kernel, command, tracked, rooms, others)}
    if not set(names := OPTIONS["rows"].split(",")) <= set(known):
        raise SystemExit(__doc__)
    print(f"torch {torch.__version__} on {DEVICE}, {torch.get_num_threads()} threads")
    previous = None
    for row in (row for name in names for row in known[name]()):
        columns = "baseline | its time" if row.baseline else "plain `torch.linalg` | tuned `torch.linalg`"
        if columns != previous:
            print(f"\n| work | torch_geic | {columns} | aim |\n|---|--:|--:|--:|--:|")
        ours, previous = row.times[0], columns
        ratios = [f"{duration(time)}, **{time / ours:.{int(time < 10 * ours)}f}×**" for time in row.times[1:]]
        cells = row.work, duration(ours), *filter(None, [row.baseline]), *ratios, f"{row.aim}×" if row.aim else ""
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
