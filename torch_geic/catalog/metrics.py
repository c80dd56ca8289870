"""The metrics, and the other columns that a sweep measures."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

# A silent band is stored as a loss of 100 dB, so an SD this high is mostly that cap, and the talker is gone either way.
MUTED_DB = 40.0
CAPPED_DB = 99.0


class Losses(NamedTuple):
    """What a filter takes from each part of a scene in dB, broadband or weighted for intelligibility."""

    speech: Any
    noise: Any
    echo: Any
    linear: Any = None  # the echo's two parts
    residual: Any = None


class Metric(NamedTuple):
    """A metric has one of the formulas whose names begin with `of_`."""

    label: str  # as readers see it
    of_losses: Callable[[Losses, Losses], Any] | None = None  # from the broadband and the weighted ones, to be stored
    of_columns: Callable[[Any], Any] | None = None  # from the stored columns, when results are read
    of_waveforms: str | None = None  # module:name of an `experiments.evaluation.listening.Preparation`
    removed: tuple[str, ...] = ()  # the columns whose sum is the loss of noise or echo behind it, which may be capped
    sign: int = 1  # −1 where less is better
    unit: str = "dB"
    margin: float | None = 3.0  # the loss that a tolerance allows by default
    digits: int | None = 1  # after the point; one more is taken for rounding. None is for a metric of unknown scale
    in_summary: bool = True
    is_perceptual: bool = False  # whether it was made for real speech
    needs: str | None = None  # a package that is installed with the extra of that name

    @property
    def is_heard(self) -> bool:
        """Whether it judges the output itself, so that it needs no weights, and counts where the talker is muted."""
        return self.of_waveforms is not None

    @property
    def rounding(self) -> float:
        return 0 if self.digits is None else 10.0 ** -(self.digits + 1)


_detail = functools.partial(Metric, in_summary=False)
_HOME = "torch_geic.experiments.evaluation"
_perceptual = functools.partial(Metric, unit="", is_perceptual=True)
METRICS = {
    "si_sdr": Metric("SI-SDR", of_waveforms=f"{_HOME}.listening:si_sdr"),
    "stoi": _perceptual("STOI", of_waveforms=f"{_HOME}.listening:stoi", margin=0.05, digits=3),
    "estoi": _perceptual("ESTOI", of_waveforms=f"{_HOME}.listening:estoi", margin=0.05, digits=3),
    "pesq": _perceptual("PESQ", of_waveforms=f"{_HOME}.quality:pesq", margin=0.2, digits=2, needs="pesq"),
    "delta_snr": _detail("ΔSNR", lambda b, _: b.noise - b.speech, removed=("delta_snr", "sd")),
    "erle": _detail("ERLE", lambda b, _: b.echo, removed=("erle",)),
    "sd": _detail("SD", lambda b, _: b.speech, sign=-1),
    "delta_snr_i": Metric("ΔSNRᴵ", lambda _, w: w.noise - w.speech, removed=("delta_snr_i", "sd_i")),
    "erle_i": Metric("ERLEᴵ", lambda _, w: w.echo, removed=("erle_i",)),
    "delta_ser_i": Metric("ΔSERᴵ", of_columns=lambda rows: rows["erle_i"] - rows["sd_i"], removed=("erle_i",)),
    "sd_i": Metric("SDᴵ", lambda _, w: w.speech, sign=-1),
    "abs_sd_i": _detail("|SDᴵ|", of_columns=lambda rows: abs(rows["sd_i"]), sign=-1),
    "erle_linear_i": _detail("linear ERLEᴵ", lambda _, w: w.linear, removed=("erle_linear_i",)),
    "erle_residual_i": _detail("residual ERLEᴵ", lambda _, w: w.residual, removed=("erle_residual_i",)),
    # `mode=labels` counts it: the share of the bins in which the talker's loss is at the cap.
    "silenced": _detail("silenced bins", sign=-1, unit="", margin=None, digits=3),
}
SILENCED = "silenced"
PAPER_METRICS = ("delta_snr_i", "erle_i", "sd_i")
# A filter that outputs little has a high ERLE, so echo is judged against the speech that is kept.
JUDGED_METRICS = ("delta_snr_i", "delta_ser_i", "sd_i")
CONTESTS = ("delta_snr_i", "delta_ser_i", "abs_sd_i")
ECHO_PARTS = ("erle_linear_i", "erle_residual_i")
MUTING = "sd_i"  # the metric that `MUTED_DB` limits
PREDICTED = {name: f"predicted_{name}" for name in PAPER_METRICS}


def power_ratios() -> dict[str, Callable[[Losses, Losses], Any]]:
    """The formulas of the metrics that every sweep stores."""
    return {name: metric.of_losses for name, metric in METRICS.items() if metric.of_losses}


def metric_of(column: str) -> Metric:
    """A column's record. A prediction is like what it predicts, and of any other column nothing is known."""
    if (metric := METRICS.get(name := column.removeprefix("predicted_"))) and name != column:
        return Metric(column, removed=(column,) if metric.removed == (name,) else (), sign=metric.sign)
    return metric or Metric(column, unit="", margin=None, digits=None)
