"""Six models that defeat a fixed Euler grid, with the posteriors of the SDEs themselves."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

from .cases import OWN_DATA

LN, N = dist.LogNormal, dist.Normal


class Reverting(sj.SDE):
    states = ("x",)
    rate: sj.Param
    level: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return self.rate * (self.level - x)

    def diffusion(self, t, x):
        return self.sigma * jnp.ones((1, 1))


class SquareRoot(Reverting):
    def diffusion(self, t, x):
        return self.sigma * jnp.sqrt(x)[:, None]


class Track(sj.SDE):
    states = ("x", "v")
    damping: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return jnp.array([x[1], -self.damping * x[1]])

    def diffusion(self, t, x):
        return jnp.array([[0.0], [self.sigma]])


class DoubleWell(sj.SDE):
    states = ("x",)
    depth: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return self.depth * (x - x**3)

    def diffusion(self, t, x):
        return self.sigma * jnp.ones((1, 1))


class FitzHughNagumo(sj.SDE):
    states = ("v", "u")
    epsilon: sj.Param
    gamma: sj.Param
    beta: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        v, u = x
        return jnp.array([(v - v**3 - u) / self.epsilon, self.gamma * v - u + self.beta])

    def diffusion(self, t, x):
        return jnp.array([[0.0], [self.sigma]])


class Lorenz96(sj.SDE):
    states = tuple(f"x{i}" for i in range(10))
    force: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + self.force

    def diffusion(self, t, x):
        return self.sigma * jnp.eye(len(x))


MODELS = {
    "fast_ou": lambda: sj.Model(
        Reverting(LN(0, 1), N(0, 2), LN(0, 1)), {"y": sj.obs.Normal("x", 0.1)}, {"x": N(0, 1)}
    ),
    "track": lambda: sj.Model(Track(LN(0, 1), LN(0, 1)), {"y": sj.obs.Exact("x")}, {"v": N(0, 1)}),
    "cir_zero": lambda: sj.Model(
        SquareRoot(LN(0, 1), LN(-1, 1), LN(0, 1)), {"y": sj.obs.Exact("x")}
    ),
    "double_well": lambda: sj.Model(
        DoubleWell(LN(0, 1), LN(0, 1)), {"y": sj.obs.Normal("x", LN(-1, 1))}, {"x": N(0, 1)}
    ),
    "fitzhugh_nagumo": lambda: sj.Model(
        FitzHughNagumo(LN(-2, 1), LN(0, 1), LN(0, 1), LN(-1, 1)),
        {"y": sj.obs.Exact("v")},
        {"u": N(0, 1)},
    ),
    "lorenz96": lambda: sj.Model(
        Lorenz96(LN(2, 1), LN(0, 1)),
        {f"y{i}": sj.obs.Normal(f"x{i}", 1.0) for i in range(10)},
        dict.fromkeys(Lorenz96.states, N(2, 3)),
    ),
}


def case(name):
    return MODELS[name](), pd.read_csv(OWN_DATA / "hard" / f"{name}.csv")


def references(name, fit):
    """For each quantity: its draws, and its mean and s.d., or the truth and NaN."""
    table = pd.read_csv(OWN_DATA / "hard" / "posteriors.csv").query("case == @name")
    for quantity, mean, sd in table[["quantity", "mean", "sd"]].itertuples(index=False):
        draws = fit.posterior[quantity.removeprefix("log ")].to_numpy()
        yield quantity, np.log(draws) if quantity.startswith("log ") else draws, mean, sd
