"""A data frame as results: rows from `load_results` that were filtered or given further columns, or a user's own."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_geic.catalog.metrics import METRICS, MUTING, PREDICTED
from torch_geic.catalog.vad_errors import FACTORS, FRAME_COUNTS, LABEL_ERRORS, RATES
from torch_geic.errors import InputError
from torch_geic.results.loading import PRESENT, Results
from torch_geic.results.store.format import Part
from torch_geic.results.store.reading import Filters
from torch_geic.settings.sweep import AXES

_KEYS = ["scene", "echo_path", "algorithm", "point"]
_ROWS_PER_PART = 2**18
_MOST_PLACES = 10**8  # for rows, present or not


def _variables(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, dict[str, list[float]]]:
    """Those of the sweep that the rows came from. Failing that, one with many values that are not round was drawn."""
    known, found = frame.attrs.get("variables", {}), {}
    for name in names:
        values = np.unique(frame[name])
        is_drawn = "interval" in known[name] if name in known else (values.round(6) != values).sum() > 12
        interval = known.get(name, {}).get("interval", [])
        if not (interval and interval[0] <= values[0] and values[-1] <= interval[1]):
            interval = [values[0], values[-1]]
        found[name] = {"interval": interval} if is_drawn else {"values": values.tolist()}
    return found


def _numbered(frame: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """The number of each row's combination of these columns, in the order of their first appearance."""
    if not names:
        return np.zeros(len(frame), int)
    return frame.groupby(list(names), sort=False, observed=True).ngroup().to_numpy()


