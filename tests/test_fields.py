"""Other fields' standard analyses give their published answers."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import sdejax as sj
from benchmarks import cholera, fields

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
    estimate = fields.estimate_noisy_phenobarbital(outside("field/phenobarbital.csv"))
    table = estimate.summary()
    # The maximum by Monte Carlo, with the paths in closed form. It is 0.04 above that of no noise.
    exact = [-5.376, 0.156, -0.026, 0.166, 0.155, 0.0075, 0.110]
    assert (np.abs(table["estimate"] - exact) < table["se"]).all(), table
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


def test_warfarins_posterior_has_no_warning(outside):
    fit = fields.fit_warfarin(outside("field/warfarin_pk.csv"))
    assert not fit.warnings
    # Clearance is so well known that its posterior is the likelihood's normal approximation.
    assert abs(fit.summary().loc["clearance.loc", "mean"] + 2.023) < 0.053 / 2


def test_the_repressilators_rates_are_recovered(outside):
    fit = fields.fit_repressilator(outside("field/sbml/BIOMD0000000012.xml"))
    for name, truth in fields.REPRESSILATOR.items():
        logs = np.log(fit.posterior[name].to_numpy())
        assert abs(logs.mean() - np.log(truth)) < Z * logs.std(), name
        assert logs.std() < 0.25, name  # half the prior's
    assert not fit.warnings


def test_choleras_maximum_is_no_lower_than_the_published_one(outside):
    case = cholera.case(*map(outside, cholera.FILES))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.ConvergenceWarning)  # some seasons have no reservoir
        found = sj.estimate(*case, substeps=20, progress=False)
    assert found.log_likelihood_error < 0.5
    assert found.log_likelihood > cholera.PUBLISHED


def test_no_chain_stays_on_the_cliff_where_it_began(outside):
    model = fields.phenobarbital_model(dist.HalfNormal(0.05))
    table = sj.read_nonmem(outside("field/phenobarbital.csv"))
    fit = sj.fit(model, table, time="TIME", unit="ID", chains=8, progress=False)
    assert not fit.warnings
