"""Doses with a lag, a fraction and a duration, against the closed form of one compartment."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj

from . import oracles
from .checks import assert_normal_moments, assert_posterior
from .estimators import dataset_of
from .test_observations import counter

slow = pytest.mark.slow
NAN = np.nan
TABLE = pd.DataFrame(
    {
        "time": [0, 0.5, 1, 1.2, 2.5, 4, 6, 9],
        "mg": [10, NAN, 5, 8, NAN, NAN, 4, NAN],
        "y": [NAN, 0.2, 1.9, 3.0, 10.6, 8.9, 4.6, 3.9],
    }
)
TIME, GIVEN = TABLE["time"].to_numpy(), TABLE.dropna(subset="mg")


def model(sigma=1e-7, **parts):
    sde, doses = sj.models.OrnsteinUhlenbeck(0.3, sigma), {"mg": sj.Dose("x", **parts)}
    return sj.Model(sde, {"y": sj.obs.Normal("x", 0.5)}, {"x": 0.0}, doses=doses)


def mean(lag=0.0, fraction=1.0, duration=0.0):
    lag, duration = (np.asarray(part)[..., None, None] for part in (lag, duration))
    since = TIME[:, None] - GIVEN["time"].to_numpy() - lag
    left = np.exp(-0.3 * since) * (since > 0)
    if duration.any():
        left *= np.expm1(0.3 * np.minimum(since, duration)) / (0.3 * duration)
    return fraction * left @ GIVEN["mg"].to_numpy()


@pytest.mark.parametrize(
    "names",
    [
        "lag fraction duration",
        *(pytest.param(names, marks=slow) for names in ("lag", "fraction", "duration")),
    ],
)
def test_estimated_parts_act_at_their_exact_times(names):
    values = {"lag": [0, 0.3, 1.5, 3.1], "fraction": [1, 0.5, 0.8, 2], "duration": [0.2, 1, 2.9, 7]}
    values = {name: values[name] for name in names.split()}
    parts = {name: sj.Random(dist.Exponential, rate=1.0) for name in values}
    table = pd.DataFrame({"id": range(4)}).merge(TABLE, how="cross")
    given = {f"mg.{name}": own for name, own in values.items()}
    drawn = sj.simulate(model(**parts), table, unit="id", parameters=given)
    for unit, own in drawn.groupby("id"):
        expected = mean(**{name: value[unit] for name, value in values.items()})
        np.testing.assert_allclose(own["x.latent"], expected, atol=1e-5)


def test_known_parts_are_numbers_or_columns():
    known = model(lag="late", fraction=0.5, duration=sj.Input("hours"))
    table = pd.DataFrame(
        {"time": [0, 3], "mg": [8, 2], "late": [1, NAN], "hours": [0.5, 0], "y": 1}
    )
    data = dataset_of(known, table)
    np.testing.assert_array_equal(data.time, [0, 1, 1.5, 3])
    np.testing.assert_array_equal(data.forcing.infusion[:, 0], [0, 8, 0, 0])
    np.testing.assert_array_equal(data.forcing.bolus[:, 0], [0, 0, 0, 1])
    with pytest.raises(ValueError, match="lag of the dose 'mg' must be a number that is not neg"):
        model(lag=-1)


def test_an_input_carried_backward():
    sde = sj.models.OrnsteinUhlenbeck(1.0, 1.0, sj.Input("feed", "backward"))
    fed = sj.Model(sde, {"y": sj.obs.Normal("x", 1.0)}, {"x": 0.0}, t0=0)
    data = dataset_of(fed, {"time": [1, 2, 3], "feed": [5, NAN, 7], "y": 1})
    np.testing.assert_array_equal(data.forcing.level[:, 0], [5, 7, 7, 7])
    np.testing.assert_array_equal(data.levels[:, 0], [5, 5, 7, 7])


@slow
@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_a_lag_and_a_duration_have_their_posterior(method):
    prior = dist.LogNormal(0, 0.5)
    fit = sj.fit(
        model(0.4, lag=prior, duration=prior, fraction=0.8), TABLE, method=method, progress=False
    )
    logs, t = np.meshgrid(*[np.linspace(-2.5, 2, 300)] * 2), TIME[1:]
    path = np.exp(-0.3 * np.abs(np.subtract.outer(t, t))) - np.exp(-0.3 * np.add.outer(t, t))
    errors = TABLE["y"].to_numpy() - mean(np.exp(logs[0]), 0.8, np.exp(logs[1]))
    density = stats.multivariate_normal.logpdf(
        errors[..., 1:], cov=path * 0.16 / 0.6 + np.eye(7) / 4
    )
    density -= 2 * (logs[0] ** 2 + logs[1] ** 2)
    for name, log in zip(("mg.lag", "mg.duration"), logs, strict=True):
        assert_posterior(np.log(fit.posterior[name]), *oracles.grid_moments(density, log))


@slow
def test_simulated_rows_have_their_own_windows_and_errors():
    base = counter({"cases": 7.0})
    law = sj.obs.Normal("cases", sj.Input("sd"))
    counted = sj.Model(base.sde, {"y": law}, base.initial, t0=0, accumulate={"cases": 7.0})
    with pytest.warns(UserWarning, match="'y' is NaN where its window begins before t0"):
        drawn = sj.simulate(
            counted, {"time": [3, 7, 7, 9, 30], "sd": [1, 1, 9, 2, NAN]}, draws=1000
        )
    counts = drawn["y"].to_numpy().reshape(-1, 5)
    assert np.isnan(counts[:, 0]).all()
    assert_normal_moments(counts[:, 1:], 700, 28 + np.array([1, 81, 4, 4]))
