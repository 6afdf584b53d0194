"""How costs grow with units, rows, steps and dimension."""

import tempfile

import jax
import numpy as np
import pandas as pd

from sdejax._compile.runtime import bind, map_arrays
from sdejax.data.building import build_dataset
from sdejax.data.rows import Layout, read_rows
from sdejax.likelihoods.guided.likelihood import guided_likelihood
from sdejax.problem.problem import Point
from sdejax.problem.resolution import single

from . import cases
from .measure import best_time, isolated, main, show
from .ring import fit_ring, ring


def _gradient(likelihood, point, innovations, reference):
    return jax.grad(lambda *own: likelihood.log_weights(*own, reference)[0].sum(), (0, 1))(
        point, innovations
    )


def _one_gradient(rows=20, units=1, substeps=5):
    model, table = ring(2, rows, units)
    with jax.enable_x64(True):
        batch = single(
            model,
            build_dataset(model, read_rows(model, table, Layout(unit="unit", substeps=substeps))),
            None,
            0,
        )
        likelihood = map_arrays(lambda part: part[0], guided_likelihood(batch))
        point = Point(np.zeros(2), np.zeros((units, int(units > 1))))
        run = bind(
            _gradient, likelihood, point, np.zeros(likelihood.innovation_count), likelihood.guesses
        )
        seconds = best_time(run, 10)
    return {"ms": 1e3 * seconds, "ns a step": 1e9 * seconds / (rows * units * substeps)}


def size():
    for name, values in {
        "units": (100, 1000, 10_000),
        "rows": (200, 2000, 20_000),
        "substeps": (50, 500, 5000),
    }.items():
        runs = [isolated(_one_gradient, **{name: value}) for value in values]
        show(
            "One gradient",
            [{name: n, **row, "GB": peak} for n, (row, _, peak) in zip(values, runs, strict=True)],
        )


def dimension():
    show(
        "Whole fits, 20 rows of 5 steps",
        [isolated(fit_ring, d)[0] for d in (1, 2, 4, 6, 7, 10, 20, 50)],
    )


def large_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "unit": np.arange(10**6) // 100,
            "time": rng.uniform(size=10**6),
            "girth": rng.uniform(30, 200, 10**6),
        }
    )
    model = cases.orange_study(2)[0]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name, index=False)
        seconds = best_time(
            lambda: build_dataset(model, read_rows(model, file.name, Layout(unit="unit"))), 1
        )
    print(f"Reading and checking a million rows of CSV: {seconds:.1f} s")


if __name__ == "__main__":
    main(size, dimension, large_table)
