"""One self-contained HTML page: the answers first, and the detail folded away below. Or the same as files."""

import base64
import functools
import html
import itertools
import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import loky
import matplotlib
import pandas as pd
import yaml
from matplotlib.figure import Figure

from torch_geic.catalog.metrics import CONTESTS, ECHO_PARTS, PREDICTED
from torch_geic.catalog.vad_errors import FRAME_COUNTS, NATURAL_PAIRS
from torch_geic.common.figures import final_png
from torch_geic.common.files import write_new
from torch_geic.errors import InputError
from torch_geic.results.analysis.comparison import contests
from torch_geic.results.analysis.difference import difference
from torch_geic.results.analysis.means import summaries
from torch_geic.results.analysis.model_fit import agreement
from torch_geic.results.analysis.selection import Names, Selection, Source, as_names, as_results, cores
from torch_geic.results.analysis.tolerance import WITHIN_DB
from torch_geic.results.report import error_figures, mean_figures, tables
from torch_geic.results.report.export import (
    FIGURE_SUFFIXES,
    MARK,
    TABLE_SUFFIXES,
    checked_path,
    save_figure,
    save_table,
)
from torch_geic.results.report.panels import Canvas, TooManyPanelsError, Width
from torch_geic.results.report.summary import TERMS, Answer, Answers
from torch_geic.results.report.wording import FACTOR_SYMBOL, credits_for, display, explained, without_folders
from torch_geic.results.store.reading import Filters
from torch_geic.settings.description import differences

_HEAD = f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="{MARK}">'
_STYLE = """<meta name="viewport" content="width=device-width, initial-scale=1"><style>
body { font: 14px/1.35 system-ui, sans-serif; max-width: 76rem; margin: 1rem auto; padding: 0 1rem; color: #222 }
h1 { font-size: 1.4rem; margin: 0 } h2 { font-size: 1.05rem; margin: .9rem 0 0 } p { margin: .15rem 0; color: #555 }
img { max-width: 100%; display: block; margin: 1rem 0 } .table, pre { overflow: auto; max-height: 20rem }
details .table, details pre { max-height: none }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1rem 1.2rem .1rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd }
sub { line-height: 0 }
th { position: sticky; top: 0; background: white }
details { border-top: 1px solid #ccc; padding: .4rem 0 } summary { cursor: pointer; font-weight: 600 }
.warning { background: #fdf0d5; border-left: 4px solid #D55E00; padding: .5rem 1rem; color: #222 }
</style>"""
_MOST_MAPS = 3
_MOST_PANELS = 48


class _Picture(NamedTuple):
    name: str  # of its files
    description: str
    draw: Callable[[Canvas], Figure]


class _Fold(NamedTuple):
    title: str
    items: Sequence[Answer | _Picture]


def _default_maps(varied: Sequence[str]) -> list[tuple[str, str]]:
    pairs = [pair for pair in NATURAL_PAIRS if set(pair) <= set(varied)]
    return pairs or list(itertools.combinations(varied, 2))[:_MOST_MAPS]


def _against(selection: Selection, baseline: Source) -> Answer:
    ours, theirs = selection.results, as_results(baseline)
    data = difference(ours, theirs, filters=selection.filters, pool=selection.pool)
    shared = [key for key in ours.settings if key in theirs.settings and key != "output"]
    found = differences(
        *[without_folders({key: results.settings[key] for key in shared}) for results in (ours, theirs)]
    )
    changes = "; ".join(f"{key} is {here} here and {there} there" for key, here, there in found)
    caption = "This sweep less that one, paired by scene, with 95 % intervals. A star marks a clear difference."
    title = f"Against {theirs.folder.absolute().name}"
    return Answer("difference", title, f"{caption} {changes}", data, tables.difference_table(data))


def _over_variables(answers: Answers, maps: Sequence[tuple[str, str]] | None) -> Iterator[_Fold]:
    s, judged, contested = answers.selection, answers.judged, answers.selection.results.heard or CONTESTS
    varied = [*s.varied, *s.axes]
    pairs = _default_maps(varied) if maps is None else maps
    for x, y in pairs:
        if x == y:
            raise InputError(f"maps: [{x}, {y}] must be two different variables")
    found = summaries(s, [*[(name,) for name in varied], *pairs], judged)
    for name, table in zip(varied, found, strict=False):
        if not table["rows"].any():
            continue
        draw = functools.partial(mean_figures.draw_curves, s, table, name, judged, "algorithm")
        yield _Fold(f"Over {explained(name)}", [_Picture(f"curves_{name}", f"The metrics over {display(name)}", draw)])
    won = iter(contests(s, list(itertools.product(pairs, contested)), answers.among))
    for pair, table in zip(pairs, found[len(varied) :], strict=True):
        stem, words = "_".join(pair), " and ".join(map(display, pair))
        draw = functools.partial(mean_figures.draw_winners, s, {metric: next(won) for metric in contested}, pair)
        pictures = [_Picture(f"winners_{stem}", f"The best algorithm over {words}", draw)]
        for metric in table["metric"][table["rows"] > 0].unique():
            draw = functools.partial(mean_figures.draw_heatmaps, s, table, pair, metric)
            pictures.append(_Picture(f"{metric}_{stem}", f"{display(metric)} over {words}", draw))
        yield _Fold(f"Maps over {words}", pictures)


