"""The user's own masks, on whatever grid they were made."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_geic.errors import InputError


class Masks:
    """Near-end speech as (frame,) or (freq, frame), or the mixture's and the interference's masks as (2, freq, frame).

    The frames divide the recording evenly, and the bins run from 0 Hz to half the sample rate.
    """

    def __init__(self, values: ArrayLike | Tensor, name: str = "masks") -> None:
        array = values.detach().cpu().float().numpy() if isinstance(values, Tensor) else np.asarray(values)
        if not array.size or not (array.ndim in (1, 2) or (array.ndim == 3 and len(array) == 2)):
            raise InputError(f"{name}: expected shape (frame,), (freq, frame) or (2, freq, frame), found {array.shape}")
        if array.dtype.kind not in "biuf" or not (array.min() >= 0 and array.max() <= 1):
            raise InputError(f"{name}: the values must be booleans, or numbers from 0 to 1")
        self._array = array[(None,) * (3 - array.ndim)]

    @classmethod
    def load(cls, path: str) -> "Masks":
        try:
            array = np.lib.format.open_memmap(Path(path).expanduser(), "r")
        except OSError as error:
            raise InputError(f"masks={path}: {error.strerror}") from error
        except ValueError as error:
            raise InputError(f"masks={path}: not a whole .npy file of numbers, as numpy.save writes") from error
        return cls(array, f"masks={path}")

    def at(self, times: Tensor, bins: int) -> Tensor:
        """Both masks, (2, bins, frame), at times (frame,) that are shares of the recording's length."""
        _, rows, frames = self._array.shape
        columns = (times * frames).long().clamp(0, frames - 1).numpy()
        nearest = np.linspace(0, rows - 1, bins).round().astype(int)
        values = torch.from_numpy(self._array[:, nearest[:, None], columns].astype(np.float32))
        return values if len(values) == 2 else torch.cat([values, 1 - values])
