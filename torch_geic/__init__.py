"""Differentiable, batched removal of acoustic echo and noise with a microphone array."""

import importlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_geic.common.versions import __version__ as __version__
from torch_geic.compat.pickles import register_gone_modules

if TYPE_CHECKING:
    from torch_geic import (
        audio,
        deployment,
        experiments,
        functional,
        metrics,
        nn,
        recordings,
        results,
        settings,
        simulation,
        vad,
    )
    from torch_geic.configuration.conversion import configure
    from torch_geic.enhancement import Call, CallStatus, Detector, Enhancer
    from torch_geic.errors import InputError, RunError
    from torch_geic.experiments import run_paper, run_sweep
    from torch_geic.kernels import use_route
    from torch_geic.nn import GEIC, GEICGEVD, GEVD, EchoCanceller, MWFExt, RefineMasks, WaveformFilter
    from torch_geic.recordings import enhance
    from torch_geic.replaying import Replay, replay
    from torch_geic.results import load_results


def _started_as_command() -> bool:
    program = "".join(sys.argv[:1])
    if program == "-m":  # Python has not yet put the module's own path there
        program = sys.orig_argv[-len(sys.argv)]
    return Path(program).name in ("torch-geic", "torch-geic.exe", "torch_geic")


# A saved program can load only once the formulas that it names have registered themselves. The command puts that off,
# so that it can answer `--help` or a wrong setting without importing torch, and so do a report's drawing processes.
if not (_started_as_command() or os.environ.get("TORCH_GEIC_DEFER_TORCH")):
    from torch_geic import metrics, nn, vad
    from torch_geic.compat import programs  # noqa: F401
register_gone_modules()

# The other names load on first use.
_HOMES = {
    "Call": "enhancement",
    "CallStatus": "enhancement",
    "Detector": "enhancement",
    "EchoCanceller": "nn",
    "Enhancer": "enhancement",
    "GEIC": "nn",
    "GEICGEVD": "nn",
    "GEVD": "nn",
    "InputError": "errors",
    "MWFExt": "nn",
    "RefineMasks": "nn",
    "Replay": "replaying",
    "RunError": "errors",
    "WaveformFilter": "nn",
    "configure": "configuration.conversion",
    "enhance": "recordings",
    "load_results": "results",
    "replay": "replaying",
    "run_paper": "experiments",
    "run_sweep": "experiments",
    "use_route": "kernels",
}
__all__ = [
    "GEIC",
    "GEICGEVD",
    "GEVD",
    "Call",
    "CallStatus",
    "Detector",
    "EchoCanceller",
    "Enhancer",
    "InputError",
    "MWFExt",
    "RefineMasks",
    "Replay",
    "RunError",
    "WaveformFilter",
    "audio",
    "configure",
    "deployment",
    "enhance",
    "experiments",
    "functional",
    "load_results",
    "metrics",
    "nn",
    "recordings",
    "replay",
    "results",
    "run_paper",
    "run_sweep",
    "settings",
    "simulation",
    "use_route",
    "vad",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    elif name in __all__:
        value = importlib.import_module(f"{__name__}.{name}")
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
