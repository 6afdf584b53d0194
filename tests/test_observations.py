"""Each row's own error, censoring of any law, and the windows of counts."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from sdejax._compile.runtime import as_working
from sdejax.data.segments import covariates, take, timeline
from sdejax.model.unit import resolve

from . import oracles
from .checks import assert_posterior
from .estimators import dataset_of, guided_log_weights
from .test_likelihoods import GammaError

slow = pytest.mark.slow


class Counter(sj.SDE):
    states = ("cases", "level")
    rate: sj.Param

    def drift(self, t, x):
        return jnp.array([self.rate, 0.0])

    def diffusion(self, t, x):
        return jnp.diag(jnp.array([2.0, 0.5]))


def counter(accumulate, rate=100.0, t0=0):
    observe = {
        "count": sj.obs.Normal(lambda x, sde: x[0] + 0 * sde.rate, 3.0),
        "daily": sj.obs.Normal(lambda x: 2 * x[1], 1.0),
    }
    return sj.Model(Counter(rate), observe, {"level": 0.0}, t0=t0, accumulate=accumulate)


WEEKS = pd.DataFrame({"time": [7.0, 14, 21, 28, 35], "count": [704.0, 693, 699, 708, 697]})
WEEKS = WEEKS.assign(daily=np.nan, days=7.0)
DAYS = pd.DataFrame({"time": np.arange(1.0, 36), "daily": 0.0}).merge(
    WEEKS.drop(columns="daily"), how="left"
)


def covered(model, table):
    """How long the accumulator has run at each count."""
    data = dataset_of(model, table)
    resets = data.time[(data.forcing.keep[:, 0] == 0) | (data.steps == 0)]
    times = data.time[~np.isnan(data.values[:, 0, 0])]
    return times - resets[np.searchsorted(resets, times) - 1]


@pytest.mark.filterwarnings("error")
def test_only_a_column_that_depends_on_an_accumulator_resets_it():
    np.testing.assert_array_equal(covered(counter(["cases"]), DAYS), 7)


GAPS = {
    "missing": (WEEKS.assign(count=WEEKS["count"].mask(WEEKS["time"] == 21)), 0),
    "absent": (WEEKS.drop(2), 0),
    "early": (WEEKS, -21),
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_gap_changes_no_declared_window(gap):
    table, t0 = GAPS[gap]
    for window in (7, "days"):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(covered(counter({"cases": window}, t0=t0), table), 7)
    with pytest.warns(UserWarning, match=r"cover all of the (14|28).*accumulate=\{'cases'"):
        dataset_of(counter(["cases"], t0=t0), table)


@slow
def test_the_likelihood_of_counts_over_unequal_windows():
    table = WEEKS.assign(days=[7, 3, 7, 5.5, 7], count=[704, 310, np.nan, 541, 697])
    days, counts = table.dropna(subset="count")[["days", "count"]].to_numpy().T
    np.testing.assert_allclose(
        guided_log_weights(counter({"cases": "days"}, t0=-10), table, 3, substeps=2),
        stats.norm.logpdf(counts, 100 * days, np.sqrt(4 * days + 9)).sum(),
    )


def test_rounded_times_leave_no_slivers_between_windows():
    table = WEEKS.assign(time=(WEEKS["time"] / 365.25).round(4))
    assert len(dataset_of(counter({"cases": 7 / 365.25}), table).time) == 6


@pytest.mark.parametrize(
    ("window", "t0", "message"),
    [
        (8, -1, "row 1.*overlaps"),
        (7, None, "row 0.*begins at time 0, before the initial state"),
        ("daily", 0, "positive length of time in 'daily'"),
        (-7, 0, "must be a positive number"),
    ],
)
def test_impossible_windows_are_refused(window, t0, message):
    with pytest.raises(ValueError, match=message):
        dataset_of(counter({"cases": window}, t0=t0), WEEKS)


def at_second_time(model, table):
    data = dataset_of(model, table)
    unit = resolve(model, None, take(covariates(data), 0))
    return unit, as_working(take(timeline(data).observed, 1))


def test_rows_at_one_time_keep_their_own_errors(double):
    table = pd.DataFrame(
        {
            "time": 1.0,
            "y": [np.nan, 1.0, 2.0, np.nan],
            "hits": [3, np.nan, np.nan, 40],
            "assay": [1.0, np.nan, np.nan, 0.1],
            "east": [0.1, np.nan, 0.5, 0.9],
            "north": [0.4, np.nan, np.nan, 0.2],
            "sd": [0.3, 0.1, 2.0, 0.7],
            "trials": [10, np.nan, np.nan, 50],
            "tilt": [0.5, np.nan, 0.0, -0.8],
        }
    )
    observe = {
        "y": sj.obs.Normal("cases", sj.Input("sd")),
        "hits": sj.obs.Binomial("level", sj.Input("trials")),
        "assay": sj.obs.Combined("cases", sj.Input("sd"), 0.5),
        ("east", "north"): sj.obs.CorrelatedNormal(
            Counter.states, [sj.Input("sd"), 0.5], sj.Input("tilt")
        ),
    }
    model = sj.Model(Counter(1.0), observe, {"cases": 0.0, "level": 0.5}, t0=0)
    (unit, row), x = at_second_time(model, table), np.array([0.8, 0.6])
    ellipses = [
        stats.multivariate_normal.logpdf(y, x, [[sd**2, r * sd / 2], [r * sd / 2, 0.25]])
        for y, sd, r in (([0.1, 0.4], 0.3, 0.5), ([0.9, 0.2], 0.7, -0.8))
    ]
    expected = [
        stats.norm.logpdf([1, 2], 0.8, [0.1, 2]).sum(),
        stats.binom.logpmf([3, 40], [10, 50], 0.6).sum(),
        stats.norm.logpdf([1, 0.1], 0.8, np.hypot([0.3, 0.7], 0.4)).sum(),
        sum(ellipses) + stats.norm.logpdf(0.5, 0.8, 2),
    ]
    densities, pooled = jax.jit(
        lambda x, row: (unit.log_densities(x, row), unit.linearise(x, row))
    )(x, row)
    np.testing.assert_allclose(densities, expected, rtol=1e-6)
    assert pooled.variance[0] == pytest.approx(1 / 100.25)
    with pytest.raises(ValueError, match="rows differ in 'sd'"):
        dataset_of(model, table.assign(sd=[0.3, np.nan, 2.0, 0.7]))
    with pytest.raises(ValueError, match="'sd' has two values"):
        dataset_of(sj.Model(Counter(sj.Input("sd")), observe, model.initial), table)


def _negative_binomial(mean, k):
    return stats.nbinom(k, k / (k + mean))


CENSORED = {
    "t": (lambda k: sj.obs.StudentT("x", 0.5, k), lambda v, k: stats.t(k, v, 0.5), 3.0, 2.0),
    "gamma": (lambda k: GammaError("x", k), lambda v, k: stats.gamma(k, 0, v / k), 4.0, 2.0),
    "counts": (lambda k: sj.obs.NegativeBinomial("x", k), _negative_binomial, 0.7, 5.0),
    "many": (lambda k: sj.obs.NegativeBinomial("x", k), _negative_binomial, 30.0, 4000.0),
    "trials": (lambda k: sj.obs.Binomial("x", 400), lambda v, k: stats.binom(400, v), 1.0, 20.0),
}


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(
    "name", [name if name == "t" else pytest.param(name, marks=slow) for name in CENSORED]
)
def test_any_law_can_be_censored(name, upper, double):
    law, reference, shape, limit = CENSORED[name]
    values = limit * np.array([0.1, 0.6, 1.0, 1.3, 8.0]) / (400 if name == "trials" else 1)

    def density(value, shape):
        censored = sj.obs.Censored(law(shape), **{"above" if upper else "below": limit})
        return censored.log_density(jnp.asarray(limit), value)

    def expected(value, shape):
        own = reference(value, shape)
        return own.logsf(limit - hasattr(own.dist, "pmf")) if upper else own.logcdf(limit)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(density, (0, 1)), (0, None)))(values, shape)
    np.testing.assert_allclose(found, expected(values, shape), rtol=1e-4, atol=1e-6)
    for slope, (a, b) in zip(slopes, 1e-6 * np.eye(2), strict=True):
        ends = [expected(values * (1 + s * a), shape * (1 + s * b)) for s in (1, -1)]
        relative = slope * (values if a else shape)
        np.testing.assert_allclose(relative, (ends[0] - ends[1]) / 2e-6, rtol=3e-3, atol=1e-5)


@slow
def test_a_censored_t_fit_agrees_with_quadrature():
    y = np.maximum(1 + 0.5 * np.random.default_rng(2).standard_t(3, 25), 0.8)
    law = sj.obs.Censored(sj.obs.StudentT("x", 0.5, dist.LogNormal(1.5, 0.5)), below=0.8)
    model = sj.Model(sj.models.OrnsteinUhlenbeck(1.0, 1.0), {"y": law}, {"x": 0.0}, t0=0)
    posterior = sj.fit(model, {"time": np.ones(25), "y": y}, substeps=1, progress=False).posterior
    x, log_df = np.meshgrid(np.linspace(0, 2, 201), np.linspace(-1, 4, 101))
    errors = stats.t(np.exp(log_df)[..., None], x[..., None], 0.5)
    density = np.where(y > 0.8, errors.logpdf(y), errors.logcdf(0.8)).sum(-1)
    density -= x**2 / 2 + 2 * (log_df - 1.5) ** 2
    assert_posterior(posterior["x"][..., 0], *oracles.grid_moments(density, x))
    assert_posterior(np.log(posterior["y.df"]), *oracles.grid_moments(density, log_df))


@pytest.mark.parametrize(
    "other",
    [
        dist.HalfNormal(2),
        dist.HalfCauchy(1),
        1.0,
        sj.Random(dist.HalfNormal, scale=1.0),
    ],
)
def test_one_shared_name_has_one_declaration(other):
    def model(rate, first, second):
        laws = {"a": sj.obs.Normal("cases", first), "b": sj.obs.Normal("level", second)}
        return sj.Model(Counter(rate), laws)

    model(1.0, sj.Shared("sd", dist.HalfNormal(1)), sj.Shared("sd", dist.HalfNormal(1.0)))
    with pytest.raises(ValueError, match="'sd' is declared twice"):
        model(1.0, sj.Shared("sd", dist.HalfNormal(1)), sj.Shared("sd", other))
    with pytest.raises(ValueError, match="'rate' is declared twice"):
        model(other, sj.Shared("rate", dist.HalfNormal(1)), 1.0)


@pytest.mark.parametrize("power", [1, 0.5, 1.0, 2])
def test_proportional_error_goes_by_the_size_of_a_negative_value(power, double):
    law, sd = sj.obs.Normal("x", 0.2, power=power), 0.2 * 2**power
    y, value = jnp.asarray(-2.5), jnp.asarray(-2.0)
    assert law.log_density(y, value) == pytest.approx(stats.norm.logpdf(-2.5, -2, sd))
    assert law.log_tail(y, value, False) == pytest.approx(stats.norm.logcdf(-2.5, -2, sd))
    assert law.gaussian(y, value)[1] == pytest.approx(sd**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "limits", "y", "expected"),
    [
        (sj.obs.LogNormal("x", 1.0), {"below": 1.0, "limit": 0.0}, 1, stats.norm.cdf(-np.log(2))),
        (sj.obs.Poisson("x"), {"below": 2, "limit": 0}, 2, stats.poisson.cdf(2, 2)),
        (sj.obs.Poisson("x"), {"above": 3, "limit": 4}, 3, stats.poisson.pmf([3, 4], 2).sum()),
    ],
)
def test_a_censored_interval_includes_its_ends(law, limits, y, expected, double):
    density = jax.jit(jax.value_and_grad(sj.obs.Censored(law, **limits).log_density, 1))
    value, gradient = density(jnp.asarray(1.0 * y), jnp.asarray(2.0))
    assert value == pytest.approx(np.log(expected)) and np.isfinite(gradient)
