"""One self-contained HTML page with all figures."""

import base64
import html
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import yaml
from matplotlib.figure import Figure

from torch_geic.errors import InputError
from torch_geic.figures import to_png
from torch_geic.files import write_new
from torch_geic.results import plots
from torch_geic.results.names import display, means_table
from torch_geic.results.reading import Results, opened
from torch_geic.results.statistics import HEADLINE, Source, gather, scales
from torch_geic.results.theory import agreement

_HEAD = '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><meta name="generator" content="torch_geic report">'
_STYLE = """<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
img { max-width: 100%; display: block; margin: 1.5rem 0 } h2 { margin-top: 2.5rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
.warning { background: #fdf0d5; border-left: 4px solid #D55E00; padding: .5rem 1rem }
</style>"""
_TABLED = (*HEADLINE, "erle_linear_i", "erle_residual_i")
_NATURAL_PAIRS = (("beta_s", "gamma_s"), ("beta_e", "gamma_e"), ("alpha_s", "alpha_e"), ("miss", "false_alarm"))
_MOST_MAPS = 3


def _varied(results: Results) -> list[str]:
    """The variables and the axes that take more than one value."""
    m = results._manifest
    return [
        name for name, s in scales(results).items() if len(s.levels) > 1 and name in (*m.variables, *m.conditions[0])
    ]


def _default_maps(varied: Sequence[str]) -> list[tuple[str, str]]:
    pairs = [pair for pair in _NATURAL_PAIRS if set(pair) <= set(varied)]
    return pairs or list(itertools.combinations(varied, 2))[:_MOST_MAPS]


def _tag(name: str, text: object) -> str:
    return f"<{name}>{html.escape(str(text))}</{name.split()[0]}>"


def _image(figure: Figure, description: str) -> str:
    data = base64.b64encode(to_png(figure)).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'


def _table(frame: pd.DataFrame) -> str:
    return frame.to_html(index=False, border=0, escape=True, float_format="{:.2f}".format)


def _body(results: Results, bins: int, maps: Sequence[tuple[str, str]] | None) -> Iterator[str]:
    m, varied = results._manifest, _varied(results)
    pairs = _default_maps(varied) if maps is None else maps
    for x, y in pairs:
        if x == y:
            raise InputError(f"maps: [{x}, {y}] must be two different variables")
    views = [(), *[(name,) for name in varied], *pairs]
    overall, *others = gather(results, views, list(dict.fromkeys([*_TABLED, *plots.CONTESTS])), bins)
    if not results.complete:
        yield _tag('p class="warning"', f"This sweep is {results._status()}. Running its command again resumes it.")
    yield _tag("p", f"{m.scenes:,} scenes × {m.points:,} points, mode {m.mode}, {results._status()}.")
    yield _tag("p", results._credits())
    yield _tag("h2", "Means")
    yield _tag(
        "p",
        "Means over scenes, with half the width of their 95 % intervals. ᴵ marks weighting for intelligibility. "
        "A signal that is removed entirely counts as a loss of 100 dB, so a filter that outputs nothing has a high "
        "ERLE and SD. ΔSER is ERLE less SD.",
    )
    means = overall.means()
    yield _table(means_table(means[means["metric"].isin(_TABLED)]))
    yield _image(plots.draw_means(overall, HEADLINE, "ci"), "Each algorithm's means")
    for moments in others:
        names = " and ".join(scale.name for scale in moments.by)
        yield _tag("h2", f"Over {names}")
        if len(moments.by) == 1:
            yield _image(plots.draw_curves(moments, HEADLINE), f"The metrics over {names}")
            continue
        yield _image(plots.draw_winners(moments, plots.CONTESTS), f"The best algorithm over {names}")
        for metric in HEADLINE:
            yield _image(plots.draw_heatmaps(moments, metric), f"{display(metric)} over {names}")
    if m.mode == "labels":
        found = agreement(results)
        yield _tag("h2", "Theory against simulation")
        yield _image(plots.draw_theory(found), "Measured against predicted metrics")
        yield _tag("p", "The median and the 90th percentile of the distance between the two, in dB:")
        yield _table(found.table())
    yield _tag("h2", "Settings and versions")
    yield _tag(
        "pre", yaml.safe_dump({"settings": m.settings, "versions": m.versions}, sort_keys=False, allow_unicode=True)
    )


def write_report(
    results: Source,
    output: str | Path | None = None,
    *,
    title: str | None = None,
    bins: int = 8,
    maps: Sequence[tuple[str, str]] | None = None,
) -> Path:
    """Write one HTML page, which needs no other file, and return its path.

    Args:
        results: a folder of results.
        output: by default `report.html` in that folder. An earlier report is replaced, and no other file.
        title: by default the folder's name.
        bins: for each variable that was drawn.
        maps: the pairs of variables to map; by default the natural pairs of those that vary.
    """
    results = opened(results)
    path = Path(output).expanduser() if output else results.folder / "report.html"
    if path.is_dir():
        raise InputError(f"output={path}: is a folder, and must be a file")
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(_HEAD)) != _HEAD.encode():
                raise InputError(f"output={path}: exists and is not a report, so it is not overwritten")
    title = title or results.folder.absolute().name
    page = [_HEAD, _tag("title", title), _STYLE, _tag("h1", title), *_body(results, bins, maps), "</html>"]
    write_new(path, "\n".join(page).encode(), replace=True)
    return path
