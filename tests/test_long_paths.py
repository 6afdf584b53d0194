"""Guides and maxima that hold up on long series with noise that depends on the state."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from benchmarks import disguised
from sdejax.estimation import maximum
from sdejax.samplers.hopping import ARCHIVED, hopped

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


def test_units_hop_to_a_mode_that_the_archive_lacks_and_keep_its_share():
    def log_densities(x):
        laws = dist.Normal(jnp.array([0.0, 8.0]), jnp.array([1.0, 0.5]))
        return jax.nn.logsumexp(laws.log_prob(x) + jnp.log(jnp.array([0.7, 0.3])), axis=1)

    archive = np.random.default_rng(0).normal(size=(ARCHIVED, 2000, 1))
    start = jnp.zeros((2000, 1))
    found = np.ravel(hopped(jax.random.key(0), start, log_densities, jnp.array(archive), 3000))
    assert_mean(np.transpose([found > 5, found, found**2]), [0.3, 2.4, 0.7 + 0.3 * 64.25])


@pytest.mark.slow
def test_chains_find_the_maximum_where_importance_sampling_cannot(monkeypatch):
    rng, truth = np.random.default_rng(0), {"fast": 2.0, "slow": 0.4, "sigma": 1.0}
    gaps, priors = np.full(500, 0.4), dict.fromkeys(truth, dist.LogNormal(0, 1))
    path = disguised.exact_path(disguised.Follower(("same", "same"), **truth), gaps, rng)
    rest = priors, (0.3, 0.3), np.append(0, gaps.cumsum()), path + 0.3 * rng.normal(size=path.shape)
    calls, scored = [], maximum.scored
    monkeypatch.setattr(maximum, "scored", lambda *args: calls.append(1) or scored(*args))
    found, right = (
        sj.estimate(*disguised.model_and_table(disguised.Follower, maps, *rest), progress=False)
        for maps in (("sinh", "sinh"), ("same", "same"))
    )
    assert calls and right.method == "kalman" and not found.warnings
    ours, exact = found.summary(), right.summary()
    print(found, right)
    # The grid may leave 0.1 standard errors, and the chains stop at an error of about 0.03.
    assert (abs(ours["estimate"] - exact["estimate"]) < (0.1 + Z * 0.03) * exact["se"]).all()
    np.testing.assert_allclose(ours["se"], exact["se"], rtol=0.15)
    assert abs(found.log_likelihood - right.log_likelihood) < 1 + Z * found.log_likelihood_error
    limits = [own.profile("sigma").loc["sigma"] for own in (found, right)]
    np.testing.assert_allclose(*limits, atol=0.6 * exact.loc["sigma", "se"])
