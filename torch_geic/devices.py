"""Choosing the device that a command runs on."""

import torch

from torch_geic.errors import InputError


def choose_device(name: str, job: int = 0) -> torch.device:
    """The device of a `device=` setting. Where that names no index, jobs take the GPUs in turn."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "cpu" or (name == "auto" and not count):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or job % max(count, 1))
    if index >= count:
        raise InputError(f"device={name}: PyTorch finds {count or 'no'} CUDA device{'s' * (count > 1)} on this machine")
    return torch.device("cuda", index)
