import pytest

from benchmarks import calibration


def test_the_default_sampler_is_calibrated():
    assert calibration.p_values(calibration.ranks(calibration.hidden_predator, "hmc")).min() > 1e-5


@pytest.mark.slow
def test_the_check_fails_when_a_jacobian_is_dropped():
    with calibration.without_the_priors_jacobian():
        ranks = calibration.ranks(calibration.hidden_predator, "hmc", 400)
    assert calibration.p_values(ranks).min() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.FROM_EXACT_TRANSITIONS)
def test_the_defaults_are_calibrated_on_exact_transitions(name):
    assert calibration.p_values(calibration.default_ranks(name)).min() > 1e-5
