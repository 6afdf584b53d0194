"""Cholera deaths in Dhaka, 1891 to 1940: the likelihood, its maximum, and the posterior.

The model is that of King, Ionides, Pascual and Bouma (2008, Nature 454:877), whose maximum is
-3748.6 at 20 Euler steps a month. Run `python -m benchmarks.cholera`, with SDEJAX_DATA set to a
folder that holds `field/dhaka_cholera.csv` and `field/dhaka_covariates.csv`.
"""

import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

from .cases import outside
from .measure import isolated, main, show
from .race import peers_python

FILES = ("field/dhaka_cholera.csv", "field/dhaka_covariates.csv")
PUBLISHED = -3748.6
ESTIMATES = {
    "recovery": 20.8,
    "waning": 19.1,
    "fatality": 0.06,
    "sigma": 3.13,
    "trend": -0.00498,
    "log_contact": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "log_reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
    "deaths.sd": 0.23,
}
_FRACTIONS = {"S": 0.621, "I": 0.378, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7}
_MORTALITY = 0.02


def seasons(t):
    """Six cubic B-splines with a period of one year."""
    distance = jnp.abs((6 * (t - 1 / 12) + 3 - jnp.arange(6)) % 6 - 3)
    return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6


class Cholera(sj.SDE):
    """Immunity wanes in three stages. One noise, in the rate of contact, drives everything."""

    states = ("S", "I", "R1", "R2", "R3", "D")
    recovery: sj.Param
    waning: sj.Param
    fatality: sj.Param
    sigma: sj.Param
    trend: sj.Param
    log_contact: sj.Param
    log_reservoir: sj.Param
    population: sj.Param
    growth: sj.Param

    def drift(self, t, x):
        susceptible, infected, first, second, third, _ = x
        contact = jnp.exp(seasons(t) @ self.log_contact + self.trend * (t - 1916.08))
        reservoir = jnp.exp(seasons(t) @ self.log_reservoir)
        infections = susceptible * (reservoir + contact * infected / self.population)
        births, onward = self.growth + _MORTALITY * self.population, 3 * self.waning
        return jnp.array(
            [
                births + onward * third - infections - _MORTALITY * susceptible,
                infections - (self.recovery + self.fatality + _MORTALITY) * infected,
                self.recovery * infected - (onward + _MORTALITY) * first,
                onward * first - (onward + _MORTALITY) * second,
                onward * second - (onward + _MORTALITY) * third,
                self.fatality * infected,
            ]
        )

    def diffusion(self, t, x):
        size = self.sigma * x[0] * x[1] / self.population
        return jnp.array([[-size], [size], [0.0], [0.0], [0.0], [0.0]])

    def state_bounds(self):
        return {"S": (0.0, None), "I": (0.0, None)}


def case(deaths_file, census_file):
    """The model, and the monthly table."""
    deaths = pd.read_csv(deaths_file)[["time", "deaths"]]
    census = pd.read_csv(census_file)
    table = pd.concat([pd.DataFrame({"time": [1891.0]}), deaths], ignore_index=True)
    sde = Cholera(
        recovery=dist.LogNormal(3, 1),
        waning=dist.LogNormal(2, 1.5),
        fatality=dist.LogNormal(-3, 1),
        sigma=dist.LogNormal(1, 1),
        trend=dist.Normal(0, 0.01),
        log_contact=dist.Normal(3, 4).expand([6]),
        log_reservoir=dist.Normal(-4, 3).expand([6]),
        population=sj.Input("pop", "linear", table=census),
        growth=sj.Input("dpopdt", "linear", table=census),
    )
    scale = census["pop"][0] / sum(_FRACTIONS.values())
    initial = {state: float(round(scale * share)) for state, share in _FRACTIONS.items()}
    observe = {"deaths": sj.obs.Normal("D", dist.LogNormal(-1.5, 0.5), power=1)}
    return sj.Model(sde, observe, initial, accumulate=["D"]), table


def _cold(function):
    if not all(paths := [outside(name) for name in FILES]):
        raise SystemExit(f"Set SDEJAX_DATA to a folder that holds {FILES}.")
    (table, notes), seconds, peak = isolated(function, paths, cores=2)
    show(f"{notes}\n{seconds:.0f} s from a cold start, {peak:.1f} GB", table)


def _likelihood(paths):
    found = sj.log_likelihood(*case(*paths), ESTIMATES, substeps=20, progress=False)
    return [{"less the published value": found.value - PUBLISHED, "error": found.error}], found


def _maximum(paths):
    found = sj.estimate(*case(*paths), substeps=20, progress=False)
    value = f"{found.log_likelihood:.2f} ± {found.log_likelihood_error:.2f}"
    return found.summary(), "\n".join([f"log likelihood {value}", *found.warnings])


def _posterior(paths):
    fit = sj.fit(*case(*paths), substeps=20, progress=False)
    return fit.summary(), "\n".join([str(fit.timings), *fit.warnings])


def likelihood():
    _cold(_likelihood)


def maximum():
    _cold(_maximum)


def posterior():
    _cold(_posterior)


def pypomp():
    subprocess.run([peers_python(), Path(__file__).with_name("cholera_pypomp.py")], check=True)


if __name__ == "__main__":
    main(likelihood, maximum, posterior, pypomp)
