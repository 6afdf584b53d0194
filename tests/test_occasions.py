"""Effects that vary by occasion, resets, and inputs with a table of their own."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from sdejax.predict.visual_check import binned, compared

from .checks import assert_normal_moments, assert_posterior
from .estimators import dataset_of

slow = pytest.mark.slow
NAN = np.nan


class Tank(sj.SDE):
    states = ("x",)
    inflow: sj.Param
    leak: sj.Param = 0.0
    noise: sj.Param = 0.0

    def drift(self, t, x):
        return self.inflow - self.leak * x

    def diffusion(self, t, x):
        return jnp.full((1, 1), self.noise)


def tank(*parameters, initial=0.0, **options):
    return sj.Model(Tank(*parameters), {"y": sj.obs.Normal("x", 0.5)}, {"x": initial}, **options)


def by_occasion(family=dist.Normal, loc=0.0, scale=1.0):
    return sj.Random(family, loc=loc, scale=scale, occasion="occ")


def test_each_occasion_has_its_own_value_and_a_reset_cuts_doses_off():
    table = pd.DataFrame(
        [
            [0, 1, 4, 0, 10],
            [1, 1, NAN, 0, 10 + 1 + 1],  # a quarter of the infusion
            [2, 1, NAN, 0, 10 + 2 + 3],
            [2, 3, 8, 1, 15],  # a reset with a dose, just after that measurement
            [3, NAN, NAN, 0, 30 - 2],
            [4, NAN, 6, 0, 30 - 4 + 2],
            [5, 1, NAN, 1, 30 - 6 + 6],  # before the last dose arrives
            [9, NAN, NAN, 0, 10 + 4],
        ],
        columns=["time", "occ", "mg", "time.reset", "expected"],
    )
    dose = sj.Dose("x", 2.0, lag=by_occasion(dist.LogNormal))
    model = tank(by_occasion(), initial=by_occasion(), doses={"mg": dose})
    values = {"inflow": [1, -2], "mg.lag": [0.5, 1.5], "x.initial": [10, 30]}
    drawn = sj.simulate(model, table, parameters=values)
    np.testing.assert_allclose(drawn["x.latent"], table["expected"], atol=1e-5)


def test_a_reset_cuts_off_doses_at_known_times():
    model = tank(0.0, doses={"mg": sj.Dose("x", "hours", lag="late")})
    table = {"time": [0, 1, 2, 9], "mg": [8, 1, 0, 0], "hours": [4, 0, 0, 0], "late": [0, 2, 0, 0]}
    data = dataset_of(model, table | {"y": 1, "time.reset": [0, 0, 1, 0]})
    np.testing.assert_array_equal(data.forcing.infusion[:, 0], [2, 2, 0, 0])
    np.testing.assert_array_equal(data.forcing.keep[:, 0], [1, 1, 0, 1])
    assert not data.forcing.bolus.any()


def crossover(subjects, scale, seed=0):
    """Two periods, with a reset between. Also gives the covariance of a subject's measurements."""
    since, period = np.tile([1.0, 2, 3], 2), np.repeat([1, 2], 3)
    same = np.equal.outer(period, period)
    covariance = np.outer(since, since) * (1 + np.multiply.outer(scale**2, same)) + np.eye(6) / 4
    covariance += same * (0.09 * np.minimum.outer(since, since) + 0.04)
    y = np.random.default_rng(seed).multivariate_normal(
        2 * since, covariance.reshape(-1, 6, 6)[0], subjects
    )
    records = pd.DataFrame(
        {
            "ID": np.repeat(range(subjects), 8),
            "TIME": np.tile(range(4), 2 * subjects),
            "EVID": np.tile([3, 0, 0, 0], 2 * subjects),
            "DV": np.insert(y, [0, 3], NAN, axis=1).ravel(),
        }
    )
    return sj.read_nonmem(records), y - 2 * since, covariance


def crossover_model(scale):
    subject = sj.Random(dist.Normal, loc=2.0, scale=1.0)
    inflow = sj.Random(dist.Normal, loc=subject, scale=scale, occasion="ID.occasion")
    law = sj.obs.Normal("x", 0.5)
    return sj.Model(Tank(inflow, 0.0, 0.3), {"DV": law}, {"x": dist.Normal(0, 0.2)})


LAYOUT = {"time": "TIME", "unit": "ID", "progress": False}


@slow
def test_the_likelihood_and_predictions_of_a_crossover():
    table, errors, _ = crossover(20, np.array(0.6))
    estimate = sj.estimate(crossover_model(dist.HalfNormal(1)), table, **LAYOUT)
    scale = estimate.summary().loc["inflow.scale", "estimate"]
    covariances = crossover(1, scale * np.array([1, 0.98, 1.02]))[2]
    exact = [stats.multivariate_normal.logpdf(errors, cov=own).sum() for own in covariances]
    assert estimate.log_likelihood == pytest.approx(exact[0], abs=0.01)
    assert np.argmax(exact) == 0
    assert not estimate.warnings
    assert "inflow[3, 2]" in estimate.effects.index

    # A third period shares only the subject's effect, for a known subject and a new one alike.
    third = pd.DataFrame({"ID": 0, "TIME": [10, 11], "TIME.reset": [1, 0], "ID.occasion": 3})
    stranger = pd.concat([table[table["ID"] == 0], third]).assign(ID=99)
    weights = np.linalg.solve(covariances[0], since := np.tile([1.0, 2, 3], 2))
    moments = 2 + weights @ errors[0], 1 - weights @ since + scale**2 + 0.09 + 0.04
    for design in (third, stranger):
        drawn = estimate.predict(design, draws=200)
        assert_normal_moments(drawn.loc[drawn["TIME"] == 11, "x.latent"], *moments)

    check = estimate.predictive_check(table, against="TIME.recorded", quantiles=[0.5], draws=2000)
    assert check["at"].tolist() == [1, 2, 3]
    medians = np.median((errors + 2 * since).reshape(-1, 3), axis=0)
    np.testing.assert_allclose(check["observed"], medians)
    error = 1.26 * (check["upper"] - check["lower"]) / 3.92 / 2000**0.5
    assert (np.abs(check["simulated"] - [2, 4, 6]) < 4.5 * error).all()
    assert len(sj.plots.predictive_check(estimate, by="ID.occasion", draws=2000).axes) == 2


