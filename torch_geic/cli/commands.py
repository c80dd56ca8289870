"""What each subcommand does with its settings, and what it prints."""

import contextlib
import logging
import math
import re
import shlex
import sys
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_geic.errors import InputError
from torch_geic.settings.check import CheckSettings
from torch_geic.settings.enhance import EnhanceSettings
from torch_geic.settings.replay import ReplaySettings
from torch_geic.settings.report import ReportSettings
from torch_geic.settings.sweep import PaperSettings, SweepSettings

if TYPE_CHECKING:
    from torch_geic.results import Results
    from torch_geic.results.report.summary import Answer, Answers

_LINE_WIDTH = 110


@contextlib.contextmanager
def _log_to_stderr() -> Iterator[None]:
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


def _print(answer: "Answer") -> None:
    print(f"\n{answer.title}\n\n{answer.text.to_string(index=False)}\n\n{textwrap.fill(answer.caption, _LINE_WIDTH)}")


def _paper(settings: PaperSettings) -> None:
    from torch_geic.experiments import run_paper
    from torch_geic.results import summarise
    from torch_geic.results.report.tables import means_table
    from torch_geic.results.report.wording import credits_for

    results = run_paper(settings)
    means = summarise(results, chance="all").drop(columns="reference", errors="ignore")
    print(f"\n{means_table(means, 'std').to_string(index=False)}\n")
    print(f"Mean ± standard deviation over {settings.scenes} scene(s).")
    print(credits_for(results.sources))
    print(f"The results, figure.png and audio/ are in {results.folder}")


def _print_answers(results: "Results") -> None:
    """Print what the sweep answers, and draw it if that is more than means."""
    from torch_geic.results.analysis.selection import Selection
    from torch_geic.results.report.summary import TERMS, Answers

    answers = Answers(Selection(results))
    main, means = answers.main, answers.means
    has_rows_better_than_chance = means.data[["rows", "muted", "capped", "unjudged"]].to_numpy().any()
    mean_table = means if has_rows_better_than_chance else None
    if main.name == "tolerance":
        mean_table = answers.error_free or mean_table
    last = answers.leaders if main.name == "sensitivity" else main
    for answer in (answers.detectors, mean_table, answers.paired, answers.worse, None if main is means else last):
        if answer is not None:
            _print(answer)
    print(textwrap.fill(TERMS, _LINE_WIDTH), end="\n\n")
    _print_how_to_grow(answers)
    if main is not means:
        _save_main_figure(answers)


def _print_how_to_grow(answers: "Answers") -> None:
    scenes, folder = answers.scenes_to_halve, answers.selection.results.folder
    if scenes == math.inf:
        print("More scenes would not halve the widest interval, since all share the same drawn points. Raise points.\n")
    elif scenes is not None:
        folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
        command = ["--config-name", str(folder / "config.yaml"), f"output={folder}", f"scenes={scenes:.0f}"]
        print(f"About {scenes:,.0f} scenes would halve the widest interval. This command adds them to the sweep:")
        print(f"  torch-geic sweep {shlex.join(command)}\n")


def _save_main_figure(answers: "Answers") -> None:
    from torch_geic.results import save_figure
    from torch_geic.results.report.panels import Canvas

    stem = answers.selection.results.folder / answers.main.name
    try:
        save_figure(answers.figure(Canvas(most_panels=48)), stem.with_suffix(".png"))
        save_figure(answers.figure(Canvas(width="column")), stem.with_suffix(".pdf"))
    except (InputError, OSError) as error:  # the sweep itself has succeeded
        print(f"The figure was not written: {error}")
    else:
        print(f"The figure is {stem}.png, and {stem.name}.pdf beside it fits a column.")


def _sweep(settings: SweepSettings) -> None:
    from torch_geic.experiments import run_sweep
    from torch_geic.results.report.wording import credits_for

    results = run_sweep(settings)
    if results.complete and settings.shards == 1:
        _print_answers(results)
    print(credits_for(results.sources))
    if results.complete:
        print(f"All {results.rows:,} rows are there. For the whole report, run")
        print(f"  torch-geic report results={shlex.quote(str(results.folder))}")
    else:
        print(f"Shard {settings.shard} of {settings.shards} is done. {results.folder} is {results.status}.")


def _report(settings: ReportSettings) -> None:
    from torch_geic.results import IncompleteResultsWarning, Results, write_report

    assert settings.results is not None
    results = Results(settings.results)
    keys = ("title", "bins", "maps", "within_db", "within", "among", "filters", "pool", "against", "export", "width")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IncompleteResultsWarning)
        path = write_report(results, settings.output, **{key: getattr(settings, key) for key in keys})
    print(f"The report is {path}" + ("" if results.complete else f"\nThe sweep is {results.status}."))
    if settings.export is not None:
        print(f"Its figures and tables are in {settings.export}")


def _replay(settings: ReplaySettings) -> None:
    from torch_geic.replaying import replay
    from torch_geic.replaying.recording import FIGURE
    from torch_geic.replaying.stored import condition_of, worst_row
    from torch_geic.results import Results
    from torch_geic.results.report.wording import describe_row, describe_scores, display

    assert settings.results is not None
    results = Results(settings.results)
    metric, names = worst_row(results, settings.filters, settings.metric)
    found = replay(results, names, device=settings.device)
    print(f"The worst row by {display(metric)} is {describe_row(found.row)}:\n  {describe_scores(found.scores)}")
    algorithm, place = re.sub(r"\W", "_", names["algorithm"]), condition_of(results, found.row)
    name = f"{algorithm}-{names['echo_path']}-c{place}-s{names['scene']}-p{names['point']}"
    folder = Path(settings.output or results.folder / "replays" / name)
    if settings.output or not (folder / FIGURE).exists():  # or this very row has been written before
        found.write(folder)
    print(f"mic.wav, output.wav, speech.wav and {FIGURE} are in {folder}")


def _enhance(settings: EnhanceSettings) -> None:
    from torch_geic.recordings import run_enhance

    print(run_enhance(settings))


def _check(settings: CheckSettings) -> None:
    from torch_geic.checking import check
    from torch_geic.common.devices import choose_device

    check(choose_device(settings.device), Path(settings.output).expanduser())


_COMMANDS: dict[str, Any] = {
    "paper": _paper,
    "sweep": _sweep,
    "report": _report,
    "replay": _replay,
    "enhance": _enhance,
    "check": _check,
}


def execute(command: str, settings: Any) -> None:
    with _log_to_stderr():
        _COMMANDS[command](settings)
