"""Pickles that name a class by an earlier place, or lack an attribute that came later. It loads no torch."""

import importlib
import sys
import types
from functools import partial
from typing import Any

# The classes that each module held, and where they are now. All but the last two are gone.
_MOVED = {
    "nn.detector": {"Detector": "enhancement.Detector"},
    "nn.enhancer": {"Enhancer": "enhancement.Enhancer", "SpectralEnhancer": "enhancement.enhancer.SpectralEnhancer"},
    "nn.front_end": {"FrontEnd": "enhancement.cancellation.live.Cancellers"},
    "enhancement.first_release": {"DelayState": "compat.first_enhancer.DelayState"},
    "recordings.report": {"Report": "recordings.Report"},
    "results.format": {name: f"results.store.format.{name}" for name in ("Manifest", "Part")},
    "results.reading": {"Results": "results.Results"},
    "results.store.reading": {"Results": "results.Results"},
    "nn": {"Detector": "enhancement.Detector", "Enhancer": "enhancement.Enhancer"},
}
_LATER_ATTRIBUTES = {"SpectralFilter": ("prior", True), "SpectralEnhancer": ("future_frames", 0)}


def moved(module: str, name: str) -> Any:
    """What `module.name` once was. A module's `__getattr__` calls this."""
    place = _MOVED[module.removeprefix("torch_geic.")].get(name)
    if place is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, name = place.rpartition(".")
    return getattr(importlib.import_module(f"torch_geic.{home}"), name)


def register_gone_modules() -> None:
    for name in [f"torch_geic.{name}" for name in list(_MOVED)[:-2]]:
        sys.modules[name] = types.ModuleType(name)
        vars(sys.modules[name])["__getattr__"] = partial(moved, name)


def upgrade_module(module: object) -> None:
    """Give a network module that has just been unpickled the attributes that it lacks."""
    for kind in type(module).__mro__:
        if kind.__name__ in _LATER_ATTRIBUTES:
            vars(module).setdefault(*_LATER_ATTRIBUTES[kind.__name__])


def unpickle_settings(settings: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` of settings. A key that came later gets its default, which keeps the earlier behaviour."""
    later = {name: field for name, field in settings.__pydantic_fields__.items() if name not in state}
    vars(settings).update(state | {name: field.get_default(call_default_factory=True) for name, field in later.items()})
