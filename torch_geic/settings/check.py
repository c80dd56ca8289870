"""The settings of `torch-geic check`."""

from torch_geic.settings.base import Device, settings


@settings
class CheckSettings:
    """conf/check.yaml explains the key."""

    device: Device = "auto"
