"""Stored results as users open them, whole or piece by piece."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from torch_geic.catalog.metrics import MUTING, Metric, metric_of
from torch_geic.results.store.reading import Filters, Reader, joined
from torch_geic.settings.description import detector_names

PRESENT = "is a row"  # a column of results that were made of a data frame, which may lack rows


class Results(Reader):
    """A folder of stored results. Files that a running sweep writes after this object was made are not seen.

    Attributes:
        folder: the path of the folder.
        settings: the resolved settings, as plain data.
        sources: the speech, the noise and the rooms that were used.
        versions: the versions of the libraries with which the sweep was begun.
        detectors: with `mode=labels`, the name of each source of labels, such as "oracle" or "energy".
        rows: the number of rows stored so far. A complete sweep has `expected_rows`.
    """

    def __init__(self, folder: "str | os.PathLike[str] | Reader") -> None:
        place, stage = (folder.folder, folder.stage) if isinstance(folder, Reader) else (Path(folder), None)
        super().__init__(place.expanduser(), stage)
        self.scene_origins = {key: self._manifest.identity[key] for key in ("seed", "the audio files")}
        if "labels" in self.conditions[0]:
            self.detectors = list(dict.fromkeys(str(condition["labels"]) for condition in self.conditions))
        else:
            self.detectors = detector_names([self.settings["labels"]]) if self.mode == "labels" else []

    def metric(self, name: str) -> Metric:
        if name not in self.own_metrics:
            return metric_of(name)
        return metric_of(name)._replace(of_waveforms=name, sign=-1 if name in self.lower_is_better else 1)

    @property
    def heard(self) -> list[str]:
        """The metrics on waveforms."""
        return [name for name in self.measured if self.metric(name).is_heard]

    def has(self, metric: str) -> bool:
        record = metric_of(metric)
        return {*record.removed, MUTING} <= {*self.measured} if record.of_columns else metric in self.measured

    def __repr__(self) -> str:
        sizes = f"{self.scenes:,} scenes × {self.points:,} points"
        if self.conditions[0]:
            sizes += f" × {len(self.conditions)} conditions"
        return (
            f"Results({str(self.folder)!r}: {self._manifest.kind}, mode={self.mode}, {sizes}, {self.status}; "
            f"{', '.join(self.algorithms)}; speech: {self.sources['speech']}, noise: {self.sources['noise']})"
        )

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        frame: pd.DataFrame = table.to_pandas()
        frame.attrs = {
            "complete": self.complete,
            "sources": self.sources,
            "format_version": self._manifest.format_version,
            # What a summary of the frame cannot see in its rows.
            "axes": list(self.conditions[0]),
            "variables": {name: v if "interval" in v else {} for name, v in self.variables.items()},
            **{key: getattr(self, key) for key in ("detectors", "scene_origins", "lower_is_better")},
        }
        return frame

    def load(self, columns: Sequence[str] | None = None, filters: Filters | None = None) -> pd.DataFrame:
        """All selected rows as one DataFrame; see `load_results`."""
        self.check_complete()
        return self._frame(joined(self.read(part, columns, filters) for part in self.parts))

    def pieces(self, columns: Sequence[str] | None = None, filters: Filters | None = None) -> Iterator[pd.DataFrame]:
        """Yield the selected rows as one DataFrame for each stored file, so that they need not all fit in memory."""
        self.check_complete()
        return (self._frame(self.read(part, columns, filters)) for part in self.parts)


def load_results(
    folder: "str | os.PathLike[str] | Results", columns: Sequence[str] | None = None, filters: Filters | None = None
) -> pd.DataFrame:
    """The results in a folder: one row for each scene, point, echo path, algorithm and combination of the axes.

    Files are read one at a time, so only what is selected has to fit in memory. An incomplete sweep gives an
    `IncompleteResultsWarning`, and `attrs["complete"]` is False.

    The columns are `scene`, `point`, `echo_path`, `algorithm`, the axes, the six factors and the metrics. The column of
    an axis that includes `null` is text, with "none" for that value. `erle_linear_i` and `erle_residual_i` are the ERLE
    of the linear and of the residual echo, as split by one fixed path for the scene. A loss of 100 dB is a cap, and not
    a measurement. In `mode=labels`, the factors are counted from the frames, and these columns are added:

    - The point's errors, and the counted rates `speech_miss`, `speech_false_alarm`, `echo_miss` and `echo_false_alarm`,
      which are 0 where no frame could err. Where a detector labels samples, a frame is active if any of its samples is.
    - `alpha_frames`, `beta_frames` and `gamma_frames`, the number of frames in each matrix. Where that is 0, the
      matrix's factors mean nothing. Under masks for each bin, a frame counts by its mean mask.
    - `silenced`, the share of the frequency bins in which the talker loses 100 dB or more.
    - `predicted_delta_snr_i`, `predicted_erle_i` and `predicted_sd_i`, which `mode=model` gives at the counted factors.
      Only `masks=labels` has them.

    Args:
        folder: the `output` of a sweep or of the paper's experiment.
        columns: those to return; by default all.
        filters: rules that a row must all meet, as in `pandas.read_parquet`:
            `[("algorithm", "in", ["geic", "mwf_ext"]), ("beta_e", ">", 0.5)]`.
    """
    return Results(folder).load(columns, filters)