def _folds(answers: Answers, maps: Sequence[tuple[str, str]] | None) -> Iterator[_Fold]:
    s = answers.selection
    if answers.tolerance:
        yield _Fold("The tolerances, drawn", [_Picture("tolerance", "The tolerated errors", answers.tolerance_figure)])
    if answers.sensitivity:
        draw = functools.partial(error_figures.draw_shares, s, answers.sensitivity.data)
        yield _Fold("Every error's share", [_Picture("sensitivity", "Each error's share", draw), answers.sensitivity])
    split = None
    if all(map(s.results.has, ECHO_PARTS)):
        (data,) = summaries(s, [()], ECHO_PARTS)
        split = Answer("echo_parts", "The two parts of the echo", answers.means.caption, data, tables.means_table(data))
    means = _Picture(
        "means", "The means", functools.partial(mean_figures.draw_means, s, answers.means.data, answers.drawn, "ci")
    )
    yield _Fold("Means", [item for item in (answers.error_free, answers.means, means, split) if item])
    if answers.worse:
        yield _Fold(answers.worse.title, [answers.worse])
    yield from _over_variables(answers, maps)
    if (
        all(map(s.results.has, (*PREDICTED.values(), *FRAME_COUNTS)))
        and not (gaps := (found := agreement(s)).table()).empty
    ):
        caption = "The median and the 90th percentile of the distance between measured and predicted metrics, in dB."
        table = Answer("theory", "Distances", caption, gaps, tables.format_table(gaps))
        picture = _Picture(
            "theory", "Measured against predicted metrics", functools.partial(mean_figures.draw_theory, found)
        )
        yield _Fold("Theory against simulation", [picture, table])


def _first_screen(answers: Answers, against: Source | None) -> list[Answer]:
    shares = answers.leaders
    paired = None if against is None else _against(answers.selection, against)
    means = None if (answers.tolerance or shares) and not answers.selection.results.heard else answers.means
    # The tolerances of drawn errors are rough, so they do not lead.
    main = (answers.tolerance, shares) if answers.on_a_grid else (shares, answers.tolerance)
    return [answer for answer in (paired, answers.detectors, *main, means, answers.paired, answers.winners) if answer]


def _tag(name: str, text: object) -> str:
    escaped = html.escape(str(text))
    return f"<{name}>{escaped if name == 'title' else _lowered(escaped)}</{name.split()[0]}>"


def _lowered(markup: str) -> str:
    return FACTOR_SYMBOL.sub(r"\1<sub>\2</sub>", markup)


def _html(item: Answer | _Picture) -> str:
    if isinstance(item, Answer):
        table = _lowered(item.text.to_html(index=False, border=0, escape=True)).replace(" ± ", "&nbsp;±&nbsp;")
        return f'{_tag("h2", item.title)}{_tag("p", item.caption)}<div class="table">{table}</div>'
    try:
        data = base64.b64encode(final_png(item.draw(Canvas(most_panels=_MOST_PANELS)))).decode()
    except TooManyPanelsError as error:
        return _tag('p class="warning"', f"{item.description}: {error}, with select= or pool=.")
    return f'<img alt="{html.escape(item.description)}" src="data:image/png;base64,{data}">'


def _named_html(pickled: bytes) -> tuple[str, str]:
    picture, style = pickle.loads(pickled)
    with matplotlib.rc_context(style):
        return picture.name, _html(picture)


def _drawn(folds: Iterable[_Fold], processes: int) -> dict[str, str]:
    """Each picture's markup by its name. Other processes draw them, while this one works out the later folds."""
    style = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    pictures = (item for fold in folds for item in fold.items if isinstance(item, _Picture))
    if processes == 1 or multiprocessing.current_process().daemon:  # a pool's worker may not start processes
        return {picture.name: _html(picture) for picture in pictures}
    # Unlike Python's own, loky's processes do not run the user's script again.
    with loky.ProcessPoolExecutor(processes, env={"TORCH_GEIC_DEFER_TORCH": "1"}) as pool:
        # Pickled at once, since the pictures refer to answers that this thread goes on adding to.
        return dict(pool.map(_named_html, (pickle.dumps((picture, style)) for picture in pictures)))


