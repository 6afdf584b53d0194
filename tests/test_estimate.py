import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
from scipy import stats

import sdejax as sj
from benchmarks import cases

from . import linear, oracles
from .checks import assert_normal_moments, assert_posterior


def maximum(log_likelihood, start):
    """The estimate, its standard errors and the maximum, for positive parameters."""
    found = scipy.optimize.minimize(
        lambda logs: -log_likelihood(*np.exp(logs)),
        np.log(start),
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-9},
    )
    best, steps = np.exp(found.x), np.diag(1e-3 * np.exp(found.x))
    hessian = [
        [
            sum(a * b * log_likelihood(*(best + a * h + b * k)) for a in (1, -1) for b in (1, -1))
            / (4 * h.sum() * k.sum())
            for k in steps
        ]
        for h in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), -found.fun


@pytest.mark.parametrize("method", ["laplace", pytest.param("lna", marks=pytest.mark.slow)])
def test_a_linear_model_has_the_kalman_filters_maximum(method, tmp_path):
    times = np.arange(1, 41) / 2
    table = sj.simulate(linear.model(damping=0.7, sigma=0.9), times, substeps=3)

    def log_likelihood(damping, sigma):
        steps, values = None if method == "lna" else 3, table[["position", "speed"]]
        return linear.conditioned(damping, sigma, steps=steps, times=times, values=values)[0]

    best, errors, top = maximum(log_likelihood, [0.7, 0.9])
    found = sj.estimate(linear.model(), table, method=method, substeps=3, progress=False)
    np.testing.assert_allclose((found.summary()["estimate"] - best) / errors, 0, atol=0.02)
    np.testing.assert_allclose(found.summary()["se"], errors, rtol=0.02)
    assert found.converged and found.aic == pytest.approx(4 - 2 * top, abs=0.02)
    for limit in found.profile("sigma").loc["sigma", ["lower", "upper"]]:
        inner = scipy.optimize.minimize_scalar(lambda d, s=limit: -log_likelihood(d, s), (0.5, 1))
        assert 2 * (top + inner.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.05)
    found.save(tmp_path / "estimate.nc")
    assert repr(sj.load(tmp_path / "estimate.nc")) == repr(found)
    if method == "laplace":
        _, means, variances = linear.conditioned(
            *best, times=times, values=table[["position", "speed"]]
        )
        assert_normal_moments(found.predict([5.0], draws=100)["v.latent"], means[19], variances[19])


def ou_paths(table):
    return table.pivot(index="unit", columns="time", values="y").to_numpy()


@pytest.mark.parametrize("method", ["em", pytest.param("saem", marks=pytest.mark.slow)])
def test_em_finds_the_maximum_of_the_exact_likelihood(method):
    model, table, _ = cases.mixed_diffusion("ou", units=30, times=20)
    best, errors, top = maximum(
        lambda *own: oracles.mixed_ou_log_likelihood(*own, ou_paths(table)), [1, 1]
    )
    start = {"rate.rate": 3.0, "sigma": 2.0}
    found = sj.estimate(
        model, table, unit="unit", method=method, init=start, substeps=20, progress=False
    )
    assert found.converged and found.trace["sigma"].iloc[0] == pytest.approx(2.0)
    # The stopping rule allows 0.1 standard errors of distance, and as much of Monte Carlo error.
    np.testing.assert_allclose((found.summary()["estimate"] - best) / errors, 0, atol=0.5)
    np.testing.assert_allclose(found.summary()["se"], errors, rtol=0.15)
    at_estimate = oracles.mixed_ou_log_likelihood(*found.summary()["estimate"], ou_paths(table))
    assert abs(found.log_likelihood - at_estimate) < 4.5 * found.log_likelihood_error + 0.1
    assert len(found.effects) == 30


