"""The settings of a replay."""

from torch_geic.settings.base import Device, PathText, settings
from torch_geic.settings.report import RowSettings


@settings
class ReplaySettings(RowSettings):
    """The worst of the rows that `select` names, by `metric`."""

    metric: str | None = None  # null is the first metric on waveforms, or else delta_snr_i
    output: PathText | None = None  # a folder; null is one inside the results, under replays/
    device: Device = "cpu"
