"""Models under diffrax's solvers, diffrax's solvers under ours, and Stratonovich's sense."""

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj

from .checks import assert_mean, assert_normal_moments, assert_posterior

pytestmark = pytest.mark.usefixtures("double")
MIXING = np.array([[0.5, 0.0, 0.2], [0.3, 0.4, -0.1]])


class Gompertz(sj.SDE):
    """By the ordinary chain rule, its logarithm is an Ornstein-Uhlenbeck process."""

    states = ("x",)
    stratonovich = True
    rate: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return -self.rate * x * jnp.log(x)

    def diffusion(self, t, x):
        return jnp.diag(self.sigma * x)


def log_moments(rate, sigma, start, duration):
    decay = np.exp(-rate * duration)
    return np.log(start) * decay, sigma**2 * (1 - decay**2) / (2 * rate)


def bend(z):
    return jnp.array([jnp.exp(z[0]), z[1] + z[0] ** 3])


def unbend(x):
    return jnp.array([jnp.log(x[0]), x[1] - jnp.log(x[0]) ** 3])


class Bent(sj.SDE):
    """`bend` of dZ = -Z dt + MIXING dW."""

    states = ("a", "b")
    stratonovich = True

    def drift(self, t, x):
        return jax.jacfwd(bend)(unbend(x)) @ -unbend(x)

    def diffusion(self, t, x):
        return jax.jacfwd(bend)(unbend(x)) @ MIXING


def test_the_correction_is_that_of_itos_lemma():
    z = jnp.array([0.7, -0.4])
    second = (jax.jit(jax.hessian(bend))(z) * (MIXING @ MIXING.T)).sum((1, 2))
    expected = jax.jit(jax.jacfwd(bend))(z) @ -z + second / 2
    np.testing.assert_allclose(jax.jit(lambda x: Bent().drift(0.0, x))(bend(z)), expected)


def test_a_models_own_code_reads_its_drift_as_written():
    class Fed(Gompertz):
        def drift(self, t, x):
            return super().drift(t, x) + 1

    class NoisyRate(Gompertz):
        def diffusion(self, t, x):
            return jnp.diag(self.drift(t, x))

    class Ito(Gompertz):
        stratonovich = False

    for kind, expected in ((Gompertz, -1.875), (Fed, -0.875), (NoisyRate, 2), (Ito, -2)):
        found = jax.jit(lambda x, kind=kind: kind(2.0, 0.5).drift(0.0, x))(np.array([np.e]))
        assert found[0] == pytest.approx(np.e * expected + (kind is Fed) * (1 - np.e))


def test_the_correction_has_its_limit_at_a_bound():
    class Allele(sj.SDE):
        states, stratonovich = ("p",), True

        def drift(self, t, x):
            return 0 * x

        def diffusion(self, t, x):
            return jnp.diag(jnp.sqrt(x * (1 - x)))

    found = jax.jit(jax.vmap(lambda p: Allele().drift(0.0, p[None])[0]))(np.array([0, 0.3, 1, 1.1]))
    np.testing.assert_allclose(found, [0.25, 0.1, -0.25, np.nan])


def test_what_has_no_meaning_in_stratonovichs_sense_is_refused():
    class Unfactored(sj.SDE):
        states, stratonovich = ("x",), True

        def drift(self, t, x):
            return x

        def covariance(self, t, x):
            return jnp.diag(x)

    with pytest.raises(TypeError, match="needs a `diffusion"):
        Unfactored()
    with pytest.raises(TypeError, match="no annotation"):
        type("Annotated", (Gompertz,), {"__annotations__": {"stratonovich": bool}})
    with pytest.raises(TypeError, match="formulas that hold in Itô's"):
        type("Network", (sj.Reactions,), {"stratonovich": True})


@pytest.mark.slow
def test_simulations_and_the_stationary_start_follow_the_change_of_variables():
    observe = {"y": sj.obs.LogNormal("x", 0.1)}
    drawn = sj.simulate(sj.Model(Gompertz(0.5, 0.8), observe, {"x": 3.0}, 0), [1.0], draws=4000)
    assert_normal_moments(np.log(drawn["x.latent"]), *log_moments(0.5, 0.8, 3, 1))
    drawn = sj.simulate(sj.Model(Gompertz(0.5, 0.8), observe, sj.Stationary()), [0.0], draws=4000)
    assert_normal_moments(np.log(drawn["x.latent"]), 0, 0.64)


