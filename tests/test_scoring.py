"""Maxima by Markov chains and by the particle engine, and their Monte Carlo errors."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import sdejax as sj
from sdejax.mle import filtered, maximum, scoring
from sdejax.planning import refining

from . import linear, test_comparison, test_estimate, test_particles
from .checks import Z, assert_mean, assert_normal_moments

INFORMATION = np.array([[0.6, 0.3], [0.3, 0.4]])


def tethered_draws(rng, noise, share):
    """Under N(0, I) and a likelihood with `INFORMATION`, of whose score only a `share` is seen."""
    covariance = np.linalg.inv(INFORMATION + np.eye(2))
    position = rng.multivariate_normal([0, 0], covariance, (8, 400))
    score = -share * position @ INFORMATION + noise * rng.normal(size=position.shape)
    return np.stack([position, score, score - position])


@pytest.mark.parametrize(("noise", "share"), [(0.5, 1.0), (30.0, 1.0), (0.5, -1.0)])
def test_standard_errors_have_the_monte_carlo_error_that_is_reported(noise, share):
    rng, logs, errors = np.random.default_rng(0), [], []
    for _ in range(40):
        found = scoring._regression(tethered_draws(rng, noise, share), np.eye(2), INFORMATION)
        logs.append(np.log(np.diag(np.linalg.inv(found.information))) / 2)
        errors.append(scoring._se_errors(found.replicates, np.ones(2, bool)))
    misses = np.array(logs) - np.log(np.diag(np.linalg.inv(INFORMATION))) / 2
    assert_mean(misses, 0)
    assert_mean(misses**2 - np.square(errors), 0)
    # The draws' spread alone gives about 0.11, however noisy the scores are.
    assert np.median(errors) < 0.15


def test_noisy_estimates_give_the_gradient_and_the_information_though_some_are_zero():
    rng, gradient, scores, misses, errors = (
        np.random.default_rng(0),
        np.array([0.3, -0.2]),
        [],
        [],
        [],
    )
    for _ in range(60):
        x = rng.normal(size=(2048, 2))
        logs = x @ gradient - (x @ INFORMATION * x).sum(1) / 2 + rng.normal(0, 0.7, len(x))
        found = filtered._regression(
            x, np.where(rng.random(len(x)) < 0.1, -np.inf, logs), np.eye(2), INFORMATION
        )
        scores.append((found.score - gradient + INFORMATION @ found.mean) / found.error)
        misses.append(
            np.log(np.diag(np.linalg.inv(found.information)) / np.diag(np.linalg.inv(INFORMATION)))
            / 2
        )
        errors.append(scoring._se_errors(found.replicates, np.ones(2, bool)))
    assert_normal_moments(scores, 0, 1)
    assert_normal_moments(np.divide(misses, errors), 0, 1)


@pytest.mark.slow
def test_the_particle_engine_finds_the_maximum_of_a_mixed_model():
    model, table = test_comparison.panel_model(), test_comparison.PANEL_TABLE.copy()
    spread = np.random.default_rng(0).normal(0, 0.8, (12, 1)) * test_comparison.TIMES
    table["y"] += spread.ravel()

    def exact(loc, scale):
        return test_comparison.panel_density(loc - spread[:, -1] / 3, scale)

    best, errors, top = test_estimate.maximum(exact, [0.5, 0.8])
    found = sj.estimate(model, table, unit="id", method="particles", progress=False)
    print(found, best, errors, top)
    assert found.converged and not found.warnings and found.method == "particles"
    # Smoothing over the tether moves a skewed maximum by about as much as Monte Carlo may.
    np.testing.assert_allclose((found.summary()["estimate"] - best) / errors, 0, atol=2 * Z * 0.03)
    np.testing.assert_allclose(found.summary()["se"], errors, rtol=Z * 0.03)
    at_estimate = exact(*found.summary()["estimate"])
    assert abs(found.log_likelihood - at_estimate) < Z * found.log_likelihood_error + 0.05
    with pytest.warns(sj.ConvergenceWarning, match="a quadratic"):
        profile = found.profile()
    np.testing.assert_allclose(profile, found.summary()[list(profile)], rtol=0.02)
    assert len(found.effects) == 24 and found.predict([4.0], draws=10)["y"].notna().all()


@pytest.mark.slow
def test_a_particle_fit_has_its_evidence_and_its_units_likelihoods():
    model, table = test_comparison.panel_model(), test_comparison.PANEL_TABLE
    fit = sj.fit(model, table, unit="id", method="particles", draws=300, progress=False)
    locs, logs = np.linspace(-1, 2, 121), np.linspace(-4, 1.5, 111)
    density = np.array([test_comparison.panel_density(locs[:, None], np.exp(log)) for log in logs])
    density += stats.norm.logpdf(locs) + stats.norm.logpdf(logs, -1, 0.5)[:, None]
    test_comparison.assert_near(sj.evidence(fit), logsumexp(density) + np.log(0.025 * 0.05))
    tree = sj.unit_log_likelihood(fit, draws=10)
    draws = (tree["posterior"][name].to_numpy().ravel() for name in ("slope.loc", "slope.scale"))
    expected = [test_comparison.panel_density(*draw) for draw in zip(*draws, strict=True)]
    misses = tree["log_likelihood"]["marginal"].to_numpy().sum(-1).ravel() - expected
    variances = (tree["sample_stats"]["log_likelihood_error"].to_numpy() ** 2).sum(-1).ravel()
    assert_normal_moments(misses / np.sqrt(variances), 0, 1)


@pytest.mark.slow
def test_a_particle_fit_with_no_parameters_has_the_likelihood_as_its_evidence():
    fit = sj.fit(linear.model(damping=0.7, sigma=0.5), linear.TABLE, method="particles")
    test_comparison.assert_near(sj.evidence(fit), linear.conditioned(0.7, 0.5, steps=None)[0])


@pytest.mark.slow
def test_a_heading_that_wraps_has_its_maximum_in_the_true_mode():
    rng, times = np.random.default_rng(0), np.arange(1.0, 21)
    angles = np.cumsum(rng.normal(1, 0.3, 20)) + rng.vonmises(0, 50, 20)
    table = {"time": times, "y": (angles + np.pi) % (2 * np.pi) - np.pi}
    sde, observe = test_particles.Heading(dist.Normal(0, 1)), test_particles.VonMises("angle")
    found = sj.estimate(sj.Model(sde, {"y": observe}, {"angle": 0.0}, t0=0), table, progress=False)
    # Unwrapped, the model is linear, and its error all but normal.
    weights = np.linalg.solve(0.09 * np.minimum.outer(times, times) + np.eye(20) / 49.5, times)
    estimate, se = found.summary().loc["turning", ["estimate", "se"]]
    assert abs(estimate - weights @ angles / (weights @ times)) < Z * 0.03 * se
    assert se == pytest.approx((weights @ times) ** -0.5, rel=Z * 0.03)


@pytest.mark.slow
def test_a_deadline_ends_the_search_with_a_warning():
    with pytest.warns(sj.ConvergenceWarning, match="`max_seconds` ran out"):
        found = sj.estimate(linear.model(), linear.TABLE, max_seconds=1e-3, progress=False)
    assert len(found.trace) <= 3 and np.isfinite(found.log_likelihood)


@pytest.mark.slow
def test_seeds_agree_on_the_standard_errors_or_a_warning_names_them(monkeypatch):
    prior = dist.LogNormal(0, 1)
    sde = sj.models.CoxIngersollRoss(prior, prior, prior)
    model = sj.Model(sde, {"y": sj.obs.StudentT("x", 0.4, 4.0)}, {"x": 2.0}, t0=0)
    truth = {"rate": 0.7, "mean": 2.0, "sigma": 0.7}
    table = sj.simulate(model, np.arange(1, 301) / 2, parameters=truth)
    monkeypatch.setattr(maximum, "_is_uneven", lambda *_: True)

    def estimate(seed):
        return sj.estimate(model, table, substeps=4, seed=seed, progress=False)

    first, second = estimate(0), estimate(1)
    assert not any("standard errors of" in text for text in first.warnings + second.warnings)
    np.testing.assert_allclose(first.summary()["se"], second.summary()["se"], rtol=0.15)
    monkeypatch.setattr(scoring, "_MOST_ROUNDS", 1)
    monkeypatch.setattr("sdejax.api.estimate.TOLERABLE_SE", 1e-3)  # which one round cannot reach
    with pytest.warns(
        sj.ConvergenceWarning, match=r"standard errors of \['rate', 'mean', 'sigma'\]"
    ):
        estimate(0)


@pytest.mark.slow
def test_a_grid_that_could_not_be_checked_warns(monkeypatch):
    monkeypatch.setattr(refining, "comparison", lambda *_: None)
    with pytest.warns(sj.ConvergenceWarning, match="could not be checked"):
        found = sj.estimate(linear.model(), linear.TABLE, substeps=3, progress=False)
    assert found.grid_error.isna().all()
