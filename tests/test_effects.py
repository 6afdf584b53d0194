"""Mixed effects, against the closed form of a linear mixed model."""

import arviz_stats
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sdejax as sj
from benchmarks import cases

from . import oracles
from .checks import assert_normal_moments, assert_posterior

slow = pytest.mark.slow


class Trend(sj.SDE):
    states = ("x",)
    slope: sj.Param

    def drift(self, t, x):
        return self.slope * jnp.ones(1)

    def diffusion(self, t, x):
        return jnp.full((1, 1), 0.5)


def _table():
    """Units of unequal length. One has a single row, and one has nothing observed."""
    rng, lengths = np.random.default_rng(1), [5, 4, 4, 1, 3, 5, 2]
    table = pd.DataFrame(
        {
            "id": np.repeat(range(7), lengths),
            "time": np.concatenate([np.arange(n) for n in lengths]),
        }
    )
    table["diet"] = np.where(table["id"] % 2, "rich", "<poor>")
    table["y"] = rng.normal(1, 0.7, 7)[table["id"]] * table["time"] + rng.normal(0, 0.6, len(table))
    table.loc[table["id"] == 6, "y"] = np.nan
    return table


TABLE = _table()
SEEN = TABLE.dropna()
LOGS = np.linspace(-4.5, 2.5, 120)


def model(correlation=0.0):
    location = sj.Linear("diet", dist.Normal(0, 2), dist.Normal(0, 1))
    slope = sj.Random(dist.Normal, loc=location, scale=dist.LogNormal(-0.5, 0.6))
    correlate = {("slope", "x.initial"): correlation} if correlation else None
    start = sj.Random(dist.Normal, loc=0.0, scale=1.0)
    return sj.Model(Trend(slope), {"y": sj.obs.Normal("x", 0.3)}, {"x": start}, correlate=correlate)


def within_units(scale, correlation=0.0):
    """The covariance of the data, given the fixed effects."""
    t, same = SEEN["time"].to_numpy(), np.equal.outer(*[SEEN["id"].to_numpy()] * 2)
    own = (
        1
        + correlation * scale * np.add.outer(t, t)
        + scale**2 * np.outer(t, t)
        + 0.25 * np.minimum.outer(t, t)
    )
    return same * own + 0.09 * np.eye(len(t))


def exact_moments(correlation=0.0):
    t, y, rich, first = (
        np.asarray(v, float)
        for v in (SEEN["time"], SEEN["y"], SEEN["diet"] == "rich", SEEN["id"] == 0)
    )
    scale = np.exp(LOGS)[:, None, None]
    covariance = within_units(scale, correlation) + np.outer(t, t) * (4 + np.outer(rich, rich))
    inverse, scale = np.linalg.inv(covariance), scale[:, 0]
    density = -0.5 * (
        y @ inverse @ y + np.linalg.slogdet(covariance)[1] + ((LOGS + 0.5) / 0.6) ** 2
    )

    def moments(cross, variance):
        gain = (inverse @ cross[..., None])[..., 0]
        return oracles.grid_moments(density, gain @ y, variance - (gain * cross).sum(-1))

    return {
        "log scale": oracles.grid_moments(density, LOGS),
        "intercept": moments(4 * t, 4),
        "coef": moments(t * rich, 1),
        "first": moments(
            4 * t + first * (scale**2 * t + correlation * scale), 4 + scale[:, 0] ** 2
        ),
        "unseen": moments(4 * t, 4 + scale[:, 0] ** 2),
    }


def assert_exact(posterior, correlation=0.0):
    draws = {
        "log scale": np.log(posterior["slope.scale"]),
        "intercept": posterior["slope.loc.intercept"],
        "coef": posterior["slope.loc.coef"].sel({"slope.loc.term": "diet[rich]"}),
        "first": posterior["slope"].sel(id=0),
        "unseen": posterior["slope"].sel(id=6),
    }
    for name, moments in exact_moments(correlation).items():
        assert_posterior(draws[name], *moments)


@pytest.fixture(scope="module")
def fit():
    return sj.fit(model(0.6), TABLE, unit="id", substeps=2, progress=False)


def test_correlated_effects_have_the_closed_form(fit):
    assert_exact(fit.posterior, 0.6)


@pytest.mark.parametrize(
    "method",
    [
        "innovation",
        *(pytest.param(m, marks=slow) for m in ("lna", "acpmmh", "pmmh", "cpmmh", "gibbs")),
    ],
)
def test_every_method_has_the_closed_form(method):
    assert_exact(
        sj.fit(model(), TABLE, unit="id", method=method, substeps=2, progress=False).posterior
    )


