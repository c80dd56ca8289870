"""Building what a `_target_` names."""

import functools
import inspect
import pkgutil
import sys
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torch_geic.errors import InputError
from torch_geic.settings.targets import DIRECTION, WEIGHTS, Recipe

_OF_A_WAVEFORM_FILTER = "estimator."  # begins the names of its network's weights


def _read_weights(file: Path) -> dict[str, Any]:
    import safetensors.torch
    import torch

    if file.suffix == ".safetensors":
        return safetensors.torch.load_file(file)
    return dict(torch.load(file, map_location="cpu", weights_only=True))


def _load_weights(key: str, module: Any, file: str) -> None:
    """A `state_dict`, of the module itself or of a `WaveformFilter` whose estimator it is."""
    name, path = f"{key}.{WEIGHTS}={file}", Path(str(file)).expanduser()
    if not hasattr(module, "load_state_dict"):
        raise InputError(f"{name}: only a module has weights")
    if not path.is_file():
        raise InputError(f"{name}: there is no such file")
    try:
        weights = _read_weights(path)
    except Exception as error:  # each library has its own kinds
        raise InputError(f"{name}: must hold a state_dict, saved by torch.save or safetensors") from error
    inner = {x.removeprefix(_OF_A_WAVEFORM_FILTER): weights[x] for x in weights if x.startswith(_OF_A_WAVEFORM_FILTER)}
    try:
        module.load_state_dict(inner if inner and inner.keys() == module.state_dict().keys() else weights)
    except RuntimeError as error:
        raise InputError(f"{name}: does not fit: {' '.join(str(error).splitlines()[-1].split())[:200]}") from None


def _instance(key: str, node: dict[str, Any]) -> Any:
    found = pkgutil.resolve_name(node["_target_"])
    inner = {name: build(f"{key}.{name}", x) for name, x in node.items() if isinstance(x, dict) and WEIGHTS in x}
    node = {name: value for name, value in node.items() if name not in inner}
    if inspect.isclass(found) or node.get("_partial_") is False:
        return instantiate(node, **inner, _convert_="all")
    keywords = {name: value for name, value in (node | inner).items() if not name.startswith("_")}
    if not keywords:
        return found
    if inspect.isfunction(found):
        inspect.signature(found).bind_partial(**keywords)
    return instantiate(node, **inner, _partial_=True, _convert_="all")


def build(key: str, node: Any) -> Any:
    """An instance of a class, or a function with the other keys as its keyword arguments. Any other value stays."""
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # as for `python -m`, a module in the working folder is found
    ours = (WEIGHTS, DIRECTION) if key.startswith("extra_metrics.") else (WEIGHTS,)
    try:
        built = _instance(key, {name: value for name, value in node.items() if name not in ours})
    except (InstantiationException, ImportError, AttributeError, TypeError, ValueError) as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError):
            raise InputError(str(cause) if str(cause).startswith(key) else f"{key}.{cause}") from None
        raise InputError(f"{key}._target_={node['_target_']}: {next(iter(str(cause).splitlines()), '')}") from None
    if node.get(WEIGHTS) is not None:
        _load_weights(key, built, node[WEIGHTS])
    # What the target's own module holds is shared, and so must not be marked.
    is_shared = built is pkgutil.resolve_name(node["_target_"])
    if DIRECTION in ours and DIRECTION in node:
        built, is_shared = functools.partial(built) if is_shared else built, False
        object.__setattr__(built, DIRECTION, node[DIRECTION])
    if not is_shared and not type(built).__module__.startswith("torch_geic.settings"):
        Recipe(node, functools.partial(build, key)).attach(built)
    return built
