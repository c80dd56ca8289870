"""The simulated rooms beside pyroomacoustics, and the filters beside SciPy and asteroid."""

import importlib.util
import sys
from functools import partial
from pathlib import Path

import baselines
import numpy as np
import torch

import torch_geic as tg
import torch_geic.functional as F
from benchmarks import pyroom_rooms
from benchmarks.filters import BINS, CLIPS, matrices
from benchmarks.timing import Clock, Table, duration, ratio
from torch_geic.simulation import room_responses


def _row(work: str, baseline: str, times: list[float], count: int) -> list[str]:
    return [work, duration(times[0] / count), baseline, f"{duration(times[1] / count)}, {ratio(*times)}"]


def rooms_and_libraries(clock: Clock) -> Table:
    yield "work", "torch_geic", "baseline", "its time"
    mics = np.array([[2, 1.9, 1], [2, 1.8, 1]])
    for work, count, reflection, taps in (
        ("responses of 256 of the paper's rooms: a room", 256, 0.15, 128),
        ("responses of 4,096 taps: a reverberant room", 4, 0.8, 4096),
    ):
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, 1)) + np.arange(4) * np.pi / 2
        sources = mics.mean(0) + np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
        ours = partial(room_responses, (5, 5, 3), sources, mics, reflection=reflection, taps=taps, device=clock.device)
        times = clock.race(ours, partial(ours, backend="pyroomacoustics"), -40)
        yield _row(work, "pyroomacoustics in a loop", times, count)
    office, plain = [tg.configure("scene", f"room={name}") for name in ("office", "reverberant")]
    scenes = [partial(tg.simulation.simulate, x, range(2), device=clock.device) for x in (office, plain)]
    made = scenes[0]()
    places = zip(made.source_positions.numpy(force=True), made.mic_positions.numpy(force=True), strict=True)
    rooms = [partial(pyroom_rooms.responses, office, *pair) for pair in places]
    of_office, *others = clock.medians(*scenes, lambda: [room() for room in rooms])
    for baseline, time in zip(
        ("`room=reverberant`", "its fixed responses alone, by pyroomacoustics"), others, strict=True
    ):
        yield _row("a whole scene of `room=office`", baseline, [of_office, time], 2)
    pair = matrices(count := CLIPS * BINS, 2, 2, clock.device)
    by_bin = partial(baselines.scipy_mwf_ext_weights, *[x.cpu().numpy() for x in pair], 2)
    times = clock.race(partial(F.mwf_ext_weights, *pair, 2), by_bin, -70)
    yield _row("`mwf_ext_weights`, 2,056 matrices, M = L = 2: a filter", "SciPy, bin by bin", times, count)
    if (asteroid := importlib.util.find_spec("asteroid")) is None:
        print("For the row with asteroid: pip install --no-deps asteroid", file=sys.stderr)
        return
    # This one file needs only torch; the package around it needs much more.
    spec = importlib.util.spec_from_file_location("beamforming", Path(asteroid.origin).parent / "dsp/beamforming.py")
    spec.loader.exec_module(beamforming := importlib.util.module_from_spec(spec))
    a, b = (x.to(torch.complex128) for x in matrices(count, 2, 0, clock.device))  # asteroid always computes in double
    theirs = beamforming.generalized_eigenvalue_decomposition
    times = clock.race(lambda: F.gevd(a, b).ratios, lambda: theirs(a, b)[0].flip(-1), -200)
    yield _row("`gevd`, 2,056 pairs of 2×2, double precision: a pair", "asteroid", times, count)