def test_new_units_follow_their_covariates(fit):
    drawn = fit.predict(
        pd.DataFrame({"id": 99, "diet": "<poor>", "time": [0, 1]}), given="population", draws=1000
    )
    mean, sd = exact_moments(0.6)["unseen"]
    assert_normal_moments(np.diff(drawn["x.latent"])[::2], mean, sd**2 + 0.25)
    with pytest.raises(ValueError, match="'diet' has the level 'odd'"):
        fit.predict(pd.DataFrame({"id": [99], "diet": "odd", "time": 0}), given="population")
    assert [panel.get_xlabel() for panel in sj.plots.effects(fit).axes] == [
        "slope.loc.coef",
        "slope",
        "x.initial",
    ]


def test_the_users_text_is_escaped(fit):
    tree = fit.tree.copy()
    tree["posterior"] = fit.posterior.assign_coords({"slope.loc.term": ["<script>"]})
    assert "&lt;script&gt;" in sj.Fit(tree)._repr_html_()


@slow
def test_each_units_marginal_likelihood(fit):
    tree = sj.unit_log_likelihood(fit, draws=25)
    draw, rows = tree.isel(chain=0, draw=0), (SEEN["id"] == 0).to_numpy()
    covariance = within_units(float(draw["posterior"]["slope.scale"]), 0.6)[rows][:, rows]
    mean = float(draw["posterior"]["slope.loc.intercept"]) * SEEN["time"][rows]
    expected = stats.multivariate_normal.logpdf(SEEN["y"][rows], mean, covariance)
    error = float(draw["sample_stats"]["log_likelihood_error"][0])
    assert float(draw["log_likelihood"]["marginal"][0]) == pytest.approx(
        expected, abs=4.5 * error + 1e-4
    )
    assert arviz_stats.loo(tree.sel(id=range(6))).n_data_points == 6


@slow
@pytest.mark.parametrize("method", ["hmc", "innovation", "lna"])
def test_the_orange_tree_study_recovers_its_truth(method):
    model, table = cases.orange_study()
    summary = sj.fit(model, table, unit="unit", method=method, draws=500, progress=False).summary()
    for name, value in cases.ORANGE_TRUTH.items():
        assert abs(summary.loc[name, "mean"] - value) < 4.5 * summary.loc[name, "sd"]


@slow
@pytest.mark.parametrize("seed", range(4))
def test_vague_normal_priors_do_not_lead_to_a_mode_of_the_wrong_sign(seed):
    fit = sj.fit(*cases.orange_study(20), unit="unit", substeps=4, seed=seed, progress=False)
    mean, sd = fit.summary().loc["asymptote.loc", ["mean", "sd"]]
    assert abs(mean - 195) < 4.5 * sd < 100


class Pair(sj.SDE):
    states = ("x",)
    effects: sj.Param

    def drift(self, t, x):
        return self.effects[0] + self.effects[1] * x

    def diffusion(self, t, x):
        return jnp.ones((1, 1))


@slow
def test_normal_wishart_draws_keep_the_prior():
    precision = dist.Wishart(8.0, scale_matrix=np.eye(2))
    effects = sj.Random(
        dist.MultivariateNormal, loc=dist.Normal(np.zeros(2), 0.2), precision_matrix=precision
    )
    table = pd.DataFrame(
        {"id": np.repeat(range(3), 2), "time": [0, 0.01] * 3, "y": [0, np.nan] * 3}
    )
    fit = sj.fit(
        sj.Model(Pair(effects), {"y": sj.obs.Exact("x")}),
        table,
        unit="id",
        method="gibbs",
        substeps=2,
        progress=False,
    )
    assert_posterior(fit.posterior["effects.precision_matrix"][..., 0, 0], 8, 4)
    assert_posterior(fit.posterior["effects.precision_matrix"][..., 0, 1], 0, 8**0.5)
    assert_posterior(fit.posterior["effects.loc"][..., 1], 0, 0.2)


def test_one_error_parameter_may_serve_several_columns():
    error = sj.Shared("error", dist.LogNormal(0, 1))
    shared = sj.Model(Trend(0.0), {name: sj.obs.Normal("x", error) for name in "ab"}, {"x": 0.0})
    table = sj.simulate(shared, [0.0], draws=2000)
    errors = np.array(table.attrs["parameters"].pop("error"))
    assert not table.attrs["parameters"]
    assert_normal_moments(table[["a", "b"]].to_numpy() / errors[:, None], 0, 1)
