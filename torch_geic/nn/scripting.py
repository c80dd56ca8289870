"""What the modules say to TorchScript, which cannot compile them."""

from typing import NoReturn

from torch import nn

from torch_geic.functional.checks import NO_TORCHSCRIPT


class Unscriptable(nn.Module):
    """A module for which `torch.jit.script` fails with one line that says what to use, also inside a larger model."""

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(NO_TORCHSCRIPT)
