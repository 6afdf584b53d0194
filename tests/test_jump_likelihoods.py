"""The likelihoods of processes that jump, against closed forms and the master equation."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg
from scipy import special, stats

import sdejax as sj
from sdejax.likelihoods.particle.cells import network_likelihood
from sdejax.likelihoods.particle.jumping import JumpLikelihood
from sdejax.likelihoods.particle.mesh import Layout, mesh_likelihood
from sdejax.likelihoods.particle.summed import lattice_likelihood
from sdejax.mcmc.independence.estimates import estimates
from sdejax.planning.jumps import JumpTuner
from sdejax.planning.plan import outlined
from sdejax.problem.resolution import single

from .checks import assert_mean, assert_unbiased
from .estimators import dataset_of

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("double")


def jumping(jumps, drift=lambda t, x: 0 * x, noise=((1.0,),)):
    class Jumping(sj.SDE):
        states = ("x", "s")[: len(noise)]

        def drift(self, t, x):
            return drift(t, x)

        def diffusion(self, t, x):
            return jnp.array(noise)

        def jumps(self, t, x):
            return jumps(t, x)

    return Jumping()


def tuner_of(model, table, **layout):
    plan = outlined(None, single(model, dataset_of(model, table, **layout), None, 0))
    return JumpTuner(plan.batch, plan.traits, plan.region)


def filtered(model, table, steps=1, runs=1024, **options):
    """By particles, even where there is an exact likelihood."""
    likelihood = dataclasses.replace(tuner_of(model, table)._filter, **options)
    assert isinstance(likelihood, JumpLikelihood)
    likelihood = likelihood.with_steps(np.full(likelihood.intervals.steps.shape, steps))
    return estimates(
        likelihood, np.zeros((runs, 0)), np.random.default_rng(0).normal(size=(runs, 2))
    )


def summed(model, table, runs=1, **layout):
    tuner = tuner_of(model, table, **layout)
    while tuner.widen():
        pass
    assert tuner.is_exact
    return tuner.at(np.zeros((runs, 0)))


def on_mesh(model, table, layout, runs=512):
    tuner = tuner_of(model, table)
    assert tuner._traits.diffusing == layout.state
    return tuner.at(np.zeros((runs, 0)), mesh_likelihood(tuner._filter, layout))


def merton(table, error=0.0):
    """The log density of each row and number of jumps."""
    counts, gaps = np.arange(40)[:, None], np.diff(table.time, prepend=0)
    spread = np.sqrt(gaps + counts * 4 + error**2)
    change = np.diff(table.y, prepend=0)
    return stats.poisson.logpmf(counts, 0.3 * gaps) + stats.norm.logpdf(change, -3 * counts, spread)


MERTON = jumping(lambda t, x: [sj.Jump(0.3, dist.Normal(-3 * jnp.ones(1), 2.0))])
CRASH = pd.DataFrame({"time": [1, 2, 2.5, 8, 9], "y": [0.3, -19, -19.2, -26, -28]})


@pytest.mark.parametrize("run", [summed, filtered])
def test_a_crash_between_exact_observations(run):
    model = sj.Model(MERTON, {"y": sj.obs.Exact("x")}, {"x": 0.0}, t0=0.0)
    found, terms = run(model, CRASH, runs=1024), merton(CRASH)
    expected = special.logsumexp(terms, 0).sum()
    assert_unbiased(found.log_likelihood, expected)
    weights = np.exp(found.log_likelihood - expected)[:, None]
    assert_mean(weights * found.filtered.jumps[:, 1:, 0], np.arange(40) @ special.softmax(terms, 0))


@slow
def test_a_mesh_finds_the_chance_of_a_jump():
    model = sj.Model(MERTON, {"y": sj.obs.Normal("x", 0.5)}, {"x": 0.0}, t0=0.0)
    table = pd.DataFrame({"time": [1.0], "y": [-2.5]})
    found, terms = on_mesh(model, table, Layout(0, -10, 6, 80, [[0]])), merton(table, 0.5)
    assert found.log_likelihood[0] == pytest.approx(special.logsumexp(terms), abs=2e-3)
    assert_mean(found.filtered.jumps[:, 1, 0] == 0, special.softmax(terms)[0, 0])


@pytest.mark.parametrize(
    ("size", "law"),
    [
        (lambda: dist.Exponential(jnp.full(1, 0.5)), stats.expon(scale=2)),
        pytest.param(lambda: dist.Laplace(jnp.ones(1), 2.0), stats.laplace(1, 2), marks=slow),
        pytest.param(
            lambda: dist.LogNormal(jnp.ones(1), 0.5), stats.lognorm(0.5, 0, np.e), marks=slow
        ),
        pytest.param(lambda: dist.Uniform(2.0, 7.0).expand([1]), stats.uniform(2, 5), marks=slow),
        pytest.param(lambda: dist.Gamma(jnp.full(1, 3.0), 1.0), stats.gamma(3), marks=slow),
    ],
)
def test_sizes_of_any_distribution(size, law):
    """The density of a compound Poisson sum comes from its characteristic function."""
    sde = jumping(lambda t, x: [sj.Jump(0.5, size())], noise=[[0.3]])
    model = sj.Model(sde, {"y": sj.obs.Normal("x", 0.4)}, {"x": 0.0}, t0=0.0)
    x, width = np.fft.fftfreq(2**14, 1 / 2**14) / 100, 0.01
    masses, errors = law.cdf(x + width / 2) - law.cdf(x - width / 2), stats.norm.pdf(x, 0, 0.5)
    density = np.fft.ifft(np.exp(0.5 * (np.fft.fft(masses) - 1)) * np.fft.fft(errors)).real
    found = filtered(model, {"time": [1.0], "y": [6.0]}, runs=256)
    assert_unbiased(found.log_likelihood, np.log(density[600]))


@pytest.mark.parametrize(
    "way", ["mesh", pytest.param("guided", marks=slow), pytest.param("blind", marks=slow)]
)
def test_a_regime_whose_rates_depend_on_it(way):
    """The time spent in a regime has a Laplace transform that is a matrix exponential."""
    sde = jumping(
        lambda t, x: [
            sj.Jump(0.7 * (1 - x[1]), jnp.array([0, 1])),
            sj.Jump(1.5 * x[1], jnp.array([0, -1])),
        ],
        lambda t, x: jnp.array([3 * x[1], 0]),
        [[0.4], [0.0]],
    )
    model = sj.Model(sde, {"y": sj.obs.Normal("x", 0.3)}, {"x": 0.0, "s": 0.0}, t0=0.0)
    frequencies = np.linspace(-20, 20, 801)
    tilted = [[-0.7, 0.7], [1.5, -1.5]] + 3j * frequencies[:, None, None] * np.diag([0, 1])
    ends = scipy.linalg.expm(tilted)[:, 0] * np.exp(-2j * frequencies - frequencies**2 / 8)[:, None]
    densities = ends.real.sum(0) * 0.05 / (2 * np.pi)
    table = {"time": [1.0], "y": [2.0]}
    if way == "mesh":
        found = on_mesh(model, table, Layout(0, -2.05, 5, 70, [[0, 0], [0, 1]]))
        assert found.log_likelihood[0] == pytest.approx(np.log(densities.sum()), abs=2e-3)
    else:
        found = filtered(model, table, 2, is_guided=way == "guided")
        assert_unbiased(found.log_likelihood, np.log(densities.sum()))
    weights = np.exp(found.log_likelihood)
    assert_mean(weights * found.filtered.states[:, 1, 1], densities[1])


@slow
def test_a_rate_that_depends_on_the_diffusion():
    """Brownian motion survives a killing rate x²/2 with Mehler's density."""
    sde = jumping(lambda t, x: [sj.Jump(x[0] ** 2 / 2, jnp.array([50.0]))])
    model = sj.Model(sde, {"y": sj.obs.Exact("x")}, {"x": 0.0}, t0=0.0)
    expected = -np.log(2 * np.pi * np.sinh(1)) / 2 - 1.5**2 / np.tanh(1) / 2
    assert_unbiased(filtered(model, {"time": [1.0], "y": [1.5]}, 32).log_likelihood, expected)


