"""From a folder of results to one of its rows, and to the settings that made that row alone."""

import copy
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_geic.catalog.metrics import JUDGED_METRICS
from torch_geic.configuration.conversion import build_code
from torch_geic.configuration.targets import build
from torch_geic.errors import InputError
from torch_geic.results.analysis.selection import Selection
from torch_geic.results.loading import Results
from torch_geic.results.store.reading import Filters
from torch_geic.settings.sweep import SweepSettings
from torch_geic.settings.targets import split_parameter

logger = logging.getLogger(__name__)


def find_row(results: Results, row: Any) -> pd.Series:
    """The whole stored row that these columns name."""
    if isinstance(row, pd.DataFrame):
        if len(row) != 1:
            raise InputError(f"row: expected one row, found a frame of {len(row)}")
        row = row.to_dict("records")[0]
    try:
        given = dict(row._asdict() if isinstance(row, tuple) else row)  # type: ignore[attr-defined]
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"row: expected a row of load_results, found {type(row).__name__}") from None
    names = ["scene", "point", "echo_path", "algorithm", *results.conditions[0]]
    keys = {name: given[name] for name in (*names, *results.variables) if name in given}
    parts = [part for part in results.parts if keys.get("scene", part.scenes.start) in part.scenes]
    found = []
    for part in parts:
        rows = results.read(part, None).to_pandas()
        found += [rows[(rows[list(keys)] == pd.Series(keys, dtype=object)).all(axis=1)]]
        if sum(map(len, found)) > 1:
            lacking = [name for name in names if name not in keys]
            raise InputError(f"row: names several stored rows; it also needs {', '.join(lacking)}")
    if not any(map(len, found)):
        raise InputError(f"{results.folder}: has no row with {', '.join(f'{k}={v}' for k, v in keys.items())}")
    return next(rows for rows in found if len(rows)).iloc[0].rename(None)


def worst_row(results: Results, filters: Filters, metric: str | None) -> tuple[str, dict[str, Any]]:
    """The metric, and the names of the selected row in which it is worst. One that it cannot judge comes last."""
    metric, selection = metric or (results.heard or JUDGED_METRICS)[0], Selection(results, filters)
    worst: tuple[float, dict[str, Any]] | None = None
    for rows in (rows for _, parts in selection.scene_runs() for rows in parts):
        places = np.argwhere(rows.selected)
        merits = np.nan_to_num(results.metric(metric).sign * rows[metric][rows.selected], nan=np.inf)
        if len(places) and (worst is None or merits.min() < worst[0]):
            algorithm, scene, path, point = places[merits.argmin()]
            names = {"scene": rows.part.scenes[scene], "point": rows.part.points[point]}
            names |= {"echo_path": results.echo_paths[path], "algorithm": results.algorithms[algorithm]}
            worst = merits.min(), names | results.conditions[rows.part.condition]
    if worst is None:
        raise InputError(f"select={filters}: no row of {results.folder} meets it")
    return metric, worst[1]


def condition_of(results: Results, row: pd.Series) -> int:
    return next(k for k, names in enumerate(results.conditions) if all(row[key] == x for key, x in names.items()))


def _rebuilt(role: str, node: Any, how: str) -> Any:
    """A module that was passed as an object is described by its attributes, and not by what would make it again."""
    if isinstance(node, dict) and "training" in node:
        raise InputError(f"{role}: was given to the sweep as an object, so pass it again as {how}")
    try:
        return build(role, node)
    except InputError as error:
        raise InputError(f"{error}; if it cannot be imported from here, pass it as {how}") from None


def settings_of(results: Results, row: pd.Series, objects: Mapping[str, Mapping[str, Any]]) -> SweepSettings:
    """The stored settings at the row's values of the axes. Of the user's code, only what the row needs is built.

    Args:
        objects: for `extra_systems` and `extra_masks`, what takes the place of the stored descriptions.
    """
    values, name = copy.deepcopy(results.settings), row["algorithm"]
    for key, options in values["axes"].items():
        names = list(dict.fromkeys(condition[key] for condition in results.conditions))
        values["axes"][key] = [options[names.index(row[key])]]
    values["labels"] = values["axes"].get("labels", [values["labels"]])[0]
    masks = values["axes"].pop("masks", [values.get("masks", "labels")])[0]
    values["masks"] = _rebuilt("masks", masks, "settings=")
    wanted = {"extra_algorithms": [name], "extra_systems": [name], "extra_masks": [masks]}
    for group, names in wanted.items():
        nodes = {key: node for key, node in values.get(group, {}).items() if key in names}
        for key, node in nodes.items():
            how = f"{group.removeprefix('extra_')}={{{key!r}: ...}}" if group in objects else "settings="
            nodes[key] = objects[group][key] if key in objects.get(group, {}) else _rebuilt(f"{group}.{key}", node, how)
        values[group] = nodes
    for key, node in list(values.setdefault("extra_metrics", {}).items()):
        try:
            values["extra_metrics"][key] = _rebuilt(f"extra_metrics.{key}", node, "settings=")
        except InputError as error:
            logger.warning("%s. The replay goes without that metric.", error)
            del values["extra_metrics"][key]
            values["metrics"] = values["metrics"] or ["si_sdr"]
    for key in list(values["axes"]):
        group, *owner = (split_parameter(key) or ((key,), ""))[0]
        if owner and owner[0] not in values[group]:
            del values["axes"][key]
    is_own = name in values["extra_algorithms"] or name in values["extra_systems"]
    values |= {"algorithms": [] if is_own else [name], "baselines": False, "points": None}
    try:
        return SweepSettings(**build_code(values)).conditions[0].settings
    except InputError as error:
        raise InputError(f"{error}; if the sweep was made from Python, pass its settings as settings=") from None
