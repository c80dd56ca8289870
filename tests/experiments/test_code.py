"""An edit to a module that a `_target_` uses is noticed and named, and so is another state of the object."""

import importlib
import linecache
import sys

import pytest
import torch

import torch_geic as tg
from torch_geic.cli import main
from torch_geic.settings.code import changed_names, hashes_of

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
    "plugin_other": "ALONE = 8\n",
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
        ("GAIN = 0.5", "GAIN = 0.6", "plugin.py"),
        ("x * GAIN", "x / GAIN", "plugin.py"),
        ("+ 12", "+ 14", "plugin.py"),
        ("OFFSET = 3", "OFFSET = 2", "plugin_tools.py"),
        ("LIMIT = 4", "LIMIT = 5", "plugin_tools.py"),
        ("LATE = 7", "LATE = 8", "plugin_late.py"),
    ],
)
def test_an_edit_to_a_module_that_is_used_is_named(old, new, name, edit):
    before = hashes_of(edit().distort)
    assert changed_names(before, hashes_of(edit(old, new).distort)) == [name]


def test_running_the_code_and_editing_another_module_change_nothing(edit):
    before = hashes_of(edit().distort)
    function = edit("ALONE = 8", "ALONE = 9").distort
    function(torch.ones(2))
    assert hashes_of(function) == before
    assert {name for name in before if name.endswith(".py")} == {"plugin.py", "plugin_tools.py", "plugin_late.py"}


def test_a_module_that_was_not_reloaded_does_not_pass_for_its_file(edit):
    edit()
    stale = hashes_of(edit("x * GAIN", "x / GAIN", restart=False).distort)
    (name,) = changed_names(stale, hashes_of(edit("x * GAIN", "x / GAIN").distort))
    assert name.startswith("the code of plugin.helper")


def test_numbers_that_a_module_has_loaded_count(edit):
    plugin = edit()
    before = hashes_of(plugin.distort)
    plugin.CURVE[1] = 7
    assert changed_names(before, hashes_of(plugin.distort)) == ["the value of plugin.CURVE"]


def test_a_package_counts_whole_also_without_an_init_file(tmp_path, monkeypatch):
    (tmp_path / "bundle" / "deep").mkdir(parents=True)
    (tmp_path / "bundle" / "entry.py").write_text("def f(x):\n    from .deep import gain\n    return gain.G * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for gain in (1, 2):
        (tmp_path / "bundle" / "deep" / "gain.py").write_text(f"G = {gain}")
        found.append(hashes_of(importlib.import_module("bundle.entry").f))
    assert changed_names(*found) == ["bundle/deep/gain.py"]


def test_closures_private_attributes_weights_and_code_without_a_file_count():
    class Gain:
        def __init__(self, gain):
            self._gain, self.itself = gain, [self]

        def __call__(self, x):
            return self._gain * x

    def network(gain):
        layer = torch.nn.PReLU(init=gain)
        return lambda x: layer(x)

    def typed(gain):
        space = {"__name__": "__main__"}
        exec(f"GAIN = {gain}\ndef f(x): return GAIN * x", space)
        return space["f"]

    for make in (Gain, network, typed, lambda gain: lambda x: gain * x):
        before, used = hashes_of(make(0.5)), make(0.5)
        used(torch.ones(1))
        assert hashes_of(used) == before
        assert changed_names(before, hashes_of(make(0.6)))


def test_a_named_folder_is_refused_and_a_default_one_is_begun_anew(edit, tmp_path, capsys):
    edit()
    assert main([*JOB, "output=out"]) == main(JOB) == 0
    (first,) = (tmp_path / "results").iterdir()
    edit("LIMIT = 4", "LIMIT = 1")
    capsys.readouterr()
    assert main([*JOB, "output=out"]) == main([*JOB, "output=out", "scenes=2"]) == 2
    assert (
        capsys.readouterr().err.count(
            "the code of a _target_ has changed: plugin_tools.py; name a new output, or set accept"
        )
        == 2
    )
    assert main(JOB) == 0
    err = capsys.readouterr().err
    assert "plugin_tools.py" in err
    assert "Resuming" not in err
    assert main([*JOB, "output=fresh"]) == 0
    assert tg.load_results(f"{first}-2").equals(tg.load_results("fresh"))
    assert not tg.load_results(first).equals(tg.load_results("fresh"))
    edit()
    assert main([*JOB, "output=out"]) == 0
    assert "Resuming" in capsys.readouterr().err


def test_one_key_lets_a_sweep_go_on_and_is_not_stored(edit, tmp_path, capsys):
    edit()
    assert main([*JOB, "output=out"]) == 0
    edit("a comment", "another comment")
    assert main([*JOB, "output=out", "scenes=2"]) == 2
    assert main([*JOB, "output=out", "scenes=2", "accept_changed_code=true"]) == 0
    assert "Going on although the code of a _target_ has changed: plugin.py." in capsys.readouterr().err
    assert main([*JOB, "output=out", "scenes=2"]) == 0  # the grown sweep has the new hashes
    assert not tg.configure("sweep", config_name=tmp_path / "out" / "config.yaml").accept_changed_code
