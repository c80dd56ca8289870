"""Fingerprints of a user's code: a hash for each function, class and value that a `_target_` can reach.

What it cannot reach has none, so a module may gain a further algorithm without disowning the rows of the others.
"""

import ast
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import pickle
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from torch_geic.settings.description import target_of
from torch_geic.settings.source import Source

# A name may have several hashes, under keys that go on after a space. Two runs are compared on the keys that both have.
_VALUE = " value"
_LOADED = f" in Python {sys.version_info.major}.{sys.version_info.minor}"  # a loaded module can be older than its file
_WORDS = ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM", "LOAD_CONST")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, PurePath, enum.Enum)


def _digest(content: Any) -> str:
    return hashlib.sha256(content if isinstance(content, bytes) else repr(content).encode()).hexdigest()[:12]


def _is_library(file: str) -> bool:
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    folders = sysconfig.get_path("stdlib"), Path(__file__).parents[1]
    return bool(installed) or file.startswith("<frozen") or any(Path(file).is_relative_to(str(x)) for x in folders)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _spell(step: dis.Instruction) -> tuple[str, Any]:
    """An instruction, without what depends on the process or on the place in the file."""
    if step.opcode in dis.hasjrel or isinstance(step.argval, CodeType):
        return step.opname, None
    return step.opname, sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval


class _Walk:
    """Follows one callable through the user's own modules. Libraries end the walk."""

    def __init__(self, home: str) -> None:
        self.home = home
        self.found: dict[str, str] = {}
        self._source = functools.cache(Source)
        self._seen: dict[Any, Any] = {}  # it holds the objects, so that no id is used twice
        self._open: list[int] = []

    def _first(self, key: Any, keep: Any = None) -> bool:
        return key not in self._seen and self._seen.setdefault(key, keep) is keep

    def _is_own(self, module: str | None, file: str | None) -> bool:
        if str(module).partition(".")[0] == "torch_geic":
            return False
        return module in (self.home, "__main__") or (file is not None and not _is_library(file))

    def _is_own_module(self, module: ModuleType) -> bool:
        folders = vars(module).get("__path__") or [None]  # a package without __init__.py has no file
        return self._is_own(module.__name__, vars(module).get("__file__") or next(iter(folders)))

    def note(self, key: str, content: Any) -> None:
        # Several things can share a name, as lambdas do.
        self.found[key] = _digest([self.found[key], content] if key in self.found else content)

    def _note_text(self, key: str, nodes: Iterable[ast.AST]) -> None:
        if text := [ast.unparse(node) for node in nodes]:
            self.note(key, text)

    def value(self, value: Any) -> Any:
        """A value as plain data. The code in it is followed, and stands there by its name."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) in self._open:
            return "itself"
        self._open.append(id(value))
        try:
            return self._compound(value)
        finally:
            self._open.pop()

    def _compound(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, Mapping) and value is not os.environ:
            return [(self.value(key), self.value(item)) for key, item in value.items()]
        if isinstance(value, tuple | list):
            return [self.value(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.value(item)) for item in sorted(value, key=repr))
        if isinstance(value, functools.partial):
            return self.value([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.value([value.__func__, value.__self__])
        if isinstance(value, property | functools.cached_property):
            return self.value(value.fget if isinstance(value, property) else value.func)
        if isinstance(value, type):
            self._class(value)
            return value.__qualname__
        if isinstance(value, staticmethod | classmethod):
            return self.value(value.__func__)
        wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
        if isinstance(value, FunctionType):
            self._function(value)
            return value.__qualname__, self.value(wrapped)
        return self.value(wrapped) if wrapped is not None else self._instance(value)

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        if hasattr(kind, "to_dense") and hasattr(kind, "tolist"):  # a tensor
            return _digest(pickle.dumps(value.to_dense().tolist(), 4))
        if kind.__module__ == "numpy" and hasattr(kind, "tobytes"):
            return self.value(value.tolist()) if value.dtype.hasobject else (value.shape, _digest(value.tobytes()))
        content: list[Any] = [self.value(kind), getattr(value, "__name__", None) if inspect.isroutine(value) else None]
        if hasattr(kind, "state_dict") and hasattr(kind, "modules"):  # a network: its weights, and its layers' code
            content += [self.value(value.state_dict()), self.value([type(layer) for layer in value.modules()])]
        source = self._source_of(kind)
        if source or dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace | Namespace):
            slots = [name for name in getattr(kind, "__slots__", ()) if name[:2] != "__" and hasattr(value, name)]
            fields = getattr(value, "__dict__", {}) | {name: getattr(value, name) for name in slots}
            state = source.state if source else set()
            lazy = {name for name in fields if isinstance(getattr(kind, name, None), functools.cached_property)}
            hidden = {name for name in fields if name.startswith("_") and hasattr(kind, "state_dict")}
            content.append(self.value({key: x for key, x in fields.items() if key not in state | lazy | hidden}))
        return content

    def _source_of(self, cls: type) -> Source | None:
        """The text of a class of the user's, which in a notebook only its methods can point to."""
        file = getattr(sys.modules.get(cls.__module__), "__file__", None)
        if not self._is_own(cls.__module__, file):
            return None
        files = (x.__code__.co_filename for x in vars(cls).values() if isinstance(x, FunctionType))
        return self._source(file or next(files, ""))

    def _class(self, cls: type) -> None:
        if (source := self._source_of(cls)) is None or not self._first(id(cls), cls):
            return
        key = f"{cls.__module__}.{cls.__qualname__}"
        self._note_text(key, source.statements.get(cls.__qualname__, ()))
        self.value(cls.__bases__)
        if dataclasses.is_dataclass(cls):
            self.value([field.default_factory for field in dataclasses.fields(cls)])
        for name, member in vars(cls).items():
            if callable(member) or isinstance(member, classmethod | property | functools.cached_property):
                self.value(member)
            elif not name.startswith(("__", "_abc_")) and name not in source.state:
                self.note(f"{key}.{name}{_VALUE}", self.value(member))

    def _function(self, function: FunctionType) -> None:
        code, space = function.__code__, function.__globals__
        if not self._is_own(space.get("__name__"), code.co_filename) or not self._first(id(function), function):
            return
        if code.co_filename == "<string>" and code.co_qualname != function.__qualname__:
            return  # a dataclass made it from its fields
        key, source = f"{space.get('__name__')}.{code.co_qualname}", self._source(code.co_filename)
        if "<" in code.co_qualname:
            self._note_text(key, filter(None, [source.inner(code)]))
        else:  # a method's text is in that of its class
            self._note_text(key, source.statements.get(code.co_qualname, ()))
        steps = [x for each in _codes(code) for x in dis.get_instructions(each)]
        steps = [step for step in steps if step.opname not in ("NOP", "EXTENDED_ARG")]
        self.note(key + _LOADED, [_spell(step) for step in steps])
        # Text counts too, for getattr(module, "name").
        words = sorted({x.argval for x in steps if x.opname in _WORDS and isinstance(x.argval, str)})
        if function.__defaults__ or function.__kwdefaults__:
            self.note(key + _VALUE, self.value([function.__defaults__, function.__kwdefaults__]))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the cell is empty
                if name not in source.state:
                    self.note(f"{key}.{name}{_VALUE}", self.value(cell.cell_contents))
                    self._module(cell.cell_contents, words)
        for k, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                self._global(space, step.argval, source, words)
            elif step.opname == "IMPORT_NAME":
                self._import("." * steps[k - 2].argval + step.argval, space.get("__package__"), words)

    def _import(self, name: str, package: str | None, words: list[str]) -> None:
        """Follow an import inside a function, without loading a library that the function may never need."""
        with contextlib.suppress(ImportError, ValueError):  # the function meets that error itself, if it gets there
            name = importlib.util.resolve_name(name, package)
            top = importlib.util.find_spec(name.partition(".")[0])
            places = [*(top.submodule_search_locations or ()), top.origin] if top else [None]
            if places[0] not in ("built-in", "frozen") and self._is_own(name, places[0]):
                self._module(__import__(name, fromlist=words), words)

    def _module(self, module: Any, words: list[str]) -> None:
        """Follow the names in a module that the code which uses it mentions."""
        if isinstance(module, ModuleType) and self._is_own_module(module) and self._first((id(module), *words)):
            for word in words:
                self._global(vars(module), word, self._source(vars(module).get("__file__") or ""), words)

    def _global(self, space: dict[str, Any], name: str, source: Source, words: list[str]) -> None:
        if name not in space or name.startswith("__"):
            return
        value, key = space[name], f"{space.get('__name__')}.{name}"
        self._module(value, words)
        if not self._first(key):
            return
        if name not in source.state:
            self.note(key + _VALUE, self.value(value))
        elif callable(value):
            self.value(value if inspect.isroutine(value) else type(value))
        # A definition has been noted by now, unless a decorator has made something else of it.
        assignments = [x for x in source.statements.get(name, ()) if not hasattr(x, "body") or key not in self.found]
        self._note_text(key, assignments)
        if not isinstance(value, _PLAIN):  # such as a library's object, of which only its making tells
            nodes = [node for statement in assignments for node in ast.walk(statement)]
            attributes = sorted({node.attr for node in nodes if isinstance(node, ast.Attribute)})
            for other in [node.id for node in nodes if isinstance(node, ast.Name) and node.id != name]:
                self._global(space, other, source, attributes)


def fingerprint_reach(function: Any) -> dict[str, str]:
    """The hashes of all the user's code and values that a callable uses. Empty for one of torch_geic's own."""
    target = target_of(function)
    home = str(target.__module__)
    if home.startswith("torch_geic."):
        return {}
    walk = _Walk(home)
    walk.note(f"{home}.{target.__qualname__}{_VALUE}", walk.value(function))
    return walk.found


def changed_names(stored: Mapping[str, str], given: Mapping[str, str]) -> list[str]:
    """The names whose hashes differ. A name on one side only is there because another, which uses it, has changed."""
    return sorted({key.partition(" ")[0] for key in stored.keys() & given.keys() if stored[key] != given[key]})
