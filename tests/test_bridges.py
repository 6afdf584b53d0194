import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import sdejax as sj
from benchmarks import cases
from sdejax import bridges
from sdejax.bridges.constructs import CONSTRUCTS

from . import linear, oracles
from .checks import Z, assert_normal_moments, assert_unbiased

pytestmark = pytest.mark.usefixtures("double")
END = np.array([0.7, -0.5])
ROW = np.array([[1.0, 0.5]])


class Straight(bridges.Construct):
    """A user's construct: head straight for the end, with the Euler step's variance."""

    needs_known_end = True

    def moments(self, interval, step, prepared):
        return (interval.end - step.x) * step.dt / step.remaining, 1.0


def _cases():
    constructs = {name: kind() for name, kind in CONSTRUCTS.items()}
    constructs |= {"gp-mdb-once": bridges.GPMDB(once=True), "own": Straight()}
    for name, construct in constructs.items():
        yield pytest.param(construct, None, id=f"{name}-known")
        if not construct.needs_known_end:
            yield pytest.param(construct, 0.09, id=f"{name}-noisy")
    yield pytest.param(bridges.MDB(), 0.0, id="mdb-partly-exact")
    yield pytest.param(bridges.Linearised(), 0.0, id="linearised-partly-exact")


@pytest.mark.parametrize(("construct", "variance"), list(_cases()))
def test_weights_are_unbiased_and_round_trips_exact(construct, variance):
    matrix, error = (np.eye(2), np.zeros((2, 2))) if variance is None else (ROW, [[variance]])
    end = END if variance is None else bridges.Measurement(ROW @ END, ROW, np.array([variance]))
    interval = bridges.Interval(
        linear.Oscillator(0.6, 0.8), linear.START, end, 0.6, 4, has_exact_rows=variance == 0
    )

    def one(innovations):
        path, weight = bridges.propose(construct, interval, innovations)
        again = bridges.propose(
            construct, interval, bridges.innovations_of(construct, interval, path)
        )[0]
        return path, weight, again, bridges.log_density(construct, interval, path)

    innovations = np.random.default_rng(0).normal(size=(20_000, *interval.innovation_shape))
    paths, weights, again, densities = jax.jit(jax.vmap(one))(innovations)
    coefficients = linear.coefficients(0.6, 0.8)
    law = oracles.linear_law(*coefficients, linear.START, [0.6], 4)
    expected = oracles.condition(*law, matrix, [matrix @ END], error)[0]
    if isinstance(construct, bridges.Linearised):  # the true bridge, so every weight is the same
        np.testing.assert_allclose(weights, expected)
    else:
        assert_unbiased(weights, expected)
    np.testing.assert_allclose(again, paths, atol=1e-9)
    mean, covariance = oracles.linear_law(*coefficients, linear.START, [0.15, 0.3, 0.45, 0.6], 1)
    joint = stats.multivariate_normal.logpdf(paths[0].ravel(), mean, covariance)
    joint += (
        stats.norm.logpdf((ROW @ END)[0], (ROW @ paths[0, -1])[0], variance**0.5) if variance else 0
    )
    assert weights[0] + densities[0] == pytest.approx(joint)


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("mdb", "rb-", "gp-mdb") else pytest.param(name, marks=pytest.mark.slow)
        for name in CONSTRUCTS
    ],
)
def test_gradients_agree_with_finite_differences(name):
    def estimate(point):
        interval = bridges.Interval(sj.models.OrangeTree(*point[:3]), point[3:4], point[4:], 1.0, 5)
        return bridges.log_transition_density(jr.key(0), CONSTRUCTS[name](), interval, 3)

    both, point = jax.jit(jax.value_and_grad(estimate)), np.array([9.0, 1.5, 0.4, 3.0, 4.0])
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-5, atol=1e-7)


def test_paths_that_go_negative_are_rejected_and_not_nan():
    interval = bridges.Interval(
        sj.models.BirthDeath(2.0, 2.0), np.array([0.5]), np.array([0.5]), 1.0, 10
    )
    innovations = np.random.default_rng(0).normal(size=(200, 9, 1))
    paths, weights = jax.jit(jax.vmap(lambda u: bridges.propose(bridges.MDB(), interval, u)))(
        innovations
    )
    negative = (paths < 0).any((1, 2))
    assert np.isfinite(paths).all() and 0 < negative.sum() < 200
    np.testing.assert_array_equal(weights == -np.inf, negative)


def _assert_reference_rates(rows):
    for row in rows.itertuples():
        sde, start = cases.BRIDGED[row.model]
        found = sj.compare_bridges(
            sde,
            start=start,
            end=row.end,
            duration=row.duration,
            # The tolerance has only the reference's error in it, and a sticky chain has much.
            iterations=2_000_000 if row.se > 0.01 else 100_000,
            constructs=[bridges.Lindstrom(row.gamma) if row.construct == "lb" else row.construct],
            observe=[sj.obs.Normal("N", row.sigma)] if row.sigma > 0 else None,
        )
        assert abs(found["acceptance"][0] - row.acceptance) < 0.01 + 4 * row.se, (row, found)


def test_some_reference_acceptance_rates():
    _assert_reference_rates(
        cases.bridge_references().query("model == 'birth-death' and construct in ['mdb', 'rb-']")
    )


@pytest.mark.slow
def test_every_reference_acceptance_rate():
    _assert_reference_rates(cases.bridge_references())


