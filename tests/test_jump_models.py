"""Models with jumps, as a user meets them: simulated, fitted, predicted, stored and refused."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from benchmarks import jumps as cases
from sdejax.diagnostics.approximations import approximations
from sdejax.problem.resolution import single

from .checks import Z, assert_mean, assert_normal_moments, assert_posterior, assert_reference
from .estimators import dataset_of
from .test_jump_likelihoods import COLONY, COUNTS, CRASH, MERTON, RATES, forward, jumping

slow = pytest.mark.slow
QUIET: dict[str, Any] = {"progress": False}
NOISY = {"y": sj.obs.Normal("x", 0.3)}


class Crashing(sj.SDE):
    intensity: sj.Param
    states = ("x",)

    def drift(self, t, x):
        return jnp.zeros(1)

    def diffusion(self, t, x):
        return jnp.eye(1)

    def jumps(self, t, x):
        return [sj.Jump(self.intensity, dist.Normal(jnp.array([-3.0]), 2.0))]


def crashing(intensity=None, kind=Crashing):
    sde = kind(dist.Gamma(2.0, 4.0) if intensity is None else intensity)
    return sj.Model(sde, {"y": sj.obs.Exact("x")}, {"x": 0.0}, t0=0.0)


def crash_answer():
    """On a grid of intensities: the likelihood, the prior, and each row's chance of no jump."""
    grid, counts = np.linspace(0.002, 4, 2000), np.arange(60)[:, None, None]
    gaps, change = np.diff(CRASH.time, prepend=0), np.diff(CRASH.y, prepend=0)
    terms = stats.poisson.pmf(counts, grid[:, None] * gaps)
    terms = terms * stats.norm.pdf(change, -3 * counts, np.sqrt(gaps + 4 * counts))
    prior = stats.gamma.pdf(grid, 2, scale=0.25) * 0.002
    return grid, terms.sum(0).prod(1), prior, terms[0] / terms.sum(0)


@pytest.fixture(scope="module")
def crash_fit():
    return sj.fit(crashing(), CRASH, **QUIET)


def test_a_fit_finds_the_intensity_and_the_crash(crash_fit, tmp_path):
    grid, likelihood, prior, calm = crash_answer()
    weights = likelihood * prior / (likelihood @ prior)
    mean = weights @ grid
    assert_posterior(crash_fit.posterior["intensity"], mean, np.sqrt(weights @ (grid - mean) ** 2))
    assert "exact" in repr(crash_fit) and not crash_fit.warnings
    crash_fit.save(tmp_path / "fit.nc")
    chances = (sj.load(tmp_path / "fit.nc").posterior["jumps"] > 0).mean(("chain", "draw"))
    np.testing.assert_allclose(chances[0], 1 - weights @ calm, atol=Z * 0.5 / np.sqrt(1000))
    with pytest.raises(ValueError, match="has jumps"):
        crash_fit.residuals()
    assert len(sj.plots.jumps(crash_fit).axes) == 2


@slow
def test_predictions_between_and_after_the_rows(crash_fit):
    """A Lévy process's bridge has a straight mean, and its forecast that of its jumps."""
    drawn = crash_fit.predict([5, 8, 11], draws=1000)["x.latent"].to_numpy().reshape(-1, 3)
    rate = float(crash_fit.posterior["intensity"].mean())
    assert_mean(drawn, [np.interp(5, CRASH.time, CRASH.y), -26, -28 - 6 * rate])


@slow
def test_maximum_likelihood_evidence_and_the_pure_likelihood(crash_fit, double):
    grid, likelihood, prior, _ = crash_answer()
    found = sj.evidence(crash_fit, **QUIET)
    assert abs(found.value - np.log(likelihood @ prior)) < Z * found.error + 1e-3
    estimate = sj.estimate(crashing(), CRASH, **QUIET).summary().loc["intensity"]
    assert abs(estimate["estimate"] - grid[likelihood.argmax()]) < 0.2 * estimate["se"]
    at = {"intensity": grid[249]}
    given = sj.log_likelihood(crashing(), CRASH, at, **QUIET)
    assert given.value == pytest.approx(np.log(likelihood[249]), abs=0.01)
    pure = sj.Likelihood(crashing(), CRASH)
    value, gradient = jax.value_and_grad(pure)(at)
    assert pure.noise_size == 0 and value == pytest.approx(np.log(likelihood[249]), abs=0.01)
    assert gradient["intensity"] == pytest.approx(np.gradient(np.log(likelihood), grid)[249], 0.01)


