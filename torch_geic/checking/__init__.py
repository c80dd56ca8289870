"""`torch-geic check`: does the package work on this device, and how fast is it there? One file says so."""

import logging
import platform
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torch_geic.checking import detector, filters, kernels, sweep
from torch_geic.common.files import write_new
from torch_geic.common.versions import __version__, version_of
from torch_geic.errors import RunError
from torch_geic.kernels.runtime import cache, routes

logger = logging.getLogger(__name__)
# Each gives its lines, and then raises a `RunError` if it has found a fault.
_SECTIONS: dict[str, Callable[[torch.device], Iterator[str]]] = {
    "Kernels": kernels.check,
    "Filters": filters.check,
    "Detector": detector.check,
    "Sweep": sweep.check,
}


def _surroundings(device: torch.device) -> Iterator[str]:
    versions = [f"torch_geic {__version__}", f"torch {torch.__version__}"]
    versions += [f"{name} {version_of(name)}" for name in ("llvmlite", "numpy")]
    yield f"Versions: {', '.join(versions)}, Python {platform.python_version()} on {platform.system()}"
    name = f"{torch.get_num_threads()} thread(s)"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        name = f"{gpu.name}, {gpu.total_memory / 1e9:.0f} GB, cuDNN {torch.backends.cudnn.version()}; host with {name}"
    yield f"Device:   {device}, {name}"
    back_end = routes.back_end_of(device)
    yield f"Compiler: {'none' if back_end is None else back_end.summary()}"


def _save(lines: list[str], output: Path) -> None:
    try:
        write_new(output, "\n".join([*lines, ""]).encode(), replace=True)
    except OSError as error:
        logger.warning("Cannot write %s (%s); copy the lines above instead.", output, error.strerror or error)
    else:
        logger.info("This report is in %s. Compiled kernels are kept in %s.", output, cache.folder())


def check(device: torch.device, output: Path) -> None:
    """Print the report as it grows, and write it to a file, also if it is interrupted.

    Raises:
        RunError: at the end, if any section has found a fault.
    """
    lines, faults = [], []

    def say(line: str) -> None:
        lines.append(line)
        print(line, flush=True)

    try:
        for line in _surroundings(device):
            say(line)
        for title, section in _SECTIONS.items():
            say(f"\n{title}\n")
            try:
                for line in section(device):
                    say(line)
            except Exception as error:  # the other sections may still tell something
                faults.append(f"{title}: {str(error).strip().splitlines()[0] if str(error) else repr(error)}")
                say(f"\nFAILED: {error if isinstance(error, RunError) else traceback.format_exc()}")
        if not faults:
            say(f"\nThe kernels work on {device}.")
    finally:
        _save(lines, output)
    if faults:
        raise RunError(f"the check failed on {device}. {'. '.join(faults)}")
