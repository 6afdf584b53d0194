import jax
import matplotlib
import pytest

from benchmarks import cases

matplotlib.use("agg")


@pytest.fixture
def double():
    """For the pure functions, which work in the caller's precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def outside():
    return lambda name: cases.outside(name) or pytest.skip(f"SDEJAX_DATA has no {name}")
