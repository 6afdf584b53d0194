"""What version 0.2.0 stored opens whole, predicts, and resumes."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdejax as sj

from . import pinned_2 as pinned
from . import pinned_pulse
from .checks import Z, assert_same_posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::sdejax.ConvergenceWarning")

STORED = Path(__file__).parent / "data" / "stored"
MODELS = {method: case[0] for method, case in pinned.CASES.items()}
MODELS |= {"estimate": pinned.elimination, "fits": pinned.extinction}


@pytest.mark.parametrize("name", MODELS)
def test_a_result_opens_whole_and_knows_its_model(name):
    expected = pd.read_csv(STORED / f"{name}-2.csv")
    result = sj.load(STORED / f"{name}-2.nc", MODELS[name]())
    found = result.summary().select_dtypes(float)
    np.testing.assert_allclose(found, expected[found.columns])
    assert name not in pinned.CASES or result.method == name


@pytest.mark.slow
@pytest.mark.chosen
@pytest.mark.parametrize("name", MODELS)
def test_a_result_predicts_what_it_did(name):
    result = sj.load(STORED / f"{name}-2.nc", MODELS[name]())
    found, expected = pinned.forecast(name, result), pd.read_csv(STORED / f"{name}-forecast-2.csv")
    error = np.sqrt(sum(each["std"] ** 2 / each["count"] for each in (found, expected)))
    assert (np.abs(found["mean"] - expected["mean"]) < Z * error).all(), (found, expected)


@pytest.mark.slow
@pytest.mark.chosen
@pytest.mark.parametrize(
    ("method", "stage"), [("hmc", "warm-up"), *((method, "sampling") for method in pinned.CASES)]
)
def test_a_checkpoint_resumes_and_keeps_its_draws(method, stage, tmp_path):
    path = shutil.copy(STORED / f"{method}-{stage}-2.npz", tmp_path)
    old = sj.load(STORED / f"{method}-2.nc")
    for draws in (600, 1200):  # the second call reads a file of this version
        fit = pinned.fit(method, draws=draws, checkpoint=path)
    assert fit.method == method
    if stage == "sampling":
        xr.testing.assert_equal(fit.posterior.isel(draw=slice(pinned.DRAWS)), old.posterior)
    name = old.summary().index[0]
    assert_same_posterior(
        fit.posterior[name][:, pinned.DRAWS :].to_numpy(), old.posterior[name].to_numpy()
    )


@pytest.mark.slow
def test_a_checkpoint_that_stepped_over_a_pulse_goes_on_and_warns(tmp_path):
    path = shutil.copy(STORED / "pulse-2.npz", tmp_path)
    with np.load(path) as stored:
        before = stored["values:height"][0]
    for draws in (20, 30):  # the second call reads what this version wrote
        with pytest.warns(sj.ConvergenceWarning) as caught:
            resumed = pinned_pulse.fit(path, draws)
        assert any("change abruptly" in str(each.message) for each in caught)
        np.testing.assert_array_equal(resumed.posterior["height"][:, :10], before)
