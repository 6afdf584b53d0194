"""This version beside 0.1.0, with the same models and grids, each in a new process on two cores.

It needs a clone, from whose history it takes 0.1.0. Name some works to run only those.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import sdejax as sj

from . import cases, mixed_effects, ring
from .measure import isolated, show, speed

FIRST_RELEASE = "f546f7d"


def _lotka_volterra():
    return sj.fit(*cases.lotka_volterra(10), substeps=5, progress=False).timings


def _orange_trees():
    fit = sj.fit(*cases.orange_study(), unit="unit", substeps=10, draws=500, progress=False)
    return {"ESS/s": speed(fit, states=False), **fit.timings}


def _yeast():
    from . import growth  # whose plotting would add to every work's imports

    return growth.fit_screen(1)


WORKS = {
    "cold": (_lotka_volterra,),
    "again": (_lotka_volterra,),
    **{f"{size} states": (ring.fit_ring, size) for size in (6, 10, 20)},
    "aphids": (mixed_effects.fit_aphids, "hmc"),
    "orange": (_orange_trees,),
    "yeast": (_yeast,),
}


def _timed(name, folder):
    """A new process takes its path from this one, and so imports the package in `folder`."""
    sys.path.insert(0, folder)
    try:
        with tempfile.TemporaryDirectory() as home:
            for _ in range(1 + (name == "again")):
                row, seconds, peak = isolated(*WORKS[name], cores=2, home=home)
    finally:
        sys.path.remove(folder)
    kept = {key: row[key] for key in ("compile", "ESS/s", "converged") if key in row}
    return {"seconds": seconds, **kept, "GB": peak}


def compare(names):
    clone = Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "sdejax"], cwd=clone)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        for name in names:
            versions = {"0.1.0": old, sj.__version__: str(clone)}
            show(name, [{"version": v, **_timed(name, at)} for v, at in versions.items()])


if __name__ == "__main__":
    compare(sys.argv[1:] or WORKS)
