import atexit
import os
import shutil
import tempfile

import jax
import matplotlib
import pytest

from benchmarks import cases

matplotlib.use("agg")

# Not the user's own cache folder. Workers and child processes inherit this one.
if not (os.environ.get("SDEJAX_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR")):
    os.environ["SDEJAX_CACHE"] = tempfile.mkdtemp(prefix="sdejax-tests-")
    atexit.register(shutil.rmtree, os.environ["SDEJAX_CACHE"], ignore_errors=True)


@pytest.fixture
def double():
    """For the pure functions, which work in the caller's precision."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def outside():
    return lambda name: cases.outside(name) or pytest.skip(f"SDEJAX_DATA has no {name}")
