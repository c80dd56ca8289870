"""What the text of a Python file says about its names. Comments, docstrings and layout are left out."""

import ast
import linecache
from collections import defaultdict
from collections.abc import Iterator
from types import CodeType

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_CONSTRUCTORS = ("__init__", "__post_init__")
_MUTATORS = frozenset(("append", "extend", "insert", "add", "update", "setdefault", "pop", "remove", "clear"))


def _chain(node: ast.AST) -> list[str]:
    """The names in `a.b[k].c`, from the left."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Attribute):
        return [*_chain(node.value), node.attr]
    return _chain(node.value) if isinstance(node, ast.Subscript) else []


def _scope(node: ast.AST) -> Iterator[ast.AST]:
    """A node and all below it, but for the functions and classes that it defines."""
    yield node
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, (*_FUNCTIONS, ast.ClassDef)):
            yield from _scope(child)


def _changed(tree: ast.AST) -> Iterator[list[str]]:
    """What this code assigns to, or changes in place as `seen.append(x)` and `total.add_(x)` do."""
    for node in _scope(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            yield _chain(node)
        elif isinstance(node, ast.Call) and isinstance(method := node.func, ast.Attribute):  # noqa: SIM102
            if method.attr in _MUTATORS or (method.attr.endswith("_") and not method.attr.endswith("__")):
                yield _chain(method.value)


def _statements(node: ast.AST) -> Iterator[ast.stmt]:
    """A module's own statements, also those inside `if`, `try` and the like."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, _DEFINITIONS):
            yield child
        elif hasattr(child, "body") or hasattr(child, "cases"):
            yield from _statements(child)
        elif isinstance(child, ast.stmt):
            yield child


class Source:
    """One file or notebook cell, as it is now. It is empty if there is no text to be had.

    Attributes:
        statements: for each global name, the statements that define it.
        state: names and attributes that functions change as they run, such as counters and caches.
    """

    def __init__(self, file: str) -> None:
        linecache.checkcache(file)
        try:
            self._tree = ast.parse("".join(linecache.getlines(file)))
        except (SyntaxError, ValueError):
            self._tree = ast.parse("")
        self.statements: dict[str, list[ast.stmt]] = defaultdict(list)
        self.state: set[str] = set()
        for node in ast.walk(self._tree):
            if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
                node.body = node.body[1:] or [ast.Pass()]
            if isinstance(node, _FUNCTIONS) and getattr(node, "name", "") not in _CONSTRUCTORS:
                self._note_state(node)
        for statement in _statements(self._tree):
            chains = [[statement.name]] if isinstance(statement, _DEFINITIONS) else _changed(statement)
            for name in {chain[0] for chain in chains if chain}:
                self.statements[name].append(statement)

    def _note_state(self, function: ast.AST) -> None:
        nodes = list(_scope(function))
        local = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        self.state.update(name for node in nodes if isinstance(node, ast.Global | ast.Nonlocal) for name in node.names)
        for first, *attributes in filter(None, _changed(function)):
            self.state.update(attributes if first in local else [first, *attributes])

    def inner(self, code: CodeType) -> ast.AST | None:
        """The definition of a function that has no global name, unless its line leaves a doubt."""
        found = [
            node
            for node in ast.walk(self._tree)
            if isinstance(node, _FUNCTIONS)
            and getattr(node, "name", "<lambda>") == code.co_name
            and min(x.lineno for x in (node, *getattr(node, "decorator_list", ()))) == code.co_firstlineno
        ]
        return found[0] if len(found) == 1 else None
