"""How costs grow with units, rows, steps and dimension."""

import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj
from sdejax._numerics.runtime import bind, map_arrays
from sdejax.data.building import build_dataset
from sdejax.data.rows import Layout, read_rows
from sdejax.likelihoods.problem import Point
from sdejax.likelihoods.resolution import single

from . import cases
from .measure import best_time, isolated, main, show, speed


class Ring(sj.SDE):
    """Coupled logistic populations, with correlated noise."""

    rate: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return self.rate * x * (1 - x) + 0.3 * (jnp.roll(x, 1) - x)

    def diffusion(self, t, x):
        return self.sigma * x[:, None] * (jnp.eye(len(x)) + 0.3 * jnp.eye(len(x), k=-1))


def _ring(dimension, rows=20, units=1):
    class Named(Ring):
        states = tuple(f"x{i}" for i in range(dimension))

    rate = (
        sj.Random(dist.LogNormal, loc=dist.Normal(), scale=0.1) if units > 1 else dist.LogNormal()
    )
    observe = {f"y{i}": sj.obs.Normal(state, 0.05) for i, state in enumerate(Named.states)}
    model = sj.Model(
        Named(rate, dist.LogNormal(-2, 1)), observe, dict.fromkeys(Named.states, 0.5), t0=0
    )
    truth = {"rate.loc": 0} if units > 1 else {"rate": 1}
    return model, sj.simulate(
        model, np.arange(1, rows + 1), units=units, parameters=truth | {"sigma": 0.1}
    )


def _gradient(likelihood, point, innovations, reference):
    return jax.grad(lambda *own: likelihood.log_weights(*own, reference)[0].sum(), (0, 1))(
        point, innovations
    )


def _one_gradient(rows=20, units=1, substeps=5):
    model, table = _ring(2, rows, units)
    with jax.enable_x64(True):
        batch = single(
            model,
            build_dataset(model, read_rows(model, table, Layout(unit="unit", substeps=substeps))),
            None,
            0,
        )
        likelihood = map_arrays(lambda part: part[0], batch.guided())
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


def fit_ring(dimension):
    fit = sj.fit(*_ring(dimension), unit="unit", substeps=5, draws=300, progress=False)
    gradients = float(fit.sample_stats["n_steps"].sum()) * fit._details["thin"]
    return {
        "states": dimension,
        "µs a gradient": 1e6 * fit.timings["sampling"] / gradients,
        "ESS/s": speed(fit),
        **fit.timings,
    }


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