class FrameResults(Results):
    """Any column of text or categories is an axis, as is one that is named after a setting that can be one."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.folder, self.stage, self.complete, self.settings, self.versions = Path("data frame"), None, True, {}, {}
        self.sources = frame.attrs.get("sources", {"speech": "unknown", "noise": "unknown"})
        self.scene_origins = frame.attrs.get("scene_origins", {})
        self.lower_is_better = frame.attrs.get("lower_is_better", [])
        attrs, frame = frame.attrs, frame.reset_index(drop=not {*frame.index.names} & {*_KEYS})
        if lacking := [name for name in ("scene", "algorithm") if name not in frame]:
            raise InputError(f"data frame: needs the columns scene and algorithm, and has no {lacking[0]}")
        if frame.empty:
            raise InputError("data frame: has no rows")
        frame = frame.assign(echo_path=frame.get("echo_path", "any")).astype({"echo_path": str, "algorithm": str})
        self.mode = "model" if FACTORS.keys() & {*frame} and not {*LABEL_ERRORS, *FRAME_COUNTS} & {*frame} else "labels"
        errors = [name for name in (FACTORS if self.mode == "model" else LABEL_ERRORS) if name in frame]
        numbers = [str(name) for name in frame.select_dtypes("number")]
        axes = [str(x) for x in frame if x not in _KEYS and (x not in numbers or x in (*AXES, *attrs.get("axes", ())))]
        frame = frame.astype({name: str for name in axes if not all(map(np.isreal, frame[name].unique()))})
        if gaps := [name for name in ("scene", *errors, *axes) if frame[name].isna().any()]:
            raise InputError(f"data frame: {gaps[0]} is missing in some rows, so they belong to no group")
        self.measured = [name for name in numbers if name not in (*_KEYS, *errors, *axes)]
        counted = (*METRICS, *PREDICTED.values(), *FACTORS, *FRAME_COUNTS, *RATES)
        self.own_metrics = [name for name in self.measured if name not in counted]
        self.variables = _variables(frame, errors)
        self.echo_paths, self.algorithms = [frame[name].unique().tolist() for name in ("echo_path", "algorithm")]
        has_weights = frame.get(MUTING, pd.Series(0, frame.index)).notna().groupby(frame["algorithm"]).any()
        self.systems = [name for name in self.algorithms if not has_weights[name]]
        self.detectors = frame["labels"].unique().tolist() if "labels" in frame else attrs.get("detectors", [])
        self.rows = self.expected_rows = len(frame)
        self._lay_out(frame, axes)

    def _point_numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """Number the points as a sweep does, and note each one's variables."""
        grid = {name: v["values"] for name, v in self.variables.items() if "values" in v}
        drawn = [name for name in self.variables if name not in grid]
        draws = _numbered(frame, drawn)
        shape = [*map(len, grid.values()), int(draws.max()) + 1]
        self.points = math.prod(shape)
        if self.points * frame["scene"].nunique() > _MOST_PLACES:
            raise InputError(f"data frame: the scenes must share their values of {', '.join(self.variables)}")
        *places, draw = np.unravel_index(np.arange(self.points), shape)
        firsts = np.unique(draws, return_index=True)[1]
        self._at = {name: np.array(values)[place] for (name, values), place in zip(grid.items(), places, strict=True)}
        self._at |= {name: frame[name].to_numpy()[firsts][draw] for name in drawn}
        return np.ravel_multi_index([*[np.searchsorted(v, frame[name]) for name, v in grid.items()], draws], shape)

    def _lay_out(self, frame: pd.DataFrame, axes: list[str]) -> None:
        """Give each row its place in a part. A scene keeps its number if it has one, by which two sweeps are paired."""
        is_numbered = pd.api.types.is_integer_dtype(frame["scene"]) and frame["scene"].min() >= 0
        scene = frame["scene"].to_numpy(int) if is_numbered else pd.factorize(frame["scene"], sort=True)[0]
        point, condition = self._point_numbers(frame), _numbered(frame, axes)
        shape = len(self.echo_paths), len(self.algorithms), self.points
        within = np.ravel_multi_index([_numbered(frame, ["echo_path"]), _numbered(frame, ["algorithm"]), point], shape)
        if pd.DataFrame({"condition": condition, "scene": scene, "place": within}).duplicated().any():
            raise InputError(
                "data frame: some rows have the same scene, algorithm, echo path, VAD errors and axes; make the "
                "column that tells them apart an axis, with astype('category')"
            )
        firsts = frame[axes].iloc[np.unique(condition, return_index=True)[1]]
        self.conditions: list[dict[str, Any]] = firsts.to_dict("records") or [{}]  # type: ignore[assignment]
        self.scenes, self._each = len(np.unique(scene)), math.prod(shape)
        size = max(1, min(256, _ROWS_PER_PART // self._each))
        self._frame_rows, self._places = frame, scene % size * self._each + within
        self._members: dict[Part, np.ndarray] = {}
        groups: Any = frame.groupby([condition, scene // size]).indices
        for (k, block), rows in groups.items():
            scenes = range(int(block) * size, min((int(block) + 1) * size, int(scene.max()) + 1))
            self._members[Part(int(k), scenes, range(self.points))] = np.asarray(rows)
        self.parts = list(self._members)

    def __repr__(self) -> str:
        return f"Results(a data frame of {self.status})"

    def _column(self, part: Part, name: str) -> pa.Array:
        count, rows = len(part.scenes) * self._each, self._members[part]
        if name in self._at:
            return pa.array(np.resize(self._at[name], count))
        source = np.full(count, -1)
        source[self._places[rows]] = np.arange(len(rows))
        if name == PRESENT:
            return pa.array(source >= 0)
        if name not in self._frame_rows:
            raise InputError(f"there is no column {name!r}; choose from {', '.join(map(str, self._frame_rows))}")
        values = np.asarray(self._frame_rows[name].iloc[rows], float if name in self.measured else None)
        return pa.array(values).take(pa.array(source, mask=source < 0))

    def read(self, part: Part, columns: Sequence[str] | None, filters: Filters | None = None) -> pa.Table:
        """The rows that the frame lacks are null, and not `PRESENT`."""
        return pa.table({name: self._column(part, name) for name in columns or ()})
