"""Stored results: reading, summarising and drawing them. None of it needs torch."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_geic.results.contests import compare
from torch_geic.results.detectors import realised
from torch_geic.results.export import save_figure, save_table
from torch_geic.results.limits import tolerance
from torch_geic.results.reading import IncompleteResultsWarning, Results, load_results
from torch_geic.results.statistics import difference, summarise
from torch_geic.results.tables import format_table
from torch_geic.results.theory import theory_gap
from torch_geic.results.variance import sensitivity

if TYPE_CHECKING:
    from torch_geic.results.plots import (
        plot_curves,
        plot_heatmaps,
        plot_means,
        plot_sensitivity,
        plot_theory,
        plot_tolerance,
        plot_winners,
    )
    from torch_geic.results.report import write_report

__all__ = [
    "IncompleteResultsWarning",
    "Results",
    "compare",
    "difference",
    "format_table",
    "load_results",
    "plot_curves",
    "plot_heatmaps",
    "plot_means",
    "plot_sensitivity",
    "plot_theory",
    "plot_tolerance",
    "plot_winners",
    "realised",
    "save_figure",
    "save_table",
    "sensitivity",
    "summarise",
    "theory_gap",
    "tolerance",
    "write_report",
]


def __getattr__(name: str) -> Any:
    # These load matplotlib, which a sweep should not wait for.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{'report' if name == 'write_report' else 'plots'}"), name)
