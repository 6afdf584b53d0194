"""One fit of the linear model, and all that can be done with it."""

import itertools
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import arviz_stats
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import sdejax as sj
from sdejax import _thresholds as thresholds
from sdejax._compile import runtime
from sdejax.mcmc import driver
from sdejax.mcmc.gradient import hamiltonian

from . import linear, oracles
from .checks import assert_converged, assert_normal_moments, assert_posterior

OPTIONS = {"substeps": linear.STEPS, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return sj.fit(linear.model(), linear.TABLE, draws=2000, **OPTIONS)


def test_posterior_is_the_kalman_filters(fit):
    linear.assert_exact(fit.posterior)
    assert_converged(fit)
    assert set(fit.timings) == {"compile", "warmup", "sampling"}
    assert fit.posterior["sigma"].dtype == np.float64 and not jax.config.jax_enable_x64


def test_new_data_and_priors_of_the_same_shape_compile_nothing(fit):
    before = runtime._executable.cache_info().misses
    other = sj.fit(linear.model((0.25, 0.1)), linear.TABLE, draws=2000, seed=5, **OPTIONS)
    assert runtime._executable.cache_info().misses == before
    linear.assert_exact(other.posterior, (0.25, 0.1))


def test_without_observations_the_posterior_is_the_prior(fit):
    empty = linear.TABLE.assign(position=np.nan, speed=np.nan)
    posterior = sj.fit(linear.model(), empty, draws=2000, **OPTIONS).posterior
    for name in ("damping", "sigma"):
        assert_posterior(np.log(posterior[name]), -0.5, 0.5)


def test_a_posterior_that_its_prior_all_but_rules_out_is_flagged(fit):
    model = linear.model(sigma=dist.LogNormal(-0.5, 0.1))
    table = linear.TABLE.assign(speed=100 * linear.TABLE["speed"])
    with pytest.warns(sj.ConvergenceWarning, match="sigma lies far out in the tail of its prior"):
        sj.fit(model, table, draws=2000, **OPTIONS)


def test_diagnostics_are_arvizs(fit):
    summary, names = fit.summary(), ["damping", "sigma"]
    ess, r_hat = (f(fit.tree, var_names=names) for f in (arviz_stats.ess, arviz_stats.rhat))
    for name in names:
        assert summary.loc[name, "ess_bulk"] == pytest.approx(float(ess[name]), rel=1e-3)
        assert summary.loc[name, "r_hat"] == pytest.approx(float(r_hat[name]), rel=1e-6)


def test_a_short_fit_warns_and_extends_to_the_same_draws(fit):
    with pytest.warns(sj.ConvergenceWarning, match="more `draws`"):
        short = sj.fit(linear.model(), linear.TABLE, draws=50, **OPTIONS)
    xr.testing.assert_equal(sj.extend(short, 1950, progress=False).posterior, fit.posterior)
    assert sj.extend(short, ess=1500, progress=False).summary()["ess_bulk"].min() >= 1500


def test_an_interrupt_keeps_the_draws_so_far(fit, monkeypatch):
    def interrupted(run, draws, sample=driver.sample):
        yield from sample(run, 120)
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "sample", interrupted)
    with pytest.warns(sj.ConvergenceWarning) as caught:
        kept = sj.fit(linear.model(), linear.TABLE, **OPTIONS)
    assert "Interrupted after 120" in str(caught[0].message)
    xr.testing.assert_equal(kept.posterior, fit.posterior.isel(draw=slice(120)))


