import pytest

import torch_geic as tg


@pytest.fixture
def sweep(tmp_path):
    """Run a small sweep into a folder of the test's own."""

    def run(*overrides, name="out", **values):
        settings = tg.configure(
            "sweep", "activity.duration=2", "scenes=2", *overrides, output=tmp_path / name, **values
        )
        return tg.run_sweep(settings, progress=False)

    return run
