"""Real tables and observations: each case's likelihood, against an answer found another way."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from sdejax.problem import priors
from sdejax.problem.resolution import single

from . import linear, oracles
from .checks import assert_mean, assert_normal_moments, assert_unbiased
from .estimators import dataset_of, filter_log_estimates, guided_log_weights, lna_log_likelihood

slow = pytest.mark.slow
OSCILLATOR, START = linear.Oscillator(0.6, 0.8), {"x": 1.0, "v": 0.0}
TIMES = list(linear.TABLE["time"])


def _oscillator(matrix, values, error, times=TIMES):
    def expected(steps):
        law = oracles.linear_law(*linear.coefficients(0.6, 0.8), linear.START, times, steps)
        return oracles.condition(*law, matrix, values, error)[0]

    return expected


def missing_values():
    return (
        linear.model(damping=0.6, sigma=0.8),
        linear.TABLE,
        _oscillator(np.eye(2), linear.VALUES, np.diag([0.04, 0.09])),
    )


def one_state_exact():
    return (
        linear.model((0, 0.3), 0.6, 0.8),
        linear.TABLE,
        _oscillator(np.eye(2), linear.VALUES, np.diag([0, 0.09])),
    )


def an_exact_sum():
    model = sj.Model(OSCILLATOR, {"position": sj.obs.Exact(lambda x: x[0] + x[1] / 2)}, START, t0=0)
    return model, linear.TABLE, _oscillator([[1, 0.5]], linear.VALUES[:, :1], [[0]])


def replicates():
    values = np.array([[0.9, 1.1, 0.7], [0.3, np.nan, 0.5]])
    table = pd.DataFrame({"time": np.repeat([0.5, 1.0], 3), "y": values.ravel()})[::-1]
    model = sj.Model(OSCILLATOR, {"y": sj.obs.Normal("x", 0.2)}, START, t0=0)
    return model, table, _oscillator([[1, 0]] * 3, values, 0.04 * np.eye(3), [0.5, 1.0])


def correlated_errors():
    law = sj.obs.CorrelatedNormal(("x", "v"), np.array([0.2, 0.3]), -0.6)
    model = sj.Model(OSCILLATOR, {("position", "speed"): law}, START, t0=0)
    return (
        model,
        linear.TABLE,
        _oscillator(np.eye(2), linear.VALUES, [[0.04, -0.036], [-0.036, 0.09]]),
    )


LINEAR_CASES = [
    missing_values,
    one_state_exact,
    *(pytest.param(f, marks=slow) for f in (an_exact_sum,)),
    replicates,
    correlated_errors,
]


@pytest.mark.parametrize("case", LINEAR_CASES)
def test_linear_cases_under_every_likelihood(case):
    model, table, expected = case()
    np.testing.assert_allclose(
        np.mean(np.exp(guided_log_weights(model, table, substeps=3) - expected(3))), 1, rtol=1e-4
    )
    assert_unbiased(filter_log_estimates(model, table, substeps=3), expected(3))
    assert lna_log_likelihood(model, table) == pytest.approx(expected(None), abs=1e-6)


@pytest.mark.parametrize(
    ("particles", "sort"), [(2, "euclidean"), pytest.param(8, "hilbert", marks=slow)]
)
def test_the_filter_is_unbiased_with_few_sorted_particles(particles, sort):
    model, table, expected = missing_values()
    assert_unbiased(
        filter_log_estimates(model, table, particles, sort, 40_000, substeps=3), expected(3)
    )


def test_a_tiny_gap_beside_a_long_one_gets_its_own_step_count():
    times, values = [1e-6, 1.5, 1.8], [[1.1], [0.2], [0.4]]
    table = pd.DataFrame({"time": times, "y": np.ravel(values)})
    model = sj.Model(OSCILLATOR, {"y": sj.obs.Normal("x", 0.2)}, START, t0=0)
    expected = _oscillator([[1, 0]], values, [[0.04]], times)([1, 6, 2])
    np.testing.assert_allclose(guided_log_weights(model, table, 3, max_step=0.25), expected)
    assert_unbiased(filter_log_estimates(model, table, 64, max_step=0.25), expected)


class Integrated(sj.SDE):
    """Noise of rank one, and a drift that depends on time."""

    states = ("x", "v")
    size: sj.Param = 1.0

    def drift(self, t, x):
        return jnp.array([self.size * x[1], t - x[1]])

    def diffusion(self, t, x):
        return jnp.array([[0.0], [0.7]])


@pytest.mark.parametrize("size", [1.0, 1e9])
def test_singular_noise_and_states_of_very_different_sizes(size):
    values = linear.VALUES * [size, 1]
    table = linear.TABLE.assign(position=values[:, 0])
    observe = {"position": sj.obs.Normal("x", 0.2 * size), "speed": sj.obs.Normal("v", 0.3)}
    law = oracles.linear_law(
        [[0, 1], [0, -1]], np.diag([0, 0.49]), [1, 0], TIMES, 3, offset=lambda t: np.array([0, t])
    )
    expected = oracles.condition(*law, np.eye(2), linear.VALUES, np.diag([0.04, 0.09]))[
        0
    ] - 7 * np.log(size)
    found = guided_log_weights(
        sj.Model(Integrated(size), observe, {"x": size, "v": 0}, t0=0), table, 3, substeps=3
    )
    np.testing.assert_allclose(found, expected)


DOSED = pd.DataFrame(
    {
        "time": [0.0, 0.5, 1.0, 1.5, 2.0, 3.0],
        "y": [np.nan, 0.3, 0.6, np.nan, 3.1, 1.9],
        "amount": [np.nan, np.nan, 2.0, 1.0, np.nan, np.nan],  # the first is at an observation
        "hours": [np.nan, np.nan, 0.0, 0.01, np.nan, np.nan],  # the second is shorter than a step
        "feed": [0.0, 1.0, np.nan, np.nan, 0.4, 0.0],
    }
)


@pytest.mark.parametrize("interpolation", ["linear", pytest.param("constant", marks=slow)])
def test_doses_infusions_and_inputs(interpolation):
    sde = sj.models.OrnsteinUhlenbeck(0.5, 0.4, sj.Input("feed", interpolation))
    model = sj.Model(
        sde, {"y": sj.obs.Normal("x", 0.2)}, {"x": 0.0}, doses={"amount": sj.Dose("x", "hours")}
    )
    times, feed = [0.5, 1.0, 1.5, 1.51, 2.0, 3.0], DOSED.dropna(subset="feed")

    def offset(t):
        held = feed["feed"][feed["time"] <= t].iloc[-1]
        return (
            np.interp(t, feed["time"], feed["feed"]) if interpolation == "linear" else held
        ) + 100 * (1.5 <= t < 1.51)

    def law(steps):
        return oracles.linear_law(
            [[-0.5]],
            [[0.16]],
            [0],
            times,
            steps,
            offset=offset,
            jump=lambda t: (np.ones(1), 2.0 * (t == 1)),
        )

    def expected(steps):
        return oracles.condition(
            *law(steps), np.eye(1), [[0.3], [0.6], [np.nan], [np.nan], [3.1], [1.9]], [[0.04]]
        )[0]

    np.testing.assert_allclose(guided_log_weights(model, DOSED, 3, substeps=3), expected(3))
    assert_unbiased(filter_log_estimates(model, DOSED, substeps=3), expected(3))
    assert lna_log_likelihood(model, DOSED) == pytest.approx(
        2 * expected(200) - expected(100), abs=1e-3
    )
    last = sj.simulate(model, DOSED, draws=4000, substeps=3).query("time == 3")["x.latent"]
    assert_normal_moments(last, law(3)[0][-1], law(3)[1][-1, -1])


def test_counts_accumulated_since_the_last_observation():
    model = sj.Model(
        Integrated(), {"y": sj.obs.Normal("x", 0.2)}, {"v": 1.0}, t0=0, accumulate=["x"]
    )
    table = pd.DataFrame({"time": [1.0, 2.0, 3.0], "y": [0.9, 1.0, 2.2]})
    options = {"offset": lambda t: np.array([0, t]), "jump": lambda t: (np.array([0.0, 1.0]), 0.0)}

    def expected(steps):
        law = oracles.linear_law(
            [[0, 1], [0, -1]], np.diag([0, 0.49]), [0, 1], [1, 2, 3], steps, **options
        )
        return oracles.condition(*law, [[1, 0]], table[["y"]], [[0.04]])[0]

    np.testing.assert_allclose(guided_log_weights(model, table, 3, substeps=3), expected(3))
    assert lna_log_likelihood(model, table) == pytest.approx(
        2 * expected(2000) - expected(1000), abs=1e-4
    )


class GammaError(sj.obs.Law):
    shape: sj.Param

    def distribution(self, value):
        return dist.Gamma(self.shape, self.shape / value)


def _censored(y, x):
    return (
        stats.norm.logcdf(5, x, 1.5)
        if y <= 5
        else stats.norm.logsf(9, x, 1.5)
        if y >= 9
        else stats.norm.logpdf(y, x, 1.5)
    )


LAWS = {
    "poisson": (sj.obs.Poisson("x"), stats.poisson.logpmf),
    "negative binomial": (
        sj.obs.NegativeBinomial("x", 4.0),
        lambda y, x: stats.nbinom.logpmf(y, 4, 4 / (4 + x)),
    ),
    "binomial": (
        sj.obs.Binomial(lambda x: x[0] / (x[0] + 8), 15),
        lambda y, x: stats.binom.logpmf(y, 15, x / (x + 8)),
    ),
    "student": (sj.obs.StudentT("x", 1.2, 3.0), lambda y, x: stats.t.logpdf(y, 3, x, 1.2)),
    "censored": (sj.obs.Censored(sj.obs.Normal("x", 1.5), 5.0, 9.0), _censored),
    "log-normal": (sj.obs.LogNormal("x", 0.3), lambda y, x: stats.lognorm.logpdf(y, 0.3, scale=x)),
    "power": (
        sj.obs.Normal("x", 0.6, power=0.5),
        lambda y, x: stats.norm.logpdf(y, x, 0.6 * x**0.5),
    ),
    "own": (GammaError("x", 12.0), lambda y, x: stats.gamma.logpdf(y, 12, scale=x / 12)),
}


@pytest.mark.parametrize("name", LAWS)
def test_observation_laws_against_a_filter_on_a_grid(name):
    (law, log_density), table = LAWS[name], pd.DataFrame({"time": [1, 2, 3], "y": [7, 4, 10]})
    model = sj.Model(sj.models.CoxIngersollRoss(0.8, 7.0, 0.6), {"y": law}, {"x": 6.0}, t0=0)
    expected = oracles.scalar_log_likelihood(
        lambda x: (x + 0.8 * (7 - x) / 2, 0.6 * np.sqrt(x / 2)),
        [lambda x, y=y: log_density(y, x) for y in table["y"]],
        6.0,
        np.linspace(0.02, 25, 1000),
        2,
    )
    assert_unbiased(guided_log_weights(model, table, 50_000, 1.4, substeps=2), expected)
    assert_unbiased(filter_log_estimates(model, table, 64, substeps=2), expected)


def test_geometric_brownian_motion_is_ito_in_simulation_and_likelihood():
    sde = sj.models.Logistic(1e12, 0.3, 1.0)
    exact = stats.lognorm(0.5, scale=np.exp((0.3 - 0.5) / 4))  # Stratonovich's would have no -0.5
    model = sj.Model(sde, {"y": sj.obs.Exact("size")}, {"size": 1.0}, t0=0)
    logs = np.log(sj.simulate(model, [1.0], draws=4000, substeps=500)["y"])
    assert_normal_moments(logs, -0.2, 1.0)
    table = pd.DataFrame({"time": [0.25], "y": [1.6]})
    assert_unbiased(guided_log_weights(model, table, 4000, substeps=400), exact.logpdf(1.6))
    assert_unbiased(
        filter_log_estimates(model, table, 2, count=1000, substeps=400), exact.logpdf(1.6)
    )


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_immigration_and_death_from_the_boundary(start):
    sde = sj.Reactions({"arrival": "-> X", "death": "X ->"}, {"arrival": 6.0, "death": 0.5})
    model = sj.Model(sde, {"y": sj.obs.Normal("X", 1.0)}, {"X": start}, t0=0)
    table = pd.DataFrame({"time": [1, 2], "y": [4.0, 8.5]})
    expected = oracles.scalar_log_likelihood(
        lambda x: (x + (6 - x / 2) / 4, np.sqrt((6 + x / 2) / 4)),
        [lambda x, y=y: stats.norm.logpdf(y, x) for y in table["y"]],
        start,
        np.arange(0.01, 25, 0.02),  # whatever leaves this grid downwards is lost
        4,
    )
    for found in (
        guided_log_weights(model, table, substeps=4),
        filter_log_estimates(model, table, substeps=4),
    ):
        assert_unbiased(found, expected)
    assert (sj.simulate(model, table, draws=500)["X.latent"] >= 0).all()


def test_an_epidemic_from_one_case_keeps_its_population_and_gives_no_nan():
    model = sj.Model(
        sj.models.SIR(1.8, 0.5, 200), {"ill": sj.obs.Poisson("I")}, {"S": 199, "I": 1, "R": 0}, t0=0
    )
    states = sj.simulate(model, np.arange(1, 15), draws=200).filter(like="latent")
    assert (states >= 0).all(axis=None)
    np.testing.assert_allclose(states.sum(axis=1), 200)
    table = pd.DataFrame({"time": [1, 2, 3], "ill": [4, 13, 35]})
    guided, filtered = (
        np.exp(f(model, table, substeps=4)) for f in (guided_log_weights, filter_log_estimates)
    )
    assert_mean(guided[:2000] - filtered, 0)


def test_the_map_for_a_positive_initial_state_keeps_its_prior(double):
    model = sj.Model(
        sj.models.BirthDeath(0.1, 0.2),
        {"y": sj.obs.Normal("size", 1.0)},
        {"size": dist.Normal(5.0, 3.0)},
    )
    law = single(
        model, dataset_of(model, {"time": [0], "y": [4]}), None, 0
    ).walk.model.tree.initial["size"]
    free = np.linspace(-8, 8, 4001)
    values, densities, jacobians = jax.vmap(lambda z: priors.constrain(law, z))(free)
    weights = np.exp(densities + jacobians) * (free[1] - free[0])
    np.testing.assert_allclose([weights @ values**power for power in range(3)], [1, 5, 34])
    assert np.ptp(jacobians) > 1  # so the map is not the identity