@pytest.mark.slow
@pytest.mark.parametrize("method", [pytest.param("hmc", marks=pytest.mark.chosen), "mesh"])
def test_a_fit_and_its_forecast_follow_the_change_of_variables(method):
    times, y = np.arange(1.0, 11), np.array([2.6, 1.2, 0.7, 1.1, 0.5, 0.4, 0.9, 1.9, 1.3, 0.8])
    sde = Gompertz(dist.LogNormal(-0.7, 0.5), 0.8)
    model = sj.Model(sde, {"y": sj.obs.LogNormal("x", 0.2)}, {"x": 3.0}, 0)
    fit = sj.fit(model, pd.DataFrame({"time": times, "y": y}), method=method, progress=False)
    logs, times, densities, forecasts = np.linspace(-4, 2, 200), np.append(times, 12), [], []
    for rate in np.exp(logs):
        mean, variance = log_moments(rate, 0.8, 3, times)
        covariance = np.minimum.outer(variance, variance)
        covariance *= np.exp(-rate * np.abs(np.subtract.outer(times, times)))
        seen = covariance[:-1, :-1] + 0.04 * np.eye(10)
        densities.append(stats.multivariate_normal.pdf(np.log(y), mean[:-1], seen))
        gain = np.linalg.solve(seen, covariance[-1, :-1])
        forecasts.append(mean[-1] + gain @ (np.log(y) - mean[:-1]))
    weights = densities * stats.norm.pdf(logs, -0.7, 0.5)
    mean = np.average(logs, weights=weights)
    sd = np.average((logs - mean) ** 2, weights=weights) ** 0.5
    assert_posterior(np.log(fit.posterior["rate"].to_numpy()), mean, sd)
    drawn = fit.predict([12.0], draws=1000)
    assert_mean(np.log(drawn["x.latent"]), np.average(forecasts, weights=weights))


@pytest.mark.parametrize(
    ("solver", "shape"),
    [(diffrax.Euler(), (1,)), pytest.param(diffrax.ItoMilstein(), (), marks=pytest.mark.slow)],
)
def test_terms_run_under_an_ito_solver_with_a_gradient(solver, shape):
    def end(sigma, key):
        path = diffrax.VirtualBrownianTree(0, 1, 2e-3, shape, key)
        terms = Gompertz(0.5, sigma).terms(path)
        solution = diffrax.diffeqsolve(
            terms, solver, 0, 1, 1 / 256, jnp.array([3.0]), adjoint=diffrax.ForwardMode()
        )
        return jnp.log(solution.ys[0, 0])

    paths = jax.jit(jax.vmap(lambda key: jax.jvp(lambda s: end(s, key), (0.8,), (1.0,))))
    ends, derivatives = paths(jr.split(jr.key(0), 1000))
    mean, variance = log_moments(0.5, 0.8, 3, 1)
    assert_normal_moments(ends, mean, variance)
    assert_normal_moments(derivatives, 0, variance / 0.64)


def test_terms_refuse_priors_and_a_path_of_another_shape():
    path = diffrax.VirtualBrownianTree(0, 1, 0.1, (2,), jr.key(0))
    with pytest.raises(ValueError, match=r"shape=\(3,\)"):
        Bent().terms(path)
    for declared in (dist.LogNormal(), sj.Input("u")):
        with pytest.raises(TypeError, match="sde.rate"):
            Gompertz(declared, 1.0).terms(path)


class Ramp(sj.SDE):
    states = ("x",)
    rate: sj.Param = 1.0

    def drift(self, t, x):
        return t - self.rate * x

    def diffusion(self, t, x):
        return jnp.ones((1, 1))


EXACT, Solver, slow = 2 + np.exp(-1), sj.lna.Solver, pytest.mark.slow
CONTROLLER = diffrax.PIDController(1e-8, 1e-10, dtmax=0.1)


@pytest.mark.parametrize(
    ("solver", "expected"),
    [
        (Solver(2, solver=diffrax.Euler()), 2.25),
        (Solver(solver=diffrax.Bosh3(), stepsize_controller=CONTROLLER), EXACT),
        pytest.param(diffrax.Kvaerno3(), EXACT, marks=slow),
        pytest.param(diffrax.Dopri5(), EXACT, marks=slow),
        pytest.param(Solver(stepsize_controller=CONTROLLER, max_steps=8), np.nan, marks=slow),
    ],
)
def test_moments_by_a_users_solver(solver, expected):
    mean = jax.jit(
        lambda t: sj.lna.moments(Ramp(), jnp.array([2.0]), t, t0=2.0, solver=solver).mean
    )
    assert mean(1.0)[0] == pytest.approx(expected, rel=1e-5, nan_ok=True)
    assert mean(0.0)[0] == 2


@pytest.mark.slow
@pytest.mark.chosen
def test_a_method_uses_a_users_solver():
    model = sj.Model(Ramp(dist.LogNormal()), {"y": sj.obs.Normal("x", 1.0)}, {"x": 2.0}, 2)
    table = pd.DataFrame({"time": [3.0], "y": [4.0]})
    for solver, mean, variance in (
        (Solver(1, solver=diffrax.Euler()), 2, 2),
        (Solver(1, solver=diffrax.Heun()), 2.5, 1),
        (diffrax.Bosh3(), EXACT, 1.5 - np.exp(-2) / 2),
    ):
        likelihood = sj.Likelihood(model, table, method=sj.methods.LNA(solver=solver))
        expected = stats.norm.logpdf(4, mean, variance**0.5)
        assert likelihood({"rate": 1.0}) == pytest.approx(expected, rel=1e-5)
    assert sj.bridges.RB(diffrax.Heun()).solver == Solver(solver=diffrax.Heun())


def test_a_solver_that_cannot_run_is_refused():
    for options, message in (
        ({"solver": diffrax.Euler()}, "steps="),
        ({"solver": diffrax.Tsit5}, "must be diffrax's"),
        ({"solver": diffrax.Tsit5(), "stiff": True}, "not both"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            Solver(**options)
