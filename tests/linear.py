"""A linear model with two states and two unknowns, and its posterior by quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

from . import oracles
from .checks import assert_posterior

STEPS = 3
START = np.array([1.0, 0.0])
TABLE = pd.DataFrame(
    {
        "time": [0.5, 1.0, 1.8, 2.2, 3.0, 3.6, 4.5, 5.0],
        "position": [0.95, 0.41, np.nan, -0.72, -0.35, 0.28, 0.61, 0.13],
        "speed": [np.nan, -1.1, -0.4, np.nan, 0.9, 0.7, np.nan, -0.8],
    }
)
VALUES = TABLE[["position", "speed"]].to_numpy()


class Oscillator(sj.SDE):
    states = ("x", "v")
    damping: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return jnp.array([x[1], -x[0] - self.damping * x[1]])

    def diffusion(self, t, x):
        return jnp.array([[0.4, 0.0], [0.1, self.sigma]])


def coefficients(damping, sigma):
    damping, sigma = (np.asarray(part, float)[..., None, None] for part in (damping, sigma))
    corner, root = np.diag([0.0, 1.0]), np.array([[0.4, 0.0], [0.1, 0.0]])
    return np.array([[0.0, 1.0], [-1.0, 0.0]]) - damping * corner, root @ root.T + sigma**2 * corner


def model(errors=(0.2, 0.3), damping=None, sigma=None):
    sde = Oscillator(damping or dist.LogNormal(-0.5, 0.5), sigma or dist.LogNormal(-0.5, 0.5))
    observe = {"position": sj.obs.Normal("x", errors[0]), "speed": sj.obs.Normal("v", errors[1])}
    return sj.Model(sde, observe, dict(zip(sde.states, START, strict=True)), t0=0)


def conditioned(damping, sigma, errors=(0.2, 0.3), steps=STEPS, times=TABLE["time"], values=VALUES):
    law = oracles.linear_law(*coefficients(damping, sigma), START, list(times), steps)
    return oracles.condition(*law, np.eye(2), values, np.diag(np.square(errors)))


@functools.cache
def grid(errors=(0.2, 0.3), steps=STEPS):
    logs = np.meshgrid(*[np.linspace(-3.5, 2.0, 45)] * 2)
    log_likelihood, means, variances = conditioned(*np.exp(logs), errors, steps)
    return logs, log_likelihood - 2 * sum((log + 0.5) ** 2 for log in logs), means, variances


def assert_exact(posterior, errors=(0.2, 0.3), steps=STEPS):
    logs, log_density, means, variances = grid(errors, steps)
    for name, log in zip(("damping", "sigma"), logs, strict=True):
        assert_posterior(np.log(posterior[name]), *oracles.grid_moments(log_density, log))
    for state, row in (("x", 2), ("v", 0), ("v", 6)):  # none of them is measured
        index = 2 * row + (state == "v")
        moments = oracles.grid_moments(log_density, means[..., index], variances[..., index])
        assert_posterior(posterior[state][..., row], *moments)
