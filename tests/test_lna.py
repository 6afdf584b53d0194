import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import sdejax as sj
from benchmarks import cases
from sdejax import lna

from . import linear, oracles
from .checks import assert_normal_moments
from .estimators import lna_log_likelihood

pytestmark = pytest.mark.usefixtures("double")


class Numerical(sj.SDE):
    """Hides a model's closed forms."""

    sde: sj.SDE

    def drift(self, t, x):
        return self.sde.drift(t, x)

    def covariance(self, t, x):
        return self.sde.covariance(t, x)


class OnLogScale(Numerical):
    def drift(self, t, x):
        return self.sde.drift(t, jnp.exp(x)) / jnp.exp(x) - self.covariance(t, x)[0] / 2

    def covariance(self, t, x):
        return self.sde.covariance(t, jnp.exp(x)) / jnp.exp(2 * x)


@pytest.mark.parametrize(
    ("sde", "start", "duration"),
    [
        (sj.models.BirthDeath(0.1, 0.8), 50.0, 2.0),
        (sj.models.OrangeTree(195.0, 350.0, 0.08), 30.0, 400.0),
        (sj.models.Logistic(0.11, 4.0, 0.05), 5e-3, 1.5),
        (sj.models.OrnsteinUhlenbeck(0.7, 0.4, 1.0), -1.0, 1.5),
    ],
)
def test_closed_forms_solve_the_ode(sde, start, duration):
    closed, solved = (
        lna.moments(own, np.array([start]), duration, solver=lna.Solver(steps=100))
        for own in (sde, Numerical(sde))
    )
    np.testing.assert_allclose(
        np.concatenate(closed, None), np.concatenate(solved, None), rtol=1e-7
    )


def test_the_lotka_volterra_reference_likelihood():
    table = pd.read_csv(cases.OWN_DATA / "lv_noise10.csv").to_numpy()
    measured = lna.Measurement(table[:, 1:], np.eye(2), np.full(2, 100.0))
    filtered = lna.kalman_filter(
        cases.Predation(0.5, 0.0025, 0.3), np.full(2, 100.0), table[:, 0], measured
    )
    assert filtered.log_likelihood == pytest.approx(-414.79351, abs=1e-4)


@pytest.mark.parametrize("restart", [True, False])
def test_filter_smoother_and_sampler_are_exact_for_a_linear_model(restart):
    measured = lna.Measurement(linear.VALUES, np.eye(2), np.array([0.04, 0.09]))

    @jax.jit
    def run(keys):
        sde, times = linear.Oscillator(0.6, 0.8), linear.TABLE["time"].to_numpy()
        filtered = lna.kalman_filter(
            sde, linear.START, times, measured, restart=restart, solver=lna.Solver(steps=12)
        )
        return (
            filtered.log_likelihood,
            lna.smooth(filtered),
            jax.vmap(lna.backward_sample, (0, None))(keys, filtered),
        )

    found, (means, covariances), draws = run(jr.split(jr.key(0), 4000))
    expected, mean, variance = linear.conditioned(0.6, 0.8, steps=None)
    assert found == pytest.approx(expected)
    np.testing.assert_allclose(
        [means.ravel(), np.diagonal(covariances, 0, 1, 2).ravel()], [mean, variance], atol=1e-7
    )
    assert_normal_moments(draws.reshape(4000, -1), mean, variance)


def test_a_stiff_system_needs_the_implicit_solver():
    sde = Numerical(sj.models.OrnsteinUhlenbeck(1e5, 3.0, 2e5))
    assert np.isnan(lna.moments(sde, np.zeros(1), 1.0).mean).all()
    found = lna.moments(sde, np.zeros(1), 1.0, solver=lna.Solver(stiff=True))
    np.testing.assert_allclose([found.mean[0], found.covariance[0, 0]], [2.0, 9 / 2e5], rtol=1e-5)


TRUTH = {"capacity": 0.11, "rate": 4.0, "sigma": 0.05, "inoculum": 5e-5}


def test_the_logistic_reference_likelihood():
    curve = pd.read_csv(cases.OWN_DATA / "logistic_curve.csv")[1:]
    model = sj.models.logistic_growth("y", sd=0.001, **TRUTH)
    assert lna_log_likelihood(model, curve, restart=False) == pytest.approx(133.630288, abs=1e-5)


def test_lnam_is_the_lna_of_the_logarithm_and_rrtr_a_random_walk():
    curve = pd.read_csv(cases.OWN_DATA / "logistic_curve.csv").query("y > 0")
    times, logs = curve["time"].to_numpy(), np.log(curve[["y"]].to_numpy())
    model = sj.models.logistic_growth("y", "lognormal", sd=0.3, **TRUTH)
    lnam, rrtr = (
        lna_log_likelihood(model, curve, False, name) + logs.sum() for name in ("_lnam", "_rrtr")
    )
    measured, solver = lna.Measurement(logs, np.eye(1), np.array([0.09])), lna.Solver(steps=30)
    general = lna.kalman_filter(
        OnLogScale(model.sde), np.log([5e-5]), times, measured, restart=False, solver=solver
    )
    assert lnam == pytest.approx(general.log_likelihood)
    mean = np.log(0.11 / (1 + (0.11 / 5e-5 - 1) * np.exp(-4 * times))) - 0.05**2 * times / 2
    assert rrtr == pytest.approx(
        oracles.condition(
            mean, 0.05**2 * np.minimum.outer(times, times), np.eye(1), logs, [[0.09]]
        )[0]
    )


def test_the_logistic_closed_form_does_not_overflow():
    found = lna.moments(sj.models.Logistic(0.11, 30.0, 0.05), np.array([5e-5]), 100.0)
    np.testing.assert_allclose(
        [found.mean[0], found.covariance[0, 0]], [0.11, (0.05 * 0.11) ** 2 / 60]
    )
