import pytest


@pytest.fixture
def device(device, route):
    """Every numerical test of the filters runs on both routes."""
    return device
