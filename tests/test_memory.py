"""The layers' peak memory, each case in a process of its own."""

import pytest
from benchmarks import layer_memory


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
def test_peak_memory_with_two_feeds_of_17_frames(work, limit):
    found = layer_memory.gigabytes(layer_memory.Work(*work))
    print(f"{found:.2f} GB")
    assert 0 < found < limit
