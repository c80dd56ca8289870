"""Time the package beside its alternatives, in one run, and print the table of docs/performance.md.

    python scripts/benchmark.py [device=cpu] [repeats=5] [rows=weights,backward,kernel,command,tracked,rooms,others]

Each figure is the median of the repeats, after a run that warms up and whose outputs must agree.
"""

import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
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
BINS = 257


class Row(NamedTuple):
    work: str
    baseline: str
    ours: float  # seconds for each unit
    theirs: float
    unit: str
    target: float | None


def seconds(function: Callable[[], Any]) -> float:
    def wait() -> None:
        if DEVICE.type == "cuda":
            torch.cuda.synchronize(DEVICE)

    wait()
    start = time.perf_counter()
    function()
    wait()
    return time.perf_counter() - start


def median(function: Callable[[], Any]) -> float:
    function()
    return statistics.median(seconds(function) for _ in range(REPEATS))


def race(
    ours: Callable[[], Any], theirs: Callable[[], Any], limit_db: float, counts: tuple[int, int]
) -> tuple[float, float]:
    """Both times for each unit of work. The baseline may do only the first part of it."""
    found, expected = (torch.as_tensor(function()).to(DEVICE) for function in (ours, theirs))
    error = 20 * ((found[: len(expected)] - expected).norm() / expected.norm()).log10().item()
    if not error < limit_db:
        raise SystemExit(f"the outputs differ by {error:.0f} dB, and may by {limit_db}")
    times = [(seconds(ours), seconds(theirs)) for _ in range(REPEATS)]
    first, second = (
        statistics.median(column) / count for column, count in zip(zip(*times, strict=True), counts, strict=True)
    )
    return first, second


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
    for mics, count, target in ((2, 160_000, 20), (4, 160_000, 3), (8, 40_000, 1)):
        inputs = *matrices(count, mics), mics
        times = race(
            lambda x=inputs: F.mwf_ext_weights(*x), lambda x=inputs: baselines.mwf_ext_weights(*x), -70, (count, count)
        )
        yield Row(f"`mwf_ext_weights`, M = {mics}, L = 2, eager", "`torch.linalg`", *times, "filter", target)


def backward() -> Iterator[Row]:
    inputs = [x.requires_grad_() for x in matrices(160_000, 2)]

    def gradient(function: Callable[..., Tensor]) -> Tensor:
        return (
            torch.autograd.grad(torch.view_as_real(function(*inputs, 2)).square().sum(), inputs)[0]
            .diagonal(0, -2, -1)
            .real
        )

    times = race(
        lambda: gradient(F.mwf_ext_weights), lambda: gradient(baselines.mwf_ext_weights), -50, (160_000, 160_000)
    )
    yield Row("forward and backward, M = L = 2", "the same, stock autograd", *times, "filter", 10)


class Sweep:
    """Four scenes of the default sweep, ready for its inner loop and for the baseline's."""

    def __init__(self) -> None:
        self.settings = tg.configure("sweep", "echo_paths=[hammerstein]", points=16384)
        observation = Observation(self.settings, range(4), DEVICE)
        self.model = ModelMode(observation, echo_can_pass=False, compiled=True)
        self.points = points_of(self.settings, range(16384)).to(DEVICE)
        self.budget = Budget.of(self.settings, DEVICE, len(self.points))
        c = self.model.components["hammerstein"]
        self.covariances = [x[..., :2, :2].to(torch.complex64).contiguous() for x in (c.speech, c.noise, c.split[2])]
        self.vectors = [x.to(torch.complex64) for x in (observation.rtf, observation.steering)]


class Operations(TorchDispatchMode):
    """Counts the arithmetic of eager code: one for each element of a pointwise result, two for a multiply-add."""

    total = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if torch.Tag.pointwise in function.tags and "clone" not in str(function):
            self.total += result.numel() * (2 if "addcmul" in str(function) else 1)
        return result


def kernel() -> Iterator[Row]:
    s, few = Sweep(), 256

    def ours() -> Tensor:
        m = s.model(s.points, s.budget)
        return (
            torch.stack([m["sd_i"], m["delta_snr_i"] + m["sd_i"], m["erle_residual_i"]]).squeeze(2).permute(3, 0, 2, 1)
        )

    def theirs() -> Tensor:
        bands = s.model.bands.matrix[1:], s.model.bands.importance
        return baselines.sweep_metrics(s.covariances, *s.vectors, s.points[:few].float(), *bands).movedim(-1, 0)

    # In single precision the baseline itself is only so exact, with noise this ill conditioned.
    times = race(ours, theirs, -35, (4 * BINS * len(s.points), 4 * BINS * few))
    yield Row(
        "the sweep's inner loop, compiled: 4 filters and their metrics", "`torch.linalg`", *times, "point and bin", 150
    )
    s.model.compiled = False
    with Operations() as operations:
        s.model(s.points[:few], s.budget)
    count, square = operations.total / (4 * BINS * few), torch.randn(2048, 2048, device=DEVICE)
    rate, peak = count / times[0] / 1e9, 2 * 2048**3 / median(lambda: square @ square) / 1e9
    print(
        f"The inner loop does {count:.0f} operations for each point and bin, at {rate:.0f} GFLOP/s: "
        f"{rate / peak:.0%} of the {peak:.0f} GFLOP/s of a large matrix product.",
        file=sys.stderr,
    )


