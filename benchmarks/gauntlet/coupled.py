"""Coupled models with no exact answer, and a long plain bootstrap filter that stands in for one.

They have a limit cycle, two stable states that need both coordinates, a periodic force with
noise on the speed alone, and noises that do not commute.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from . import oracle
from .cases import WIDTH, Case, Law, _drawn, _named, _priors, _sde, counted, heavy, normal, relative

STEPS, PARTICLES, ROWS = 100, 4000, 30  # Euler steps for each gap


class Coupled(NamedTuple):
    typical: dict
    drift: Callable  # (parameters, t, the first state, the second, numpy or jax.numpy)
    noise: Callable  # likewise; by state, and then by noise
    start: tuple
    gap: float
    law: Law  # of the first state
    is_positive: bool = False


COUPLED = {
    "relaxation": Coupled(
        {"friction": 1.5, "sigma": 0.6},
        lambda p, t, x, v, xp: (v, p.friction * (1 - x**2) * v - x),
        lambda p, t, x, v, xp: ((0.1 + 0 * x, 0 * x), (0 * x, p.sigma + 0 * x)),
        (1.0, 0.0),
        0.8,
        normal(0.4),
    ),
    "toggle": Coupled(
        {"expression": 12.0, "sigma": 1.0},
        lambda p, t, u, v, xp: (
            1 + p.expression / (1 + (v / 4) ** 3) - u,
            1 + p.expression / (1 + (u / 4) ** 3) - v,
        ),
        lambda p, t, u, v, xp: ((p.sigma * xp.sqrt(u), 0 * u), (0 * u, p.sigma * xp.sqrt(v))),
        (5.0, 5.0),
        1.0,
        counted(2),
        True,
    ),
    "pendulum": Coupled(
        {"damping": 0.5, "sigma": 0.6},
        lambda p, t, x, v, xp: (v, xp.cos(0.7 * t) - xp.sin(x) - p.damping * v),
        lambda p, t, x, v, xp: ((0 * x,), (p.sigma + 0 * x,)),
        (0.0, 0.0),
        1.0,
        heavy(0.3),
    ),
    "volatile": Coupled(
        {"rate": 0.8, "sigma": 0.7},
        lambda p, t, x, v, xp: (p.rate * (1 - x), -v),
        lambda p, t, x, v, xp: (
            (0.4 * x * xp.exp(v / 2), 0 * x),
            (-0.6 * p.sigma + 0 * x, 0.8 * p.sigma + 0 * x),
        ),
        (1.0, 0.0),
        0.6,
        relative(0.15),
        True,
    ),
}


def _moved(model, p, row, x, rng):
    """Over one gap, by Euler's steps with full truncation."""
    dt, floor = model.gap / STEPS, 1e-12 if model.is_positive else -np.inf
    lower = np.array([[floor], [floor if model.start[1] > 0 else -np.inf]])
    for step in range(STEPS):
        at = (p, row * model.gap + (step + 0.5) * dt, *np.maximum(x, lower), np)
        noise = np.array(model.noise(*at))
        shocks = rng.standard_normal(noise.shape[1:], np.float32)
        x = x + np.array(model.drift(*at)) * dt + (noise * shocks).sum(1) * dt**0.5
    return x, np.maximum(x[0], floor)


def bootstrap_filter(model, p, y, rng):
    x, total = np.tile(np.array(model.start)[:, None], PARTICLES), 0.0
    for row, value in enumerate(y):
        with np.errstate(all="ignore"):
            x, measured = _moved(model, p, row, x, rng)
            law = model.law.exact(measured)
            logs = (law.logpdf if hasattr(law, "pdf") else law.logpmf)(value)
        logs = np.nan_to_num(logs, nan=-1e12, neginf=-1e12)
        total += special.logsumexp(logs) - np.log(PARTICLES)
        places = (np.arange(PARTICLES) + rng.uniform()) / PARTICLES
        x = x[:, np.searchsorted(special.softmax(logs).cumsum()[:-1], places)]
    return total


def coupled_case(model, rng):
    (truth, centre), names = _drawn(model.typical, rng), list(model.typical)
    x, path = np.array(model.start)[:, None], []
    for row in range(ROWS):
        x, measured = _moved(model, _named(names, truth), row, x, rng)
        path.append(measured[0])
    y = np.round(model.law.exact(np.array(path)).rvs(random_state=rng), 4)
    table = pd.DataFrame({"id": 0, "time": model.gap * np.arange(1, ROWS + 1), "y": y})

    def written():
        import jax.numpy as jnp

        import sdejax as sj

        sde = _sde(
            ["a", "b"],
            _priors(names, centre),
            lambda p, t, x: jnp.array(model.drift(p, t, *x, jnp)),
            lambda p, t, x: jnp.array(model.noise(p, t, *x, jnp)),
        )
        observe = {"y": model.law.written(sj.obs, jnp, lambda x: x[0])}
        return sj.Model(sde, observe, dict(zip("ab", model.start, strict=True)), t0=0.0)

    def answer():
        def log_likelihood(logs):
            return bootstrap_filter(model, _named(names, logs), y, rng)

        return oracle.posterior_on_a_lattice(log_likelihood, centre, WIDTH)

    return Case(table, written, answer, [f"log {name}" for name in names])
