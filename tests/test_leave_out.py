"""Leaving a unit out uses the likelihood with which the model was fitted."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import sdejax as sj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sdejax.ConvergenceWarning")]
TIMES = np.arange(1.0, 7.0)


def first_draw(fit):
    draw = sj.unit_log_likelihood(fit, draws=1).isel(chain=0, draw=0)
    errors = draw["sample_stats"]["log_likelihood_error"].to_numpy()
    return draw["posterior"], draw["log_likelihood"]["marginal"].to_numpy(), errors


def test_an_approximation_is_judged_by_its_own_likelihood(tmp_path):
    sde = sj.models.Logistic(1.0, 2.0, dist.LogNormal(-1.5, 0.3))
    model = sj.Model(sde, {"y": sj.obs.LogNormal("size", 0.1)}, {"size": 0.05}, t0=0)
    table = sj.simulate(model, TIMES, units=3, substeps=50)
    fit = sj.fit(model, table, unit="unit", method="rrtr", draws=4, progress=False)
    fit.save(tmp_path / "fit.nc")
    logs = np.log(table["y"].to_numpy().reshape(3, -1))
    for own in (fit, sj.load(tmp_path / "fit.nc", model)):
        posterior, found, _ = first_draw(own)
        # Under RRTR the logarithm is a Brownian motion about the ODE's path.
        variance = float(posterior["sigma"]) ** 2
        mean = -np.log1p(19 * np.exp(-2 * TIMES)) - variance * TIMES / 2
        covariance = variance * np.minimum.outer(TIMES, TIMES) + 0.01 * np.eye(len(TIMES))
        expected = stats.multivariate_normal.logpdf(logs, mean, covariance) - logs.sum(1)
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["kalman", "lna", "hmc", "mesh", "gibbs"])
def test_a_fit_with_no_grid_given_is_judged_by_the_sde_itself(method):
    sde = sj.models.OrnsteinUhlenbeck(2.0, dist.LogNormal(0, 0.3))
    model = sj.Model(sde, {"y": sj.obs.Normal("x", 0.3)}, {"x": 0.0}, t0=0)
    table = sj.simulate(model, TIMES, units=3, substeps=50)
    fit = sj.fit(model, table, unit="unit", method=method, draws=4, progress=False)
    posterior, found, errors = first_draw(fit)
    gaps, sums = np.abs(np.subtract.outer(TIMES, TIMES)), np.add.outer(TIMES, TIMES)
    covariance = float(posterior["sigma"]) ** 2 / 4 * (np.exp(-2 * gaps) - np.exp(-2 * sums))
    expected = stats.multivariate_normal.logpdf(
        table["y"].to_numpy().reshape(3, -1), cov=covariance + 0.09 * np.eye(len(TIMES))
    )
    tolerance = 0.03 if method == "mesh" else 1e-3  # the cells' error, or the ODE solver's
    assert (np.abs(found - expected) < 4.5 * errors + tolerance).all(), (found, expected)
