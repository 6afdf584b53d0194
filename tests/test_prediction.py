"""What `predict` makes of its table, and what `load` makes of its model."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import sdejax as sj
from sdejax.data.building import build_dataset
from sdejax.data.rows import Layout, read_rows
from sdejax.predict.plans import in_model_terms, joined
from sdejax.problem.identity import Identity
from sdejax.problem.labels import draws_dataset
from sdejax.problem.resolution import single

from . import pinned
from .checks import assert_normal_moments
from .estimators import dataset_of
from .test_observations import WEEKS, counter

slow = pytest.mark.slow


def fit_with(model, table, values=None, states=None, **layout):
    """A fit whose draws are the given ones, which spares the sampler."""
    with jax.enable_x64(True):
        rows = read_rows(model, table, Layout(**layout))
        dataset = build_dataset(model, rows)
        structure = single(model, dataset, None, 0).structure
    values, states = (
        {k: np.asarray(v, float)[None] for k, v in (own or {}).items()} for own in (values, states)
    )
    groups = {"posterior": draws_dataset(structure, dataset, values, states)}
    details = {"parameters": structure.names, "precision": "float64", "origin": rows.origin}
    return sj.Fit._from_groups(
        model, groups, rows.as_frame(np.arange(len(rows.time))), dataset.layout, **details
    )


def dosed(level=0.0, sd=1.0):
    sde = sj.models.OrnsteinUhlenbeck(0.1, 1e-6, level)
    return sj.Model(sde, {"y": sj.obs.Normal("x", sd)}, {"x": 0.0}, doses={"mg": sj.Dose("x")})


TRIAL = pd.DataFrame({"time": [0.0, 2, 4], "mg": [100, 50, np.nan], "y": [np.nan, 80, 110]})
TRIAL = TRIAL.assign(feed=[1.0, 3, 2], sd=[np.nan, 1, 2])


def level(time, doses):
    return sum(amount * np.exp(-0.1 * (time - at)) for at, amount in doses.items() if at < time)


PATH = {"x": [[level(time, {0: 100, 2: 50}) for time in TRIAL["time"]]]}


def regimen(plan, given, column="mg"):
    model = dosed(sj.Input("feed"))
    design = in_model_terms(model, pd.DataFrame(plan), Layout(), None)[1]
    found = joined(model, design, TRIAL, dataset_of(model, TRIAL), given)
    cells = pd.Series(found.rows.numbers[column], found.rows.time).dropna()
    return cells.loc[cells != 0].groupby(level=0).sum().to_dict(), found


NAN = np.nan


@pytest.mark.parametrize(
    ("times", "doses", "given", "expected", "departs"),
    [
        ([0, 2, 4], [300, 50, NAN], "data", {0: 300, 2: 50}, 0),
        ([0, 3], [100, NAN], "effects", {0: 100}, 2),
        ([0, 3], [100, NAN], "data", {0: 100, 2: 50}, np.inf),
        ([0, 2], [0, 0], "effects", {}, 0),
        ([1, 3], [NAN, 20], "data", {0: 100, 3: 20}, 2),
        ([0, 1, 4], [NAN, NAN, 70], "data", {0: 100, 2: 50, 4: 70}, np.inf),
        ([0, 1, 4], [0, 0, 70], "data", {0: 100, 2: 50, 4: 70}, np.inf),
    ],
)
def test_the_doses_that_hold(times, doses, given, expected, departs):
    found, plan = regimen({"time": times, " MG": doses}, given)
    assert found == expected and plan.departs[0] == departs


def test_the_inputs_that_hold():
    plan = {"time": [1, 4], "feed": [1, 2]}
    assert regimen(plan, "data", "feed")[0] == {0: 1, 2: 3, 4: 2}
    assert regimen(plan, "effects", "feed")[0] == {0: 1, 1: 1, 4: 2}
    found, plan = regimen({"time": [3, 6], "feed": [5, 5]}, "data", "feed")
    assert found == {0: 1, 2: 3, 3: 5, 6: 5} and plan.departs[0] == 3


def test_a_measurement_counts_once_and_is_never_ignored_in_silence():
    found, plan = regimen(TRIAL, "data", "y")
    assert found == {2: 80, 4: 110} and not plan.measured.any() and not plan.notes
    found, plan = regimen({"time": [2, 3, 4], "y": [80, 120, 111]}, "data", "y")
    assert found == {2: 80, 3: 120, 4: 111} and "replaces the fit's" in plan.notes[0]
    for given in ("effects", "population"):
        assert "are ignored" in regimen({"time": [3], "y": [120]}, given)[1].notes[0]


def test_a_plan_that_triples_the_first_dose():
    fit, plan = fit_with(dosed(), TRIAL, states=PATH), TRIAL.assign(mg=[300, 50, NAN])
    expected = [level(time, {0: 300, 2: 50}) for time in TRIAL["time"]]
    found = fit.predict(plan, given="effects", draws=1)["x.latent"]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.warns(UserWarning, match="changes the doses or inputs of the series from time 0"):
        np.testing.assert_allclose(fit.predict(plan, draws=1)["x.latent"], expected, atol=1e-4)


@slow
def test_each_row_of_a_forecast_has_its_own_error_or_none():
    fit = fit_with(dosed(sd=sj.Input("sd")), TRIAL, states=PATH)
    with pytest.warns(UserWarning, match="'y' is NaN where the table gives no 'sd', as at time 7"):
        drawn = fit.predict({"time": [6, 6, 7], "sd": [0.1, 5, NAN]})
    errors = (drawn["y"] - drawn["x.latent"]).to_numpy().reshape(-1, 3)
    assert_normal_moments(errors[:, :2], 0, np.array([0.01, 25]))
    assert np.isnan(errors[:, 2]).all()
    np.testing.assert_allclose(drawn["x.latent"][2::3], level(7, {0: 100, 2: 50}), atol=1e-4)


@slow
def test_residuals_use_each_rows_own_ellipse():
    sde, table = counter(()).sde, {"time": 1.0, "a": [101.0, 95], "b": [0.3, -1], "s": [1.0, 3]}
    law = sj.obs.CorrelatedNormal(sde.states, [sj.Input("s"), sj.Input("s")], 0.5)
    model = sj.Model(sde, {("a", "b"): law}, {"cases": 0.0, "level": 0.0}, t0=0)
    fit = fit_with(model, pd.DataFrame(table), states=dict.fromkeys(sde.states, [[0, 0]]))
    expected = np.array([1, 0.3, -5, -1]) / np.sqrt([5, 1.25, 13, 9.25])
    np.testing.assert_allclose(fit.residuals()["residual"], expected, rtol=1e-6)


@slow
def test_predicted_counts_cover_their_windows_even_if_those_overlap():
    states = {"cases": [[0, *WEEKS["count"]]], "level": np.zeros((1, 6))}
    fit = fit_with(counter({"cases": 7.0}), WEEKS, states=states)
    counts = fit.predict([14, 17.5, 38, 42, 43, 60])["cases.latent"].to_numpy().reshape(-1, 6)
    np.testing.assert_allclose(counts[:, 0], 693)
    means = np.array([696, 300 + 697 * 4 / 7, 700, 700, 700])
    assert_normal_moments(counts[:, 1:], means, 4 * np.array([3.5, 3 + 12 / 7, 7, 7, 7]))


def test_dates_come_back_in_the_zone_given():
    days = pd.Timestamp("2024-03-29", tz="UTC") + pd.to_timedelta(TRIAL["time"], "D")
    fit = fit_with(dosed(), TRIAL.assign(time=days), states=PATH, time_unit="day")
    wanted = pd.DatetimeIndex(days).tz_convert("Europe/Paris")
    drawn = fit.predict(wanted, given="effects", draws=1)
    assert str(drawn["time"].dt.tz) == "Europe/Paris" and (drawn["time"] == wanted).all()
    np.testing.assert_allclose(drawn["x.latent"], PATH["x"][0], atol=1e-4)
    with pytest.raises(ValueError, match="time zone to both"):
        fit.predict(["2024-04-01"])
    with pytest.raises(ValueError, match="held numbers"):
        fit_with(dosed(), TRIAL, states=PATH).predict(["2024-04-01"])


def switching(late=1.0, sigma=1.0, prior=None, hidden=0.0):
    class Switch(sj.SDE):
        states = ("x",)
        rate: sj.Param
        late: sj.Param
        sigma: sj.Param

        def drift(self, t, x):
            return -self.rate * x + jnp.where(t > 10, self.late + hidden, 0.0)

        def diffusion(self, t, x):
            return jnp.full((1, 1), self.sigma)

    sde = Switch(prior or dist.LogNormal(0, 1), late, sigma)
    return sj.Model(sde, {"y": sj.obs.Normal("x", 0.1)}, {"x": 0.0})


SERIES = pd.DataFrame({"time": np.arange(13.0), "y": np.sin(np.arange(13.0))})
CHANGES = {
    "late": {"late": 20.0},
    "sigma": {"sigma": 50},
    "rate": {"prior": dist.LogNormal(0, 1.001)},
    "drift": {"hidden": 0.01},
}


@slow
def test_a_checkpoint_knows_its_model(double):
    def identity(**options):
        model = switching(**options)
        return Identity(single(model, dataset_of(model, SERIES), None, 0))

    stored = identity()
    assert not identity(sigma=1).differences(stored.names, stored.arrays)
    for name, change in CHANGES.items():
        assert f"in: {name}" in identity(**change).differences(stored.names, stored.arrays)[0]


@pytest.mark.filterwarnings("error")
def test_a_loaded_result_knows_its_model(tmp_path):
    path = tmp_path / "fit.nc"
    fit_with(switching(), SERIES, {"rate": [1.0]}, {"x": [SERIES["y"]]}).save(path)
    sj.load(path, switching(sigma=1))
    for name, change in CHANGES.items():
        with pytest.warns(UserWarning, match=f"not the one that was fitted.*in: {name}"):
            sj.load(path, switching(**change))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["fit", "estimate", "fits"])
def test_a_result_of_version_1_keeps_its_model_grid_and_boundary_law(kind):
    path = Path(__file__).parent / "data" / "stored" / f"default-{kind}-1.nc"
    result = sj.load(path, pinned.model())
    assert result._model().boundary == "kill" and result._layout.substeps == 10
    other = eqx.tree_at(lambda model: model.sde.birth, pinned.model(), 0.6)
    with pytest.warns(UserWarning, match="in: birth"):
        sj.load(path, other)
