"""The settings of a report."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from torch_geic.errors import InputError, NotSetError
from torch_geic.settings.base import Count, Number, PathText, Positive, settings
from torch_geic.settings.points import Interval

_Value = Number | str | bool


def _check_folder(key: str, folder: str | None) -> None:
    if folder is not None and not Path(folder).expanduser().is_dir():
        raise InputError(f"{key}={folder}: there is no such folder")


@settings
class RowSettings:
    """Some rows of stored results."""

    results: PathText | None = None
    select: dict[str, _Value | tuple[_Value, ...] | Interval] | None = None

    def __post_init__(self) -> None:
        if self.results is None:
            raise NotSetError("results: name the folder of a sweep, as in results=DIR")
        _check_folder("results", self.results)

    @property
    def filters(self) -> list[tuple[str, str, Any]]:
        """`select` as the rules that `load_results` takes."""
        rules: list[tuple[str, str, Any]] = []
        for name, choice in (self.select or {}).items():
            if isinstance(choice, Interval):
                rules += [(name, ">=", choice.low), (name, "<=", choice.high)]
            else:
                rules.append((name, "in", list(choice)) if isinstance(choice, tuple) else (name, "==", choice))
        return rules


@settings
class ReportSettings(RowSettings):
    """A report on stored results. `results.write_report` explains the keys, and `select` is its `filters`."""

    output: PathText | None = None
    title: str | None = None
    bins: Annotated[Count, Field(ge=2, le=100)] = 8
    maps: tuple[tuple[str, str], ...] | None = None
    within_db: Positive = 3.0
    within: dict[str, Positive] | None = None
    among: str | tuple[str, ...] | None = None
    pool: str | tuple[str, ...] = ()
    against: PathText | None = None
    export: PathText | None = None
    width: Annotated[Number, Field(ge=2, le=50)] | Literal["column", "page"] = "column"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_folder("against", self.against)