@slow
@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_the_variation_between_occasions_has_its_posterior(method):
    table, errors, _ = crossover(12, np.array(0.6))
    fit = sj.fit(crossover_model(dist.HalfNormal(1)), table, method=method, **LAYOUT)
    scales = np.linspace(0.002, 3, 600)
    covariances = crossover(1, scales)[2]
    density = [stats.multivariate_normal.logpdf(errors, cov=own).sum() for own in covariances]
    weights = np.exp(density - scales**2 / 2 - np.max(density))
    mean = np.average(scales, weights=weights)
    sd = np.average((scales - mean) ** 2, weights=weights) ** 0.5
    assert_posterior(fit.posterior["inflow.scale"], mean, sd)
    assert fit.posterior["inflow"].dims == ("chain", "draw", "ID", "ID.occasion")


def test_what_cannot_vary_by_occasion_is_refused():
    table = {"time": [0, 1], "occ": [1, 2], "y": 1}
    with pytest.raises(ValueError, match="Nest them the other way"):
        sj.simulate(tank(sj.Random(dist.Normal, loc=by_occasion(), scale=1.0)), table)
    with pytest.raises(ValueError, match="same `occasion`"):
        subject = sj.Random(dist.Normal, loc=0.0, scale=1.0)
        tank(by_occasion(), subject, correlate={("inflow", "leak"): 0.5})
    with pytest.raises(ValueError, match=r"'occ' holds 1\.5"):
        dataset_of(tank(by_occasion()), table | {"occ": [1, 1.5]})
    with pytest.raises(ValueError, match="differ in 'occ'"):
        dataset_of(tank(by_occasion()), table | {"time": [1, 1]})


@slow
def test_effects_of_one_occasion_can_be_correlated():
    model = tank(by_occasion(), initial=by_occasion(), correlate={("inflow", "x.initial"): 0.8})
    drawn = sj.simulate(model, {"time": [0, 1], "occ": [1, 2]}, draws=4000).attrs["parameters"]
    first, second = np.array(drawn["inflow"])[:, 0], np.array(drawn["x.initial"])[:, 0]
    assert_normal_moments(first - second, 0, 0.4)
    assert_normal_moments(first - second[:, ::-1], 0, 2)


def test_an_input_with_its_own_table_adds_no_nodes():
    times = np.linspace(0, 10, 1001)
    feed = sj.Input("feed", "linear", table={"time": times, "feed": np.cos(times)})
    data = dataset_of(tank(feed), {"time": np.arange(0, 10, 0.5), "y": 1})
    assert len(data.time) == 20
    drawn = sj.simulate(tank(feed), [0, 3, 7], substeps=50)
    steps = np.append(np.linspace(0, 3, 51)[:-1], np.linspace(3, 7, 51))
    euler = np.cumsum(np.cos(steps[:-1]) * np.diff(steps))[[49, 99]]
    np.testing.assert_allclose(drawn["x.latent"][1:], euler, atol=1e-4)
    with pytest.raises(ValueError, match="does not reach time 11"):
        dataset_of(tank(feed), {"time": [0, 11], "y": 1})
    with pytest.raises(ValueError, match="two or more times"):
        sj.Input("feed", "linear", table={"time": [0, 0, 1], "feed": [1, 2, 3]})


@slow
def test_a_brief_pulse_in_a_dated_table_by_unit_is_not_stepped_over():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 30, 30.01, 30.03, 70, 0, 70], "D")
    own = pd.DataFrame({"id": list("aaaaabb"), "day": dates, "feed": [0, 0, 1400, 0, 0, 0, 2]})
    model = tank(sj.Input("feed", "linear", table=own, time="day", unit="id"))
    table = pd.DataFrame({"id": list("aabb"), "time": dates[[0, 4, 0, 4]]})
    drawn = sj.simulate(model, table, unit="id", time_unit="week")
    np.testing.assert_allclose(drawn["x.latent"], [0, 3, 0, 10], rtol=1e-3)


def test_the_bins_and_the_correction_of_a_predictive_check():
    x = np.array([1, 1 + 1e-9, 1, 2, 3, 4])
    assert binned(x, 4).tolist() == [0, 0, 0, 1, 2, 3]
    assert binned(x, 2).tolist() == [0, 0, 0, 1, 1, 1]
    assert binned(x, [1, 3, 4]).tolist() == [0, 0, 0, 0, 1, 1]
    doses = np.array([1.0, 10, 100])
    simulated = np.outer(np.linspace(0.5, 1.5, 101), doses)
    (row,) = compared(np.zeros(3), 1.2 * doses, simulated, 1, [1.0], 0.9, corrected=True)
    found = [row[name] for name in ("observed", "lower", "simulated", "upper")]
    np.testing.assert_allclose(found, [12, 5.5, 10, 14.5])
