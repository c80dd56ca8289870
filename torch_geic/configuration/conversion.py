"""From a composed configuration to validated settings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, overload

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_geic.compat.sweeps import place_of_axis
from torch_geic.configuration.composition import Composer
from torch_geic.configuration.defaults import COMMANDS
from torch_geic.configuration.overrides import from_keyword, parse, rewrite
from torch_geic.configuration.targets import build
from torch_geic.errors import InputError
from torch_geic.settings.base import is_quiet, quietly
from torch_geic.settings.scene import SceneSettings
from torch_geic.settings.sweep import AXES, PaperSettings, SweepSettings
from torch_geic.settings.targets import BY_NAME, SINGLE, split_parameter


def _dotted(axes: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """On the command line, axes.room.t60 nests. Such keys come after the others."""
    yield from ((prefix + key, node) for key, node in axes.items() if not isinstance(node, dict))
    for key, node in axes.items():
        yield from _dotted(node, f"{prefix}{key}.") if isinstance(node, dict) else ()


def _holder(values: Any, key: str) -> tuple[Any, str]:
    """The node that holds a dotted key, and the key's last part."""
    *groups, field = key.split(".")
    for group in groups:
        values = values.get(group) if isinstance(values, dict) else None
    return values, field


def _hoist_axes(values: dict[str, Any]) -> None:
    """A list where one value belongs is an axis."""
    axes = values["axes"] = dict(_dotted(values["axes"]))
    for key in sorted(AXES, key=place_of_axis):
        node, field = _holder(values, key)
        if isinstance(node, dict) and isinstance(node.get(field), list):
            axes[key] = node.pop(field)
    # The rest is checked against the first value, and not against a default that the sweep never uses.
    for key, options in axes.items():
        node, field = _holder(values, key)
        is_axis = key not in ("nonlinearity", "nonlinearity.strength") and (key in AXES or split_parameter(key))
        if is_axis and isinstance(node, dict) and isinstance(options, list) and options:
            node[field] = options[0]


def build_code(values: dict[str, Any]) -> dict[str, Any]:
    """Plain settings with the code that each `_target_` among them names."""
    on_axes = values["axes"] if isinstance(values.get("axes"), dict) else {}
    built = {key: build(key, values[key]) for key in SINGLE if key in values and key not in on_axes}
    for group in (group for group in BY_NAME if isinstance(values.get(group), dict)):
        built[group] = {name: build(f"{group}.{name}", node) for name, node in values[group].items()}
    for group in (group for group in ("axes", "vary") if isinstance(values.get(group), dict)):
        lists = {key: nodes for key, nodes in values[group].items() if key in SINGLE and isinstance(nodes, list)}
        built[group] = values[group] | {key: [build(key, node) for node in nodes] for key, nodes in lists.items()}
    for key in (key for key in SINGLE if key in values and key not in built):
        is_first = isinstance(nodes := values["axes"][key], list) and nodes[:1] == [values[key]]
        built[key] = built["axes"][key][0] if is_first else build(key, values[key])
    return values | built


def to_settings(config: DictConfig, composer: Composer) -> Any:
    def option(node: Any) -> Any:
        """On an axis, a name stands for an option of the group."""
        if not isinstance(node, str):
            return node
        return OmegaConf.to_container(Composer("scene", composer.folder).compose([f"nonlinearity={node}"]).nonlinearity)

    try:
        values: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"]), resolve=True, throw_on_missing=True
        )
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    if composer.command == "sweep" and isinstance(values.setdefault("axes", {}), dict):
        _hoist_axes(values)
        if isinstance(nodes := values["axes"].get("nonlinearity"), list):
            values["axes"]["nonlinearity"] = [option(node) for node in nodes]
    values = build_code(values) if issubclass(COMMANDS[composer.command], SceneSettings) else values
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
        command: "sweep", "paper", "report", "replay", "enhance" or "check"; or "scene", for `simulation.simulate`.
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
