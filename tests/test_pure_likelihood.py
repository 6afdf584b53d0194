"""`sj.Likelihood`, against closed forms and quadrature, and inside other libraries."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import sdejax as sj
from benchmarks import cases
from sdejax._compile import backend
from sdejax._compile.native import machine

from . import linear, oracles
from .checks import assert_same_posterior, assert_unbiased

pytestmark = pytest.mark.usefixtures("double")

OU = sj.models.OrnsteinUhlenbeck
PRIOR = dist.LogNormal(0.0, 0.5)
TIMES = np.arange(1.0, 7.0)
VALUES = np.array([0.9, 0.3, np.nan, -0.6, -1.1, -0.2])
TABLE = pd.DataFrame({"time": TIMES, "y": VALUES})
UNITS = pd.concat([TABLE.assign(id=i, y=VALUES * (1 + i / 3) + i / 2) for i in range(3)])


def estimates(likelihood, parameters, count=4000):
    noise = np.random.default_rng(0).normal(size=(count, likelihood.noise_size))
    return np.asarray(jax.vmap(lambda noise: likelihood(parameters, noise))(noise))


def ou_log_density(values, rate, sigma, error, start=(0, 0), level=(0, 0)):
    """`start` and `level` are a mean and an s.d."""
    decay, seen = np.exp(-rate * TIMES), ~np.isnan(values)
    covariance = np.exp(-rate * np.abs(TIMES - TIMES[:, None])) - np.outer(decay, decay)
    covariance = covariance * sigma**2 / (2 * rate) + error**2 * np.eye(len(TIMES))
    mean = 0.0
    for (centre, sd), slope in ((start, decay), (level, (1 - decay) / rate)):
        mean, covariance = mean + centre * slope, covariance + sd**2 * np.outer(slope, slope)
    return stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(values[seen])


@functools.cache
def oscillator():
    return sj.Likelihood(linear.model(), linear.TABLE)


def test_a_linear_models_value_gradient_and_hessian_are_exact():
    likelihood, at, step = oscillator(), np.array([0.7, 0.5]), 1e-4 * np.eye(2)
    assert (likelihood.method, likelihood.noise_size) == ("kalman", 0)

    def exact(x):
        return linear.conditioned(*x, steps=None)[0]

    def differences(f):
        return lambda x: np.array([(f(x + h) - f(x - h)) / 2e-4 for h in step])

    def found(x):
        return likelihood(linear.Oscillator(*x))

    value, gradient, hessian = jax.jit(
        lambda x: (*jax.value_and_grad(found)(x), jax.hessian(found)(x))
    )(at)
    np.testing.assert_allclose(value, exact(at), rtol=1e-9)
    np.testing.assert_allclose(gradient, differences(exact)(at), rtol=1e-5)
    np.testing.assert_allclose(hessian, differences(differences(exact))(at), rtol=1e-3)
    # The priors play no part, and so neither do their supports.
    outside = likelihood({"damping": -0.1, "sigma": 0.5}, noise=np.ones(3))
    np.testing.assert_allclose(outside, exact([-0.1, 0.5]), rtol=1e-9)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"damping": 1.0}, "needs values for \\['sigma'\\]"),
        ({"damping": 1.0, "sigma": 1.0, "x": 0.0}, "names 'x'"),
        ({"damping": np.ones(2), "sigma": 1.0}, "has shape \\(2,\\)"),
        ((linear.Oscillator(1.0, 1.0), {"sigma": 1.0}), "twice"),
        (OU(1.0, 1.0), "must be a `Oscillator`"),
        (np.ones(2), "must map names"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        oscillator()(parameters)


def test_bad_options_are_refused():
    for options, message in (({"method": "pmmh"}, "no likelihood"), ({"paths": 0}, "`paths`")):
        with pytest.raises(ValueError, match=message):
            sj.Likelihood(linear.model(), linear.TABLE, **options)


def test_a_model_of_fixed_numbers_takes_others_in_single_precision():
    model = sj.Model(OU(1.0, 0.0), {"y": sj.obs.Normal("x", 0.3)}, {"x": 1.0}, t0=0)
    with jax.enable_x64(False):
        found = sj.Likelihood(model, TABLE)(OU(0.4, 0.8))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, ou_log_density(VALUES, 0.4, 0.8, 0.3, (1, 0)), rtol=1e-5)


@pytest.mark.slow
def test_normal_effects_of_a_linear_model_need_no_noise():
    level = sj.Random(dist.Normal, loc=dist.Normal(0, 1), scale=PRIOR)
    observe, initial = {"y": sj.obs.Normal("x", PRIOR)}, {"x": dist.Normal(1, 2)}
    likelihood = sj.Likelihood(
        sj.Model(OU(PRIOR, 0.8, level), observe, initial, 0), UNITS, unit="id"
    )
    assert likelihood.noise_size == 0
    values = {"rate": 0.4, "y.sd": 0.3, "level.loc": 0.2, "level.scale": 0.6}
    rows, starts = UNITS["y"].to_numpy().reshape(3, -1), np.array([0.5, 1.0, 2.0])
    expected = sum(ou_log_density(y, 0.4, 0.8, 0.3, (1, 2), (0.2, 0.6)) for y in rows)
    np.testing.assert_allclose(likelihood(values), expected, rtol=1e-9)
    pairs = zip(rows, starts, strict=True)
    expected = sum(ou_log_density(y, 0.4, 0.8, 0.3, (x, 0), (0.2, 0.6)) for y, x in pairs)
    values["x.initial"] = starts
    np.testing.assert_allclose(likelihood.about(values)(values), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [1, 3])
def test_other_effects_are_integrated_out_or_conditioned_on(paths):
    rate = sj.Random(dist.LogNormal, loc=dist.Normal(0, 1), scale=PRIOR)
    model = sj.Model(OU(rate, PRIOR), {"y": sj.obs.Normal("x", 0.3)}, {"x": dist.Normal(1, 2)}, 0)
    likelihood = sj.Likelihood(model, UNITS, unit="id", paths=paths)
    assert likelihood.noise_size == paths * 3 * 2
    values, logs = {"rate.loc": -0.8, "rate.scale": 0.4, "sigma": 0.8}, np.linspace(-3, 1.4, 90)
    rows, rates = UNITS["y"].to_numpy().reshape(3, -1), np.array([0.3, 0.5, 0.9])
    terms = [[ou_log_density(y, np.exp(log), 0.8, 0.3, (1, 2)) for log in logs] for y in rows]
    expected = logsumexp(terms + stats.norm(-0.8, 0.4).logpdf(logs), 1, logs[1] - logs[0]).sum()
    assert_unbiased(estimates(likelihood.about(values), values), expected)
    assert_unbiased(estimates(likelihood, values), expected)

    pairs = zip(rows, rates, strict=True)
    expected = sum(ou_log_density(y, rate, 0.8, 0.3, (1, 2)) for y, rate in pairs)
    values["rate"] = rates
    # What is left has a normal posterior, which a centred guide matches.
    np.testing.assert_allclose(estimates(likelihood.about(values), values, 4), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="needs `noise`"):
        likelihood(values)
    assert np.isfinite(likelihood(values | {"x.initial": 1.0}))


class Well(sj.SDE):
    states = ("x",)
    pull: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return -self.pull * jnp.tanh(2 * x)

    def diffusion(self, t, x):
        return self.sigma * jnp.ones((1, 1))


@functools.cache
def well(paths=1):
    model = sj.Model(Well(PRIOR, PRIOR), {"y": sj.obs.Normal("x", 0.3)}, {"x": 1.0}, t0=0)
    return sj.Likelihood(model, TABLE, substeps=4, paths=paths)


def well_log_likelihood(pull, sigma):
    return oracles.scalar_log_likelihood(
        lambda x: (x - pull * np.tanh(2 * x) / 4, sigma / 2 + 0 * x),
        [lambda x, y=y: np.nan_to_num(stats.norm.logpdf(y, x, 0.3)) for y in VALUES],
        1.0,
        np.linspace(-6, 6, 500),
        4,
    )


@pytest.mark.parametrize("paths", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_the_estimate_is_unbiased_on_a_nonlinear_model(paths):
    likelihood, values = well(paths), {"pull": 0.4, "sigma": 0.6}
    assert (likelihood.method, likelihood.noise_size) == ("hmc", 24 * paths)
    for each in (likelihood, likelihood.about(values)):
        assert_unbiased(estimates(each, values), well_log_likelihood(0.4, 0.6))
    with pytest.raises(ValueError, match="`noise` has shape"):
        likelihood(values, np.zeros(5))


def test_an_exported_gradient_holds_no_kernel_and_gives_the_same_numbers():
    likelihood, at = well(), np.array([0.4, 0.6])
    noise = np.random.default_rng(0).normal(size=likelihood.noise_size)
    gradient = jax.jit(jax.value_and_grad(lambda x: likelihood(Well(*x), noise)))
    assert bool(machine.called_by(gradient.lower(at).as_text())) == backend.has_kernels()
    exported = jax.export.export(gradient, platforms=["cpu", "cuda", "tpu"])(at)
    assert "custom_call" not in exported.mlir_module()
    for found, expected in zip(exported.call(at), gradient(at), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mesh", "hmc", "lna"])
def test_a_bounded_model_agrees_with_its_closed_form(method):
    """The start is seen exactly, so its density counts and it takes no noise."""
    sde = sj.models.CoxIngersollRoss(PRIOR, dist.LogNormal(1, 0.5), dist.LogNormal(-1, 0.5))
    model = sj.Model(sde, {"y": sj.obs.Exact("x")}, {"x": dist.Gamma(4, 1)})
    y, values = np.array([3.0, 3.4, 2.9, 3.3, 2.6, 2.8]), {"rate": 0.8, "mean": 3.0, "sigma": 0.3}
    likelihood = sj.Likelihood(model, {"time": TIMES, "y": y}, method=method, init=values)
    scale = 0.3**2 * -np.expm1(-0.8) / (4 * 0.8)
    expected = stats.ncx2.logpdf(
        y[1:], 4 * 0.8 * 3 / 0.3**2, y[:-1] * np.exp(-0.8) / scale, 0, scale
    )
    expected = expected.sum() + stats.gamma.logpdf(3.0, 4)
    assert likelihood.method == method and bool(likelihood.noise_size) == (method == "hmc")
    found = logsumexp(estimates(likelihood, values, 200)) - np.log(200)
    assert abs(found - expected) < (0.1 if method == "lna" else 0.03)


@pytest.mark.slow
def test_doses_with_effects_agree_with_log_likelihood():
    rate = sj.Random(dist.LogNormal, loc=dist.Normal(-1, 1), scale=0.3)
    observe, doses = {"y": sj.obs.Normal("x", 0.3)}, {"mg": sj.Dose("x", lag=dist.Uniform(0, 1))}
    model = sj.Model(Well(rate, 0.6), observe, {"x": 0.0}, t0=0, doses=doses)
    table, options = (
        UNITS.assign(mg=np.tile([1.0, 0, 0, 0, 0.5, 0], 3)),
        {"unit": "id", "substeps": 4},
    )
    values = {"pull.loc": -1.2, "mg.lag": 0.3}
    expected = sj.log_likelihood(model, table, values, error=0.03, progress=False, **options)
    found = np.exp(
        estimates(sj.Likelihood(model, table, init=values, **options), values) - expected.value
    )
    assert (
        abs(found.mean() - 1)
        < 4.5 * np.hypot(found.std() / np.sqrt(len(found)), expected.error)
        < 0.3
    )


@pytest.mark.slow
def test_a_mesh_is_laid_out_for_an_init_that_is_far_from_the_mode():
    observe, initial = {"y": sj.obs.Normal("x", 0.3)}, {"x": dist.Normal(1, 2)}
    model, values = sj.Model(OU(PRIOR, PRIOR), observe, initial, 0), {"rate": 20.0, "sigma": 9.0}
    likelihood = sj.Likelihood(model, TABLE, method="mesh", init=values)
    found = logsumexp(estimates(likelihood, values, 50)) - np.log(50)
    assert abs(found - ou_log_density(VALUES, 20.0, 9.0, 0.3, (1, 2))) < 0.03


@pytest.mark.slow
def test_a_particle_filter_is_unbiased_and_portable_and_has_no_gradient():
    model = sj.Model(Well(PRIOR, PRIOR), {"y": sj.obs.Normal("x", 0.3)}, {"x": dist.Normal()}, 0)
    likelihood = sj.Likelihood(model, TABLE, method="particles", substeps=4, paths=2)
    values, noise = {"pull": 0.4, "sigma": 0.6, "x.initial": 1.0}, np.arange(4.0)
    assert_unbiased(estimates(likelihood.about(values), values), well_log_likelihood(0.4, 0.6))
    at_sigma = jax.jit(lambda sigma: likelihood(Well(0.4, sigma), noise))
    exported = jax.export.export(at_sigma, platforms=["cpu", "cuda", "tpu"])(0.6)
    np.testing.assert_allclose(exported.call(0.6), at_sigma(0.6), rtol=1e-9)
    with pytest.raises(TypeError, match="derivative would mislead"):
        jax.grad(at_sigma)(0.6)


class Neural(sj.SDE):
    states = ("x",)
    network: eqx.nn.MLP
    log_sigma: sj.Param

    def drift(self, t, x):
        return self.network(x)

    def diffusion(self, t, x):
        return jnp.exp(self.log_sigma) * jnp.ones((1, 1))


@pytest.mark.slow
def test_a_network_trains_on_minibatches_that_share_a_program():
    observe, initial = {"y": sj.obs.Normal("x", 0.1)}, {"x": dist.Normal(0, 1)}
    truth = sj.Model(OU(1.0, 0.5), observe, initial)
    table = sj.simulate(truth, np.arange(50) / 4, units=16, seed=0)
    sde = Neural(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jr.key(0)), jnp.zeros(()))
    model, optimiser, traces = sj.Model(sde, observe, initial), optax.adam(0.03), []
    batches = [
        sj.Likelihood(model, rows, unit="unit") for _, rows in table.groupby(table["unit"] % 2)
    ]

    @eqx.filter_jit
    def step(sde, state, likelihood, key):
        traces.append(1)
        likelihood, noise = likelihood.about(sde), jr.normal(key, (likelihood.noise_size,))
        updates, state = optimiser.update(
            eqx.filter_grad(lambda s: -likelihood(s, noise))(sde), state
        )
        return eqx.apply_updates(sde, updates), state, likelihood

    state = optimiser.init(eqx.filter(sde, eqx.is_inexact_array))
    for i in range(400):
        sde, state, batches[i % 2] = step(sde, state, batches[i % 2], jr.key(i))
    assert len(traces) == 1
    # Standard errors: about 4% for the noise, and 10% for the rate.
    assert abs(np.exp(sde.log_sigma) / 0.5 - 1) < 0.18
    assert abs((sde.network(-jnp.ones(1) / 3) - sde.network(jnp.ones(1) / 3))[0] * 1.5 - 1) < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("case", ["linear", "lotka_volterra"])
def test_numpyros_nuts_reproduces_fit(case):
    model, table = (linear.model(), linear.TABLE) if case == "linear" else cases.lotka_volterra(10)
    priors = {name: own for name, own in model.declarations() if isinstance(own, dist.Distribution)}
    fit, likelihood = sj.fit(model, table, progress=False), sj.Likelihood(model, table)

    def program():
        values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        noise = numpyro.sample("noise", dist.Normal().expand([likelihood.noise_size]).to_event())
        numpyro.factor("data", likelihood(values, noise))

    start = {name: 1.1 * float(fit.posterior[name].mean()) for name in priors}
    kernel = numpyro.infer.NUTS(program, init_strategy=numpyro.infer.init_to_value(values=start))
    sampler = numpyro.infer.MCMC(kernel, num_warmup=400, num_samples=1500, progress_bar=False)
    sampler.run(jr.key(0))
    for name in priors:
        found, expected = (
            np.log(sampler.get_samples()[name])[None],
            np.log(fit.posterior[name].data),
        )
        assert_same_posterior(found, expected)
        assert_same_posterior(*((x - expected.mean()) ** 2 for x in (found, expected)))