def _page(
    title: str, selection: Selection, first: Sequence[Answer], folds: Sequence[_Fold], drawn: dict[str, str]
) -> Iterator[str]:
    results = selection.results
    yield from (_HEAD, _tag("title", title), _STYLE, _tag("h1", title))
    if not results.complete:
        yield _tag('p class="warning"', f"This sweep is {results.status}. Running its command again resumes it.")
    facts = f"{results.scenes:,} scenes × {results.points:,} points, mode {results.mode}, {results.status}. "
    facts += credits_for(without_folders(results.sources))
    facts += f" Labels: {', '.join(results.detectors)}." * bool(results.detectors)
    if selection.filters:
        facts += f" Selected: {', '.join(' '.join(map(str, rule)) for rule in selection.filters)}."
    yield _tag("p", f"{facts} {TERMS}")
    yield from map(_html, first)
    yield _tag("h2", "Detail")
    for k, fold in enumerate(folds):
        content = "".join(drawn[item.name] if isinstance(item, _Picture) else _html(item) for item in fold.items)
        yield f"<details{' open' * (k == 0)}>{_tag('summary', fold.title)}{content}</details>"
    plain = {"settings": without_folders(results.settings), "versions": results.versions}
    settings = _tag("pre", yaml.safe_dump(plain, sort_keys=False, allow_unicode=True))
    yield f"<details>{_tag('summary', 'Settings and versions')}{settings}</details></html>"


def _export(folder: Path, items: Sequence[Answer | _Picture], width: Width) -> None:
    for item in items:
        if isinstance(item, Answer):
            save_table(item.data, folder / f"{item.name}.csv")
            save_table(item.text, folder / f"{item.name}.tex")
        else:
            figure = item.draw(Canvas(width=width))
            for suffix in (".pdf", ".svg"):
                save_figure(figure, folder / f"{item.name}{suffix}")


def write_report(
    results: Source,
    output: str | Path | None = None,
    *,
    title: str | None = None,
    bins: int = 8,
    maps: Sequence[tuple[str, str]] | None = None,
    within_db: float = WITHIN_DB,
    within: Mapping[str, float] | None = None,
    among: Names | None = None,
    filters: Filters | None = None,
    pool: Names = (),
    against: Source | None = None,
    export: str | Path | None = None,
    width: Width = "column",
) -> Path:
    """Write one HTML page, which needs no other file, and return its path.

    Args:
        results: as in `summarise`.
        output: by default `report.html` in that folder. A name that ends in .pdf, .svg or .png gets the sweep's main
            figure instead, and one in .csv or .tex its main table. An earlier report is replaced, and no other file.
        title: by default the folder's name.
        bins: for each variable that was drawn.
        maps: the pairs of variables to map; by default the natural pairs of those that vary.
        within_db, within: as in `tolerance`.
        among: as in `compare`.
        filters, pool: as in `summarise`.
        against: another sweep on the same scenes, to show the `difference` from.
        export: a folder that gets every figure as PDF and SVG, and every table as CSV and LaTeX.
        width: of the figures that are not in the page: "column", "page" or inches.
    """
    selection = Selection(results, filters, pool, bins=bins)
    folder, pages = selection.results.folder, (".html", ".htm", "")
    if output is None and isinstance(results, pd.DataFrame):
        raise InputError("output: a data frame has no folder, so name the report's file")
    path = checked_path(output or folder / "report.html", (*pages, *FIGURE_SUFFIXES, *TABLE_SUFFIXES))
    if export is not None and Path(export).expanduser().is_file():
        raise InputError(f"export={export}: is a file, and must be a folder")
    answers = Answers(selection, within_db, None if among is None else as_names(among), within)
    suffix = path.suffix.lower()
    if suffix in FIGURE_SUFFIXES and against is not None and export is None:
        raise InputError(f"against: gives a table, so output={path} cannot show it; name a .html, .csv or .tex file")
    if suffix in pages or export is not None:
        first = _first_screen(answers, against)
        coming, kept = itertools.tee(_folds(answers, maps))
        # Where nothing varies there is one picture, which is drawn before another process would have started.
        drawn = _drawn(coming, cores() if selection.varied else 1) if suffix in pages else {}
        folds = sorted(kept, key=lambda fold: all(item.name != answers.main.name for item in fold.items))
    if suffix in FIGURE_SUFFIXES:
        save_figure(answers.figure(Canvas(width=width)), path)
    elif suffix in TABLE_SUFFIXES:
        save_table((answers.main if against is None else _against(selection, against)).data, path)
    else:
        page = "\n".join(_page(title or folder.absolute().name, selection, first, folds, drawn))
        write_new(path, page.encode(), replace=True)
    if export is not None:
        items = {(type(item), item.name): item for item in (*first, *[item for fold in folds for item in fold.items])}
        _export(Path(export).expanduser(), list(items.values()), width)
    return path
