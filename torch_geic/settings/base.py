"""What all settings share: a strict, frozen dataclass decorator and the common field types."""

import functools
import re
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

import pydantic
from pydantic import Field

from torch_geic.errors import InputError

T = TypeVar("T")

# Strict, so that `scenes=true` or `snr_db='5'` is refused and not read as a number.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Index = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]


def _device(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise InputError(f"device={name!r}: must be auto, cpu, cuda or cuda:N")
    return name


Device = Annotated[str, pydantic.AfterValidator(_device)]


def _explain(error: pydantic.ValidationError, given: dict[str, Any]) -> str:
    """One line, `key=value: what it should be`, for the first wrong key."""
    findings = []
    for detail in error.errors():
        if isinstance(cause := detail.get("ctx", {}).get("error"), InputError):
            return str(cause)
        # A location also names the branches of unions, which are no keys.
        keys, value, last = [], given, str(detail["loc"][-1]) if detail["loc"] else ""
        for step in detail["loc"]:
            if isinstance(value, dict) and step in value:
                keys.append(str(step))
                value = value[step]
        if detail["type"] == "unexpected_keyword_argument":
            return f"{'.'.join(keys)}: there is no such setting"
        if detail["type"] == "missing" and isinstance(value, dict):
            findings.append((".".join(keys), value, False, f"needs {last}"))
        else:
            right_kind = not detail["type"].endswith("_type") and detail["type"] != "literal_error"
            findings.append((".".join(keys), value, right_kind, detail["msg"].removeprefix("Input ")))
    key, value = findings[0][:2]
    # If one branch of a union takes this kind of value, its complaint is the one that helps.
    relevant = [f for f in findings if f[2] and f[0].startswith(key)][:1] or [f for f in findings if f[0] == key]
    key, value = relevant[0][:2]
    wishes = dict.fromkeys(finding[3] for finding in relevant)
    wish = " or ".join(text.removeprefix("should be ") if k else text for k, text in enumerate(wishes))
    return f"{key}={'null' if value is None else repr(value)}: {wish[0].lower()}{wish[1:]}" if key else wish


@dataclass_transform(kw_only_default=True, frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that raises an `InputError` for a wrong value or an unknown key."""
    config = pydantic.ConfigDict(extra="forbid", validate_default=True)
    result = cast(type[T], pydantic.dataclasses.dataclass(cls, config=config, frozen=True, kw_only=True))
    validate = result.__init__

    @functools.wraps(validate)
    def initialise(self: T, **given: Any) -> None:
        try:
            validate(self, **given)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error, given)) from None

    result.__init__ = initialise  # type: ignore[method-assign,assignment]
    return result
