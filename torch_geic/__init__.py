"""Differentiable, batched removal of acoustic echo and noise with a microphone array."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_geic.registration import declare_operators_with_torch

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
    from torch_geic.errors import InputError, RunError
    from torch_geic.experiments import run_paper, run_sweep
    from torch_geic.kernels import use_route
    from torch_geic.nn import GEIC, GEICGEVD, GEVD, Detector, EchoCanceller, Enhancer, MWFExt, WaveformFilter
    from torch_geic.recordings import enhance
    from torch_geic.results import load_results

__version__ = "0.1.0"

declare_operators_with_torch()

# Names load on first use, so that the command can answer `--help` or a wrong setting without importing torch.
_HOMES = {
    "Detector": "nn",
    "EchoCanceller": "nn",
    "Enhancer": "nn",
    "GEIC": "nn",
    "GEICGEVD": "nn",
    "GEVD": "nn",
    "InputError": "errors",
    "MWFExt": "nn",
    "RunError": "errors",
    "WaveformFilter": "nn",
    "configure": "configuration.conversion",
    "enhance": "recordings",
    "load_results": "results",
    "run_paper": "experiments",
    "run_sweep": "experiments",
    "use_route": "kernels",
}
__all__ = [
    "GEIC",
    "GEICGEVD",
    "GEVD",
    "Detector",
    "EchoCanceller",
    "Enhancer",
    "InputError",
    "MWFExt",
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
