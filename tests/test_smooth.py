"""Unknown functions, against the Gaussian process that their basis stands for."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import sdejax as sj
from sdejax.diagnostics.convergence import diagnose
from sdejax.diagnostics.smooth import unshown_length

RATE, SIGMA, ERROR, END = 1.0, 0.2, 0.1, 10.0
TIMES, POINTS = np.linspace(0.25, END, 40), np.linspace(0, END, 11)
AMPLITUDE, LENGTH = dist.LogNormal(0, 0.5), dist.LogNormal(0.3, 0.3)


class Forced(sj.SDE):
    states = ("x",)
    f: sj.Param
    sigma: sj.Param = SIGMA

    def drift(self, t, x):
        return self.f(t) - RATE * x

    def diffusion(self, t, x):
        return self.sigma * jnp.ones((1, 1))


def forced(f, sigma=SIGMA):
    return sj.Model(Forced(f, sigma), {"y": sj.obs.Normal("x", ERROR)}, {"x": 0.0}, t0=0)


def kernel(a, b, amplitude, length):
    return amplitude**2 * np.exp(-(((a[:, None] - b) / length) ** 2).sum(-1) / 2)


def exact(y, amplitude, length, sigma=SIGMA):
    """The log likelihood, and the forcing's posterior mean and variance at `POINTS`."""
    step = 0.025
    s = np.arange(step / 2, END, step)[:, None]
    lags = TIMES[:, None] - s.T
    response = step * np.exp(-RATE * lags) * (lags > 0)
    gaps, sums = np.abs(TIMES[:, None] - TIMES), TIMES[:, None] + TIMES
    covariance = sigma**2 / (2 * RATE) * (np.exp(-RATE * gaps) - np.exp(-RATE * sums))
    covariance += response @ kernel(s, s, amplitude, length) @ response.T + ERROR**2 * np.eye(
        len(y)
    )
    cross = kernel(POINTS[:, None], s, amplitude, length) @ response.T
    gain = np.linalg.solve(covariance, cross.T).T
    density = stats.multivariate_normal(cov=covariance).logpdf(y)
    return density, gain @ y, amplitude**2 - (gain * cross).sum(1)


@pytest.fixture(scope="module")
def table():
    return sj.simulate(forced(lambda t: jnp.sin(t) + 0.6 * jnp.cos(1.7 * t)), TIMES)[["time", "y"]]


