"""What the papers' samplers choose for themselves."""

import jax
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import sdejax as sj
from benchmarks import cases
from sdejax._numerics.split_mix import bulk_normal, split_mix
from sdejax.mcmc.bridged.particle_tuning import RatioNoise, has_stuck

from .checks import assert_mean


def test_split_mix_gives_its_published_sequence():
    with jax.enable_x64(True):
        bits = split_mix(np.array([0, 1234567], np.uint32), 64, (3,))
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_bulk_draws_are_normal_and_independent_within_and_between_keys():
    with jax.enable_x64(True):
        keys = jr.split(jr.key(0), 500)
        draws = np.asarray(jax.jit(jax.vmap(lambda key: bulk_normal(key, (400,))))(keys))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-5
    for values in (draws, draws**2 - 1):
        for shift, axis in ((1, 0), (1, 1), (2, 1), (200, 1)):
            assert_mean((values * np.roll(values, shift, axis))[:, :200].ravel(), 0)


def test_the_noisiest_draws_set_the_particle_count():
    even, uneven = np.full((10, 1), 400.0), np.array([[200.0]] * 9 + [[2200.0]])
    counts = [RatioNoise((0.0,), variances, 0.0, {}).best()[0] for variances in (even, uneven)]
    # Published optima for the log estimate's s.d. run from 0.92 to 1.8. A ratio has two estimates.
    assert 0.92 < np.sqrt(400 / 2 / counts[0]) < 1.8
    assert counts[1] > 1.5 * counts[0]


def test_correlation_is_raised_only_as_far_as_it_quietens_the_ratio():
    rhos = np.array([0.5, 0.9, 0.99])
    smooth, rough = (
        RatioNoise(tuple(rhos), (held + 400 * (1 - rhos))[None], held, {}).best()
        for held in (0.01, 200.0)
    )
    assert smooth[1] == 0.99 > rough[1] and smooth[0] < rough[0]


def test_one_chain_that_stops_is_noticed():
    rates = np.full((1, 4, 60), 0.15)
    rates[0, 1, 10:15] = 0
    assert not has_stuck(rates, 10)
    rates[0, 2, 30:42] = 1e-4
    assert has_stuck(rates, 10)


@pytest.mark.slow
def test_a_filter_finds_the_tail_of_a_rate_that_may_vanish():
    fit = sj.fit(*cases.birth_death(5.0), method="cpmmh", substeps=5, draws=200, progress=False)
    # The mode's curvature gives the logarithm an s.d. under 1, but the prior's tail is 10 wide.
    assert (np.log(fit.posterior["birth"]) < -10).mean("draw").min() > 0.02
    assert fit.summary()["ess_bulk"].min() > 50


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sdejax.ConvergenceWarning")
def test_the_innovation_scheme_finds_a_bridge_for_an_outbreak():
    model = cases.aphid_model("1", 1.0, start=28.0)
    truth = {"birth.intercept": 1.75, "death.intercept": 0.00095}
    table = sj.simulate(model, 1.14 * np.arange(5), parameters=truth, substeps=20)
    fit = sj.fit(
        model, table, method="innovation", substeps=20, init=truth, draws=50, progress=False
    )
    assert fit.sample_stats["path_acceptance_rate"].mean() > 0.5
