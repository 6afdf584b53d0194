"""Other fields' standard analyses give their published answers."""

import numpy as np
import pytest

import sdejax as sj
from benchmarks import fields

from .checks import Z, assert_reference

pytestmark = pytest.mark.slow


def test_phenobarbital_agrees_with_nonmem(outside):
    estimate = fields.estimate_phenobarbital(outside("field/phenobarbital.csv"))
    table = fields.beside_nonmem(estimate)
    assert ((table["sdejax"] - table["NONMEM"]).abs() < table["se"]).all(), table
    assert abs(-2 * estimate.log_likelihood - 871.147) < 2
    assert not estimate.warnings


def test_the_panel_agrees_with_ctsem(outside):
    estimate = fields.estimate_panel(outside("field/anomauth.csv"))
    assert abs(-2 * estimate.log_likelihood - 23415.929) < 0.01
    effects = estimate.summary().filter(like="effects", axis=0)
    np.testing.assert_allclose(effects["estimate"], [-0.447, 0.233, 0.043, -0.117], atol=0.002)
    assert not estimate.warnings


def test_phenobarbital_wants_no_noise_in_its_elimination(outside):
    with pytest.warns(sj.ConvergenceWarning, match=r"boundary for \['noise'\]"):
        estimate = fields.estimate_noisy_phenobarbital(outside("field/phenobarbital.csv"))
    assert abs(-2 * estimate.log_likelihood - 871.147) < 1 + 2 * Z * estimate.log_likelihood_error


def test_warfarin_has_a_lag_for_each_subject(outside):
    estimate = fields.estimate_warfarin(outside("field/warfarin_pk.csv"))
    table = estimate.summary()
    # The maximum by Monte Carlo, with the concentrations in closed form.
    exact = [0.424, 0.753, -2.023, 0.292, 2.073, 0.220, 0.328, 0.0763, -0.122, 0.559]
    assert (np.abs(table["estimate"] - exact) < table["se"]).all(), table
    assert not estimate.warnings


def test_the_volatility_agrees_with_stochvol(outside):
    fit = fields.fit_volatility(outside("field/eurusd.csv"))
    for name, (mean, sd) in fields.STOCHVOL.items():
        assert_reference(fit.posterior[name], mean, sd)
    assert not fit.warnings