@slow
def test_the_gradient_of_a_networks_likelihood(double):
    network = sj.Reactions(COLONY, RATES | {"birth": dist.LogNormal(-0.7, 0.3)}, exact=True)
    pure = sj.Likelihood(sj.Model(network, {"y": sj.obs.Exact("X")}, {"X": 3}, t0=0.0), COUNTS)
    value, gradient = jax.value_and_grad(pure)({"birth": 0.5})
    assert value == pytest.approx(forward(COUNTS, np.equal)[0], abs=0.01)
    above, below = (pure({"birth": 0.5 + step}) for step in (1e-4, -1e-4))
    assert gradient["birth"] == pytest.approx(float(above - below) / 2e-4, rel=1e-3)


@slow
@pytest.mark.filterwarnings("ignore::sdejax.ConvergenceWarning")
@pytest.mark.parametrize("observe", [{"y": sj.obs.Exact("x")}, NOISY])
def test_a_checkpoint_resumes_and_knows_its_jumps(observe, tmp_path):
    def fit(kind=Crashing, **options):
        model = sj.Model(kind(dist.Gamma(2.0, 4.0)), observe, {"x": 0.0}, t0=0.0)
        return sj.fit(model, CRASH, **QUIET, **options).posterior

    class Other(Crashing):
        def jumps(self, t, x):
            return [sj.Jump(self.intensity, dist.Normal(jnp.array([-3.0]), 2.5))]

    fit(draws=32, checkpoint=(path := tmp_path / "run"))
    assert fit(draws=64, checkpoint=path).equals(fit(draws=64))
    with pytest.raises(ValueError, match="jumps"):
        fit(Other, draws=64, checkpoint=path)


@slow
def test_each_series_is_fitted_with_its_jumps():
    grid, likelihood, prior, _ = crash_answer()
    table = pd.concat([CRASH.assign(id=0), CRASH[:3].assign(id=1, y=0.0)])
    summary = sj.fit_each(crashing(), table, by="id", **QUIET).summary().reset_index()
    first, second = summary["mean"]
    error = summary["sd"][0] / np.sqrt(summary["ess_bulk"][0])
    assert abs(first - (grid * likelihood) @ prior / (likelihood @ prior)) < Z * error
    assert second < 0.5


@slow
def test_an_intensity_that_differs_by_unit():
    grid, likelihood, prior, _ = crash_answer()
    model = crashing(sj.Random(dist.Gamma, concentration=2.0, rate=4.0))
    table = pd.concat([CRASH.assign(id=0), CRASH.assign(id=1)])
    draws = sj.fit(model, table, unit="id", **QUIET).posterior["intensity"]
    weights = likelihood * prior / (likelihood @ prior)
    mean = weights @ grid
    assert_posterior(draws[..., 1], mean, np.sqrt(weights @ (grid - mean) ** 2))


@slow
def test_the_plague_at_eyam():
    """Against the 95% intervals of Ho, Crawford and Suchard (2018)."""
    fit = sj.fit(*cases.eyam_model(), **QUIET)
    assert not fit.warnings
    for name, limits in {"removal": (2.72, 3.81), "infection": (0.0165, 0.0233)}.items():
        logs = np.log(limits)
        assert_reference(np.log(fit.posterior[name]), logs.mean(), np.diff(logs)[0] / 3.92)


def test_simulated_jumps_that_excite_each_other():
    """The mean follows m' = -m + 0.5 (1 + m), as its rate is linear in the state."""
    sde = jumping(
        lambda t, x: [sj.Jump(1 + x[0], dist.Exponential(jnp.array([2.0])))],
        lambda t, x: -x,
        [[0.0]],
    )
    drawn = sj.simulate(sj.Model(sde, NOISY, {"x": 0.0}, t0=0.0), [2.0], draws=4000)
    assert_mean(drawn["x.latent"], 1 - np.exp(-1))
    assert_mean(drawn["x.latent"] == 0, np.exp(-2))


@slow
def test_simulated_compound_poisson_sums_and_counts():
    drawn = sj.simulate(sj.Model(MERTON, NOISY, {"x": 0.0}, t0=0.0), [10.0], draws=4000)
    assert_normal_moments(drawn["x.latent"], -9, 10 + 3 * 13)
    death = sj.Reactions({"death": "X -> "}, {"death": 1.0}, exact=True)
    drawn = sj.simulate(sj.Model(death, {"y": sj.obs.Exact("X")}, {"X": 3}), [0, 1], draws=4000)
    assert_mean(
        drawn["y"].to_numpy()[1::2, None] == range(4), stats.binom.pmf(range(4), 3, np.exp(-1))
    )


