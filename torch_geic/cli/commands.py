"""What each subcommand does with its settings, and what it prints."""

import contextlib
import logging
import shlex
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch_geic.settings.enhance import EnhanceSettings
from torch_geic.settings.report import ReportSettings
from torch_geic.settings.sweep import PaperSettings, SweepSettings

if TYPE_CHECKING:
    from torch_geic.results import Results

_MOST_ROWS_TO_SUMMARISE = 1_000_000


@contextlib.contextmanager
def _messages() -> Iterator[None]:
    """Show the package's notices as plain lines."""
    logger, handler = logging.getLogger("torch_geic"), logging.StreamHandler(sys.stderr)
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


def _print_means(results: "Results", spread: str, meaning: str) -> None:
    from torch_geic.results import summarise
    from torch_geic.results.names import means_table

    print(f"\n{means_table(summarise(results), spread).to_string(index=False)}\n")
    print(f"Mean ± {meaning} over {results.settings['scenes']} scene(s).")


def _paper(settings: PaperSettings) -> None:
    from torch_geic.experiments import run_paper

    results = run_paper(settings)
    _print_means(results, "std", "standard deviation")
    print(results._credits())
    print(f"The results, figure.png and audio/ are in {results.folder}")


def _sweep(settings: SweepSettings) -> None:
    from torch_geic.experiments import run_sweep

    results = run_sweep(settings)
    if results.complete and results.rows <= _MOST_ROWS_TO_SUMMARISE and settings.shards == 1:
        _print_means(results, "ci", "95 % interval")
    print(results._credits())
    if results.complete:
        print(f"All {results.rows:,} rows are there. For figures, run")
        print(f"  torch-geic report results={shlex.quote(str(results.folder))}")
    else:
        print(f"Shard {settings.shard} of {settings.shards} is done. {results.folder} is {results._status()}.")


def _report(settings: ReportSettings) -> None:
    from torch_geic.results import IncompleteResultsWarning, Results, write_report

    assert settings.results is not None
    results = Results(settings.results)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IncompleteResultsWarning)
        path = write_report(results, settings.output, title=settings.title, bins=settings.bins, maps=settings.maps)
    print(f"The report is {path}" + ("" if results.complete else f"\nThe sweep is {results._status()}."))


def _enhance(settings: EnhanceSettings) -> None:
    from torch_geic.recordings import run_enhance

    print(run_enhance(settings))


def execute(command: str, settings: Any) -> None:
    commands: dict[str, Any] = {"paper": _paper, "sweep": _sweep, "report": _report, "enhance": _enhance}
    with _messages():
        commands[command](settings)