def test_a_fit_killed_in_warm_up_resumes_with_the_same_draws(fit, tmp_path):
    path = tmp_path / "run.ckpt"
    script = f"""
import sdejax as sj, time
from sdejax.mcmc.gradient import hamiltonian
from tests import linear
hamiltonian._finish = lambda *_: time.sleep(600)
sj.fit(linear.model(), linear.TABLE, checkpoint={str(path)!r}, **{OPTIONS})
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[1]) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    with np.load(path) as stored:
        assert json.loads(str(stored["header"]))["stage"] < 6
    for draws in (700, 2000):  # the second call resumes among the kept draws
        resumed = sj.fit(linear.model(), linear.TABLE, draws=draws, checkpoint=path, **OPTIONS)
    xr.testing.assert_equal(resumed.posterior, fit.posterior)

    with pytest.raises(ValueError, match="run.ckpt.* another table"):
        sj.fit(linear.model(), linear.TABLE[1:], checkpoint=path, **OPTIONS)
    with pytest.raises(ValueError, match="run.ckpt.* another model"):
        sj.fit(linear.model((0.2, 0.31)), linear.TABLE, checkpoint=path, **OPTIONS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="run.ckpt.* damaged"):
        sj.fit(linear.model(), linear.TABLE, checkpoint=path, **OPTIONS)


def test_predictions_between_and_after_the_data(fit):
    # 1.4 halves an interval whose steps are 0.8 / 3 long, so each half gets two steps.
    times = [0.5, 1.0, 1.4, 1.8, 2.2, 3.0, 3.6, 4.5, 5.0, 5.9]
    steps = [3, 3, 2, 2, 3, 3, 3, 3, 3, 3]
    values = linear.TABLE.set_index("time").reindex(times).to_numpy()
    logs, log_density, *_ = linear.grid()
    _, means, variances = linear.conditioned(*np.exp(logs), steps=steps, times=times, values=values)
    drawn = fit.predict([1.4, 5.9], draws=1000)
    for at, index in ((1.4, 4), (5.9, 18)):
        mean, sd = oracles.grid_moments(log_density, means[..., index], variances[..., index])
        assert_normal_moments(drawn.loc[drawn["time"] == at, "x.latent"], mean, sd**2)
        assert_normal_moments(drawn.loc[drawn["time"] == at, "position"], mean, sd**2 + 0.04)


def test_a_saved_fit_opens_whole_and_predicts(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    bare, loaded = sj.load(tmp_path / "fit.nc"), sj.load(tmp_path / "fit.nc", linear.model())
    xr.testing.assert_equal(bare.tree, fit.tree)
    assert repr(bare) == repr(fit)
    pd.testing.assert_frame_equal(
        loaded.predict([1.4, 5.9], draws=1000), fit.predict([1.4, 5.9], draws=1000)
    )
    with pytest.raises(ValueError, match=r"sj.load\(path, model\)"):
        bare.predict()
    with pytest.raises(ValueError, match="not the one that was fitted"):
        sj.load(tmp_path / "fit.nc", linear.model(sigma=1.0)).predict()


def test_files_of_format_version_1_open_whole(fit, tmp_path):
    stored = Path(__file__).parent / "data" / "stored"
    for kind in ("fit", "estimate", "fits"):
        expected = pd.read_csv(stored / f"{kind}-1.csv")
        found = sj.load(stored / f"{kind}-1.nc").summary().select_dtypes(float)
        np.testing.assert_allclose(found, expected[found.columns])
    old = sj.load(stored / "fit-1.nc", linear.model())
    assert old.predict([1.4, 5.9], draws=1000)["position"].notna().all()
    path = shutil.copy(stored / "checkpoint-1.npz", tmp_path)
    resumed = sj.fit(linear.model(), linear.TABLE, draws=2000, checkpoint=path, **OPTIONS)
    xr.testing.assert_equal(resumed.posterior.isel(draw=slice(10)), old.posterior)
    linear.assert_exact(resumed.posterior)


def test_residuals_are_the_kalman_filters(fit):
    residuals = fit.residuals().query("column == 'position'").set_index("time")["residual"]
    draws = fit.posterior[["damping", "sigma"]].isel(draw=slice(0, None, 40)).mean()
    for row in (0, 3, 7):
        earlier = np.where(np.arange(8)[:, None] < row, linear.VALUES, np.nan)
        _, mean, variance = linear.conditioned(
            *draws.to_dataarray().values, steps=None, values=earlier
        )
        expected = (linear.VALUES[row, 0] - mean[2 * row]) / np.sqrt(variance[2 * row] + 0.04)
        assert residuals.iloc[row - (row > 2)] == pytest.approx(expected, abs=1e-4)


def test_marginal_log_likelihoods_are_the_kalman_filters(fit):
    tree = sj.unit_log_likelihood(fit, draws=5)
    expected = linear.conditioned(tree["posterior"]["damping"], tree["posterior"]["sigma"])[0]
    np.testing.assert_allclose(tree["log_likelihood"]["marginal"][..., 0], expected, atol=1e-6)


@pytest.mark.slow
def test_refining_measures_the_shift_that_the_grid_causes(fit):
    with pytest.warns(sj.ConvergenceWarning, match="time step matters"):
        table = sj.refine(fit, factor=8, progress=False)
    coarse, fine = (
        oracles.grid_moments(d, np.exp(logs[0]))
        for logs, d, *_ in (linear.grid(steps=n) for n in (3, 24))
    )
    row = table.loc["damping"]
    assert abs(row["shift"] - (fine[0] - coarse[0]) / fine[1]) < 4.5 * row["error"]


def test_plots_carry_the_users_names(fit):
    def labels(figure):
        return {text for panel in figure.axes for text in (panel.get_xlabel(), panel.get_ylabel())}

    assert {"time", "position", "speed"} <= labels(sj.plots.predictive(fit, until=7))
    assert {"damping", "sigma"} <= labels(sj.plots.traces(fit)) & labels(
        sj.plots.posteriors([fit, fit])
    )
    assert "residual of speed" in labels(sj.plots.residuals(fit))


def test_the_unconstrained_density_differs_from_the_posterior_by_a_constant(double):
    target = sj.unconstrained(linear.model(), linear.TABLE, substeps=linear.STEPS)
    differences = []
    for damping, sigma in ((0.4, 0.9), (1.1, 0.3)):
        position = jax.jit(target.unconstrain)({"damping": damping, "sigma": sigma})
        assert jax.jit(target.constrain)(position)["sigma"] == pytest.approx(sigma)
        expected = (
            linear.conditioned(damping, sigma)[0]
            - 2 * ((np.log([damping, sigma]) + 0.5) ** 2).sum()
        )
        differences.append(float(jax.jit(target.log_density)(position) - expected))
    assert differences[0] == pytest.approx(differences[1], abs=1e-8)


def test_the_grids_error_errs_above_the_bias_of_the_euler_posterior(fit):
    for index, name in enumerate(("damping", "sigma")):
        (coarse, sd), (fine, _) = (
            oracles.grid_moments(density, logs[index])
            for logs, density, *_ in (linear.grid(steps=n) for n in (linear.STEPS, None))
        )
        bias = abs(coarse - fine) / sd
        assert bias - 0.03 < fit.grid_error[name] < 1.5 * bias + 0.03
    assert any("grid is too coarse" in text for text in fit.warnings)


def test_a_fit_that_is_going_nowhere_stops_and_says_why(fit, monkeypatch):
    monkeypatch.setattr(thresholds, "PATIENCE", 0.0)
    assert sj.fit(linear.model(), linear.TABLE, **OPTIONS).posterior.sizes["draw"] == 1000

    def crawl(chains, *_):
        chains.tune(step_size=np.array([1e-4]), num_steps=np.array([2], np.int32))

    monkeypatch.setattr(hamiltonian, "_set_steps", crawl)
    with pytest.warns(sj.ConvergenceWarning) as caught:
        stopped = sj.fit(linear.model(), linear.TABLE, **OPTIONS)
    assert "Warm-up was stopped" in str(caught[0].message) and stopped.posterior.sizes["draw"] <= 20


def test_a_deadline_gives_what_there_is_with_a_warning(fit):
    with pytest.warns(sj.ConvergenceWarning) as caught:
        stopped = sj.fit(linear.model(), linear.TABLE, max_seconds=1e-3, **OPTIONS)
    assert "`max_seconds`" in str(caught[0].message) and stopped.posterior.sizes["draw"] == 20
    with pytest.raises(ValueError, match="must be a positive number"):
        sj.fit(linear.model(), linear.TABLE, max_seconds=0, **OPTIONS)


def test_a_slow_clock_changes_no_draw(fit, monkeypatch):
    ticks = itertools.count(step=1000.0)
    monkeypatch.setattr(runtime, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    again = sj.fit(linear.model(), linear.TABLE, draws=2000, **OPTIONS)
    assert again.posterior.equals(fit.posterior)


def test_chains_that_only_need_longer_run_longer(fit, monkeypatch):
    def shortened(worth, chains):
        finish(worth, chains)
        chains.tune(step_size=np.array([0.25]), num_steps=np.array([1], np.int32))
        chains.thin = 1

    finish = hamiltonian._finish
    monkeypatch.setattr(hamiltonian, "_finish", shortened)
    longer = sj.fit(linear.model(), linear.TABLE, **OPTIONS)
    assert longer._details["thin"] > 1 and longer.posterior.sizes["draw"] == 1000
    assert not any("converged" in text for text in longer.warnings)
    linear.assert_exact(longer.posterior)


def test_the_energy_is_there_for_arviz(fit):
    energy = fit.sample_stats["energy"].to_numpy()
    # The fraction of missing information: one for a normal posterior, and two for lone draws.
    assert 0.5 < (np.diff(energy) ** 2).mean() / energy.var() < 2
