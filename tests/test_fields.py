"""Other fields' standard analyses give their published answers."""

import numpy as np
import pytest

from benchmarks import fields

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
