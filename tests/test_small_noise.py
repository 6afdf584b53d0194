"""The Lamperti methods where the noise is small beside the drift's curvature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj

from . import oracles
from .checks import assert_posterior
from .test_estimate import maximum

SIGMA = 0.02


def log_density(rate, sigma, start, end):
    """Of the Ornstein-Uhlenbeck process, one unit of time on."""
    sd = sigma * np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
    return stats.norm.logpdf(end, start * np.exp(-rate), sd)


@pytest.mark.parametrize("steps", [20, pytest.param(80, marks=pytest.mark.slow)])
@jax.enable_x64(True)
def test_the_transition_density_is_right_along_a_steep_decay(steps):
    sde = sj.models.OrnsteinUhlenbeck(1.0, SIGMA)
    start, end, times = 3.0, 3 * np.exp(-1) + 0.01, np.arange(1, steps) / steps

    def term(residual):
        return sj.paths.augmented_log_likelihood(sde, *jnp.array([start, end]), 1.0, residual)

    # The term is quadratic in the bridge, so its average over Brownian bridges has a closed form.
    covariance, zero = np.minimum.outer(times, times) - np.outer(times, times), 0 * times
    value, slope, curvature = jax.jit(lambda r: (term(r), jax.grad(term)(r), jax.hessian(term)(r)))(
        zero
    )
    precision = np.linalg.inv(covariance) - curvature
    found = value + slope @ np.linalg.solve(precision, slope) / 2
    found -= np.linalg.slogdet(covariance @ precision)[1] / 2
    # The rule misplaces the end by start / (12 e steps²), and the score there is about 60.
    assert abs(found - log_density(1.0, SIGMA, start, end)) < 8 / steps**2


def decays(units=6, times=5):
    """Each unit's values, which relax from far away, and their table."""
    rng, paths = np.random.default_rng(0), np.zeros((units, times))
    paths[:, 0] = np.linspace(1, 4, units)
    for k in range(1, times):
        noise = SIGMA * np.sqrt(-np.expm1(-2) / 2) * rng.normal(size=units)
        paths[:, k] = paths[:, k - 1] * np.exp(-1) + noise
    unit, time = np.indices(paths.shape).reshape(2, -1)
    return paths, pd.DataFrame({"unit": unit, "time": time, "y": paths.ravel()})


MODEL = sj.Model(
    sj.models.OrnsteinUhlenbeck(dist.LogNormal(0, 1), dist.LogNormal(-3, 2)),
    {"y": sj.obs.Exact("x")},
)


@pytest.mark.slow
@pytest.mark.parametrize("bridge", ["brownian", "bs"])
def test_gibbs_has_the_exact_posterior(bridge):
    paths, table = decays()
    rate, sigma = np.meshgrid(np.geomspace(0.96, 1.04, 60), np.geomspace(0.006, 0.06, 60))
    ends = (part.reshape(-1, 1, 1) for part in (paths[:, :-1], paths[:, 1:]))
    density = log_density(rate, sigma, *ends).sum(0)
    density += stats.norm.logpdf(np.log(rate)) + stats.norm.logpdf(np.log(sigma), -3, 2)
    fit = sj.fit(
        MODEL, table, unit="unit", method=sj.methods.Gibbs(bridge), substeps=30, progress=False
    )
    for name, values in (("rate", rate), ("sigma", sigma)):
        assert_posterior(
            np.log(fit.posterior[name]), *oracles.grid_moments(density, np.log(values))
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["em", "saem"])
def test_em_has_the_exact_maximum(method):
    paths, table = decays()
    best, errors, _ = maximum(
        lambda *own: log_density(*own, paths[:, :-1], paths[:, 1:]).sum(), [1, SIGMA]
    )
    found = sj.estimate(MODEL, table, unit="unit", method=method, substeps=30, progress=False)
    np.testing.assert_allclose((found.summary()["estimate"] - best) / errors, 0, atol=0.5)


@pytest.mark.slow
def test_gibbs_warns_of_a_grid_that_is_too_coarse_for_the_noise():
    with pytest.warns(sj.ConvergenceWarning, match="small beside the drift's curvature"):
        sj.fit(MODEL, decays()[1], unit="unit", method="gibbs", substeps=3, progress=False)
