"""A covariate means what was typed, in the fit, in its file and in its predictions."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars
import pytest
import xarray as xr

import sdejax as sj
from sdejax.data.building import build_dataset
from sdejax.data.rows import Layout, read_rows
from sdejax.io.tables import canonical
from sdejax.results.frames import dataset_to_frame, frame_to_dataset

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LAYOUT = Layout(unit="id")
DIETS, ORDER = ["high", "low", "mid", "low"], ["none", "low", "mid", "high"]


def model_of(formula):
    birth = sj.Linear(formula, 0.0, 1.0)
    return sj.Model(sj.models.BirthDeath(birth, 0.2), {"y": sj.obs.Normal("size", 1)}, {"size": 1})


def table_of(x, name="x"):
    return pd.DataFrame({"id": range(len(x)), "time": 0.0, "y": 1.0, name: x})


def dataset(formula, table, fitted=None):
    model = model_of(formula)
    return build_dataset(model, read_rows(model, table, LAYOUT), fitted=fitted)


def design(formula, table, fitted=None):
    matrix, terms = dataset(formula, table, fitted).designs[formula]
    return dict(zip(terms, matrix.T.tolist(), strict=True))


def stored(formula, table, path):
    rows = read_rows(model_of(formula), table, LAYOUT)
    frame_to_dataset(rows.as_frame(np.arange(len(rows.time)))).to_netcdf(path, engine="h5netcdf")
    return dataset_to_frame(xr.load_dataset(path, engine="h5netcdf"))


@pytest.mark.parametrize("formula", ["x", "C(x)"])
def test_a_category_keeps_its_order(formula, tmp_path):
    table = table_of(pd.Categorical(DIETS, ORDER))
    table.to_parquet(tmp_path / "t.parquet")
    enum = polars.from_pandas(table_of(DIETS)).cast({"x": polars.Enum(ORDER)})
    for source in (table, enum, tmp_path / "t.parquet", stored(formula, table, tmp_path / "t.nc")):
        found = design(formula, source)
        assert list(found.items()) == [("x[mid]", [0, 0, 1, 0]), ("x[high]", [1, 0, 0, 0])]
    fitted = dataset(formula, table).covariates
    for new in (["high", "low"], pd.Categorical(["high", "low"])):
        assert design(formula, table_of(new), fitted) == {"x[mid]": [0, 0], "x[high]": [1, 0]}
    with pytest.raises(ValueError, match="'none', which the fit never saw"):
        design(formula, table_of(["none"]), fitted)


def test_polars_categoricals_have_no_order_of_their_own(tmp_path):
    table = polars.from_pandas(table_of(["b", "a"])).cast({"x": polars.Categorical})
    table.write_parquet(tmp_path / "t.parquet")
    assert design("x", table) == design("x", tmp_path / "t.parquet") == {"x[b]": [1, 0]}


def test_a_category_of_numbers_is_a_factor_unless_it_is_computed_with(tmp_path):
    table = table_of(pd.Categorical([10, 20, 40, None], [20, 40, 10])).assign(id=[0, 1, 2, 2])
    for source in (table, stored("x", table, tmp_path / "t.nc")):
        assert design("x", source) == {"x[40]": [0, 0, 1], "x[10]": [1, 0, 0]}
    fitted = dataset("x", table).covariates
    assert design("x", table_of([10.0]), fitted) == {"x[40]": [0], "x[10]": [1]}
    assert design("I(x / 10)", table) == {"I(x / 10)": [1, 2, 4]}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (DIETS, {"x[low]": [0, 1, 0, 1], "x[mid]": [0, 0, 1, 0]}),
        (["5", "10", "unknown", "5"], {"x[5]": [1, 0, 0, 1], "x[unknown]": [0, 0, 1, 0]}),
    ],
)
def test_a_table_stored_by_the_first_release_keeps_its_baseline(cells, expected):
    group = frame_to_dataset(table_of(cells))
    group.attrs.clear()
    assert design("x", dataset_to_frame(group)) == expected


def test_stored_accents_that_now_sort_otherwise_keep_their_baseline_with_a_warning():
    group = frame_to_dataset(table_of(["e\u0301", "f", "f"]))
    group.attrs.clear()
    with pytest.warns(UserWarning, match="another order"):
        assert design("x", dataset_to_frame(group)) == {"x[f]": [0, 1, 1]}


@pytest.mark.parametrize("odd", ["80 mg", "unknown", "05", "<5"])
def test_an_odd_cell_does_not_make_numbers_a_factor(odd, tmp_path):
    table = table_of([10, 20, 40, odd])
    table.to_csv(tmp_path / "t.csv", index=False)
    for source in (table, tmp_path / "t.csv"):
        for formula in ("x", "np.log(x)"):
            with pytest.raises(ValueError, match=f"'{odd}' among numbers, for id 3"):
                design(formula, source)
        assert len(design("C(x)", source)) == 3


def test_numbers_in_other_dress():
    assert design("x", table_of(np.array([10, 20.5, 40], object))) == {"x": [10, 20.5, 40]}
    with pytest.warns(UserWarning, match="numbers as text"):
        assert list(design("x", table_of(["1", "2", "3"]))) == ["x[2]", "x[3]"]
    fitted = dataset("x", table_of([1, 2, 3])).covariates
    assert design("x", table_of(["05"]), fitted) == {"x": [5]}
    with pytest.raises(ValueError, match="fitted as a number, but is 'many'"):
        design("x", table_of(["many"]), fitted)


def test_spellings_of_a_level():
    assert design("x", table_of(["a", "\u00e9", "e\u0301 "])) == {"x[\u00e9]": [0, 1, 1]}
    with pytest.warns(UserWarning, match="'High' and 'high'"):
        assert len(design("x", table_of(["High", "high", "low"]))) == 2


def test_a_level_left_out_of_the_formula_is_not_the_baseline():
    with pytest.raises(ValueError, match="mid"):
        design("C(x, levels=['low', 'high'])", table_of(DIETS))


@pytest.mark.parametrize("name", ["body.weight", "diet-group", "diet (g)", "scale", "µg/L", "a~b"])
def test_any_name_will_do(name):
    numbers, words = table_of([1.0, 2.0, 6.0], name), table_of(["a", "b", "b"], name)
    for form, table, expected in (
        ("`{}`", numbers, [1, 2, 6]),
        ("np.log(`{}`)", numbers, np.log([1, 2, 6])),
        ("center(`{}`)", numbers, [-2, -1, 3]),
        ("`{}`", words, [0, 1, 1]),
        ("C(`{}`, contr.treatment('b'))", words, [1, 0, 0]),
    ):
        formula = form.format(name)
        fitted = dataset(formula, table)
        np.testing.assert_allclose(fitted.designs[formula].matrix[:, 0], expected)
        ((term, again),) = design(formula, table[:1], fitted.covariates).items()
        np.testing.assert_allclose(again, expected[:1])
        assert canonical(name) in canonical(term)


@pytest.mark.slow
def test_the_order_survives_a_fit_its_file_and_its_predictions(tmp_path):
    level = sj.Linear("`diet (g)`", dist.Normal(0, 50), dist.Normal(0, 50))
    model = sj.Model(
        sj.models.OrnsteinUhlenbeck(1.0, 0.1, level), {"y": sj.obs.Normal("x", 0.1)}, {"x": 0.0}
    )
    means = {"low": 10.0, "mid": 20.0, "high": 40.0}
    table = pd.DataFrame(
        [(d, t, d, m * -np.expm1(-t)) for d, m in means.items() for t in range(9)],
        columns=["id", "time", "diet (g)", "y"],
    ).astype({"diet (g)": pd.CategoricalDtype(ORDER)})
    sj.fit(model, table, unit="id", progress=False).save(tmp_path / "fit.nc")
    fit = sj.load(tmp_path / "fit.nc", model)
    assert abs(fit.posterior["level.intercept"].mean() - 10) < 0.5
    new = pd.DataFrame({"id": "new", "time": [0, 8], "diet (g)": "high"})
    for times, given, unit in ((new, "population", "new"), ([8], "effects", "high")):
        drawn = fit.predict(times, given=given).query("time == 8 and id == @unit")
        assert abs(drawn["y"].mean() - 40) < 0.5, unit