@pytest.mark.slow
def test_the_papers_printed_rates():
    sde, start = cases.BRIDGED["lotka-volterra"]
    ends = {"duration": 4, "end": [(185.04, 71.23), (242.08, 97.23)]}
    table = sj.sweep_bridges(sde, start=start, cases=ends, constructs=["gp-mdb", "rb-"])
    np.testing.assert_allclose(
        table["acceptance"], [0.857, 0.577, 0.834, 0.606], atol=0.01 + 4 * 0.003
    )


def test_a_sweep_is_one_tidy_table_and_finds_a_good_gamma():
    sde, start = cases.BRIDGED["birth-death"]
    swept = {"duration": [1.0, 2.0], "end": 24.62}
    table = sj.sweep_bridges(sde, start=start, cases=swept, constructs=["lb"], iterations=8192)
    best = (
        cases.bridge_references()
        .query("construct == 'lb' and end_point == '24.62'")["acceptance"]
        .max()
    )
    assert table["acceptance"][0] > best - Z * np.sqrt(0.25 / table["ess"][0])
    assert table[["duration", "substeps"]].to_numpy().tolist() == [[1, 50], [2, 50]]
    assert sj.plots.acceptance(table, "duration").axes[0].get_xlabel() == "duration"


def test_constructs_that_do_not_fit_are_refused_with_those_that_do():
    sde, start = cases.BRIDGED["aphid"]
    options = {"start": start, "end": [800], "duration": 1, "observe": [sj.obs.Normal("N", 5.0)]}
    for name, message in (
        ("gp-s", "known end point.*'gp-n'"),
        ("xyz", "Unknown.*'rb-'"),
        ("bs", "one state"),
    ):
        with pytest.raises(ValueError, match=message):
            sj.compare_bridges(sde, constructs=[name], **options)


@pytest.mark.parametrize("tries", [24, pytest.param(2, marks=pytest.mark.slow)])
def test_exact_bladt_sorensen_bridges_have_the_ornstein_uhlenbeck_law(tries):
    start, end, duration, steps = 1.5, 1.0, 1.0, 16
    transform = sj.paths.Lamperti(sj.models.OrnsteinUhlenbeck(1.0, 1.0), jnp.asarray(start))

    def chain(key):
        def move(residual, key):
            return bridges.BladtSorensen(tries=tries).move(
                key, transform, end - start, duration, residual
            )

        residual, info = jax.lax.scan(move, jnp.zeros(steps - 1), jr.split(key, 25))
        return residual[steps // 2 - 1] + (start + end) / 2, info.fell_back.mean()

    middles, fell_back = jax.jit(jax.vmap(chain))(jr.split(jr.key(0), 2000))
    assert_normal_moments(
        middles, (start + end) / (2 * np.cosh(duration / 2)), np.tanh(duration / 2) / 2
    )
    assert 0 < fell_back.mean() < (0.5 if tries == 24 else 1)


def test_spliced_bridges_have_the_likelihoods_law_on_a_coarse_grid():
    """Narrower ones make a Gibbs sampler raise the rate, which narrows them further."""
    rate, steps, zero = 20.0, 20, jnp.zeros(())
    transform = sj.paths.Lamperti(sj.models.OrnsteinUhlenbeck(rate, 1.0), zero)

    def middle(key):
        move = bridges.BladtSorensen(exact=False).move
        return move(key, transform, zero, 1.0, jnp.zeros(steps - 1))[0][steps // 2 - 1]

    # The ends are forgotten, and the trapezoidal rule keeps the stationary law at any step.
    middles = jax.jit(jax.vmap(middle))(jr.split(jr.key(0), 4000))
    assert_normal_moments(middles, 0.0, 1 / (2 * rate))


class PlainCIR(sj.SDE):
    def drift(self, t, x):
        return 0.8 * (2.0 - x)

    def diffusion(self, t, x):
        return 0.5 * jnp.sqrt(x)[:, None]


@pytest.mark.parametrize(
    "sde", [sj.models.CoxIngersollRoss(0.8, 2.0, 0.5), PlainCIR()], ids=["closed", "numerical"]
)
def test_the_augmented_likelihood_averages_to_the_transition_density(sde):
    walks = np.random.default_rng(0).normal(size=(2000, 64)).cumsum(1) / 8
    residuals = walks[:, :-1] - walks[:, -1:] * np.arange(1, 64) / 64
    term = jax.vmap(
        lambda r: sj.paths.augmented_log_likelihood(sde, jnp.asarray(1.0), jnp.asarray(2.3), 1.0, r)
    )
    scale = 0.25 * -np.expm1(-0.8) / 3.2
    assert_unbiased(
        jax.jit(term)(residuals), stats.ncx2.logpdf(2.3, 25.6, np.exp(-0.8) / scale, scale=scale)
    )


@pytest.mark.parametrize("rate", [1.0, 10.0, 40.0])
def test_the_grids_error_does_not_build_up_under_fast_reversion(rate):
    sde, step, zero = sj.models.OrnsteinUhlenbeck(rate, 1.0), 0.1, jnp.zeros(())
    times = step * np.arange(1, 50)
    covariance = np.minimum.outer(times, times) - np.outer(times, times) / 5

    def term(residual):
        return sj.paths.augmented_log_likelihood(sde, zero, zero, 5.0, residual)

    # The term is quadratic in the bridge, so its average over Brownian bridges is a determinant.
    curvature = jax.jit(jax.hessian(term))(0 * times)
    found = term(0 * times) - np.linalg.slogdet(np.eye(49) - covariance @ curvature)[1] / 2
    exact = stats.norm.logpdf(0, 0, np.sqrt(-np.expm1(-10 * rate) / (2 * rate)))
    assert abs(found - exact) < (rate * step / 4) ** 2 + 1e-6
