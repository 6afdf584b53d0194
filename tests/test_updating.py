"""Predictions that are conditioned on measurements which the fit never saw."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import wrightomega

import sdejax as sj

from . import oracles
from .checks import assert_mean, assert_normal_moments
from .test_effects import Trend
from .test_prediction import fit_with

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan


@slow
def test_known_and_new_units_have_the_closed_form_of_a_linear_mixed_model():
    rng, draws = np.random.default_rng(0), 1000
    location = sj.Linear("diet", dist.Normal(0, 2), [0.5])
    slope = sj.Random(dist.Normal, loc=location, scale=dist.LogNormal(-0.5, 0.6))
    model = sj.Model(Trend(slope), {"y": sj.obs.Normal("x", 0.3)}, {"x": dist.Normal(0, 1)}, t0=0)
    table = pd.DataFrame({"id": [1, 1, 2, 2], "time": [1.0, 2] * 2, "y": [0.4, 1.9, 1.0, 0.7]})
    intercept, scale = rng.normal(1, 0.5, draws), rng.lognormal(-0.5, 0.5, draws)
    values = {"slope.loc.intercept": intercept, "slope.scale": scale}
    values |= dict.fromkeys(("slope", "x.initial"), np.full((draws, 2), 7.0))
    states = {"x": np.full((draws, 6), 5.0)}
    fit = fit_with(model, table.assign(diet=list("aabb")), values, states, unit="id")
    plan = pd.DataFrame(
        {
            "id": [1, 1, 1, 1, 2, "new", "new", "new", "new"],
            "time": [2, 3, 1.5, 6, 2, 0.5, 2, 2, 4],
            "y": [1.9, 4.1, NAN, NAN, 0.7, 0.2, -1.0, -0.6, NAN],
            "diet": list("aaaabbbbb"),
        }
    )
    latent = fit.predict(plan, draws=draws)["x.latent"].to_numpy().reshape(draws, -1)
    np.testing.assert_array_equal(latent[:, 4], 5)
    cases = [
        ([1, 2, 3], [0.4, 1.9, 4.1], 0.0, [1, 2, 3]),
        ([0.5, 2, 2], [0.2, -1, -0.6], 0.5, [5, 8]),
    ]
    for times, y, shift, rows in cases:
        t = np.append(times, plan["time"][rows])
        covariance = 1 + scale[:, None, None] ** 2 * np.outer(t, t) + np.minimum.outer(t, t) / 4
        prior, cross = np.outer(intercept + shift, t), covariance[:, 3:, :3]
        gain = cross @ np.linalg.inv(covariance[:, :3, :3] + 0.09 * np.eye(3))
        mean = prior[:, 3:] + np.einsum("dij,dj->di", gain, y - prior[:, :3])
        variance = np.einsum("dii->di", covariance)[:, 3:] - (gain * cross).sum(-1)
        assert_normal_moments((latent[:, rows] - mean) / np.sqrt(variance), 0, 1)


class Saturable(sj.SDE):
    states = ("amount",)
    speed: sj.Param

    def drift(self, t, x):
        return -self.speed * x / (20 + x)

    def diffusion(self, t, x):
        return 1e-4 * jnp.ones((1, 1))


@slow
def test_a_new_subject_of_a_nonlinear_model_agrees_with_quadrature():
    speed = sj.Random(dist.LogNormal, loc=dist.Normal(2, 1), scale=0.7)
    model = sj.Model(
        Saturable(speed),
        {"y": sj.obs.StudentT("amount", 6.0, 4.0)},
        {"amount": 0.0},
        doses={"mg": sj.Dose("amount")},
    )
    table = pd.DataFrame({"id": 1, "time": [0.0, 5], "mg": [100, NAN], "y": [NAN, 60]})
    values = {"speed.loc": [2.0], "speed": [[9.0]]}
    fit = fit_with(model, table, values, {"amount": [[0, 60]]}, unit="id")
    plan = {"id": 2, "time": [0, 2, 4, 8], "mg": [100, NAN, 50, NAN], "y": [NAN, 88, 62, NAN]}
    drawn = fit.predict(plan, draws=1000)["amount.latent"].to_numpy().reshape(-1, 4)

    def after(amount, duration):
        return 20 * wrightomega(np.log(amount / 20) + (amount - np.exp(logs) * duration) / 20)

    logs = np.linspace(-2, 5, 2000)
    density = stats.norm.logpdf(logs, 2, 0.7)
    density += sum(stats.t.logpdf(y, 4, after(100, t), 6) for t, y in ((2, 88), (4, 62)))
    for column, amount in ((2, after(100, 4)), (3, after(after(100, 4) + 50, 4))):
        mean, sd = oracles.grid_moments(density, amount)
        assert_normal_moments(drawn[:, column], mean, sd**2)


@slow
def test_a_weekly_update_of_a_series_with_counts_agrees_with_quadrature():
    class Growth(sj.SDE):
        states = ("size",)
        rate: sj.Param

        def drift(self, t, x):
            return self.rate * x

        def diffusion(self, t, x):
            return 0.8 * x[None]

    model = sj.Model(Growth(dist.Normal(0, 1)), {"y": sj.obs.Poisson("size")}, {"size": 2.0}, t0=0)
    fit = fit_with(model, {"time": [1.0], "y": [0]}, {"rate": [0.5]}, {"size": [[2, 1]]})
    drawn = np.log(fit.predict({"time": [1, 2], "y": [NAN, 6]}, draws=1000)["size.latent"])
    first, second = np.meshgrid(*[np.linspace(-5, 5, 400)] * 2)
    density = stats.poisson.logpmf(0, np.exp(first)) + stats.poisson.logpmf(6, np.exp(second))
    density += stats.norm.logpdf([first - np.log(2), second - first], 0.18, 0.8).sum(0)
    for row, logs in enumerate((first, second)):
        mean, sd = oracles.grid_moments(density, logs)
        assert_normal_moments(drawn[row::2], mean, sd**2)


@slow
def test_an_effect_of_either_sign_keeps_both_modes():
    slope = sj.Random(dist.Normal, loc=0.3, scale=1.5)
    model = sj.Model(Trend(slope), {"y": sj.obs.Normal(jnp.square, 3.0)}, {"x": 0.0}, t0=0)
    fit = fit_with(model, {"time": [1.0], "y": [NAN]}, {"slope": [[0.0]]}, {"x": [[0, 0]]})
    drawn = fit.predict({"time": [4], "y": [64]}, draws=1000)["x.latent"]
    x = np.linspace(-12, 12, 4000)
    weights = stats.norm.pdf(x, 1.2, 37**0.5) * stats.norm.pdf(64, x**2, 3)
    assert_mean(drawn > 0, weights[x > 0].sum() / weights.sum())
