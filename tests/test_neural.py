"""A network as the drift: trained on the likelihood, and then a fixed part of a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import sdejax as sj
from benchmarks.learning import SIGMA, Scalar, observed, trained, two_wells, wells_table


@pytest.mark.slow
def test_a_network_learns_two_wells_and_then_serves_in_a_fit():
    table = wells_table(0)
    sde = Scalar(eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=jax.random.key(0)), jnp.zeros(()))
    groups = [rows for _, rows in table.groupby(table["unit"] % 2)]
    sde = trained(sde, [sj.Likelihood(observed(sde), rows, unit="unit") for rows in groups], 600)
    assert abs(np.exp(sde.log_sigma) / SIGMA - 1) < 0.1  # four standard errors
    # Over the path, a fit of k terms in a time T errs by σ² χ²(k) / T. Some 6 terms are at work.
    x = table[["x.latent"]].to_numpy()
    assert np.mean((jax.vmap(sde.f)(x) - two_wells(x)) ** 2) < SIGMA**2 * 28 / 400

    model, rows = observed(Scalar(sde.f, dist.Normal(0, 1))), table.loc[table["unit"] < 2]
    fit = sj.fit(model, rows, unit="unit", progress=False)
    mean, sd = fit.summary().loc["log_sigma", ["mean", "sd"]]
    assert fit.warnings == [] and abs(mean - np.log(SIGMA)) < 4 * sd
    later = fit.predict([100.0], draws=500)["x.latent"]
    assert np.mean(np.abs(later) < 0.25) < np.mean(np.abs(np.abs(later) - 1) < 0.25) / 2
