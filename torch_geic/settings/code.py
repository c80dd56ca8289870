"""Hashes of the user's code behind a `_target_`, so that rows from two versions of it are not mixed.

They cover the text of the user's modules, and the state of the object that is built. Libraries are left out.

The modules are the target's own module or package, and the user's other modules that it imports. The state includes a
network's weights. In a script or a notebook, the hashes cover the function and the variables that it names. So an
edited comment counts as a change, and so does a counter in an object that is used again.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.util
import inspect
import pickle
import re
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from torch_geic.settings.description import target_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, PurePath, enum.Enum)
_IMPORT = re.compile(r"^[ \t]*(?:from[ \t]+(\w+)|import[ \t]+([\w., \t]+))", re.MULTILINE)
_PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"


def _digest(content: Any) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else repr(content).encode()).hexdigest()[:12]


def _is_library(place: Path) -> bool:
    is_installed = "site-packages" in place.parts or "dist-packages" in place.parts
    return is_installed or place.is_relative_to(sysconfig.get_path("stdlib"))


def _files_of(name: str, even_if_installed: bool) -> dict[str, Path]:
    """Those of a top-level module or package of the user's, by the names that a message shows. Nothing is imported."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return {}
    places = [*(spec.submodule_search_locations or [str(spec.origin)] * spec.has_location)] if spec else []
    return {
        file.relative_to(place.parent).as_posix(): file
        for place in map(Path, places)
        if even_if_installed or not _is_library(place)
        for file in (place.rglob("*.py") if place.is_dir() else [place])
    }


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_numbers(value: Any) -> bool:
    """Whether it is an array, a tensor or a network."""
    return hasattr(type(value), "tolist") or hasattr(type(value), "state_dict")


def _is_network(value: Any) -> bool:
    return hasattr(type(value), "state_dict") and hasattr(type(value), "modules")


class _Hashes:
    """Follows one callable, which is defined in the top-level module `home`."""

    def __init__(self, home: str) -> None:
        self.home, self.found = home, dict[str, str]()
        self._files_of = functools.cache(lambda name: _files_of(name, name == home))
        self._open: list[int] = []

    def _is_own(self, module: str | None) -> bool:
        """Whether a module is the user's. If so, its files count from now on, and those that they import."""
        name = str(module).partition(".")[0]
        if name in ("__main__", "torch_geic"):
            return name == "__main__"  # a script also holds the sweep's size, so only its functions count
        for shown, file in self._files_of(name).items():
            if shown not in self.found:
                text = file.read_text(encoding="utf-8", errors="replace")
                self.found[shown] = _digest(text)
                for package, modules in _IMPORT.findall(text):
                    for imported in (package or modules).split(","):
                        self._is_own("".join(imported.split()[:1]))
        return name == self.home or bool(self._files_of(name))

    def state(self, value: Any) -> Any:
        """A value as plain data. Code stands in it by its name, and gets hashes of its own."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) in self._open:
            return "itself"
        self._open.append(id(value))
        content = self._content(value)
        plain = content if isinstance(content, str) else [self.state(item) for item in content]
        self._open.pop()
        return plain

    def _content(self, value: Any) -> Any:
        """A text, or the values that this one consists of."""
        if isinstance(value, tuple | list | set | frozenset):
            return value if isinstance(value, tuple | list) else sorted(value, key=repr)
        if isinstance(value, Mapping):
            return value.items()
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property | staticmethod | classmethod):
            return [value.fget if isinstance(value, property) else value.__func__]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, ModuleType):
            self._is_own(value.__name__)
            return value.__name__
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            members = vars(value) if self._is_own(value.__module__) else {}
            own = [x for name, x in members.items() if name[:2] != "__" or isinstance(x, FunctionType)]
            return value.__qualname__, own, value.__bases__ if members else ()
        return self._instance(value)

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        if hasattr(kind, "tolist"):
            return _digest(pickle.dumps((value.to_dense() if hasattr(kind, "to_dense") else value).tolist(), 4))
        content = [kind, getattr(value, "__dict__", {}).get("__wrapped__")]
        is_network = _is_network(value)
        if is_network:
            content += [value.state_dict(), [type(layer) for layer in value.modules()]]
        is_record = dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace | Namespace)
        if self._is_own(kind.__module__) or is_record:
            for name in [*getattr(value, "__dict__", ()), *getattr(kind, "__slots__", ())]:
                is_cache = isinstance(getattr(kind, name, None), functools.cached_property)
                if not is_cache and not name.startswith("_" if is_network else "__"):
                    content += [name, getattr(value, name, None)]
        return content

    def _function(self, function: FunctionType) -> Any:
        module, wrapped = function.__globals__.get("__name__"), getattr(function, "__wrapped__", None)
        name = f"{module}.{function.__qualname__}"
        if not self._is_own(module):
            return name, wrapped
        in_files = module != "__main__" and bool(self._files_of(str(module).partition(".")[0]))
        # What is loaded may be older than its file, or have none. Its hash is opaque, and differs between Pythons.
        loaded = f"the code of {name} in {_PYTHON}"
        self.found[loaded] = _digest([self.found.get(loaded), self.state(function.__code__)])
        for used in sorted(set(_names_in(function.__code__)) & function.__globals__.keys()):
            value, key = function.__globals__[used], f"the value of {module}.{used}"
            # A file's text stands for its constants, and what else is in it may be a counter or a cache.
            if key not in self.found and (not in_files or _is_numbers(value) or inspect.isfunction(value)):
                self.found[key] = ""
                self.found[key] = _digest(self.state(value))
        closure = inspect.getclosurevars(function).nonlocals if function.__closure__ else None
        return name, function.__defaults__, function.__kwdefaults__, closure, wrapped


def _options_of_layers(function: Any) -> list[dict[str, Any]]:
    layers = network.modules() if _is_network(network := getattr(function, "__self__", function)) else ()
    return [{name: x for name, x in vars(layer).items() if not name.startswith("_")} for layer in layers]


def weights_of(function: Any) -> str | None:
    """A hash of a network's weights, if it is one and has any."""
    weights = function.state_dict() if _is_network(function) else None
    return _digest(_Hashes("").state(weights)) if weights else None


def hashes_of(function: Any, with_layers: bool = False) -> dict[str, str]:
    """Each hash under the name of what it covers.

    Args:
        with_layers: also cover the options of each layer of a network. Without it, torch_geic's own code has no hash.
    """
    target = target_of(function)
    home = str(target.__module__).partition(".")[0]
    if home == "torch_geic" and not with_layers:
        return {}
    hashes = _Hashes("" if home == "torch" and with_layers else home)
    state = _digest(hashes.state([function, _options_of_layers(function)] if with_layers else function))
    return hashes.found | {f"the state of {target.__module__}.{target.__qualname__}": state}


def changed_names(stored: Mapping[str, str], given: Mapping[str, str]) -> list[str]:
    """The files whose hashes differ, or else whatever does. A name on one side only follows from those."""
    changed = sorted(name for name in stored.keys() & given.keys() if stored[name] != given[name])
    return [name for name in changed if name.endswith(".py")] or changed
