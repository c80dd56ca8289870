"""Sweeps that score waveforms, beside a loop over `WaveformFilter` and pystoi."""

import logging
import tempfile
from functools import partial

import torch

import torch_geic as tg
from benchmarks.processes import in_new_process, peak_gigabytes
from benchmarks.sweeps import run
from benchmarks.timing import Clock, Table, Work, ratio

_JOB = "mode=labels metrics=[si_sdr,stoi] burst=5"
_MEMORY_GB = 0.5
logging.getLogger("torch_geic.experiments.jobs.sweep").setLevel(logging.ERROR)  # the talker is synthetic on purpose


def _loop(job: str) -> tuple[Work, int]:
    """Some rows one by one, on scenes and masks that are ready, once their scores agree with the stored ones."""
    import pystoi

    with tempfile.TemporaryDirectory() as folder:
        results = tg.run_sweep(tg.configure("sweep", *job.split(), device="cpu", output=folder), progress=False)
        replays = [tg.replay(results, row) for _, row in results.load().query("point == 1").iterrows()]

    @torch.no_grad()
    def score(r: tg.Replay) -> tuple[float, float]:
        assert r.masks is not None
        mixture, interference = r.masks
        layer, inputs, options = {
            "geic": (tg.GEIC(), (interference, r.rtf), {}),
            "geic_gj": (tg.GEIC(), (interference, steering[r.row["scene"]]), {}),
            "geic_gevd": (tg.GEICGEVD(), r.masks, {"mask": interference}),
            "mwf_ext": (tg.MWFExt(), (mixture, interference), {}),
        }[r.row["algorithm"]]
        output = tg.WaveformFilter(layer)(r.mic, r.loudspeaker, *inputs, **options)
        return tg.metrics.si_sdr(output, r.speech).item(), pystoi.stoi(r.speech.numpy(), output.numpy(), 16000)

    steering = tg.simulation.simulate(replays[0].settings, range(results.scenes)).steering(512)
    for r in replays:
        si_sdr, stoi = score(r)
        if not (abs(si_sdr - r.row["si_sdr"]) < 0.02 and abs(stoi - r.row["stoi"]) < 0.002):
            raise SystemExit(f"the loop's scores differ from those of {r}")
    return lambda: [score(r) for r in replays], len(replays)


def _added_gigabytes(points: int) -> float:
    """By which a sweep raises the peak of a process that has run a very small one."""
    run(f"{_JOB} scenes=1 points=1 activity.duration=1", torch.device("cpu"))
    before = peak_gigabytes()
    run(f"{_JOB} scenes=4 points={points} memory_gb={_MEMORY_GB} echo_paths=linear", torch.device("cpu"))
    return peak_gigabytes() - before


def speed(clock: Clock) -> Table:
    """It needs pystoi. The sweep's time includes simulating and writing, and the loop's does not."""
    yield "sweep", "rows a second", "those of the loop", "against the loop"
    job = f"{_JOB} scenes=8 points=16"
    loop, looped_rows = _loop(f"{_JOB} scenes=2 points=2")
    rows = run(job, clock.device)
    ours, looped = clock.medians(partial(run, job, clock.device), loop)
    yield f"`{job}`", f"{rows / ours:.0f}", f"{looped_rows / looped:.0f}", ratio(ours / rows, looped / looped_rows)


def memory(clock: Clock) -> Table:
    yield f"points of `{_JOB} memory_gb={_MEMORY_GB}`", "memory that the sweep adds"
    for points in (8, 512):
        yield str(points), f"{in_new_process(_added_gigabytes, points):.2f} GB"
