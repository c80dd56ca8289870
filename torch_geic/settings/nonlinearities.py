"""Memoryless loudspeaker distortions f(x), for a feed x of unit RMS. At a `strength` of 0 each is the identity.

Each has a method `at_strength`, which takes the strength as a number, or as a tensor with one for each scene.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from torch_geic.errors import InputError
from torch_geic.settings.base import Number, Share, settings
from torch_geic.settings.variation import Free

if TYPE_CHECKING:
    from torch import Tensor

# The bounds keep the power of the result well inside single precision.
Drive = Annotated[Number, Field(ge=0, le=1e3)]
Coefficients = Annotated[tuple[Annotated[Number, Field(ge=-1e3, le=1e3)], ...], Field(min_length=1, max_length=9)]
NEGLIGIBLE = 1e-9


class _Distortion:
    def __call__(self: Any, x: Tensor) -> Tensor:
        return self.at_strength(x, self.strength) if self.strength > NEGLIGIBLE else x


@settings
class Cubic(_Distortion):
    """f(x) = (1 − strength)·x + strength·x³. The default is the paper's x³."""

    strength: Annotated[Share, Free("strength of the nonlinearity")] = 1.0

    def at_strength(self, x: Tensor, strength: Any) -> Tensor:
        return x.lerp(x**3, strength)


@settings
class Polynomial(_Distortion):
    """f(x) = (1 − strength)·x + strength·(c₁x + c₂x² + …), with `coefficients` = (c₁, c₂, …)."""

    strength: Share = 1.0
    coefficients: Coefficients = (1.0, 0.1, 0.1)

    def __post_init__(self) -> None:
        if max(map(abs, self._blended(self.strength))) < NEGLIGIBLE:
            raise InputError(f"nonlinearity.coefficients={list(self.coefficients)}: the loudspeaker would be silent")

    def _blended(self, strength: Any) -> list[Any]:
        first, *higher = (strength * c for c in self.coefficients)
        return [1 - strength + first, *higher]

    def at_strength(self, x: Tensor, strength: Any) -> Tensor:
        result = x.new_zeros(())
        for coefficient in reversed(self._blended(strength)):
            result = (result + coefficient) * x
        return result


@settings
class Clipping(_Distortion):
    """f(x) = x, cut off at ±1/strength."""

    strength: Drive = 1.0

    def at_strength(self, x: Tensor, strength: Any) -> Tensor:
        return x.clamp(-1 / strength, 1 / strength)


@settings
class Sigmoid(_Distortion):
    """f(x) = tanh(strength·x) / strength, which saturates softly at ±1/strength."""

    strength: Drive = 1.0

    def at_strength(self, x: Tensor, strength: Any) -> Tensor:
        return (strength * x).tanh() / strength


BUILT_IN = (Cubic, Polynomial, Clipping, Sigmoid)
