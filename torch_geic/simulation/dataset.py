"""Simulated scenes for a `DataLoader`."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_geic.errors import InputError
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.responses import check_dtype
from torch_geic.simulation.batches import simulate
from torch_geic.simulation.scenes import check_echo_path

SCENES_PER_EPOCH = 2**32


class SceneDataset(Dataset[dict[str, Tensor]]):
    """The scenes `start` to `start + length − 1`, simulated on the CPU when they are asked for.

    An item holds "mic", "speech", "noise" and "echo" `(M, N)`, "loudspeaker" `(L, N)`, and the boolean
    "speech_active" and "echo_active" `(N,)`. It is the same with any number of workers, and in every epoch unless
    you call `set_epoch`. Items carry no gradients, which could not leave a worker.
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
        self._epoch = torch.tensor(0, device="cpu").share_memory_()  # which the workers see change

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._epoch = state.get("_epoch", torch.tensor(0, device="cpu")).share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Give other scenes from now on, also in persistent workers. Call it before you iterate over a loader.

        Epoch k adds k·2³² to each scene's index, so it never meets the scenes of a validation set at another `start`.
        """
        if not isinstance(epoch, Integral) or not 0 <= epoch < 2**63:
            raise InputError(f"epoch={epoch}: must be an integer of 0 or more")
        self._epoch.fill_(int(epoch))

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Tensor]]:
        """Several items from one simulation, which is how a `DataLoader` asks for a batch."""
        offset = int(self._epoch) * SCENES_PER_EPOCH
        scenes = simulate(self.settings, [offset + self.indices[index] for index in indices], dtype=self.dtype)
        signals = {
            "mic": scenes.mic(self.echo_path),
            "loudspeaker": scenes.loudspeaker,
            "speech": scenes.speech,
            "noise": scenes.noise,
            "echo": scenes.echo[self.echo_path],
            "speech_active": scenes.speech_active,
            "echo_active": scenes.echo_active,
        }
        if signals["mic"].requires_grad:
            warnings.warn(
                "a SceneDataset passes no gradient to the nonlinearity; call simulate() to train it, or freeze it",
                stacklevel=2,
            )
        return [{name: signal[row].detach() for name, signal in signals.items()} for row in range(len(scenes))]
