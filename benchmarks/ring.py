"""A model with any number of states."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import sdejax as sj

from .measure import speed


class Ring(sj.SDE):
    """Coupled logistic populations, with correlated noise."""

    rate: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return self.rate * x * (1 - x) + 0.3 * (jnp.roll(x, 1) - x)

    def diffusion(self, t, x):
        return self.sigma * x[:, None] * (jnp.eye(len(x)) + 0.3 * jnp.eye(len(x), k=-1))


def ring(dimension, rows=20, units=1):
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


def fit_ring(dimension):
    fit = sj.fit(*ring(dimension), unit="unit", substeps=5, draws=300, progress=False)
    gradients = float(fit.sample_stats["n_steps"].sum()) * fit._details["thin"]
    return {
        "states": dimension,
        "µs a gradient": 1e6 * fit.timings["sampling"] / gradients,
        "ESS/s": speed(fit),
        **fit.timings,
    }
