"""Standard errors by Markov chains, and their Monte Carlo errors."""

import numpy as np
import numpyro.distributions as dist
import pytest

import sdejax as sj
from sdejax.mle import maximum, scoring
from sdejax.planning import refining

from . import linear
from .checks import assert_mean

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
    with pytest.warns(sj.ConvergenceWarning, match=r"standard errors of \['\w+'"):
        estimate(0)


@pytest.mark.slow
def test_a_grid_that_could_not_be_checked_warns(monkeypatch):
    monkeypatch.setattr(refining, "comparison", lambda *_: None)
    with pytest.warns(sj.ConvergenceWarning, match="could not be checked"):
        found = sj.estimate(linear.model(), linear.TABLE, substeps=3, progress=False)
    assert found.grid_error.isna().all()
