"""From overrides as people type them to overrides that Hydra's grammar reads as they were meant."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from torch_geic.catalog.vad_errors import VAD_ERRORS
from torch_geic.configuration.composition import CONF
from torch_geic.errors import InputError
from torch_geic.settings.points import MOST_LISTED
from torch_geic.settings.targets import BY_NAME, SINGLE, split_parameter

# Their values are taken literally, whatever spaces, commas, brackets or accents they hold.
_LISTS_OF_TEXT = ("mic", "loudspeaker")
_SINGLE_TEXTS = ("output", "title", "figure", "export")  # never one job for each
_PATHS = ("speech", "noise", "noise_layout", "room.responses", "room.layout")
_TEXT = (*_PATHS, "labels", "results", "against", "masks", *_LISTS_OF_TEXT, *_SINGLE_TEXTS)
_OPEN = ("axes", "vary", *BY_NAME)
_WITHIN_OPEN = tuple(f"{group}." for group in (*_OPEN, "labels", "masks"))
_OF_OUR_NONLINEARITIES = ("nonlinearity.strength", "nonlinearity.coefficients")
_QUOTES = "'", '"'


def _quote(text: str) -> str:
    # An interpolation is kept, unless a file really has that name.
    return QuotedString(text.replace("${", r"\${") if os.path.lexists(text) else text, Quote.single).with_quotes()


def _is_list(value: str) -> bool:
    return value.startswith("[") and value.endswith("]")


def _split(text: str) -> list[str]:
    """At the commas that lie in no bracket and no quote. An apostrophe within a word opens none."""
    items, depth, quote = [""], 0, ""
    for place, letter in enumerate(text):
        if quote:
            quote = "" if letter == quote else quote
        elif letter in _QUOTES and text[:place][-1:] in ("", *" \t,:[") and letter in text[place + 1 :]:
            quote = letter
        else:
            depth += (letter in "{[") - (letter in "}]")
        if letter == "," and not (depth or quote):
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items]


def _detectors(value: str, multirun: bool) -> str:
    """Values of `labels` or `masks`: words, paths or {_target_: ...}. Several are an axis, or with -m a job each."""
    listed = _is_list(value)
    items = _split(value[1:-1] if listed else value)
    joined = ",".join(item if item.startswith(("{", *_QUOTES)) else _quote(item) for item in items)
    return joined if not listed and (multirun or len(items) == 1) else f"[{joined}]"


def _text(key: str, value: str, multirun: bool, may_be_code: bool) -> str:
    if value == "null":
        return value
    expanded = os.path.expanduser(value)  # noqa: PTH111
    if expanded.startswith("~") and key != "title":
        value = str(Path.cwd() / value)  # nobody's home, for which pathlib's own expanduser would raise
    if os.path.lexists(expanded):
        return _quote(value)
    if may_be_code and ("," in value or value.startswith(("[", "{", *_QUOTES))):
        return _detectors(value, multirun)
    if len(value) > 1 and value[0] == value[-1] in _QUOTES:
        return value
    if key in _LISTS_OF_TEXT and _is_list(value):
        is_quoted = value[1:].lstrip().startswith(_QUOTES)
        return value if is_quoted else f"[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    if multirun and key not in _SINGLE_TEXTS:
        return ",".join(x if x == "null" else _quote(x) for x in value.split(","))
    return _quote(value)


def parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException as error:
        raise InputError(f"{override}: is not a valid key=value ({str(error).splitlines()[0]})") from None


def count(override: Override) -> int:
    """How many values an override has. A range is measured and not listed, since it may be all but endless."""
    if not isinstance(sweep := override.value(), RangeSweep):
        return len(list(override.sweep_iterator())) if override.is_discrete_sweep() else 1
    assert sweep.start is not None and sweep.stop is not None
    if not sweep.step or not all(map(math.isfinite, (sweep.start, sweep.stop, sweep.step))):
        raise InputError(f"{override.input_line}: needs finite bounds, and a step that is not 0")
    if (size := (sweep.stop - sweep.start) / sweep.step) > MOST_LISTED:
        key = override.key_or_group
        hint = f"; take a larger step, or draw with {key}=interval(a,b)" if key in VAD_ERRORS else ""
        raise InputError(f"{override.input_line}: has {size:,.10g} values, and the limit is {MOST_LISTED:,}{hint}")
    if size <= 0:
        raise InputError(f"{override.input_line}: has no values")
    return math.ceil(size)


def _literal(value: Any) -> str:
    if isinstance(value, os.PathLike | str):
        return _quote(os.fspath(value))
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, range) and value[MOST_LISTED:]:
        raise InputError(f"{value}: has more values than the limit of {MOST_LISTED:,}")
    if hasattr(value, "tolist"):
        return _literal(value.tolist())
    if isinstance(value, Sequence):
        return f"[{','.join(map(_literal, value))}]"
    return json.dumps(value)


def from_keyword(key: str, value: Any) -> str:
    try:
        # Bare, a word can also choose an option of a group.
        return f"{key}={value if isinstance(value, str) and key not in _TEXT else _literal(value)}"
    except TypeError:
        raise InputError(f"{key}: a {type(value).__name__} cannot be an override; use dataclasses.replace") from None


def rewrite(command: str, overrides: Sequence[str], multirun: bool) -> list[str]:
    """Quote paths, and turn Hydra's sweeps into lists and intervals. With `multirun`, its lists stay separate jobs."""
    result = []
    for override in overrides:
        head, equals, value = override.partition("=")
        key = head.lstrip("+~")
        if not equals and not head.startswith("~"):
            raise InputError(f"{override}: expected key=value")
        if equals and not value:
            raise InputError(f"{override}: has no value")
        if key in _TEXT and equals:
            value = _text(key, value, multirun, may_be_code=key in SINGLE and command != "enhance")
        elif isinstance(sweep := (parsed := parse(override)).value(), IntervalSweep):
            value = f"{{low:{sweep.start},high:{sweep.end}}}"
        elif isinstance(sweep, Glob):
            raise InputError(f"{override}: glob() is not supported; list the options")
        elif count(parsed) and parsed.is_discrete_sweep() and not multirun and key != "shard":
            value = f"[{','.join(parsed.sweep_string_iterator())}]"
            # In brackets, the values are one list for the parameter, as are the polynomial's with or without them.
            if command == "sweep" and split_parameter(key) and key not in _OF_OUR_NONLINEARITIES:
                head = f"++axes.{key}"
        if key == "nonlinearity" and value.startswith("["):
            head = "++axes.nonlinearity"
        elif (CONF / key).is_dir() and value.startswith("["):
            # Hydra would merge the options into one.
            raise InputError(f"{override}: {key} cannot be an axis; with -m, {key}=a,b runs a job for each")
        elif (key in _OPEN and equals) or (head == key and key.startswith(_WITHIN_OPEN)):
            head = f"++{key}"  # these take keys of the user's own
        if command == "sweep" and head in VAD_ERRORS and value.startswith(("[", "{")):
            result.append(f"++{key}=null")  # or Hydra would try to merge a list with an interval
        result.append(head + equals + value)
    if any(override.startswith("++axes.nonlinearity=") for override in result):
        result = [_onto_axis(override) for override in result]
    return result


def _onto_axis(override: str) -> str:
    """Beside several nonlinearities, one strength is an axis of one value, so that it applies to each."""
    key, _, value = override.partition("=")
    if key == "nonlinearity.strength":
        return override if value.startswith("[") else f"{key}=[{value}]"
    if key.lstrip("+~").startswith("nonlinearity."):
        raise InputError(f"{override}: beside several nonlinearities, only nonlinearity.strength can be set")
    return override
