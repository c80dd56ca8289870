"""Measure a stream's speed, the memory of training, and how a sweep grows. Each runs in a process of its own.

python scripts/benchmark_resources.py [stream] [training] [growth]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time


def measure(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak resident gigabytes of a new Python process."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} if arguments[0] == "-m" else {}
    process = subprocess.Popen([sys.executable, *arguments], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: python {' '.join(arguments)}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def stream() -> None:
    import torch

    import torch_geic as tg

    torch.set_num_threads(1)
    scene = tg.simulation.simulate(tg.configure("scene", activity="conversation"), [0])
    mic, feed, on = scene.mic("hammerstein")[0], scene.loudspeaker[0], tg.vad.frame_activity(scene.speech_active[0])

    def run(module: tg.WaveformFilter, block: int) -> float:
        state, start = None, time.perf_counter()
        for x, y, mask in zip(
            mic.split(block, -1), feed.split(block, -1), on[:, :625].split(block // 256, -1), strict=True
        ):
            _, state = module.stream(x, y, mask, ~mask, state=state)
        return 10 / (time.perf_counter() - start)

    for block, compiled in ((256, False), (1024, False), (256, True)):
        module = tg.WaveformFilter(tg.MWFExt(forgetting=0.995, compiled=compiled))
        with torch.inference_mode():
            speed = statistics.median([run(module, block) for _ in range(4)][1:])
        print(
            f"one stream on one core, blocks of {block}, {'compiled' if compiled else 'eager'}: {speed:.1f}× real time"
        )


def training() -> None:
    import torch

    import torch_geic as tg

    scenes = tg.simulation.simulate(tg.configure("scene", activity="conversation"), range(8))
    logits = torch.randn(8, 257, 626, requires_grad=True)
    mic, feed = scenes.mic("hammerstein").requires_grad_(), scenes.loudspeaker.requires_grad_()
    output = tg.WaveformFilter(tg.MWFExt(forgetting=0.995))(mic, feed, logits.sigmoid(), (-logits).sigmoid())
    tg.metrics.si_sdr(output, scenes.speech[:, 0]).mean().backward()
    assert all(x.grad.isfinite().all() for x in (logits, mic, feed))


def growth() -> None:
    def sweep(*overrides: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            return measure("-m", "torch_geic", "sweep", *overrides, "device=cpu", f"output={folder}")

    print("the default sweep: {:.1f} s, {:.2f} GB".format(*sweep()))
    sweep("scenes=1", "compile=true")  # fills the compiler's cache
    base = sweep("scenes=32", "points=8192", "compile=true")
    print("scenes=32 points=8192: {:.1f} s, {:.2f} GB".format(*base))
    for overrides in (("scenes=320", "points=8192"), ("scenes=32", "points=81920")):
        seconds, memory = sweep(*overrides, "compile=true")
        print(f"{' '.join(overrides)}: {seconds / base[0]:.1f} times the time, {memory / base[1] - 1:+.0%} memory")


def main() -> None:
    if sys.argv[1:2] == ["--inside"]:
        {"stream": stream, "training": training}[sys.argv[2]]()
        return
    for name in sys.argv[1:] or ["stream", "training", "growth"]:
        if name == "growth":
            growth()
        elif name == "stream":
            measure(__file__, "--inside", name)
        elif name == "training":
            memory = measure(__file__, "--inside", name)[1]
            print(f"forward and backward through 8 tracked clips of 10 s: {memory:.2f} GB for the whole process")
        else:
            raise SystemExit(__doc__)


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main()