COLONY = {"birth": "X -> 2 X", "death": "X -> ", "arrive": " -> X"}
RATES = {"birth": 0.5, "death": 0.8, "arrive": 0.6}
COUNTS = pd.DataFrame({"time": [1, 1.3, 4, 4.77, 6], "y": [6, 6, 0, 2, 7]})


def forward(table, density):
    x = np.arange(150.0)
    rates = np.diag(0.6 + 0.5 * x[:-1], 1) + np.diag(0.8 * x[1:], -1)
    masses = np.diag(x == 3) * 1.0
    for row, (gap, y) in enumerate(zip(np.diff(table.time, prepend=0), table.y, strict=True)):
        masses = masses @ scipy.linalg.expm(gap * (rates - np.diag(rates.sum(1)))) * density(y, x)
        masses = np.diag(masses.sum(0)) if row == 1 else masses
    return np.log(masses.sum()), x @ masses.sum(1) / masses.sum()


@pytest.mark.parametrize(
    ("run", "is_exact"),
    [
        (summed, False),
        (filtered, True),
        pytest.param(summed, True, marks=slow),
        pytest.param(filtered, False, marks=slow),
    ],
)
def test_a_network_follows_the_master_equation(run, is_exact):
    law = sj.obs.Exact("X") if is_exact else sj.obs.Poisson(lambda x: x[0] + 0.1)
    model = sj.Model(sj.Reactions(COLONY, RATES, exact=True), {"y": law}, {"X": 3}, t0=0.0)
    density = np.equal if is_exact else lambda y, x: stats.poisson.pmf(y, x + 0.1)
    found, (expected, second) = run(model, COUNTS, runs=1024), forward(COUNTS, density)
    assert_unbiased(found.log_likelihood, expected)
    weights = np.exp(found.log_likelihood - found.log_likelihood.max())
    assert_mean(weights / weights.mean() * found.filtered.states[:, 2, 0], second)


