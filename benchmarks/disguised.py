"""Nonlinear SDEs that are linear ones in other coordinates, so that their answers are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.linalg

import sdejax as sj

LN = dist.LogNormal
MAPS = {
    "same": (lambda y: y, lambda x: x),
    "sinh": (jnp.sinh, jnp.arcsinh),
    "exp": (jnp.exp, jnp.log),
}


class Disguised(sj.SDE):
    """Each state is a function of a coordinate of dY = `slope` Y dt + `noise` dW."""

    states = ("a", "b")
    maps: tuple[str, str] = eqx.field(static=True)

    def _parts(self, x):
        y = jnp.stack([MAPS[name][1](x[i]) for i, name in enumerate(self.maps)])
        first = [jax.grad(MAPS[name][0]) for name in self.maps]
        slopes, bends = (
            jnp.stack([f(y[i]) for i, f in enumerate(own)]) for own in (first, map(jax.grad, first))
        )
        return y, slopes, bends

    def drift(self, t, x):
        if self.maps == ("same", "same"):
            return self.slope(jnp) @ x
        y, slopes, bends = self._parts(x)
        return slopes * (self.slope(jnp) @ y) + bends * (self.noise(jnp) ** 2).sum(1) / 2

    def diffusion(self, t, x):
        return self.noise(jnp) * (
            1 if self.maps == ("same", "same") else self._parts(x)[1][:, None]
        )


class Follower(Disguised):
    """A fast coordinate that follows a slow one."""

    fast: sj.Param
    slow: sj.Param
    sigma: sj.Param

    def slope(self, xp):
        return xp.array([[-self.fast, self.fast], [0.0, -self.slow]])

    def noise(self, xp):
        return xp.array([[self.sigma, 0.0], [0.0, 0.5]])


class Spring(Disguised):
    """A position with no noise of its own."""

    damping: sj.Param
    sigma: sj.Param

    def slope(self, xp):
        return xp.array([[0.0, 1.0], [-1.0, -self.damping]])

    def noise(self, xp):
        return xp.array([[0.0], [self.sigma]])


def exact_path(sde, gaps, rng):
    """Of the linear coordinates from zero, by SciPy's exponential and Lyapunov solver."""
    slope, noise, path = sde.slope(np), sde.noise(np), [np.zeros(2)]
    stationary = scipy.linalg.solve_continuous_lyapunov(slope, -noise @ noise.T)
    for gap in gaps:
        flow = scipy.linalg.expm(slope * gap)
        path.append(
            rng.multivariate_normal(flow @ path[-1], stationary - flow @ stationary @ flow.T)
        )
    return np.array(path)


def model_and_table(kind, maps, priors, errors, times, values):
    """`values` are the coordinates with their `errors`: an s.d., or None for one not observed."""
    observe, table = {}, {"time": times}
    for i, (state, name, sd) in enumerate(zip(kind.states, maps, errors, strict=True)):
        if sd is None:
            continue
        if name == "sinh" and sd:
            law, column = sj.obs.Normal(lambda x, i=i: jnp.arcsinh(x[i]), sd), values[:, i]
        else:
            law = sj.obs.LogNormal(state, sd) if name == "exp" and sd else sj.obs.Normal(state, sd)
            column = getattr(np, name, np.asarray)(values[:, i])
        observe[f"y{i}"], table[f"y{i}"] = law, column
    start = {state: float(name == "exp") for state, name in zip(kind.states, maps, strict=True)}
    return sj.Model(kind(maps, **priors), observe, start), pd.DataFrame(table)


# The kind, its maps, the true parameters, the errors, and the gaps to choose from.
CASES = {
    "stiff and proportional": (
        Follower,
        ("exp", "exp"),
        {"fast": 100.0, "slow": 0.4, "sigma": 4.0},
        (0.1, 0.1),
        (0.03, 0.1, 3.0),
    ),
    "uneven and curved": (
        Follower,
        ("sinh", "same"),
        {"fast": 3.0, "slow": 0.4, "sigma": 1.0},
        (0.0, 0.2),
        (0.03, 0.3, 3.0),
    ),
    "smooth and exact": (
        Spring,
        ("same", "sinh"),
        {"damping": 0.7, "sigma": 0.8},
        (0.0, None),
        (0.3, 0.6),
    ),
}


def pair(name, rows=80, seed=0):
    """A case's model and table, and then the same in the linear coordinates."""
    (kind, maps, truth, errors, gaps), rng = CASES[name], np.random.default_rng(seed)
    gaps = rng.choice(gaps, rows)
    path = exact_path(kind(maps, **truth), gaps, rng)
    values = path + rng.normal(size=path.shape) * [sd or 0 for sd in errors]
    priors = {key: LN(np.log(value), 1) for key, value in truth.items()}
    times = np.append(0, np.cumsum(gaps))
    return [
        model_and_table(kind, own, priors, errors, times, values) for own in (maps, ("same",) * 2)
    ]
