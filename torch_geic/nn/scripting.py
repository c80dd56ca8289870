"""What the modules say to TorchScript, which cannot compile them."""

from typing import NoReturn

from torch import nn


class Unscriptable(nn.Module):
    """A module for which `torch.jit.script` fails with one line that says what to use, also inside a larger model."""

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(
            f"TorchScript cannot compile {type(self).__name__}: use torch.export, or torch_geic.deployment.StreamStep "
            "for a stream or for ONNX"
        )
