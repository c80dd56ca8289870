"""The settings of `torch-geic check`."""

from torch_geic.settings.base import Device, PathText, settings


@settings
class CheckSettings:
    """conf/check.yaml explains the keys."""

    device: Device = "auto"
    output: PathText = "torch-geic-check.txt"
