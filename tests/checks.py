"""Assertions whose tolerances are Monte Carlo errors. Each fails by chance once in 100,000."""

import numpy as np

from sdejax.diagnostics.convergence import diagnose, ess_bulk

Z = 4.5


def assert_mean(independent, expected):
    values = np.asarray(independent)
    error = values.std(0, ddof=1) / np.sqrt(len(values))
    assert (np.abs(values.mean(0) - expected) <= Z * error + 1e-9 * np.abs(expected)).all(), (
        values.mean(0),
        expected,
        error,
    )


def assert_normal_moments(independent, mean, variance):
    assert_mean(independent, mean)
    assert_mean((np.asarray(independent) - mean) ** 2, variance)


def assert_unbiased(log_estimates, log_expected):
    ratios = np.exp(np.asarray(log_estimates) - log_expected)
    assert ratios.std() / np.sqrt(len(ratios)) < 0.05, "too noisy to show anything"
    assert abs(ratios.mean() - 1) < Z * ratios.std() / np.sqrt(len(ratios)) + 1e-5, ratios.mean()


def assert_posterior(draws, mean, sd):
    """Chains (chain, draw) have the first two moments of an exact answer."""
    standard = (np.asarray(draws, float) - mean) / sd
    assert ess_bulk(standard) > 150, "too few effective draws to show anything"
    for values, expected in ((standard, 0), (standard**2, 1)):
        ess = min(ess_bulk(values), ess_bulk(standard))
        assert abs(values.mean() - expected) < Z * values.std() / np.sqrt(ess), (
            values.mean(),
            expected,
            ess,
        )


def assert_reference(draws, mean, sd):
    """Chains agree with a posterior that another program sampled, and printed to three figures."""
    draws = np.asarray(draws, float)
    assert abs(draws.mean() - mean) < (0.1 + 4 / np.sqrt(ess_bulk(draws))) * sd, (
        draws.mean(),
        mean,
    )
    assert abs(draws.std() / sd - 1) < 0.1, (draws.std(), sd)


def assert_same_posterior(first, second):
    errors = [np.var(draws) / ess_bulk(np.asarray(draws)) for draws in (first, second)]
    assert abs(np.mean(first) - np.mean(second)) < Z * np.sqrt(sum(errors))
    assert diagnose(np.asarray(first))[1] < 1.05


def assert_converged(fit):
    assert fit.summary()["r_hat"].max() < 1.01, fit
    assert not [warning for warning in fit.warnings if "not converged" in warning], fit
