"""The settings of a report."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from torch_geic.errors import InputError
from torch_geic.settings.base import Count, settings
from torch_geic.settings.sweep import PathText


@settings
class ReportSettings:
    """A report on stored results. conf/report.yaml explains each key."""

    results: PathText | None = None
    output: PathText | None = None
    title: str | None = None
    bins: Annotated[Count, Field(ge=2, le=100)] = 8
    maps: tuple[tuple[str, str], ...] | None = None

    def __post_init__(self) -> None:
        if self.results is None:
            raise InputError("results: name the folder of a sweep, as in results=DIR")
        if not Path(self.results).expanduser().is_dir():
            raise InputError(f"results={self.results}: there is no such folder")
