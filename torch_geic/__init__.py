"""Differentiable, batched removal of acoustic echo and noise with a microphone array."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_geic import functional, metrics, simulation, vad
    from torch_geic.errors import InputError
    from torch_geic.nn import GEIC, GEICGEVD, GEVD, MWFExt, WaveformFilter

__version__ = "0.1.0"

# Names load on first use, so that the command can answer `--help` or a wrong setting without importing torch.
_HOMES = {
    "GEIC": "nn",
    "GEICGEVD": "nn",
    "GEVD": "nn",
    "InputError": "errors",
    "MWFExt": "nn",
    "WaveformFilter": "nn",
}
__all__ = [
    "GEIC",
    "GEICGEVD",
    "GEVD",
    "InputError",
    "MWFExt",
    "WaveformFilter",
    "functional",
    "metrics",
    "simulation",
    "vad",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    elif name in __all__ or name == "nn":
        value = importlib.import_module(f"{__name__}.{name}")
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
