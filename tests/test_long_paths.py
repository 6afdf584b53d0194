"""Guides and maxima that hold up on long series with noise that depends on the state."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from sdejax.mcmc.gradient.hopping import ARCHIVED, hopped
from sdejax.mle import maximum, scoring

from . import test_estimate
from .checks import Z, assert_mean
from .estimators import guided_log_weights


class Eliminated(sj.SDE):
    states = ("x",)

    def drift(self, t, x):
        return -0.4 * x

    def diffusion(self, t, x):
        return 0.5 * x[:, None]


def test_a_dosed_state_is_guided_in_its_logarithm_and_keeps_eulers_likelihood():
    model = sj.Model(
        Eliminated(), {"y": sj.obs.LogNormal("x", 0.2)}, {"x": 0.0}, doses={"mg": sj.Dose("x")}
    )
    table = pd.DataFrame(
        {"time": range(4), "mg": [None, 5, 2, None], "y": [None, None, 1.1, 4.0]}, dtype=float
    )
    factors = np.random.default_rng(0).normal(1 - 0.4 / 8, 0.5 / 8**0.5, (2, 8, 10**6)).prod(1)
    states = np.array([5 * factors[0], (5 * factors[0] + 2) * factors[1]])
    blind = np.nan_to_num(stats.lognorm.pdf([[1.1], [4.0]], 0.2, scale=states)).prod(0)
    weights = guided_log_weights(model, table, planned=True, substeps=8)
    assert_mean(np.exp(weights) - blind.reshape(len(weights), -1).mean(1), 0)
    assert weights.std() < 0.6


class Crowded(sj.SDE):
    """It is defined only while `infected` is under `size`, which is no box."""

    states = ("size", "infected")

    def drift(self, t, x):
        return jnp.array([0.1 * x[0], x[1] * (1 - x[1] / x[0]) - 0.2 * x[1]])

    def diffusion(self, t, x):
        return jnp.diag(jnp.array([0.3 * x[0], jnp.sqrt(0.5 * x[1] * (1 - x[1] / x[0]))]))


def test_a_guide_in_logarithms_loses_no_path_that_is_inside_the_domain():
    start = {"size": 100.0, "infected": 70.0}
    model = sj.Model(Crowded(), {"y": sj.obs.Normal("infected", 30.0)}, start, t0=0)
    size, infected = start.values()
    with np.errstate(invalid="ignore"):
        for noise in np.random.default_rng(0).normal(size=(16, 2, 200_000)):
            births = infected * (1 - infected / size)
            size = size * (1.025 + 0.15 * noise[0])
            infected = infected + (births - 0.2 * infected) / 4 + np.sqrt(births / 8) * noise[1]
    blind = np.where(infected * (1 - infected / size) >= 0, stats.norm.pdf(90, infected, 30), 0)
    table = pd.DataFrame({"time": [4.0], "y": [90.0]})
    weights = guided_log_weights(model, table, 20_000, planned=True, substeps=16)
    assert_mean(np.nan_to_num(np.exp(weights)) - blind.reshape(len(weights), -1).mean(1), 0)


def test_a_force_that_misses_a_part_of_the_score_is_corrected():
    position, noise = np.random.default_rng(0).normal(size=(2, 8, 2000, 1))
    # The likelihood is N(1, 1) and the tether N(0, 1), so the mean is 0.5, where the score is 0.5.
    position = 0.5 + position * 0.5**0.5
    score = 1 - position + noise - 0.4
    found = scoring._regression(np.stack([position, score, score - position]), np.eye(1), np.eye(1))
    assert abs(found.score[0] - 0.5) < Z * found.error[0] < 0.1


def test_units_hop_to_a_mode_that_the_archive_lacks_and_keep_its_share():
    def log_densities(x):
        laws = dist.Normal(jnp.array([0.0, 8.0]), jnp.array([1.0, 0.5]))
        return jax.nn.logsumexp(laws.log_prob(x) + jnp.log(jnp.array([0.7, 0.3])), axis=1)

    archive = np.random.default_rng(0).normal(size=(ARCHIVED, 2000, 1))
    start = jnp.zeros((2000, 1))
    found = np.ravel(hopped(jax.random.key(0), start, log_densities, jnp.array(archive), 3000))
    assert_mean(np.transpose([found > 5, found, found**2]), [0.3, 2.4, 0.7 + 0.3 * 64.25])


class Reverting(sj.SDE):
    states = ("h",)
    rate: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return -self.rate * x

    def diffusion(self, t, x):
        return self.sigma * jnp.ones((1, 1))


@pytest.mark.slow
def test_chains_find_the_maximum_where_importance_sampling_cannot(monkeypatch):
    counts = sj.obs.Poisson(lambda x: jnp.exp(x[0] - 1))
    model = sj.Model(Reverting(dist.LogNormal(), dist.LogNormal()), {"y": counts}, {"h": 0.0}, t0=0)
    table = sj.simulate(model, np.arange(1, 1501), parameters={"rate": 0.4, "sigma": 1.5})
    points = np.linspace(-9, 9, 121)
    seen = stats.poisson.pmf(table["y"].to_numpy()[:, None], np.exp(points - 1))

    def by_quadrature(rate, sigma):
        sd = sigma * np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
        moves = stats.norm.pdf(points, points[:, None] * np.exp(-rate), sd) * 0.15
        law, total = 1.0 * (np.arange(121) == 60), 0.0
        for row in seen:
            law = law @ moves * row
            law, total = law / law.sum(), total + np.log(law.sum())
        return total

    calls, scored = [], maximum.scored
    monkeypatch.setattr(maximum, "scored", lambda *args: calls.append(1) or scored(*args))
    found = sj.estimate(model, table, progress=False)
    best, errors, top = test_estimate.maximum(by_quadrature, [0.4, 1.5])
    print(found, best, errors, top)
    assert calls and not found.warnings
    # The chains stop at an error of 0.03 standard errors.
    np.testing.assert_allclose((found.summary()["estimate"] - best) / errors, 0, atol=Z * 0.03)
    np.testing.assert_allclose(found.summary()["se"], errors, rtol=0.15)
    assert abs(found.log_likelihood - top) < Z * found.log_likelihood_error + 0.05
    with pytest.warns(sj.ConvergenceWarning, match="linearised model"):
        profile = found.profile("sigma")
    for limit in profile.loc["sigma", ["lower", "upper"]]:
        assert abs(limit - best[1]) / errors[1] == pytest.approx(1.96, abs=0.4)
