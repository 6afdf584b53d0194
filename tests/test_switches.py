"""Coefficients that change abruptly in time, against the solution of dx = (f - 0.3 x) dt + g dW."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from sdejax._compile.runtime import call, map_arrays
from sdejax.data.changes import fixed_jump_times
from sdejax.likelihoods.kalman import kalman_likelihood
from sdejax.planning.plan import outlined
from sdejax.problem.problem import Point
from sdejax.problem.resolution import single

from . import oracles
from .checks import Z, assert_mean, assert_normal_moments, assert_posterior, assert_unbiased
from .estimators import dataset_of, filter_log_estimates, guided_log_weights, lna_log_likelihood

slow = pytest.mark.slow
TIME = np.arange(1.0, 21)


class Forced(sj.SDE):
    states = ("x",)
    force: object = eqx.field(static=True)
    noise: object = eqx.field(static=True)
    parameters: dict

    def drift(self, t, x):
        return self.force(t, **self.parameters) - 0.3 * x

    def diffusion(self, t, x):
        return jnp.full((1, 1), self.noise(t, **self.parameters))


def model(force, noise=lambda t, **_: 0.2, doses=None, **parameters):
    sde = Forced(force, noise, parameters)
    return sj.Model(sde, {"y": sj.obs.Normal("x", 0.1)}, {"x": 0.0}, t0=0, doses=doses)


def box(t, start, end):
    return jnp.where((t > start) & (t < end), 1.0, 0.0)


def response(start, end, time=TIME, rate=0.3):
    """The integral of exp(-rate (time - s)) over s in (start, end), up to each time."""
    start, end = (np.clip(np.asarray(edge)[..., None], 0, time) for edge in (start, end))
    return (np.exp(rate * (end - time)) - np.exp(rate * (start - time))) / rate


def covariance(time=TIME, variance=None):
    variance = 0.04 * response(0, np.inf, time, 0.6) if variance is None else variance
    earlier = np.where(time[:, None] < time, variance[:, None], variance)
    return earlier * np.exp(-0.3 * np.abs(time[:, None] - time))


OBSERVED = covariance() + 0.01 * np.eye(20)


def table_about(mean, seed=0):
    y = np.random.default_rng(seed).multivariate_normal(mean, OBSERVED, method="cholesky")
    return pd.DataFrame({"time": TIME, "y": y})


def log_density(table, mean, observed=OBSERVED):
    return stats.multivariate_normal.logpdf(table["y"].to_numpy() - mean, cov=observed)


def added_nodes(forced, table=None, **layout):
    data = dataset_of(forced, {"time": TIME, "y": 0.0} if table is None else table, **layout)
    return data.time[~data.reported & (data.steps > 0)]


EDGES = np.array([7.3, 7.31])
PULSES = {
    "where": lambda t: box(t, *EDGES),
    "product": lambda t: (t >= 7.3) * (t <= 7.31),
    "heaviside": lambda t: jnp.heaviside(t - 7.3, 0.5) - jnp.heaviside(t - 7.31, 0.5),
    "sign": lambda t: jnp.sign(t - 7.3) + jnp.sign(7.31 - t),
    "distance": lambda t: 1.0 * (jnp.abs(t - 7.305) < 0.005),
    "parabola": lambda t: 1.0 * ((t - 7.3) * (t - 7.31) < 0),
    "floor": lambda t: 1.0 * (jnp.floor(100 * t) == 730),
    "searchsorted": lambda t: jnp.array([0.0, 1, 0])[jnp.searchsorted(EDGES, t)],
    "piecewise": lambda t: jnp.piecewise(t, [t > 7.3], [lambda t: 1.0 * (t < 7.31), 0.0]),
    "select": lambda t: jnp.select([t < 7.3, t < 7.31], [0.0, 1.0]),
    "loop": lambda t: jax.lax.scan(lambda s, edge: (s ^ (t > edge), None), False, EDGES)[0],
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_is_found_however_it_is_written(name):
    np.testing.assert_allclose(added_nodes(model(PULSES[name])), EDGES, rtol=1e-12)


def test_periodic_jumps_become_nodes_and_continuous_terms_do_not():
    starts = np.arange(0.25, 20, 3.5)
    terms = model(lambda t: 1.0 * ((t - 0.25) % 3.5 < 0.001))
    np.testing.assert_allclose(added_nodes(terms), np.add.outer(starts, [0, 0.001]).ravel())
    knots = np.linspace(0, 20, 48)

    def smooth(t, phase):
        seasons = jnp.sin(t + phase) + jnp.cos(2 * jnp.pi * (t / 7.7 % 1))
        return seasons + jnp.interp(t, knots, np.sqrt(knots)) + jax.nn.softplus(t - phase)

    assert not len(added_nodes(model(smooth, phase=dist.Normal(0, 1))))


def test_a_time_from_the_table_is_each_units_own():
    table = {"id": [1, 1, 2, 2], "time": [1, 2, 1, 2], "start": [0.5, 0.5, 1.25, 1.25], "y": 0}
    forced = model(lambda t, start: box(t, start, start + 0.01), start=sj.Input("start"))
    np.testing.assert_allclose(added_nodes(forced, table, unit="id"), [0.5, 0.51, 1.25, 1.26])


@pytest.mark.parametrize("force", [lambda t: 1.0, lambda t: 2 * jnp.cos(t / 3) - t])
def test_trends_and_seasons_need_no_search(force, monkeypatch):
    monkeypatch.delattr("sdejax.data.changes.call")
    assert not dataset_of(model(force), {"time": TIME, "y": 0.0}).is_abrupt


def _value_and_gradient(likelihood, values):
    def total(values):
        structure = likelihood.problem.structure
        origin = Point(jnp.zeros(structure.size(False)), jnp.zeros((1, structure.size(True))))
        return likelihood.log_likelihood(likelihood.problem.with_values(origin, values)).sum()

    return jax.value_and_grad(total)(values)


def kalman(forced, table, **values):
    with jax.enable_x64(True):
        plan = outlined(None, single(forced, dataset_of(forced, table), None, 0))
        assert plan.method.name == "kalman"
        likelihood = kalman_likelihood(plan.batch, plan.traits.shares_transitions)
        values = {name: np.asarray(value, float) for name, value in values.items()}
        return call(_value_and_gradient, map_arrays(lambda part: part[0], likelihood), values)


def test_pulses_in_the_drift_and_the_noise_keep_the_exact_filter():
    forced = model(
        lambda t, area: area * box(t, 7.3, 7.31) / 0.01,
        lambda t, area: jnp.where((t > 11) & (t <= 11.02), 5.0, 0.2),
        area=dist.Normal(0, 5),
    )
    mean = 300 * response(7.3, 7.31)
    variance = 0.04 * response(0, 20, rate=0.6) + 24.96 * response(11, 11.02, rate=0.6)
    table, observed = table_about(mean), covariance(variance=variance) + 0.01 * np.eye(20)
    assert kalman(forced, table, area=3)[0] == pytest.approx(log_density(table, mean, observed))


CYCLES = 3.5 * np.arange(-2, 8)
MOVING = {
    "pulse": (lambda t, a, b: box(t, a, a + b), lambda a, b: response(a, a + b)),
    "distance": (lambda t, a, b: jnp.abs(t - a) < b, lambda a, b: response(a - b, a + b)),
    "terms": (
        lambda t, a, b: (t - a) % 3.5 < b,
        lambda a, b: response(CYCLES + a, CYCLES + a + b).sum(0),
    ),
    "days": (
        lambda t, a, b: box(t % 3.5, a / 9, a / 9 + b),
        lambda a, b: response(CYCLES + a / 9, CYCLES + a / 9 + b).sum(0),
    ),
    "cosine": (
        lambda t, a, b: jnp.cos(2 * jnp.pi * (t - a) / 3.5) > jnp.cos(2 * jnp.pi * b / 3.5),
        lambda a, b: response(CYCLES + a - b, CYCLES + a + b).sum(0),
    ),
    "searchsorted": (
        lambda t, a, b: jnp.array([0, 1, 0])[jnp.searchsorted(jnp.stack([a, a + b]), t)],
        lambda a, b: response(a, a + b),
    ),
}


@pytest.mark.parametrize(
    "name", ["pulse", *(pytest.param(name, marks=slow) for name in list(MOVING)[1:])]
)
def test_the_likelihood_is_exact_and_smooth_in_a_pulses_start_and_width(name):
    force, unit_response = MOVING[name]
    forced = model(lambda t, a, b: 30.0 * force(t, a, b), a=dist.Uniform(2, 15), b=dist.Beta(1, 3))
    table = table_about(30 * unit_response(7.3, 0.1))

    def exact(a, b):
        return log_density(table, 30 * unit_response(a, b))

    for a, b in ((7.3, 0.1), (6.95, 0.2), (4.4, 0.001)):
        value, gradient = kalman(forced, table, a=a, b=b)
        assert value == pytest.approx(exact(a, b))
        assert gradient["a"] == pytest.approx(
            (exact(a + 1e-6, b) - exact(a - 1e-6, b)) / 2e-6, 1e-4
        )
        assert gradient["b"] == pytest.approx(
            (exact(a, b + 1e-6) - exact(a, b - 1e-6)) / 2e-6, 1e-4
        )


@slow
def test_a_change_point_and_a_doses_lag_move_together():
    doses = {"mg": sj.Dose("x", lag=dist.LogNormal(0, 1))}
    forced = model(lambda t, a: 3.0 * (t > a), doses=doses, a=dist.Uniform(2, 15))
    for a, lag in ((7.3, 1.6), (7.6, 1.3), (3.0, 0.5)):
        mean = 3 * response(a, 20) + 2 * np.exp(-0.3 * (TIME - 6 - lag)) * (6 + lag < TIME)
        table = table_about(mean).assign(mg=2.0 * (TIME == 6))
        found = kalman(forced, table, **{"a": a, "mg.lag": lag})[0]
        assert found == pytest.approx(log_density(table, mean))


@slow
def test_every_family_of_methods_sees_a_pulse():
    forced, mean = model(lambda t: 300 * box(t, 7.3, 7.31)), 300 * response(7.3, 7.31)
    table = table_about(mean)
    assert lna_log_likelihood(forced, table) == pytest.approx(log_density(table, mean))
    assert_unbiased(guided_log_weights(forced, table, planned=True), log_density(table, mean))

    # Euler's own closed form, with one step between nodes.
    nodes = np.sort([0, *TIME, *EDGES])
    dt, rows = np.diff(nodes), np.isin(nodes[1:], TIME)
    decay = np.cumprod(1 - 0.3 * dt)
    flow = np.tril(decay[:, None] / decay)[rows]
    euler = log_density(table, 3 * flow[:, 8], 0.04 * (flow * dt) @ flow.T + 0.01 * np.eye(20))
    assert_unbiased(guided_log_weights(forced, table, substeps=1), euler)
    assert_unbiased(filter_log_estimates(forced, table, 64, substeps=1), euler)


BUMPS = {
    "normal": lambda t: jax.scipy.stats.norm.pdf(t, 7.3, 1e-4),
    "triangle": lambda t: jnp.maximum(1 - jnp.abs(t - 7.3) / 1e-3, 0) / 1e-3,
    "logistic": lambda t: (jnp.tanh((t - 7.299) / 1e-4) - jnp.tanh((t - 7.301) / 1e-4)) / 4e-3,
    "cauchy": lambda t: jax.scipy.stats.cauchy.pdf(t, 7.3, 1e-4),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", BUMPS)
def test_a_narrow_bump_gets_nodes_enough_for_its_area(name, double):
    forced = model(lambda t, area: area * BUMPS[name](t), area=dist.Normal(0, 5))
    nodes = np.sort([7, 8, *added_nodes(forced)])
    middles = np.linspace(nodes[:-1], nodes[1:], 9)[1::2]
    assert len(nodes) < 60
    assert BUMPS[name](middles).mean(0) @ np.diff(nodes) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("latest", [15, 100])
def test_a_narrow_bump_that_moves_warns(latest):
    forced = model(lambda t, at: jnp.exp(-(((t - at) / 0.002) ** 2)), at=dist.Uniform(2, latest))
    with pytest.warns(UserWarning, match="narrow bump whose place or width is estimated"):
        added_nodes(forced)


def test_simulated_units_have_their_own_change_points():
    effect, starts = sj.Random(dist.Normal, loc=7.0, scale=2.0), np.array([3.2, 7.0, 7.995])
    forced = model(lambda t, a: 300 * box(t, a, a + 0.01), lambda t, a: 1e-7, a=effect)
    drawn = sj.simulate(forced, TIME, units=3, parameters={"a": starts})
    expected = 300 * response(starts, starts + 0.01)
    np.testing.assert_allclose(drawn["x.latent"], expected.ravel(), atol=1e-5)


@slow
@pytest.mark.parametrize("options", [{}, {"jumps": True}, {"substeps": 20}])
def test_a_hazard_may_be_a_brief_pulse(options):
    hazards = {"birth": lambda t, x, rates: 5e5 * box(t, rates.start, rates.start + 1e-4)}
    rates = {"start": dist.Uniform(0, 2), "death": 0.1}
    network = sj.Reactions({"birth": "0 -> X", "death": "X -> 0"}, rates, hazards)
    counted = sj.Model(network, {"y": sj.obs.Normal("X", 1.0)}, {"X": 100.0}, t0=0)
    drawn = sj.simulate(counted, [1, 2], parameters={"start": 1.3}, draws=400, **options)
    expected = 100 * np.exp([-0.1, -0.2]) + [0, 50 * np.exp(-0.07)]
    assert_mean(drawn["X.latent"].to_numpy().reshape(-1, 2), expected)


@slow
@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_a_pulses_area_and_the_states_around_it(method):
    forced = model(lambda t, area: area * box(t, 7.3, 7.4) / 0.1, area=dist.Normal(0, 5))
    between = np.array([7.2, 7.35, 7.5, 7.8])
    table, time = table_about(30 * response(7.3, 7.4)), np.append(TIME, between)
    shape = 10 * response(7.3, 7.4, time)
    joint = np.pad(covariance(time), (0, 1)) + 25 * np.outer(*[np.append(shape, 1)] * 2)
    gain = np.linalg.solve(joint[:20, :20] + 0.01 * np.eye(20), joint[:20, 20:]).T
    mean, variance = gain @ table["y"], np.diag(joint[20:, 20:] - gain @ joint[:20, 20:])
    fit = sj.fit(forced, table, method=method, progress=False)
    assert_posterior(fit.posterior["area"], mean[-1], variance[-1] ** 0.5)
    drawn = fit.predict(between)["x.latent"].to_numpy().reshape(-1, 4)
    assert_normal_moments(drawn, mean[:-1], variance[:-1])


@slow
@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_a_change_point_has_its_posterior(method):
    forced = model(lambda t, a: jnp.where(t > a, 3.0, 0.0), a=dist.Uniform(2, 15))
    table, grid = table_about(3 * response(7.9, 20)), np.linspace(2, 15, 5000)
    fit = sj.fit(forced, table, method=method, progress=False)
    density = log_density(table, 3 * response(grid, 20))
    assert_posterior(fit.posterior["a"], *oracles.grid_moments(density, grid))


@slow
def test_each_series_has_its_own_change_point():
    forced = model(lambda t, a: jnp.where(t > a, 3.0, 0.0), a=dist.Uniform(2, 15))
    tables, grid = [table_about(3 * response(a, 20)) for a in (4.5, 11.6)], np.linspace(2, 15, 5000)
    both = pd.concat([table.assign(series=index) for index, table in enumerate(tables)])
    found = sj.fit_each(forced, both, by="series", progress=False).summary()
    for table, row in zip(tables, found.itertuples(), strict=True):
        mean, sd = oracles.grid_moments(log_density(table, 3 * response(grid, 20)), grid)
        assert abs(row.mean - mean) < Z * sd / row.ess_bulk**0.5


def test_a_method_that_cannot_move_its_grid_warns():
    forced = model(lambda t, a: jnp.where(t > a, 3.0, 0.0), a=dist.Uniform(2, 15))
    batch = single(forced, dataset_of(forced, {"time": TIME, "y": 0.0}), None, 0)
    with pytest.warns(UserWarning, match="'innovation' cannot follow a jump"):
        sj.methods.Innovation().check(batch)


def test_more_jumps_than_there_is_room_for_have_density_zero():
    forced = model(lambda t, period: 1.0 * (t % period < period / 2), period=dist.LogNormal(1, 0.1))
    table, starts = table_about(0 * TIME), 2.7 * np.arange(8)
    exact = log_density(table, response(starts, starts + 1.35).sum(0))
    assert kalman(forced, table, period=2.7)[0] == pytest.approx(exact)
    assert kalman(forced, table, period=0.1)[0] == -np.inf


def test_the_numbers_that_place_nodes_are_known():
    forced = model(lambda t, a, b, c: a * box(t, b, c), a=2.0, b=7.3, c=dist.Uniform(8, 9))
    assert fixed_jump_times(forced, dataset_of(forced, {"time": TIME, "y": 0.0})) == (1,)
