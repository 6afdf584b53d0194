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


class WrightFisher(sj.SDE):
    states = ("x",)
    gain: sj.Param
    loss: sj.Param

    def drift(self, t, x):
        return self.gain * (1 - x) - self.loss * x

    def diffusion(self, t, x):
        return jnp.sqrt(x * (1 - x))[:, None]


class Heston(sj.SDE):
    states = ("price", "variance")
    growth: sj.Param
    rate: sj.Param
    level: sj.Param
    sigma: sj.Param
    rho: sj.Param

    def drift(self, t, x):
        return jnp.array([self.growth * x[0], self.rate * (self.level - x[1])])

    def diffusion(self, t, x):
        second = self.sigma * jnp.array([self.rho, jnp.sqrt(1 - self.rho**2)])
        return jnp.sqrt(x[1]) * jnp.array([[x[0], 0.0], second])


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


def _immigration():
    sde = sj.Reactions(
        {"arrival": "-> X", "death": "X ->"}, {"arrival": LN(0, 1), "death": LN(0, 1)}
    )
    model = sj.Model(sde, {"y": sj.obs.Poisson("X")}, {"X": 1.0}, t0=0)
    return model, sj.simulate(
        model, range(1, 31), parameters={"arrival": 1, "death": 1}, jumps=True
    )


def _epidemic():
    reactions = {"infection": "S + I -> 2 I", "recovery": "I ->"}
    sde = sj.Reactions(reactions, {"infection": LN(-4.5, 1), "recovery": LN(-1, 1)})
    counts = {"S": [97, 80, 45, 25, 18, 15, 14, 13], "I": [3, 14, 30, 24, 12, 5, 2, 0]}
    table = pd.DataFrame({"time": 2.0 * np.arange(8), **counts})
    return sj.Model(sde, {state: sj.obs.Exact(state) for state in counts}), table


def _heston():
    sde = Heston(N(0, 0.3), LN(1, 1), LN(-3, 1), LN(-1, 1), dist.Uniform(-1, 1))
    model = sj.Model(sde, {"y": sj.obs.Exact("price")}, {"price": 100.0, "variance": LN(-3, 0.5)})
    truth = {"growth": 0.05, "rate": 3.0, "level": 0.04, "sigma": 0.4, "rho": -0.6}
    return model, sj.simulate(model, np.arange(1000) / 252, parameters=truth)


NEAR_BOUNDS = {"immigration": _immigration, "epidemic": _epidemic, "heston": _heston}
