"""What all settings share: a strict, frozen dataclass decorator and the common field types."""

from typing import Annotated, TypeVar, cast, dataclass_transform

import pydantic
from pydantic import Field

T = TypeVar("T")

# Strict, so that `scenes=true` or `snr_db='5'` is refused and not read as a number.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Index = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]


@dataclass_transform(kw_only_default=True, frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that checks its fields when it is built and refuses unknown keys."""
    config = pydantic.ConfigDict(extra="forbid", validate_default=True)
    return cast(type[T], pydantic.dataclasses.dataclass(cls, config=config, frozen=True, kw_only=True))