@pytest.mark.parametrize("method", ["hmc", "kalman", "mesh", "lna", "pmmh", "acpmmh", "gibbs"])
def test_a_method_for_diffusions_refuses_jumps(method):
    network = sj.Reactions(COLONY, RATES | {"birth": dist.LogNormal()}, exact=True)
    counted = sj.Model(network, {"y": sj.obs.Exact("X")}, {"X": 3}, t0=0.0)
    for model, table in ((crashing(), CRASH), (counted, COUNTS)):
        with pytest.raises(ValueError, match=f"has jumps, which the method '{method}'"):
            sj.fit(model, table, method=method, **QUIET)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sj.estimate(crashing(), CRASH, method="laplace", **QUIET),
        lambda: sj.estimate(crashing(), CRASH, method="em", **QUIET),
        lambda: sj.Likelihood(crashing(), CRASH, method="hmc"),
        lambda: sj.unconstrained(crashing(), CRASH),
        lambda: sj.lna.moments(MERTON, jnp.zeros(1), 1.0),
        lambda: sj.compare_bridges(
            MERTON, start=[0.0], end=[1.0], duration=1.0, constructs=["mdb"]
        ),
        lambda: sj.simulate(sj.Model(MERTON, NOISY, sj.Stationary()), [0, 1]),
    ],
)
def test_a_call_for_diffusions_refuses_jumps(call):
    with pytest.raises(ValueError, match="has jumps"):
        call()


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        (lambda t, x: [sj.Jump(-1.0, x)], "cannot be negative"),
        (lambda t, x: [sj.Jump(jnp.ones(2), x)], "must be one number"),
        (lambda t, x: [sj.Jump(1.0, dist.Normal())], r"need shape \(1,\)"),
        (lambda t, x: sj.Jump(1.0, x), "must return a list"),
        (lambda t, x: [sj.Jump(1.0 if x[0] > 0 else 2.0, x)], "cannot be traced"),
        pytest.param(lambda t, x: [sj.Jump(1 - t, x)], "rate was negative", marks=slow),
        pytest.param(lambda t, x: [sj.Jump(9 * x[0] ** 2, x)], "explodes", marks=slow),
    ],
)
def test_bad_jumps_are_explained(jumps, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.simulate(sj.Model(jumping(jumps), NOISY, {"x": 1.0}), [0, 5])


@pytest.mark.parametrize(
    ("start", "rate", "options", "message"),
    [
        (2.5, 0.8, {}, "starts at 2.5"),
        (3, -0.8, {}, "rate is negative"),
        (3, 0.8, {"substeps": 4}, "no time step"),
    ],
)
def test_a_fit_of_bad_counts_is_refused(start, rate, options, message):
    network = sj.Reactions(COLONY, RATES | {"birth": dist.LogNormal(), "death": rate}, exact=True)
    model = sj.Model(network, {"y": sj.obs.Exact("X")}, {"X": start}, t0=0.0)
    with pytest.raises(ValueError, match=message):
        sj.fit(model, COUNTS, **QUIET, **options)


def test_a_parameter_may_be_called_jumps():
    class Older(sj.SDE):
        jumps: sj.Param
        noise: sj.Param
        states = ("x",)

        def drift(self, t, x):
            return self.jumps + 0 * x

        def diffusion(self, t, x):
            return self.noise * jnp.eye(1)

    assert sj.lna.moments(Older(2.0, 1.0), jnp.zeros(1), 1.0).mean == pytest.approx(2)


def test_a_diffusion_of_few_individuals_warns():
    model = sj.Model(sj.Reactions(COLONY, RATES), {"y": sj.obs.Exact("X")}, {"X": 3}, t0=0.0)
    with pytest.warns(UserWarning, match="exact=True"):
        approximations(None, single(model, dataset_of(model, COUNTS), None, 0))


@slow
def test_a_hidden_regime_is_found_and_forecast_in_single_precision():
    class Switching(sj.SDE):
        flip: sj.Param
        states = ("x", "regime")

        def drift(self, t, x):
            return jnp.array([2 * (3 * x[1] - x[0]), 0])

        def diffusion(self, t, x):
            return jnp.array([[0.8], [0]])

        def jumps(self, t, x):
            return [sj.Jump(self.flip, jnp.array([0, 1 - 2 * x[1]]))]

    model = sj.Model(Switching(dist.Gamma(4.0, 40.0)), NOISY, {"x": 0.0, "regime": 0.0}, t0=0.0)
    table = {"time": np.arange(1, 9), "y": [0.1, -0.2, 0.3, 0, 2.1, 2.9, 3.1, 3]}
    fit = sj.fit(model, table, precision="float32", **QUIET)
    regime, jumped = (fit.posterior[name].mean(("chain", "draw")) for name in ("regime", "jumps"))
    assert not fit.warnings
    assert regime[:3].max() < 0.05 and regime[4:].min() > 0.9 and jumped.to_numpy().argmax() == 4
    drawn = fit.predict([5.5, 8, 11], draws=1000)["regime.latent"].to_numpy().reshape(-1, 3)
    memory = float(np.exp(-6 * fit.posterior["flip"]).mean())
    assert drawn[:, 0].mean() > 0.95
    assert_mean(drawn[:, 2] - 0.5 - memory * (drawn[:, 1] - 0.5), 0)
