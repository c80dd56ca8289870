"""From a composed configuration to validated settings."""

import inspect
import pkgutil
import sys
from pathlib import Path
from typing import Any, Literal, overload

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_geic.compat.sweeps import place_of_axis
from torch_geic.configuration.composition import Composer
from torch_geic.configuration.defaults import COMMANDS
from torch_geic.configuration.overrides import from_keyword, parse, rewrite
from torch_geic.errors import InputError
from torch_geic.settings.base import is_quiet, quietly
from torch_geic.settings.scene import SceneSettings
from torch_geic.settings.sweep import AXES, PaperSettings, SweepSettings


def _build(key: str, node: Any) -> Any:
    """What a `_target_` names: an instance of a class, or a function with the other keys as its keyword arguments."""
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # as for `python -m`, a module in the working folder is found
    target = node["_target_"]
    try:
        found = pkgutil.resolve_name(target)
        if inspect.isclass(found) or node.get("_partial_") is False:
            return instantiate(node, _convert_="all")
        keywords = {name: value for name, value in node.items() if not name.startswith("_")}
        if not keywords:
            return found
        if inspect.isfunction(found):
            inspect.signature(found).bind_partial(**keywords)
        return instantiate(node, _partial_=True, _convert_="all")
    except (InstantiationException, ImportError, AttributeError, TypeError, ValueError) as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError):
            raise InputError(str(cause) if str(cause).startswith(key) else f"{key}.{cause}") from None
        raise InputError(f"{key}._target_={target}: {str(cause).splitlines()[0]}") from None


def _hoist_axes(values: dict[str, Any], axes: dict[str, Any]) -> None:
    """A list where one value belongs is an axis."""
    # On the command line, axes.room.t60 nests.
    for group in [key for key, node in axes.items() if isinstance(node, dict)]:
        axes |= {f"{group}.{field}": items for field, items in axes.pop(group).items()}
    for key in sorted(AXES, key=place_of_axis):
        group, _, field = key.rpartition(".")
        node = values.get(group) if group else values
        if isinstance(node, dict):
            if isinstance(node.get(field), list):
                axes[key] = node.pop(field)
            # The rest is checked against the first value, and not against a default that the sweep never uses.
            if isinstance(axes.get(key), list) and axes[key] and not key.startswith("nonlinearity"):
                node[field] = axes[key][0]


def to_settings(config: DictConfig, composer: Composer) -> Any:
    def nonlinearity(node: Any) -> Any:
        """On an axis, a name stands for an option of the group."""
        if isinstance(node, str):
            node = OmegaConf.to_container(
                Composer("scene", composer.folder).compose([f"nonlinearity={node}"]).nonlinearity
            )
        return _build("nonlinearity", node)

    try:
        values: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"]), resolve=True, throw_on_missing=True
        )
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    if composer.command == "sweep" and isinstance(axes := values.setdefault("axes", {}), dict):
        _hoist_axes(values, axes)
        if isinstance(nodes := axes.get("nonlinearity"), list):
            axes["nonlinearity"] = [nonlinearity(node) for node in nodes]
        if isinstance(nodes := axes.get("labels"), list) and nodes:
            values["labels"], *_ = axes["labels"] = [_build("labels", node) for node in nodes]
    values |= {key: _build(key, values[key]) for key in ("nonlinearity", "labels") if key in values}
    if isinstance(extra := values.get("extra_algorithms"), dict):
        values["extra_algorithms"] = {name: _build(f"extra_algorithms.{name}", node) for name, node in extra.items()}
    with quietly():
        settings = COMMANDS[composer.command](**values)
    if isinstance(settings, SceneSettings) and not is_quiet.get():
        settings.warn(_typed_keys(config, composer))
    return settings


def _typed_keys(config: DictConfig, composer: Composer) -> list[str] | None:
    """The keys on the command line, or None if files of the user's own may have set others."""
    if composer.folder is not None:
        return None
    return [parse(text).key_or_group.removeprefix("axes.") for text in config.hydra.overrides.task]


@overload
def configure(command: Literal["sweep"], *overrides: str, **values: Any) -> SweepSettings: ...
@overload
def configure(command: Literal["paper"], *overrides: str, **values: Any) -> PaperSettings: ...
@overload
def configure(command: Literal["scene"], *overrides: str, **values: Any) -> SceneSettings: ...
@overload
def configure(command: str, *overrides: str, **values: Any) -> Any: ...
def configure(
    command: str,
    *overrides: str,
    config_dir: str | Path | None = None,
    config_name: str | Path | None = None,
    **values: Any,
) -> Any:
    """The validated settings that the command line would make. It leaves any surrounding Hydra application alone.

    Args:
        command: "sweep", "paper", "report", "enhance" or "check"; or "scene", for `simulation.simulate`.
        overrides: as on the command line, such as "room.t60=0.3".
        config_dir, config_name: as `--config-dir` and `--config-name`.
        values: further overrides, as keywords: `scenes=4, snr_db=[0, 10]`.

    Raises:
        InputError: one line that names the wrong setting.
    """
    if command not in COMMANDS:
        raise InputError(f"{command}: must be one of {', '.join(COMMANDS)}")
    composer = Composer(command, config_dir, config_name)
    given = [*overrides, *[from_keyword(key, value) for key, value in values.items()]]
    return to_settings(composer.compose(rewrite(command, given, multirun=False)), composer)
