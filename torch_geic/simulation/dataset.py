"""Simulated scenes for a `DataLoader`."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.responses import check_dtype
from torch_geic.simulation.batches import simulate
from torch_geic.simulation.scenes import check_echo_path


class SceneDataset(Dataset[dict[str, Tensor]]):
    """The scenes `start` to `start + length − 1`, simulated on the CPU when they are asked for.

    An item holds "mic", "speech", "noise" and "echo" `(M, N)`, "loudspeaker" `(L, N)`, and the boolean
    "speech_active" and "echo_active" `(N,)`. It is the same in every epoch and with any number of workers.
    """

    def __init__(
        self,
        settings: SceneSettings,
        length: int,
        *,
        start: int = 0,
        echo_path: str = "hammerstein",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        for name, value in (("length", length), ("start", start)):
            if not isinstance(value, int) or value < 0:
                raise InputError(f"{name}={value}: must be an integer of 0 or more")
        check_echo_path(echo_path)
        check_dtype(dtype)
        self.settings = settings
        self.indices = range(start, start + length)
        self.echo_path = echo_path
        self.dtype = dtype

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Tensor]]:
        """Several items from one simulation, which is how a `DataLoader` asks for a batch."""
        scenes = simulate(self.settings, [self.indices[index] for index in indices], dtype=self.dtype)
        signals = {
            "mic": scenes.mic(self.echo_path),
            "loudspeaker": scenes.loudspeaker,
            "speech": scenes.speech,
            "noise": scenes.noise,
            "echo": scenes.echo[self.echo_path],
            "speech_active": scenes.speech_active,
            "echo_active": scenes.echo_active,
        }
        return [{name: signal[row] for name, signal in signals.items()} for row in range(len(scenes))]
