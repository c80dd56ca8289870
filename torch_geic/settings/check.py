"""The settings of `torch-geic check`."""

from torch_geic.settings.base import Device, PathText, settings


@settings
class CheckSettings:
    """The device to check, and the file for the report, which replaces an earlier one."""

    device: Device = "auto"
    output: PathText = "torch-geic-check.txt"
