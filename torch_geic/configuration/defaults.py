"""The settings' defaults as Hydra configs. The dataclasses state them, and the files in conf/ include them by name."""

from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from torch_geic import settings
from torch_geic.settings.check import CheckSettings
from torch_geic.settings.description import defaults_of, describe
from torch_geic.settings.nonlinearities import BUILT_IN
from torch_geic.settings.scene import at_rate

COMMANDS: dict[str, Any] = {
    "scene": settings.SceneSettings,
    "sweep": settings.SweepSettings,
    "paper": settings.PaperSettings,
    "enhance": settings.EnhanceSettings,
    "report": settings.ReportSettings,
    "replay": settings.ReplaySettings,
    "check": CheckSettings,
}
_GROUPS = ("room", "array", "activity", "nonlinearity", "hardware")
_FILTER_KEYS = (
    *("echo_paths", "algorithms", "baselines", "extra_algorithms", "rank", "mu", "clamp", "past_frames"),
    *("future_frames", "expansion", "n_fft", "hop", "precision"),
    *("output", "device", "batch_size", "memory_gb", "compile", "accept_changed_code"),
)


def _at_rate(samples: int, rate: Any) -> int:
    return at_rate(samples, int(rate)) if isinstance(rate, int | float) else samples  # the settings name a wrong rate


OmegaConf.register_new_resolver("torch_geic.at_rate", _at_rate, replace=True)


def store_defaults() -> None:
    """Each gets the prefix `torch_geic_`, since all Hydra applications of a process share the store."""
    nodes = {name: defaults_of(cls) for name, cls in COMMANDS.items()}
    scene, sweep = nodes["scene"], nodes["sweep"]
    nodes["filters"] = {key: sweep[key] for key in _FILTER_KEYS}
    nodes["sweep"] = {key: value for key, value in sweep.items() if key not in (*scene, *_FILTER_KEYS)}
    nodes["paper"] = {key: nodes["paper"][key] for key in ("scenes", "forgetting", "start")}
    nodes |= {group: scene.pop(group) for group in _GROUPS}
    nodes |= {cls.__name__.lower(): describe(cls()) for cls in BUILT_IN}
    for name, node in nodes.items():
        ConfigStore.instance().store(f"torch_geic_{name}", node)