@pytest.mark.parametrize(
    ("lower", "upper", "length"),
    [(-1, 4, 0.6), ((0, -2), (1, 2), (0.5, 1.5)), ((0, 0, 0), (1, 1, 1), 0.8)],
)
def test_the_basis_has_the_kernels_covariance(lower, upper, length):
    smooth = sj.Smooth(lower, upper, amplitude=2.0, length=length)
    axes, terms = np.size(lower), smooth.weights.shape()[0]
    points = np.random.default_rng(0).uniform(lower, upper, (30, axes))
    points[:2] = np.reshape([lower, upper], (2, axes))

    def term(weights):
        return eqx.tree_at(lambda smooth: smooth.weights, smooth, weights)(*points.T)

    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(term))(np.eye(terms)))
    # The widest basis loses 1% of the variance on each axis, in a corner.
    np.testing.assert_allclose(
        values.T @ values, kernel(points, points, 2.0, np.array(length)), atol=4 * 0.012 * axes
    )
    scales = smooth.basis.scales(2.0, np.array(length), np)
    np.testing.assert_allclose(values.T, smooth.basis.design(points) * scales, atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upper": -1}, "below"),
        ({"lower": np.zeros(4)}, "one to three"),
        ({"length": 1e-4}, "Narrow the box"),
        ({"length": dist.Normal(1, 1)}, "must be positive"),
        ({"length": [1, 2]}, "shape"),
        ({"amplitude": 0}, "must be positive"),
        ({"amplitude": sj.Random(dist.LogNormal, loc=0, scale=1)}, "a number or one prior"),
    ],
)
def test_a_bad_declaration_is_explained(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.Smooth(**{"lower": 0, "upper": 1, "amplitude": 1, "length": 0.3} | changes)


def test_it_belongs_in_the_sde():
    smooth = sj.Smooth(0, 1, amplitude=1, length=0.3)
    with pytest.raises(TypeError, match="field of the SDE"):
        sj.Model(Forced(jnp.sin), {"y": sj.obs.Normal("x", smooth)}, {"x": 0.0})
    with pytest.raises(TypeError, match="no values yet"):
        smooth(0.5)


class Potential(sj.SDE):
    states = ("u", "v")
    energy: sj.Param
    link: sj.Param

    def drift(self, t, x):
        return 1 - 1e-3 * jax.grad(self.energy)(x)

    def diffusion(self, t, x):
        return 1e-3 * jnp.eye(2)


def test_simulations_draw_from_the_process_and_warn_outside_its_box():
    energy = sj.Smooth((-1, -1), (3, 1), amplitude=1, length=3)
    sde = Potential(energy, sj.Smooth(-1, 3, amplitude=2, length=1))
    observe = {"y": sj.obs.Normal(lambda x, sde: sde.link(x[0]), 1e-3)}
    model, draws = sj.Model(sde, observe, {"u": 0.0, "v": 0.0}, t0=0), 2000
    with pytest.warns(UserWarning, match="'energy' is called from .* Widen") as caught:
        drawn = sj.simulate(model, [1.0, 2.0], draws=draws, substeps=1)
    assert len(caught) == 1
    at = np.array([[1.0], [2.0]])
    found = np.cov(drawn["y"].to_numpy().reshape(draws, 2).T)
    np.testing.assert_allclose(found, kernel(at, at, 2, 1), atol=4 * 4 * np.sqrt(2 / draws))


def test_a_length_beyond_the_basis_is_reported():
    basis, ones = sj.Smooth(0, END, amplitude=1, length=LENGTH).basis, np.ones((10, 1))
    assert unshown_length("f", basis, ones) == []
    assert "shorter" in unshown_length("f", basis, 0.1 * ones)[0]
    assert "longer" in unshown_length("f", basis, 10 * ones)[0]


@pytest.mark.slow
def test_an_unknown_forcing_agrees_with_the_closed_form(table, tmp_path):
    model = forced(sj.Smooth(0, END, amplitude=AMPLITUDE, length=LENGTH))
    options = {"progress": False, "checkpoint": tmp_path / "run.npz"}
    fit = sj.fit(model, table, **options)
    assert fit.warnings == [] and list(fit.summary().index) == ["f.amplitude", "f.length"]

    z = np.stack(np.meshgrid(*[np.linspace(-4, 4, 25)] * 2), -1).reshape(-1, 2)
    grid = np.exp([AMPLITUDE.loc, LENGTH.loc] + z * [AMPLITUDE.scale, LENGTH.scale])
    found = [exact(table["y"].to_numpy(), *at) for at in grid]
    density, means, variances = map(np.array, zip(*found, strict=True))
    weights = np.exp(density - density.max() - (z**2).sum(1) / 2)
    means, variances = np.hstack([means, grid]), np.hstack([variances, 0 * grid])
    mean = np.average(means, 0, weights)
    variance = np.average(variances + (means - mean) ** 2, 0, weights)
    values = fit.evaluate("f", POINTS)
    assert values.dims == ("chain", "draw", "point")
    named = [fit.posterior[name] for name in ("f.amplitude", "f.length")]
    draws = np.concatenate([values.transpose("point", ...), named])
    for series, truth in ((draws, mean), ((draws - mean[:, None, None]) ** 2, variance)):
        error = series.std((1, 2)) / np.sqrt(diagnose(series)[0])
        assert (np.abs(series.mean((1, 2)) - truth) < 4.5 * error).all()

    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(sj.load(tmp_path / "fit.nc").evaluate("f", POINTS), values)
    with pytest.warns(UserWarning, match="basis of f"):
        sj.load(tmp_path / "fit.nc", forced(sj.Smooth(0, 11, amplitude=AMPLITUDE, length=LENGTH)))
    longer = sj.fit(model, table, draws=1100, **options).evaluate("f", POINTS)
    np.testing.assert_allclose(longer[:, :1000], values)
    np.testing.assert_allclose(longer, sj.extend(fit, 100, progress=False).evaluate("f", POINTS))
    with pytest.warns(UserWarning, match="outside its box"):
        assert np.isfinite(fit.predict([END + 1], draws=20)["y"]).all()
    with pytest.raises(ValueError, match="is no `Smooth`"):
        fit.evaluate("g", POINTS)


@pytest.mark.slow
def test_an_estimate_integrates_the_weights_out(table):
    smooth = sj.Smooth(0, END, amplitude=AMPLITUDE, length=LENGTH)
    found = sj.estimate(forced(smooth, dist.LogNormal(-1, 1)), table, progress=False)
    y, summary = table["y"].to_numpy(), found.summary()
    best = optimize.minimize(lambda at: -exact(y, *np.exp(at))[0], np.log([1, 1, SIGMA]))
    assert list(summary.index) == ["f.amplitude", "f.length", "sigma"] and found.warnings == []
    assert (np.abs(summary["estimate"] - np.exp(best.x)) < 0.2 * summary["se"]).all()
    density, mean, variance = exact(y, *summary["estimate"])
    assert found.log_likelihood == pytest.approx(density, abs=0.1)
    assert found.aic == pytest.approx(6 - 2 * found.log_likelihood)
    values = found.evaluate("f", POINTS)[0].to_numpy()
    assert (np.abs(values.mean(0) - mean) < 4.5 * np.sqrt(variance / len(values))).all()
    assert (np.abs(values.var(0) / variance - 1) < 4.5 * np.sqrt(2 / len(values))).all()


@pytest.mark.slow
def test_a_fit_warns_of_a_box_that_is_too_small(table):
    model = forced(sj.Smooth(0, END - 1, amplitude=1.0, length=1.5))
    with pytest.warns(sj.ConvergenceWarning, match="outside its box of 0 to 9"):
        fit = sj.fit(model, table, progress=False)
    assert any("Widen" in note for note in fit.warnings)
