"""An edit to any code that a `_target_` uses is noticed by name, and no other edit is."""

import importlib
import linecache
import sys

import pytest
import torch

import torch_geic as tg
from torch_geic.cli import main
from torch_geic.settings.code import changed_names, fingerprint_reach

PLUGIN = '''
import dataclasses, functools, re, weakref
import numpy as np
import torch
import plugin_tools
from plugin_tools import OFFSET

GAIN = 0.5
UNUSED = 1
TABLE = {"low": 1.0}
TABLE["high"] = 2.0
CURVE = np.linspace(0, 1, 3)
WORD = "a+"
PATTERN = re.compile(WORD)
CALLS, CACHE = 0, {}

@functools.cache
def cached():
    return 1.25

BIAS = 11

@weakref.ref  # it stands for any library's object that hides the function in it
def hidden():
    return BIAS + 12

def thirteen():
    return 13

@dataclasses.dataclass
class Base:
    size: int = dataclasses.field(default_factory=thirteen)
    def factor(self):
        return 1.75

class Scale(Base):
    POWER = 1

    @property
    def twice(self):
        return 2 * self.POWER

@torch.no_grad()
def helper(x, slope=1.5):
    """A docstring."""
    from plugin_late import LATE
    return x * GAIN * slope * LATE  # a comment

def distort(x):
    global CALLS
    CALLS += 1
    CACHE[CALLS] = x
    extras = [TABLE[key] for key in ("low",)], CURVE, PATTERN, cached(), Scale().factor(), OFFSET, hidden
    return plugin_tools.shape(helper(x)) if extras else x
'''
FILES = {
    "plugin": PLUGIN,
    "plugin_tools": "OFFSET = 3\nLIMIT = 4\nSPARE = 5\ndef shape(x):\n    return x.clamp(-LIMIT, LIMIT)\n",
    "plugin_late": "LATE = 7\n",
}
JOB = "sweep", "activity.duration=1", "scenes=1", "points=2", "nonlinearity=[{_target_:plugin.distort}]"


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Write the user's modules with one change, and forget those that were loaded, as a new process does."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in FILES:
            sys.modules.pop(name, None)

    def write(old="", new="", restart=True):
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
        linecache.clearcache()
        if restart:
            forget()
        return importlib.import_module("plugin")

    yield write
    forget()


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("GAIN = 0.5", "GAIN = 0.6", "plugin.GAIN"),
        ("x * GAIN", "x / GAIN", "plugin.helper"),
        ("slope=1.5", "slope=1.6", "plugin.helper"),
        ('"] = 2.0', '"] = 2.5', "plugin.TABLE"),
        ("(0, 1, 3)", "(0, 2, 3)", "plugin.CURVE"),
        ('"a+"', '"b+"', "plugin.WORD"),
        ("1.25", "1.35", "plugin.cached"),
        ("1.75", "1.85", "plugin.Base.factor"),
        ("POWER = 1", "POWER = 2", "plugin.Scale.POWER"),
        ("OFFSET = 3", "OFFSET = 2", "plugin.OFFSET"),
        ("LIMIT = 4", "LIMIT = 5", "plugin_tools.LIMIT"),
        ("BIAS = 11", "BIAS = 10", "plugin.BIAS"),
        ("+ 12", "+ 14", "plugin.hidden"),
        ("return 13", "return 15", "plugin.thirteen"),
        ("LATE = 7", "LATE = 8", "plugin_late.LATE"),
    ],
)
def test_an_edit_to_what_is_used_is_named(old, new, name, edit):
    before = fingerprint_reach(edit().distort)
    found = changed_names(before, fingerprint_reach(edit(old, new).distort))
    assert name in found
    assert set(found) <= {name, name.rpartition(".")[0]}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("UNUSED = 1", "UNUSED = 2\n\n\ndef further(x):\n    return x"),
        ("SPARE = 5", "SPARE = 6"),
        ("A docstring.", "Another."),
        ("x * GAIN * slope * LATE  # a comment", "(\n        x * GAIN * slope * LATE\n    )"),
    ],
)
def test_other_edits_and_running_the_code_change_nothing(old, new, edit):
    before = fingerprint_reach(edit().distort)
    function = edit(old, new).distort
    function(torch.ones(2))
    assert fingerprint_reach(function) == before


def test_a_module_that_was_not_reloaded_does_not_pass_for_its_file(edit):
    edit()
    stale = fingerprint_reach(edit("x * GAIN", "x / GAIN", restart=False).distort)
    assert changed_names(stale, fingerprint_reach(edit("x * GAIN", "x / GAIN").distort)) == ["plugin.helper"]


def test_closures_private_attributes_weights_and_code_without_a_file_count():
    class Gain:
        def __init__(self, gain):
            self._gain, self._calls = gain, 0

        def __call__(self, x):
            self._calls += 1
            return self._gain * x

    def network(gain):
        layer = torch.nn.PReLU(init=gain)
        return lambda x: layer(x)

    def typed(gain):
        space = {"__name__": "__main__"}
        exec(f"GAIN = {gain}\ndef f(x): return GAIN * x", space)
        return space["f"]

    for make in (Gain, network, typed, lambda gain: lambda x: gain * x):
        before, used = fingerprint_reach(make(0.5)), make(0.5)
        used(torch.ones(1))
        assert fingerprint_reach(used) == before
        assert changed_names(before, fingerprint_reach(make(0.6)))


def test_a_named_folder_is_refused_and_a_default_one_is_begun_anew(edit, tmp_path, capsys):
    edit()
    assert main([*JOB, "output=out"]) == main(JOB) == 0
    (first,) = (tmp_path / "results").iterdir()
    edit("LIMIT = 4", "LIMIT = 1")
    capsys.readouterr()
    assert main([*JOB, "output=out"]) == main([*JOB, "output=out", "scenes=2"]) == 2
    assert capsys.readouterr().err.count("the code of a _target_ has changed: plugin_tools.LIMIT\n") == 2
    assert main(JOB) == 0
    err = capsys.readouterr().err
    assert "plugin_tools.LIMIT" in err
    assert "Resuming" not in err
    assert main([*JOB, "output=fresh"]) == 0
    assert tg.load_results(f"{first}-2").equals(tg.load_results("fresh"))
    assert not tg.load_results(first).equals(tg.load_results("fresh"))
    edit()
    assert main([*JOB, "output=out"]) == 0
    assert "Resuming" in capsys.readouterr().err
