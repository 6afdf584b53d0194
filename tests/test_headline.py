"""Nonlinear fits by guided HMC, on the automatic grid, agree with answers found without sdejax."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from benchmarks import cases

from . import oracles
from .checks import assert_reference

pytestmark = [pytest.mark.slow, pytest.mark.chosen]


def by_hmc(model, table):
    fit = sj.fit(model, table, method="hmc", ess=1500, progress=False)
    assert not fit.warnings and fit.grid_error.max() < 0.1
    return fit


def test_lotka_volterra_agrees_with_other_programs():
    """Theirs had 20 Euler steps in each interval. From 5 steps to 20, no mean moved by 0.05 s.d."""
    fit = by_hmc(*cases.lotka_volterra(10))
    expected = [(-0.7461, 0.0384), (-6.0422, 0.0363), (-1.2618, 0.0388)]
    for name, moments in zip(fit.summary().index, expected, strict=True):
        assert_reference(np.log(fit.posterior[name].to_numpy()), *moments)


def test_a_square_root_process_has_the_posterior_of_its_exact_transitions():
    """Its rows are so sparse that one Euler step between them would be several s.d. off."""

    def transition(before, rate, sigma, level=3.0):
        scale = sigma**2 * -np.expm1(-rate) / (4 * rate)
        return stats.ncx2(4 * rate * level / sigma**2, before * np.exp(-rate) / scale, scale=scale)

    random, y = np.random.default_rng(0), [6.0]
    for _ in range(40):
        y.append(transition(y[-1], 0.7, 0.6).rvs(random_state=random))
    prior, y = dist.LogNormal(-0.5, 0.5), np.array(y)
    model = sj.Model(sj.models.CoxIngersollRoss(prior, 3.0, prior), {"y": sj.obs.Exact("x")})
    fit = by_hmc(model, pd.DataFrame({"time": np.arange(len(y)), "y": y}))

    logs = np.array(np.meshgrid(np.linspace(-2.5, 1.5, 80), np.linspace(-1.5, 0.5, 80)))
    log_density = transition(y[:-1], *np.exp(logs)[..., None]).logpdf(y[1:]).sum(-1)
    log_density += stats.norm.logpdf(logs, -0.5, 0.5).sum(0)
    for name, values in zip(("rate", "sigma"), logs, strict=True):
        moments = oracles.grid_moments(log_density, values)
        assert_reference(np.log(fit.posterior[name].to_numpy()), *moments)
