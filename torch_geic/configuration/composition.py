"""Composing the configuration with Hydra, without touching the state of a Hydra application around it."""

import contextlib
import difflib
import re
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_geic.configuration.defaults import store_defaults
from torch_geic.errors import InputError
from torch_geic.settings.spelling import choose

_PACKAGE = Path(__file__).parents[1]
# In a wheel, conf/ lies inside the package; in a checkout, beside it.
CONF = next(folder for folder in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if folder.is_dir())
PRIMARY = "torch_geic_primary"
_lock = threading.RLock()


def _option(group: str, name: str, folder: Path | None) -> str:
    """An option of a group, ours or the user's, whatever its case."""
    return choose(name, [file.stem for base in (folder, CONF) if base for file in (base / group).glob("*.yaml")])


def _read(file: Path, command: str, folder: Path) -> dict[str, Any]:
    """A user's YAML file, placed on top of the command's own configuration unless it says otherwise."""
    try:
        raw = file.read_bytes()
        content = OmegaConf.create(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{file}: is not UTF-8; save it in that encoding") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{file}: is not valid YAML: {_problem(error)}") from None
    if not isinstance(content, DictConfig) or not content:
        raise InputError(f"{file}: must hold lines of key: value")
    result = {str(key): value for key, value in dict(OmegaConf.to_container(content) or {}).items()}  # type: ignore[arg-type]
    defaults = result.pop("defaults", [])
    if not isinstance(defaults, list):
        raise InputError(f"{file}: defaults must be a list")
    if not isinstance(result.get("hydra", {}), dict):
        raise InputError(f"{file}: hydra must hold lines of key: value")
    if not any(isinstance(entry, str) and entry != "_self_" for entry in defaults):
        defaults.insert(0, command)
    if "_self_" not in defaults:
        defaults.append("_self_")
    # In a file, a group's option and a list of nonlinearities mean what they do on the command line.
    for group in [key for key, value in result.items() if isinstance(value, str) and (CONF / key).is_dir()]:
        if command == "sweep" or group not in ("mode", "cluster"):
            defaults.append({f"override {group}": _option(group, result.pop(group), folder)})
    if isinstance(result.get("nonlinearity"), list) and isinstance(result.setdefault("axes", {}), dict):
        result["axes"]["nonlinearity"] = result.pop("nonlinearity")
    return {"defaults": sorted(defaults, key=_is_override), **result}


def _is_override(entry: Any) -> bool:
    return isinstance(entry, dict) and any(str(key).startswith("override ") for key in entry)


def _problem(error: BaseException) -> str:
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"line {error.problem_mark.line + 1}: {error.problem}"
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return " ".join(lines[: 2 if lines[0].endswith(":") else 1])


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield prefix + key
        yield from _keys(value, f"{prefix}{key}.")


class Composer:
    """One command's configuration: ours, extended by the user's folder and file."""

    def __init__(
        self, command: str, config_dir: str | Path | None = None, config_name: str | Path | None = None
    ) -> None:
        self.command, self._primary = command, dict[str, Any](defaults=[command, "_self_"])
        self.folder = None if config_dir is None else Path(config_dir).expanduser().absolute()
        if self.folder is not None and not self.folder.is_dir():
            raise InputError(f"{config_dir}: there is no such config folder")
        if config_name is not None:
            name = Path(config_name).expanduser()
            places = [
                base / f"{name}{suffix}" for base in (self.folder, Path()) if base for suffix in ("", ".yaml", ".yml")
            ]
            file = next((place for place in places if place.is_file()), name)
            self.folder = self.folder or file.absolute().parent
            self._primary = _read(file, command, self.folder)
        if self.folder is not None:
            own = self._primary.setdefault("hydra", {})
            own["searchpath"] = [f"file://{self.folder}".replace("${", r"\${"), *own.get("searchpath", [])]

    @contextlib.contextmanager
    def in_hydra(self) -> Iterator[None]:
        """Hydra, with this configuration under the name `PRIMARY`. Its errors become one line.

        A process has one Hydra, so that of an application around us is set aside meanwhile.
        """
        shared, base, store = GlobalHydra.instance(), VersionBase.instance(), ConfigStore.instance()
        outer_hydra, outer_version, outer_configs = shared.hydra, base.version_base, dict(store.repo)
        shared.clear()
        try:
            store_defaults()
            store.store(PRIMARY, self._primary)
            hydra.initialize_config_dir(str(CONF), job_name="torch-geic", version_base="1.3")
            yield
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
            raise InputError(self._explain(error)) from None
        finally:
            shared.hydra, base.version_base = outer_hydra, outer_version
            store.repo |= outer_configs  # a job that composes must leave `PRIMARY` to the next job

    def respell(self, overrides: Sequence[str]) -> list[str]:
        """The overrides, with the options of groups spelt as their files are."""
        result = []
        for override in overrides:
            group, _, options = override.partition("=")
            if group.isidentifier() and options and (CONF / group).is_dir():
                override = f"{group}={','.join(_option(group, name, self.folder) for name in options.split(','))}"
            result.append(override)
        return result

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        with _lock, self.in_hydra():
            return hydra.compose(PRIMARY, self.respell(overrides), return_hydra_config=True)

    def _explain(self, error: BaseException) -> str:
        if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
            group, _, option = error.missing_cfg_file.rpartition("/")
            return f"{group}={option}: must be one of {', '.join(error.options)}"
        if match := re.search(r"Could not override '([^']+)'", str(error)):
            similar = similar_keys(self.command, match[1])
            return f"{match[1]}: there is no such setting" + (f"; did you mean {similar[0]}?" if similar else "")
        where = f"{error.problem_mark.name}: " if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark else ""
        where = f"{key}: " if (key := getattr(error, "full_key", None)) else where
        return where + ": ".join(_problem(e) for e in (error, error.__cause__) if e).replace(PRIMARY, "the config file")


def similar_keys(command: str, word: str) -> list[str]:
    """The command's keys and groups that a word may stand for, the likeliest first."""
    config = Composer(command).compose([])
    keys = [*_keys(OmegaConf.to_container(config)), *config.hydra.runtime.choices]
    known, word = [key for key in keys if "hydra" not in key], word.lower().replace("-", "_")
    found = sorted((key for key in known if f".{key}".endswith(f".{word}")), key=len)
    return found or difflib.get_close_matches(word, known, 1)
