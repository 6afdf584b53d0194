"""`log_likelihood` and `evidence`, against densities in closed form and quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import sdejax as sj
from benchmarks import cholera, hard
from sdejax.integration.proposal import Proposal

from . import linear
from .checks import Z, assert_mean

LN, N = dist.LogNormal, dist.Normal
AT = {"damping": 0.7, "sigma": 0.5}

pytestmark = pytest.mark.filterwarnings("error::sdejax.ConvergenceWarning")


def assert_near(found, expected, most=0.25):
    assert found.error < most, found
    assert abs(found.value - expected) < Z * found.error + 1e-6, (found, expected)


class Drifting(sj.SDE):
    states = ("x",)
    slope: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return self.slope * jnp.ones(1)

    def diffusion(self, t, x):
        return self.sigma * jnp.ones((1, 1))


TIMES = np.arange(4.0)
PANEL = np.random.default_rng(1).normal(size=(12, 4)).cumsum(1) * 0.6 + 0.5 * TIMES
PANEL_TABLE = pd.DataFrame(
    {"id": np.repeat(np.arange(12), 4), "time": np.tile(TIMES, 12), "y": PANEL.ravel()}
)


def panel_model(loc=None):
    slope = sj.Random(N, loc=loc or N(0, 1), scale=LN(-1, 0.5))
    return sj.Model(Drifting(slope, 0.5), {"y": sj.obs.Normal("x", 0.3)}, {"x": N(0, 1)})


def panel_density(slopes, scale):
    covariance = 1 + 0.25 * np.minimum.outer(TIMES, TIMES) + 0.09 * np.eye(4)
    law = stats.multivariate_normal(cov=covariance + scale**2 * np.outer(TIMES, TIMES))
    return law.logpdf(PANEL - np.asarray(slopes)[..., None] * TIMES).sum(-1)


def test_a_linear_model_is_exact_and_other_values_need_no_support():
    for damping in (0.7, -0.1):
        found = sj.log_likelihood(linear.model(), linear.TABLE, AT | {"damping": damping})
        assert (found.method, found.error) == ("kalman", 0)
        assert found.value == pytest.approx(linear.conditioned(damping, 0.5, steps=None)[0])


def test_particles_have_equal_weights_on_a_linear_euler_grid():
    found = sj.log_likelihood(linear.model(), linear.TABLE, AT, substeps=linear.STEPS)
    assert found.method == "particles"
    assert_near(found, linear.conditioned(0.7, 0.5)[0], most=1e-6)


def test_normal_effects_and_starts_are_integrated_out_exactly():
    values = {"slope.loc": 0.4, "slope.scale": 0.3}
    found = sj.log_likelihood(panel_model(), PANEL_TABLE, values, unit="id")
    assert_near(found, panel_density(0.4, 0.3), most=1e-6)


def test_importance_sampling_has_the_error_that_it_reports():
    """Of 4,000 copies of the integral of a skewed density."""
    proposal = Proposal.standard(4000, 2)
    white = proposal.white(np.random.default_rng(), 256)
    weights = proposal.weigh(white, stats.gumbel_r(-0.4, 0.8).logpdf(white).sum(-1))
    assert_mean(weights.log_integral, 0)
    assert_mean(np.exp(weights.log_unbiased), 1)
    assert_mean(weights.log_integral**2 - weights.variance, 0)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ({"damping": 1}, {}, r"needs values for \['sigma'\]"),
        (AT | {"rate": 1}, {}, "names 'rate'"),
        (AT | {"sigma": np.nan}, {}, "must be finite"),
        (AT | {"sigma": [1, 2]}, {}, "has shape"),
        ([0.7, 0.5], {}, "must map names"),
        (AT, {"error": 0}, "must be a positive number"),
    ],
)
def test_bad_arguments_are_refused(parameters, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.log_likelihood(linear.model(), linear.TABLE, parameters, **options)


def test_an_improper_start_is_refused():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    model = sj.Model(Drifting(0.0, 0.5), {"y": sj.obs.Normal("x", 0.3)}, {"x": flat})
    with pytest.raises(ValueError, match=r"'x\.initial' is improper"):
        sj.log_likelihood(model, PANEL_TABLE, unit="id")


@pytest.mark.slow
def test_effects_that_are_given_are_conditioned_on():
    slopes = np.linspace(0, 1, 12)
    values = {"slope.loc": 0.4, "slope.scale": 0.3, "slope": slopes}
    found = sj.log_likelihood(panel_model(), PANEL_TABLE, values, unit="id")
    assert_near(found, panel_density(slopes, 0.0), most=1e-6)


@pytest.mark.slow
def test_impossible_parameters_warn():
    model = sj.Model(Drifting(0.0, 0.5), {"y": sj.obs.Poisson("x")}, {"x": sj.Shared("a", N(0, 1))})
    with pytest.warns(sj.ConvergenceWarning, match="No path was found"):
        found = sj.log_likelihood(model, pd.DataFrame({"time": [0, 1], "y": [1, 2]}), {"a": -1})
    assert found.value == -np.inf


def square_root_density(table, rate, level, sigma):
    x, gaps = table["y"].to_numpy(), np.diff(table["time"])
    scale = sigma**2 * -np.expm1(-rate * gaps) / (4 * rate)
    centrality = x[:-1] * np.exp(-rate * gaps) / scale
    return stats.ncx2.logpdf(x[1:], 4 * rate * level / sigma**2, centrality, scale=scale).sum(-1)


@pytest.mark.slow
def test_the_mesh_gives_the_square_root_density_at_its_bound():
    model, table = hard.case("cir_zero")
    values = {"rate": 1.0, "level": 0.3, "sigma": 1.0}
    found = sj.log_likelihood(model, table, values)
    assert found.method == "mesh"
    assert_near(found, square_root_density(table, **values))


class Twins(sj.SDE):
    """A square-root process, and an Ornstein-Uhlenbeck process that has nothing to do with it."""

    states = ("x", "z")
    sigma: sj.Param

    def drift(self, t, x):
        return jnp.array([2 - x[0], -x[1]])

    def diffusion(self, t, x):
        return jnp.diag(jnp.array([self.sigma * jnp.sqrt(x[0]), 1.0]))


def counts_density(counts, gap, start):
    """Of Poisson counts with mean exp(z), by a filter on a grid."""
    z, keep = np.linspace(-5, 5, 401), np.exp(-gap)
    moves = stats.norm.pdf(z, keep * z[:, None], np.sqrt((1 - keep**2) / 2)) * (z[1] - z[0])
    law, total = start.pdf(z) * (z[1] - z[0]), 0.0
    for count in counts:
        law = law * stats.poisson.pmf(count, np.exp(z))
        total, law = total + np.log(law.sum()), law / law.sum() @ moves
    return total


@pytest.mark.slow
def test_particles_give_the_sde_s_value_on_a_long_series():
    observe = {"y": sj.obs.Exact("x"), "count": sj.obs.Poisson(lambda x: jnp.exp(x[1]))}
    model = sj.Model(Twins(0.5), observe, {"x": 2.0, "z": N(0, 1)})
    table = sj.simulate(model, 0.25 * np.arange(500))
    found = sj.log_likelihood(model, table)
    expected = square_root_density(table, 1.0, 2.0, 0.5)
    assert found.method == "particles"
    assert_near(found, expected + counts_density(table["count"], 0.25, stats.norm()), most=0.5)


@pytest.mark.slow
def test_particles_find_paths_that_the_guide_misses():
    """The sign of the state is not seen, and the guide knows only one."""
    model = sj.Model(
        Drifting(0.0, 1.0), {"y": sj.obs.Normal(lambda x: x[0] ** 2, 1.0)}, {"x": 0.1}, 0
    )
    x = np.linspace(-8, 8, 4001)
    expected = logsumexp(stats.norm.logpdf(x, 0.1) + stats.norm.logpdf(4, x**2)) + np.log(0.004)
    assert_near(sj.log_likelihood(model, pd.DataFrame({"time": [1], "y": [4]})), expected)


@pytest.mark.slow
def test_cholera_has_its_published_likelihood(outside):
    found = sj.log_likelihood(
        *cholera.case(*map(outside, cholera.FILES)), cholera.ESTIMATES, substeps=20
    )
    assert abs(found.value - cholera.PUBLISHED) < 2
    assert found.error < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("fast_ou", -298.24), ("track", -187.01)])
def test_the_hard_cases_have_their_evidence(name, expected):
    found = sj.evidence(sj.fit(*hard.case(name)))
    assert found.error < 0.25
    assert abs(found.value - expected) < Z * found.error + 0.01  # they are given to two places


@pytest.mark.slow
def test_the_evidence_of_a_loaded_fit_on_an_euler_grid(tmp_path):
    with pytest.warns(sj.ConvergenceWarning, match="too coarse"):
        sj.fit(linear.model(), linear.TABLE, substeps=linear.STEPS).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="needs the model"):
        sj.evidence(sj.load(tmp_path / "fit.nc"))
    found = sj.evidence(sj.load(tmp_path / "fit.nc", linear.model()))
    assert_near(found, logsumexp(linear.grid()[1]) + np.log((5.5 / 44) ** 2 / (2 * np.pi * 0.25)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"substeps": 1}])
def test_the_evidence_with_random_effects(options):
    locs, logs = np.linspace(-1, 2, 121), np.linspace(-4, 1.5, 111)
    density = np.array([panel_density(locs[:, None], np.exp(log)) for log in logs])
    density += stats.norm.logpdf(locs) + stats.norm.logpdf(logs, -1, 0.5)[:, None]
    found = sj.evidence(sj.fit(panel_model(), PANEL_TABLE, unit="id", **options))
    assert_near(found, logsumexp(density) + np.log(0.025 * 0.05))


@pytest.mark.slow
def test_the_evidence_of_a_fit_on_a_mesh():
    table, logs = hard.case("cir_zero")[1], np.linspace(-1, 1, 401)
    model = sj.Model(hard.SquareRoot(1.0, 0.3, LN(0, 1)), {"y": sj.obs.Exact("x")})
    density = square_root_density(table, 1.0, 0.3, np.exp(logs)[:, None]) + stats.norm.logpdf(logs)
    found = sj.evidence(sj.fit(model, table, method="mesh"))
    assert found.method == "mesh"
    assert_near(found, logsumexp(density) + np.log(0.005))


@pytest.mark.slow
def test_an_improper_prior_has_no_evidence():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.raises(ValueError, match=r"'slope\.loc' is improper"):
        sj.evidence(sj.fit(panel_model(flat), PANEL_TABLE, unit="id"))
