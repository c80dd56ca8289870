"""Write docs/api.md from the docstrings of the public names. A test fails while the page is out of date."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = (
    "",
    ".functional",
    ".deployment",
    ".metrics",
    ".vad",
    ".simulation",
    ".experiments",
    ".results",
    ".recordings",
    ".audio",
)
INTRODUCTION = """# API

These names are public, with the settings classes of `torch_geic.settings`, whose fields are the keys of
[the configuration](configuration.md). Anything else may change. `python scripts/write_api.py` makes this page."""


def signature(function: Any) -> str:
    """Without annotations: the docstrings give the shapes, which say more."""
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def prose(text: str) -> str:
    """Turn the Args, Returns, Raises and Attributes sections into Markdown."""

    def section(match: re.Match[str]) -> str:
        body = re.sub(r"\n {8}", " ", match[2])
        if match[1] == "Returns":
            return f"Returns {' '.join(body.split())}\n"
        items = re.sub(r"^ {4}([\w, ]+):", lambda item: f"- `{item[1].replace(', ', '`, `')}`:", body, flags=re.M)
        return ("" if match[1] == "Args" else f"{match[1]}:\n\n") + items

    return re.sub(r"^(Args|Returns|Raises|Attributes):\n((?: {4}.*\n)+)", section, text + "\n", flags=re.M).strip()


def entry(name: str, value: Any, level: str = "###") -> Iterator[str]:
    if not callable(value):
        yield f"{level} `{name}`"
        yield ", ".join(f"`{key}`" for key in value) if hasattr(value, "keys") else f"`{value}`"
        return
    plain = inspect.isclass(value) and (
        issubclass(value, BaseException) or value.__init__ is importlib.import_module("torch").nn.Module.__init__
    )
    yield f"{level} `{name}{'' if plain else signature(value)}`"
    yield prose(inspect.cleandoc(value.__doc__))
    for member, method in vars(value).items() if inspect.isclass(value) else ():
        if not member.startswith("_") and inspect.isfunction(method) and method.__doc__:
            yield from entry(f"{name}.{member}", method, "####")


def page() -> str:
    blocks, first_module = [INTRODUCTION], {}
    for suffix in MODULES:
        module = importlib.import_module(f"torch_geic{suffix}")
        blocks += [f"## `{module.__name__}`", inspect.cleandoc(module.__doc__ or "")]
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value) and first_module.setdefault(id(value), module) is module:
                blocks += entry(name, value)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
