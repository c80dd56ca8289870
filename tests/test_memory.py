"""The layers' peak memory, each case in a process of its own."""

import importlib
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "limit"),
    [
        ((True, 1, 4, 4, 16), 0.25),
        ((False, 1, 60, 8, 16), 0.4),
        ((False, 1, 60, 8, 16, "dense"), 0.4),
    ],
    ids=["training", "a minute", "a dense minute"],
)
def test_peak_memory_with_two_feeds_of_17_frames(work, limit, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    script = importlib.import_module("benchmarks.layer_memory")
    found = script.gigabytes(script.Work(*work))
    print(f"{found:.2f} GB")
    assert 0 < found < limit
