"""The base of all modules, which says that TorchScript cannot compile them, and upgrades their pickles."""

from typing import Any, NoReturn

from torch import nn

from torch_geic.compat.pickles import upgrade_module
from torch_geic.functional.checks import NO_TORCHSCRIPT


class Unscriptable(nn.Module):
    """A module for which `torch.jit.script` fails with one line that says what to use, also inside a larger model."""

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(NO_TORCHSCRIPT)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_module(self)
