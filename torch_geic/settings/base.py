"""What all settings share: a strict, frozen dataclass decorator and the common field types."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypeVar, cast, dataclass_transform

import pydantic
from pydantic import Field

from torch_geic.compat.pickles import unpickle_settings
from torch_geic.errors import InputError
from torch_geic.settings.spelling import tidy_fields

T = TypeVar("T")

# Strict, so that `scenes=true` or `snr_db='5'` is refused and not read as a number.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Decibels = Annotated[Number, Field(ge=-120, le=120)]
Index = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
SampleRate = Annotated[Count, Field(ge=8000, le=192000)]


def _device(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name.lower()):
        raise InputError(f"device={name!r}: must be auto, cpu, cuda or cuda:N")
    return name.lower()


PathText = Annotated[str, Field(min_length=1)]
Device = Annotated[str, pydantic.AfterValidator(_device)]


@contextlib.contextmanager
def within_group(group: str) -> Iterator[None]:
    """Name a wrong setting by its whole key, such as `room.t60` for `t60`."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(group) else f"{group}.{error}") from None


is_quiet = contextvars.ContextVar("is_quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Build settings without their warnings, as for those that are derived from the user's."""
    token = is_quiet.set(True)
    try:
        yield
    finally:
        is_quiet.reset(token)


class _Finding(NamedTuple):
    key: str
    value: Any
    branch: tuple  # which member of a union found it
    kind: str
    wish: str


def _finding(detail: Any, given: dict[str, Any]) -> _Finding:
    keys, branch, value = [], [], given
    for step in detail["loc"]:
        if isinstance(value, dict) and step in value:
            keys.append(str(step))
            value = value[step]
        else:
            branch.append(step)
    wish = detail["msg"].removeprefix("Input ").replace("a valid tuple", "a list, as in [a,b]")
    if detail["type"] == "missing":
        wish = f"needs {branch.pop()}" if isinstance(value, dict) else "has too few items"
    elif detail["type"] == "too_short":
        wish = "must not be empty"
    return _Finding(".".join(keys), value, tuple(branch), detail["type"], wish[0].lower() + wish[1:])


def _explain(error: pydantic.ValidationError, given: dict[str, Any]) -> str:
    """One line, `key=value: what it should be`, for the first wrong key."""
    # A list whose items were all refused is also reported as empty.
    findings = [f for f in (_finding(d, given) for d in error.errors()) if not (f.kind == "too_short" and f.value)]
    unknown = [f for f in findings if f.kind == "unexpected_keyword_argument"]
    if misspelt := [f for f in unknown if not f.branch]:
        return f"{misspelt[0].key}: there is no such setting"
    key = findings[0].key
    # The member of a union that takes this kind of value has the complaint that helps.
    fitting = [f for f in findings if f.key.startswith(key) and f.branch not in {u.branch for u in unknown}]
    specific = [f for f in fitting if not f.kind.endswith("_type") and f.kind != "literal_error"]
    if unknown and not specific:
        return f"{unknown[0].key}: there is no such setting"
    first, *others = specific[:1] or [f for f in fitting if f.key == key]
    wishes = dict.fromkeys([first.wish, *[f.wish.removeprefix("should be ") for f in others]])
    return f"{first.key}={'null' if first.value is None else repr(first.value)}: {' or '.join(wishes)}"


def _has_gradient(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_has_gradient, value.values() if isinstance(value, dict) else value))
    return getattr(value, "requires_grad", False) is True and not callable(value)


def _refuse_gradients(values: dict[str, Any]) -> None:
    """A tensor would be read as a plain number, and lose its gradient without a word."""
    for key, value in values.items():
        if _has_gradient(value):
            raise InputError(
                f"{key}: a setting passes no gradient; simulate() passes them to its mic_positions=, and to the "
                "parameters of a nonlinearity that is an nn.Module"
            )


@dataclass_transform(kw_only_default=True, frozen_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that raises an `InputError` for a wrong value or an unknown key."""
    config = pydantic.ConfigDict(extra="forbid", validate_default=True)
    result = cast(type[T], pydantic.dataclasses.dataclass(cls, config=config, frozen=True, kw_only=True))
    validate = result.__init__

    @functools.wraps(validate)
    def initialise(self: T, **given: Any) -> None:
        _refuse_gradients(given)
        given = tidy_fields(result, given)
        try:
            validate(self, **given)
        except pydantic.ValidationError as error:
            for detail in error.errors():
                if isinstance(cause := detail.get("ctx", {}).get("error"), InputError):
                    raise cause from None
            raise InputError(_explain(error, given)) from None

    result.__init__ = initialise  # type: ignore[method-assign,assignment]
    result.__setstate__ = unpickle_settings  # type: ignore[attr-defined]
    return result