@slow
def test_hazards_that_vary_in_time_and_a_dose():
    hazards = {"arrive": lambda t, x, _: 4 * t}
    network = sj.Reactions({"arrive": " -> X"}, {}, hazards, exact=True)
    model = sj.Model(network, {"y": sj.obs.Exact("X")}, {"X": 0}, t0=0.0, doses={"d": sj.Dose("X")})
    found = filtered(model, {"time": [1, 2], "y": [4, 13], "d": [5, 0]}, 4)
    assert_unbiased(found.log_likelihood, stats.poisson.logpmf([4, 4], [2, 6]).sum())


@slow
def test_a_lattice_agrees_with_the_network_of_all_counts():
    network = sj.Reactions({"a": "S + I -> 2 I", "b": "I -> "}, {"a": 0.2, "b": 0.7}, exact=True)
    model = sj.Model(network, {"s": sj.obs.Exact("S"), "i": sj.obs.Exact("I")})
    table = {"time": [0, 1, 1.5, 0, 2], "s": [9, 5, 4, 6, 6], "i": [2, 4, 2, 1, 0]}
    tuner = tuner_of(model, table | {"id": [0, 0, 0, 1, 1]}, unit="id")
    parts = (tuner._filter, tuner._starts, network.stoichiometry)
    lattice, cells = (
        tuner.at(np.zeros((1, 0)), likelihood).filtered.log_likelihood[0]
        for likelihood in (lattice_likelihood(*parts, 60), network_likelihood(*parts, 11))
    )
    np.testing.assert_allclose(lattice, cells, atol=1e-3)
    assert lattice[1] == pytest.approx(np.log(0.7 / 1.9 * -np.expm1(-3.8)))