@pytest.mark.parametrize("bridge", ["brownian", pytest.param("bs", marks=pytest.mark.slow)])
def test_gibbs_has_the_posterior_of_the_exact_likelihood(bridge):
    model, table, _ = cases.mixed_diffusion("ou", units=8, times=10)
    gamma, sigma = np.meshgrid(np.geomspace(0.05, 12, 36), np.geomspace(0.55, 1.9, 30))
    density = np.vectorize(lambda *own: oracles.mixed_ou_log_likelihood(*own, ou_paths(table)))(
        gamma, sigma
    )
    density += np.log(gamma) - 2 * gamma - 2 * np.log(sigma) - 0.5 / sigma**2
    fit = sj.fit(
        model,
        table,
        unit="unit",
        method=sj.methods.Gibbs(bridge),
        substeps=20,
        draws=1000,
        progress=False,
    )
    for name, values in (("rate.rate", gamma), ("sigma", sigma)):
        assert_posterior(
            np.log(fit.posterior[name]), *oracles.grid_moments(density, np.log(values))
        )
    assert (fit.sample_stats["fell_back"].mean() > 0) == (bridge == "bs")


@pytest.mark.slow
def test_gibbs_on_the_approximate_splice_holds_a_rate_that_the_data_hardly_bound():
    """The rows are nearly independent, so the splice has no bias and the prior ends the tail."""
    times, values = np.arange(21.0), np.random.default_rng(0).normal(0, 0.25, 21)
    sde = sj.models.OrnsteinUhlenbeck(dist.LogNormal(np.log(12), 0.3), dist.LogNormal(0, 1))
    rate, sigma = np.meshgrid(np.geomspace(2, 70, 80), np.geomspace(0.2, 8, 80))
    sd = sigma * np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
    means = values[:-1, None, None] * np.exp(-rate)
    density = stats.norm.logpdf(values[1:, None, None], means, sd).sum(0)
    density += stats.norm.logpdf(np.log(rate / 12), 0, 0.3) + stats.norm.logpdf(np.log(sigma))
    fit = sj.fit(
        sj.Model(sde, {"y": sj.obs.Exact("x")}),
        pd.DataFrame({"time": times, "y": values}),
        method=sj.methods.Gibbs("bs-approximate"),
        substeps=36,
        progress=False,
    )
    for name, grid in (("rate", rate), ("sigma", sigma)):
        assert_posterior(np.log(fit.posterior[name]), *oracles.grid_moments(density, np.log(grid)))


@pytest.mark.slow
def test_gibbs_warns_of_a_grid_that_is_too_coarse_for_the_rate():
    sde = sj.models.OrnsteinUhlenbeck(3.0, dist.LogNormal())
    model = sj.Model(sde, {"y": sj.obs.Exact("x")}, {"x": 0.0})
    table = sj.simulate(model, range(20), substeps=100)
    with pytest.warns(sj.ConvergenceWarning, match="times the step is 0.75"):
        sj.fit(model, table, method="gibbs", substeps=4, progress=False)


class Drifting(sj.SDE):
    states = ("x",)
    first: sj.Param
    second: sj.Param

    def drift(self, t, x):
        return (self.first + self.second) * x**0

    def diffusion(self, t, x):
        return x[:, None] ** 0


@pytest.mark.slow
def test_a_boundary_and_a_singular_information_matrix_are_reported():
    law = sj.obs.Normal("x", dist.HalfNormal(1))
    model = sj.Model(Drifting(dist.Normal(), dist.Normal()), {"y": law}, {"x": 0.0}, t0=0)
    smooth = pd.DataFrame({"time": np.arange(1.0, 21), "y": np.sin(np.arange(1, 21) / 3)})
    with pytest.warns(sj.ConvergenceWarning):
        found = sj.estimate(model, smooth, substeps=1, progress=False)
    assert found.summary()["fault"].to_dict() == {
        "first": "singular",
        "second": "singular",
        "y.sd": "boundary",
    }
    assert not found.summary().isna().any(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "em"])
def test_neurons_match_the_exact_estimates(method, outside):
    table, columns = outside("neuronal_thinned.csv"), {"time": "time_ms", "unit": "interval"}
    found = sj.estimate(
        cases.neuron_model(), table, **columns, method=method, substeps=40, progress=False
    )
    exact = {
        "rate": (0.028731, 0.000488),
        "sigma": (0.27940, 0.00130),
        "level.loc": (0.29800, 0.00561),
        "level.scale": (0.04884, 0.00260),
    }
    print(found)
    for name, (estimate, se) in exact.items():
        assert abs(found.summary().loc[name, "estimate"] - estimate) < se / 2
        assert found.summary().loc[name, "se"] == pytest.approx(se, rel=0.15)
