"""The particle engine: its random numbers, its filter, its proposal, and its fits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats

import sdejax as sj
from sdejax._compile.native.machine import wanted
from sdejax._compile.resampling import systematic
from sdejax._compile.runtime import working_precision
from sdejax._numerics.streams import Stream
from sdejax.mcmc.independence.estimates import _estimates, estimates
from sdejax.mcmc.independence.mixture import fitted
from sdejax.planning.particle_grid import shift_of
from sdejax.planning.particles import Tuner
from sdejax.planning.plan import outlined
from sdejax.problem.resolution import single

from . import linear, oracles
from .checks import Z, assert_mean, assert_posterior, assert_unbiased
from .estimators import dataset_of
from .test_devices import assert_lowers

QUIET = {"progress": False}


@pytest.mark.parametrize("is_double", [True, False])
def test_streams_give_independent_standard_normals(is_double):
    def draws(branch):
        stream = Stream(jnp.int32(1), jnp.int32(2)).branch(branch)
        return jax.vmap(lambda index: stream.normals(index, 3))(jnp.arange(500, dtype=jnp.int32))

    with jax.enable_x64(is_double):
        z = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(200)), float)
    assert scipy.stats.kstest(z.ravel(), "norm").pvalue > 1e-5
    for axis in range(3):
        first, second = (np.take(z, np.arange(k, z.shape[axis] - 1 + k), axis) for k in (0, 1))
        assert_mean((first * second).ravel(), 0)
        assert_mean(((first**2 - 1) * (second**2 - 1)).ravel(), 0)


@pytest.mark.parametrize("is_native", [True, False])
def test_offspring_are_within_one_of_their_expectation(is_native, double):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(50, 37)) ** 3 * (rng.uniform(size=(50, 37)) < 0.7)
    with wanted(is_native):
        parents = jax.jit(jax.vmap(lambda w, u: systematic(w, u)))(weights, rng.uniform(size=50))
    counts = np.array([np.bincount(row, minlength=37) for row in np.asarray(parents)])
    assert (np.abs(counts - 37 * weights / weights.sum(1, keepdims=True)) < 1).all()


def test_a_mixture_finds_two_modes_and_their_weights():
    rng = np.random.default_rng(0)
    points = rng.uniform(-6, 6, (20_000, 2))
    modes = [scipy.stats.multivariate_normal(centre, 0.2) for centre in ([-3, 1], [3, 0])]
    mixture = fitted(points, np.log(0.3 * modes[0].pdf(points) + 0.7 * modes[1].pdf(points)), rng)
    assert mixture.shares[mixture.centres[:, 0] < 0].sum() == pytest.approx(0.3, abs=Z * 0.02)
    draws = mixture.draw(rng, 20_000)
    assert_unbiased(modes[0].logpdf(draws) - mixture.log_density(draws), 0)


def log_estimates(model, table, count=512, **layout):
    with working_precision(None):
        batch = single(model, dataset_of(model, table, **layout), None, 0)
        plan = outlined(sj.methods.Particles(), batch)
        likelihood = Tuner(plan.batch, plan.traits, plan.region).likelihood
        noise = np.random.default_rng(0).normal(size=(count, 2))
        return estimates(likelihood, np.zeros((count, 0)), noise).log_likelihood


@pytest.mark.parametrize("errors", [(0.2, 0.3), (0, 0.3)])
def test_the_filter_is_unbiased_for_a_given_grid(errors):
    found = log_estimates(linear.model(errors, 0.5, 0.7), linear.TABLE, substeps=linear.STEPS)
    assert_unbiased(found, linear.conditioned(0.5, 0.7, errors)[0])


class Depot(sj.SDE):
    states = ("x",)
    inflow: sj.Param

    def drift(self, t, x):
        return self.inflow - 0.5 * x

    def diffusion(self, t, x):
        return jnp.full((1, 1), 0.3)


def test_the_filter_integrates_effects_and_starts_out_and_takes_doses():
    times, dose = np.array([0.0, 1.0, 2.5, 3.0]), np.array([0.0, 2.0, 0.0, 0.0])
    values = {"a": np.array([0.8, 1.1, 2.0, 1.9]), "b": np.array([1.4, 0.6, 1.2])}
    table = pd.concat(
        pd.DataFrame({"id": id, "time": times[: len(y)], "y": y, "mg": dose[: len(y)]})
        for id, y in values.items()
    )
    model = sj.Model(
        Depot(sj.Random(dist.Normal, loc=0.4, scale=0.3)),
        {"y": sj.obs.Normal("x", 0.25)},
        {"x": dist.Normal(1, 0.5)},
        doses={"mg": sj.Dose("x")},
    )
    decay = np.exp(-0.5 * times)
    mean = decay + 0.8 * (1 - decay) + 2 * np.exp(-0.5 * (times - 1)) * (times > 1)
    covariance = 0.25 * np.outer(decay, decay) + 0.36 * np.outer(1 - decay, 1 - decay)
    covariance += 0.09 * (np.exp(-0.5 * abs(times - times[:, None])) - np.outer(decay, decay))
    covariance += 0.25**2 * np.eye(4)
    right = sum(
        scipy.stats.multivariate_normal.logpdf(y, mean[: len(y)], covariance[: len(y), : len(y)])
        for y in values.values()
    )
    assert_unbiased(log_estimates(model, table, unit="id"), right)


@pytest.fixture(scope="module")
def fit():
    return sj.fit(linear.model(), linear.TABLE, method="particles", **QUIET)


def test_a_fit_has_the_exact_posterior_of_parameters_and_states(fit):
    assert fit.method == "particles" and not fit.warnings and 0 < fit.grid_error.max() <= 0.1
    linear.assert_exact(fit.posterior, steps=None)
    assert "particles take" in repr(fit)


def test_a_run_is_the_same_whether_it_is_resumed_or_extended(fit, tmp_path):
    options = {"method": "particles", "checkpoint": tmp_path / "run.npz", **QUIET}
    with pytest.warns(sj.ConvergenceWarning):
        short = sj.fit(linear.model(), linear.TABLE, draws=37, **options)
    resumed = sj.fit(linear.model(), linear.TABLE, **options)
    for other in (resumed, sj.extend(short, 963, **QUIET)):
        assert other.posterior.equals(fit.posterior) and other.grid_error.equals(fit.grid_error)


def test_many_series_are_fitted_one_by_one():
    table = pd.concat([linear.TABLE.assign(by="whole"), linear.TABLE.iloc[:5].assign(by="part")])
    fits = sj.fit_each(linear.model(), table, by="by", method="particles", keep="all", **QUIET)
    linear.assert_exact(fits["whole"].posterior, steps=None)


class Heading(sj.SDE):
    states = ("angle",)
    turning: sj.Param

    def drift(self, t, x):
        return self.turning * jnp.ones(1)

    def diffusion(self, t, x):
        return jnp.full((1, 1), 0.3)


class VonMises(sj.obs.Law):
    def distribution(self, value):
        return dist.VonMises(value, 50.0)


@pytest.mark.slow
@pytest.mark.chosen
def test_a_heading_that_wraps_is_not_left_in_a_false_mode():
    rng, times = np.random.default_rng(0), np.arange(1.0, 21)
    angles = np.cumsum(rng.normal(1, 0.3, 20)) + rng.vonmises(0, 50, 20)
    table = {"time": times, "y": (angles + np.pi) % (2 * np.pi) - np.pi}
    model = sj.Model(Heading(dist.Normal(0, 1)), {"y": VonMises("angle")}, {"angle": 0.0}, t0=0)
    found = sj.fit(model, table, **QUIET)
    # Unwrapped, the model is linear, and its error all but normal.
    weights = np.linalg.solve(0.09 * np.minimum.outer(times, times) + np.eye(20) / 49.5, times)
    precision = 1 + weights @ times
    assert not found.warnings
    assert_posterior(found.posterior["turning"], weights @ angles / precision, precision**-0.5)


class Oral(sj.SDE):
    states = ("gut", "blood")
    absorption: sj.Param
    elimination: sj.Param

    def drift(self, t, x):
        flow = self.absorption * x[0]
        return jnp.array([-flow, self.elimination * (flow - x[1])])

    def diffusion(self, t, x):
        return jnp.array([[0.0], [0.02]])


@pytest.mark.slow
@pytest.mark.chosen
def test_absorption_and_elimination_that_may_be_swapped_get_both_modes():
    times = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])
    values = 3 * (np.exp(-0.25 * times) - np.exp(-1.5 * times))
    values += np.random.default_rng(0).normal(0, 0.08, 12)
    prior = dist.LogNormal(-0.5, 1)
    observe, start = {"y": sj.obs.Normal("blood", 0.08)}, {"gut": 10.0, "blood": 0.0}
    model = sj.Model(Oral(prior, prior), observe, start, t0=0)
    found = sj.fit(model, {"time": times, "y": values}, **QUIET)

    logs = np.meshgrid(*[np.linspace(-2, 1.2, 241)] * 2)
    first, second = np.exp(logs)
    slope = np.moveaxis([[-first, 0 * first], [first * second, -second]], (0, 1), (2, 3))
    law = oracles.linear_law(slope, np.diag([0, 4e-4]), np.array([10.0, 0]), list(times), None)
    density = oracles.condition(*law, np.array([[0.0, 1]]), values[:, None], 0.08**2 * np.eye(1))[0]
    density -= sum((log + 0.5) ** 2 for log in logs) / 2
    share = oracles.grid_moments(density, 1.0 * (first > second))
    assert not found.warnings and 0.2 < share[0] < 0.8
    is_faster = found.posterior["absorption"] > found.posterior["elimination"]
    assert abs(is_faster.mean() - share[0]) < Z * share[1] / np.sqrt(400)
    assert_posterior(np.log(found.posterior["absorption"]), *oracles.grid_moments(density, logs[0]))


def test_the_filter_lowers_for_accelerators():
    model = linear.model((0, 0.3))
    batch = single(model, dataset_of(model, linear.TABLE), None, 0)
    plan = outlined(sj.methods.Particles(), batch)
    likelihood = Tuner(plan.batch, plan.traits, plan.region).likelihood
    assert_lowers(_estimates, likelihood, *np.zeros((2, 8, 2), np.float32))


def test_an_exact_zero_beside_another_exact_column_is_refused():
    sde = sj.Reactions(
        {"catch": "S + I -> 2 I", "heal": "I -> "}, {"catch": 0.01, "heal": dist.LogNormal()}
    )
    observe = {"S": sj.obs.Exact("S"), "I": sj.obs.Exact("I")}
    table = {"time": [0, 1, 2], "S": [50, 47, 45], "I": [4, 3, 0]}
    with pytest.raises(ValueError, match="exactly on a bound"):
        sj.fit(sj.Model(sde, observe), table, method="particles", **QUIET)


def test_a_grid_that_fails_only_in_a_tail_is_seen():
    rng = np.random.default_rng(0)
    away, noise = 1.3 * rng.normal(size=(4000, 2)), rng.normal(size=(4000, 1))
    assert shift_of(away, np.eye(2), noise).low.max() < Z * 0.01
    # Cutting a normal distribution off at two s.d. moves its mean by 0.055.
    shift = shift_of(away, np.eye(2), np.where(away[:, :1] > 2, np.inf, noise))
    assert shift.low[0] > 0.055 and shift.low[1] < Z * 0.03
