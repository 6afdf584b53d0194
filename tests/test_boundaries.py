"""One law at a bound, in simulation and in the likelihoods."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ive

import sdejax as sj
from benchmarks import hard

from . import oracles
from .checks import Z, assert_mean, assert_posterior, assert_unbiased
from .estimators import guided_log_weights

LN, slow = dist.LogNormal, pytest.mark.slow


def families(birth, death, x, duration):
    """The mean count, which is Poisson, and the mean size of the exponential families left."""
    rate = birth - death
    size = (birth + death) * np.expm1(rate * duration) / (2 * rate)
    return x * np.exp(rate * duration) / size, size


def birth_death_log_density(birth, death, x, y, duration=1.0):
    count, size = families(birth, death, x, duration)
    scaled = np.where(y > 0, y, 1) / size
    z = 2 * np.sqrt(count * scaled)
    return -count + np.where(
        y > 0, z - scaled + np.log(ive(1, z) * np.sqrt(count / scaled) / size), 0
    )


def test_one_species_dies_out_as_the_sde_does_and_leaves_another_alone():
    reactions = {"a": "A -> 2 A", "b": "A ->", "c": "B -> 2 B"}
    sde = sj.Reactions(reactions, {"a": 0.3, "b": 1.0, "c": 0.5})
    model = sj.Model(sde, {"y": sj.obs.Exact("A")}, {"A": 2.0, "B": 50.0}, t0=0)
    table = sj.simulate(model, [2.0], draws=4000)
    assert_mean(table["y"] == 0, np.exp(-families(0.3, 1.0, 2.0, 2.0)[0]))
    assert_mean(table[["y", "B.latent"]], [2 * np.exp(-1.4), 50 * np.e])


def test_a_square_root_process_leaves_zero_as_the_sde_does():
    model = sj.Model(hard.SquareRoot(1.0, 0.2, 1.0), {"y": sj.obs.Exact("x")}, {"x": 0.0}, t0=0)
    drawn = sj.simulate(model, [0.5], draws=4000)["y"]
    assert stats.kstest(drawn * 4 / -np.expm1(-0.5), stats.chi2(0.8).cdf).pvalue > 1e-5


def test_an_exact_zero_on_a_grid_has_the_chance_that_simulation_gives_it():
    model = sj.Model(
        sj.models.BirthDeath(0.3, 1.0), {"y": sj.obs.Exact("size")}, {"size": 2.0}, t0=0
    )
    table = pd.DataFrame({"time": [1.0, 2.0], "y": [0.0, 0.0]})
    died = sj.simulate(model, [1.0], draws=100_000, substeps=4)["y"] == 0
    weights = np.exp(guided_log_weights(model, table, 40_000, planned=True, substeps=4))
    error = np.sqrt(died.var() / len(died) + weights.var() / len(weights))
    assert abs(weights.mean() - died.mean()) < Z * error < 0.05 * died.mean()


@pytest.mark.parametrize("boundary", ["natural", "kill"])
def test_a_dose_acts_on_a_state_that_kept_the_boundary_law(boundary):
    sde, law = sj.models.BirthDeath(0.5, 1.5), sj.obs.Normal("size", 1.0)
    model = sj.Model(
        sde, {"y": law}, {"size": 1.0}, t0=0, doses={"mg": sj.Dose("size")}, boundary=boundary
    )
    table = pd.DataFrame({"time": [0.5, 1.0], "y": [np.nan, 2.0], "mg": [3.0, np.nan]})
    x = np.linspace(-6, 8, 14_000)
    weights = stats.norm.pdf(x, 0.5, 1.0) * (x[1] - x[0]) * ((x > 0) | (boundary == "natural"))
    dosed, later = np.maximum(x, 0)[:, None] + 3, np.linspace(-12, 16, 1400)
    after = stats.norm.pdf(later, dosed / 2, np.sqrt(dosed)) * (later[1] - later[0])
    seen = stats.norm.pdf(2.0, np.maximum(later, 0)) * ((later > 0) | (boundary == "natural"))
    found = guided_log_weights(model, table, 40_000, 1.3, planned=True, substeps=1)
    assert_unbiased(found, np.log(weights @ after @ seen))


@slow
@pytest.mark.chosen
def test_birth_and_death_with_extinct_units_has_the_closed_forms_posterior():
    rng, paths = np.random.default_rng(0), [np.full(12, 4.0)]
    for _ in range(6):
        count, size = families(0.6, 0.8, paths[-1], 1.0)
        paths.append(rng.gamma(rng.poisson(count), size))
    paths = np.array(paths)
    table = pd.DataFrame(paths).rename_axis("time").reset_index().melt("time", None, "unit", "y")
    model = sj.Model(sj.models.BirthDeath(LN(0, 1), LN(0, 1)), {"y": sj.obs.Exact("size")})
    fit = sj.fit(model, table, unit="unit", progress=False)
    assert (paths[-1] == 0).sum() > 3 and fit.method == "mesh" and not fit.warnings
    logs, alive = (
        np.meshgrid(np.linspace(-2.5, 1, 90), np.linspace(-2.01, 1.01, 91)),
        paths[:-1] > 0,
    )
    density = birth_death_log_density(*np.exp(logs)[..., None], paths[:-1][alive], paths[1:][alive])
    density = density.sum(-1) - sum(log**2 for log in logs) / 2
    for name, log in zip(("birth", "death"), logs, strict=True):
        assert_posterior(np.log(fit.posterior[name]), *oracles.grid_moments(density, log))


@slow
@pytest.mark.parametrize("name", hard.NEAR_BOUNDS)
def test_counts_that_reach_zero_fit_with_no_warning(name):
    fit = sj.fit(*hard.NEAR_BOUNDS[name](), progress=False)
    assert not fit.warnings and fit.grid_error.max() < 0.1
    assert ("individuals" in (fit.approximation or "")) == (name != "heston")


@slow
def test_a_method_that_kills_paths_says_so_near_a_bound():
    with pytest.warns(sj.ConvergenceWarning) as caught:
        sj.fit(
            *hard.NEAR_BOUNDS["immigration"](),
            method="acpmmh",
            substeps=3,
            draws=50,
            progress=False,
        )
    assert any(
        "X come near a bound" in str(own.message) and "'auto'" in str(own.message) for own in caught
    )
