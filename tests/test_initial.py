"""Initial states that are functions of the parameters, and stationary laws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import sdejax as sj
from sdejax.model.speed import SpeedMeasure
from sdejax.problem.problem import Point
from sdejax.problem.resolution import single

from . import linear, oracles
from .checks import assert_mean, assert_posterior
from .estimators import dataset_of

slow = pytest.mark.slow
EXACT = {"position": sj.obs.Exact("x"), "speed": sj.obs.Exact("v")}


def start_density(model, row, values=None):
    """Of the initial state, where `row` gives some of it and `values` the rest."""
    table = pd.DataFrame({"time": [0.0], **row})
    problem = single(model, dataset_of(model, table), None, 0).problem

    @eqx.filter_jit
    def density(problem):
        point = Point(jnp.zeros(0), jnp.zeros((1, problem.structure.size(True))))
        return problem.log_prior(problem.with_values(point, values or {}))[1][0]

    seen = sum(np.isfinite(value) for value in row.values())
    return float(density(problem)) - seen * stats.norm.logpdf(0)


def stationary_covariance(damping, sigma):
    slope, noise = linear.coefficients(damping, sigma)
    return linalg.solve_continuous_lyapunov(slope, -noise)


COVARIANCE = stationary_covariance(0.7, 0.5)
JOINT = {
    "stationary": (sj.Stationary(), [0, 0], COVARIANCE),
    "normal": (
        lambda sde: dist.MultivariateNormal(jnp.array([sde.damping, 0]), sde.sigma * COVARIANCE),
        [0.7, 0],
        0.5 * COVARIANCE,
    ),
    "by state": (
        {"x": lambda sde: dist.Normal(sde.damping, sde.sigma), "v": sj.Stationary()},
        [0.7, 0],
        np.diag([0.25, COVARIANCE[1, 1]]),
    ),
    "independent": (lambda sde: dist.Normal(jnp.array([1.0, 2]), sde.sigma), [1, 2], np.eye(2) / 4),
}


@pytest.mark.parametrize("name", JOINT)
def test_a_joint_start_of_which_a_part_is_seen(name, double):
    initial, mean, covariance = JOINT[name]
    model = sj.Model(linear.Oscillator(0.7, 0.5), EXACT, initial)
    found = start_density(model, {"position": 0.3, "speed": np.nan}, {"v.initial": -0.4})
    assert found == pytest.approx(stats.multivariate_normal.logpdf([0.3, -0.4], mean, covariance))


def test_an_unstable_model_has_no_stationary_law(double):
    model = sj.Model(linear.Oscillator(-0.1, 0.5), EXACT, {"x": sj.Stationary(), "v": 0.0})
    assert not start_density(model, {"position": 0.3, "speed": np.nan}) > -np.inf


def scalar(drift, variance, bounds=None):
    class Scalar(sj.SDE):
        states = ("x",)
        a: sj.Param

        def drift(self, t, x):
            return drift(x, self.a)

        def diffusion(self, t, x):
            return jnp.sqrt(variance(x))[None]

        def state_bounds(self):
            return bounds and {"x": bounds}

    return Scalar


def _well(a):
    def potential(x):
        return a * (x**2 - x**4 / 2 + x / 10)

    total = integrate.quad(lambda x: np.exp(potential(x)), -4, 4, points=[-1, 1])[0]
    return lambda x: potential(x) - np.log(total)


# Each has a drift, a variance, any bounds, a value of its parameter, and the law at that value.
LAWS = {
    "gamma": (lambda x, a: a - x, lambda x: x, None, 0.05, lambda a: stats.gamma(2 * a, 0, 0.5)),
    "narrow": (lambda x, a: a - x, lambda x: x, None, 4e5, lambda a: stats.gamma(2 * a, 0, 0.5)),
    "logistic": (
        lambda x, a: x * (a - x),
        jnp.square,
        None,
        3.0,
        lambda a: stats.gamma(2 * a - 1, 0, 0.5),
    ),
    "beta": (
        lambda x, a: a - x,
        lambda x: x * (1 - x),
        None,
        0.8,
        lambda a: stats.beta(2 * a, 2 - 2 * a),
    ),
    "t": (
        lambda x, a: -a * x,
        lambda x: 1 + x**2,
        None,
        0.5,
        lambda a: stats.t(2 * a + 1, 0, (2 * a + 1) ** -0.5),
    ),
    "shifted": (
        lambda x, a: a - x,
        lambda x: x - 2,
        (2, None),
        3.0,
        lambda a: stats.gamma(2 * a - 4, 2, 0.5),
    ),
}


@slow
@pytest.mark.parametrize("name", LAWS)
def test_the_stationary_law_of_one_state(name, double):
    *equation, a, law = LAWS[name]
    kind, states = scalar(*equation), law(a).ppf([0.3, 0.6, 0.99])

    def found(a):
        measure = SpeedMeasure(kind(a), 0)
        return measure.log_prob(states), measure.sample(jax.random.key(0), (20_000,))

    (density, draws), (slope, _) = jax.jit(lambda a: jax.jvp(found, (a,), (1.0,)))(a)
    np.testing.assert_allclose(density, law(a).logpdf(states), atol=1e-3)
    expected = (law(a + 1e-4).logpdf(states) - law(a - 1e-4).logpdf(states)) / 2e-4
    np.testing.assert_allclose(slope, expected, rtol=3e-3, atol=1e-4)
    assert_mean(draws[:, None] < states, np.array([0.3, 0.6, 0.99]))


@slow
def test_two_wells_and_laws_without_finite_mass(double):
    wells = scalar(lambda x, a: a * (x - x**3 + 0.05), jnp.ones_like)
    density = jax.jit(lambda a, x: SpeedMeasure(wells(a), 0).log_prob(x))
    states = np.array([-1.0, 0.2, 1.1])
    for a in (0.5, 8.0, 40.0):
        np.testing.assert_allclose(density(a, states), _well(a)(states), atol=1e-3)
    assert np.isnan(density(-1.0, states)).all()
    dying = scalar(lambda x, a: -a * x, lambda x: x)
    assert np.isnan(jax.jit(lambda: SpeedMeasure(dying(1.0), 0).log_prob(1.0))())


class Turnover(sj.SDE):
    states = ("price", "volatility", "stock")
    supply: sj.Param

    def drift(self, t, x):
        return jnp.array([jnp.sin(t), 1 - 2 * x[1], self.supply - 4 * x[2]])

    def diffusion(self, t, x):
        return jnp.array([[jnp.exp(x[1]), 0.0], [0.3, 0.4], [0.0, 0.0]])


def test_some_states_of_a_nonlinear_model_may_be_stationary(double):
    observe = {"v": sj.obs.Exact("volatility")}
    initial = {"price": 0.0, "volatility": sj.Stationary(), "stock": sj.Stationary()}
    model = sj.Model(Turnover(2.0), observe, initial)
    assert start_density(model, {"v": 0.3}) == pytest.approx(stats.norm.logpdf(0.3, 0.5, 0.25))
    with pytest.raises(ValueError, match="'price' has no stationary law"):
        start_density(sj.Model(Turnover(2.0), observe, sj.Stationary()), {"v": 0.3})


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (lambda sde: jnp.ones(3), r"gave shape \(3,\)"),
        (lambda sde: {"x": 1.0}, r"gave the states \['x'\]"),
        (lambda sde: dist.Dirichlet(jnp.ones(2)), "cannot be conditioned"),
        ({"x": lambda sde: None, "v": 0.0}, "gave nothing for 'x'"),
    ],
)
def test_a_wrong_start_is_refused(initial, message):
    with pytest.raises(ValueError, match=message):
        start_density(
            sj.Model(linear.Oscillator(0.7, 0.5), EXACT, initial), {"position": 0.3, "speed": 0}
        )


@slow
@pytest.mark.parametrize("kind", ["normal", "gamma"])
def test_stationary_starts_alone_determine_a_parameter(kind):
    y, logs = np.random.default_rng(0).gamma(4, 0.5, 12), np.linspace(-4, 3, 400)
    a, prior = np.exp(logs)[:, None], dist.LogNormal(0, 1)
    if kind == "normal":
        sde, law = sj.models.OrnsteinUhlenbeck(prior, 1.0), stats.norm(0, (2 * a) ** -0.5)
    else:
        sde, law = scalar(lambda x, a: a - x, lambda x: x)(prior), stats.gamma(2 * a, 0, 0.5)
    model = sj.Model(sde, {"y": sj.obs.Exact("x")}, sj.Stationary())
    table = pd.DataFrame({"id": np.repeat(range(12), 2), "time": [0, 0.1] * 12})
    table.loc[::2, "y"] = y
    fit = sj.fit(model, table, unit="id", substeps=1, progress=False)
    moments = oracles.grid_moments(law.logpdf(y).sum(1) - logs**2 / 2, logs)
    assert_posterior(np.log(fit.posterior["rate" if kind == "normal" else "a"]), *moments)
