"""Stored results: reading, summarising and drawing them."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_geic.results.analysis.comparison import compare
from torch_geic.results.analysis.difference import difference
from torch_geic.results.analysis.error_rates import realised
from torch_geic.results.analysis.means import summarise
from torch_geic.results.analysis.model_fit import theory_gap
from torch_geic.results.analysis.pairing import paired
from torch_geic.results.analysis.sensitivity import sensitivity
from torch_geic.results.analysis.tolerance import tolerance
from torch_geic.results.loading import Results, load_results
from torch_geic.results.report.export import save_figure, save_table
from torch_geic.results.report.tables import format_table
from torch_geic.results.store.reading import IncompleteResultsWarning

if TYPE_CHECKING:
    from torch_geic.results.report.page import write_report
    from torch_geic.results.report.plots import (
        plot_curves,
        plot_heatmaps,
        plot_means,
        plot_sensitivity,
        plot_theory,
        plot_tolerance,
        plot_winners,
    )

__all__ = [
    "IncompleteResultsWarning",
    "Results",
    "compare",
    "difference",
    "format_table",
    "load_results",
    "paired",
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
    return getattr(importlib.import_module(f"{__name__}.report.{'page' if name == 'write_report' else 'plots'}"), name)