def command() -> Iterator[Row]:
    def ours() -> None:
        with tempfile.TemporaryDirectory() as folder:
            arguments = "sweep", "scenes=64", "points=16384", f"device={DEVICE}", f"output={folder}"
            subprocess.run([sys.executable, "-m", "torch_geic", *arguments], check=True, capture_output=True)

    s, few = Sweep(), 256
    _, beta, gamma = baselines.mixed(*s.covariances, s.points[:few].float())
    theirs = median(lambda: baselines.wiener(beta, gamma)) * (64 * 2 * 16384) / (4 * few)
    work = "`sweep scenes=64 points=16384`, the whole command"
    yield Row(work, "its GEVD filters alone, extrapolated", median(ours), theirs, "run", 60)


def tracked() -> Iterator[Row]:
    scenes, few = simulate(tg.configure("scene", activity="conversation"), range(64), device=DEVICE), 2
    mic, feed = F.stft(scenes.mic("hammerstein")), F.stft(scenes.loudspeaker)
    masks = vad.filter_masks(vad.frame_activity(scenes.speech_active), vad.frame_activity(scenes.echo_active))
    on, off = masks.mixture.float(), masks.interference.float()
    # The baseline has no guards, so both start from matrices that it can invert.
    start, module = torch.eye(4, dtype=mic.dtype, device=DEVICE), tg.MWFExt(forgetting=0.995, compiled=True)
    times = race(
        lambda: module(mic, feed, on, off, start=(start, start)),
        lambda: baselines.tracked_mwf_ext(
            torch.cat([mic[:few], feed[:few]], 1), (on[:few], off[:few]), 2, 0.995, start
        ),
        -40,
        (64, few),
    )
    yield Row("tracked MWF_ext on 10 s, batch of 64, compiled", "`torch.linalg` on all frames", *times, "scene", 40)


def rooms() -> Iterator[Row]:
    mics = np.array([[2, 1.9, 1], [2, 1.8, 1]])
    for work, count, reflection, taps, target in (
        ("256 of the paper's rooms", 256, 0.15, 128, 10),
        ("4 reverberant rooms, 4,096 taps", 4, 0.8, 4096, 1),
    ):
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 1)) + np.arange(4) * np.pi / 2
        sources = mics.mean(0) + np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)

        def responses(backend: Any, arguments: tuple = (sources, reflection, taps)) -> Tensor:
            options = {"reflection": arguments[1], "taps": arguments[2], "backend": backend, "device": DEVICE}
            return room_responses((5, 5, 3), arguments[0], mics, **options)

        times = race(lambda f=responses: f("torch"), lambda f=responses: f("pyroomacoustics"), -40, (count, count))
        yield Row(f"responses of {work}", "pyroomacoustics in a loop", *times, "room", target)


def others() -> Iterator[Row]:
    mixture, interference = matrices(160_000, 2)
    host = [x[:4000].cpu().numpy() for x in (mixture, interference)]
    times = race(
        lambda: F.mwf_ext_weights(mixture, interference, 2),
        lambda: baselines.scipy_mwf_ext_weights(*host, 2),
        -70,
        (160_000, 4000),
    )
    yield Row("`mwf_ext_weights`, M = L = 2, eager", "SciPy, bin by bin", *times, "filter", None)
    if (asteroid := importlib.util.find_spec("asteroid")) is None:
        print("For the row with asteroid: pip install --no-deps asteroid", file=sys.stderr)
        return
    # This one file needs only torch; the package around it needs much more.
    spec = importlib.util.spec_from_file_location(
        "beamforming", Path(asteroid.origin).parent / "dsp" / "beamforming.py"
    )
    spec.loader.exec_module(beamforming := importlib.util.module_from_spec(spec))
    a, b = matrices(160_000, 2, 0)
    times = race(
        lambda: F.gevd(a, b).ratios,
        lambda: beamforming.generalized_eigenvalue_decomposition(a, b)[0].flip(-1),
        -70,
        (160_000, 160_000),
    )
    yield Row("`gevd`, 2×2, eager", "asteroid, which computes in double", *times, "pencil", None)


def duration(time: float) -> str:
    scale, unit = next(
        (s, u) for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if time >= s or u == "ns"
    )
    return f"{float(f'{time / scale:.3g}'):,g} {unit}"


def main() -> None:
    known = {function.__name__: function for function in (weights, backward, kernel, command, tracked, rooms, others)}
    if not set(names := OPTIONS["rows"].split(",")) <= set(known):
        raise SystemExit(__doc__)
    print(f"torch {torch.__version__} on {DEVICE}, {torch.get_num_threads()} threads, single precision\n")
    print("| work | baseline | for each | torch_geic | baseline | ratio | aim |\n|---|---|---|--:|--:|--:|--:|")
    for name in names:
        for row in known[name]():
            ratio, aim = row.theirs / row.ours, f"{row.target}×" if row.target else ""
            cells = (
                *row[:2],
                row.unit,
                duration(row.ours),
                duration(row.theirs),
                f"**{ratio:.{int(ratio < 10)}f}×**",
                aim,
            )
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
