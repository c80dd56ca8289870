"""Time the package beside its alternatives, in one run, and print the manual's tables of speed and memory.

    python scripts/benchmark.py [TABLE ...] [--device cpu] [--repeats 5]

Each figure is the median of the repeats, after a run that warms up and whose outputs must agree.
The table `enhance` needs the test data, in the folder that TORCH_GEIC_DATA names, and `onnx` needs the extra onnx.
The table `listening` needs pystoi.
The tables `gpu` and `occupancy` need no GPU, but a build of PyTorch for CUDA.
"""

import argparse

import torch
from benchmarks import (
    arithmetic,
    exported,
    filters,
    layer_memory,
    listening,
    occupancy,
    others,
    processes,
    recordings,
    refinement,
    study,
    sweeps,
)
from benchmarks.timing import Clock

TABLES = {
    "filters": filters.targets,
    "geic": filters.cancellers,
    "sizes": filters.sizes,
    "arithmetic": arithmetic.share_of_peak,
    "stream": processes.stream,
    "start": processes.start,
    "study": study.speed,
    "scale": study.scale,
    "gpu": study.gpu_counts,
    "occupancy": occupancy.kernels,
    "report": study.report,
    "sweeps": sweeps.speeds,
    "listening": listening.speed,
    "listening_memory": listening.memory,
    "host": sweeps.host_share,
    "layers": layer_memory.growth,
    "refinement": refinement.speed,
    "refinement_memory": refinement.memory,
    "memory": processes.memory,
    "others": others.rooms_and_libraries,
    "enhance": recordings.enhance,
    "live": recordings.live,
    "onnx": exported.in_onnxruntime,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    print(f"torch {torch.__version__} on {arguments.device}, {torch.get_num_threads()} threads")
    for name in arguments.tables or TABLES:
        print()
        for k, cells in enumerate(TABLES[name](Clock(arguments.device, arguments.repeats))):
            print(f"| {' | '.join(cells)} |" + f"\n|---|{'--:|' * (len(cells) - 1)}" * (k == 0), flush=True)


if __name__ == "__main__":
    main()
