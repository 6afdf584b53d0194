"""The reasons to doubt a result, on draws that are made to have one fault."""

from types import SimpleNamespace

import numpy as np
import pytest

from sdejax.diagnostics import mixing
from sdejax.diagnostics.findings import poor_mixing
from sdejax.problem.resolution import single

from . import linear
from .estimators import dataset_of


def verdict(change, errors=(0.2, 0.3)):
    model, rng = linear.model(errors), np.random.default_rng(0)
    batch = single(model, dataset_of(model, linear.TABLE), None, 0)
    draws = {name: rng.normal(size=(4, 1000)) for name in ("damping", "sigma")}
    states = {name: rng.normal(size=(4, 1000, 9)) for name in ("x", "v")}
    for path in states.values():
        path[..., 0] = 1.0  # the start is fixed
    change(draws, states)
    own = (batch.structure, batch.datasets[0])
    found = mixing.joined([mixing.parameter_mixing(*own, draws), mixing.state_mixing(*own, states)])
    return poor_mixing(SimpleNamespace(mixing=found, method="hmc", least_ess=400, most_r_hat=1.01))


def test_independent_draws_raise_no_doubt():
    assert verdict(lambda *_: None) is None


@pytest.mark.parametrize(("errors", "is_free"), [((0.2, 0.3), True), ((0, 0.3), False)])
def test_a_state_that_never_moved_fails_if_it_was_free_to(errors, is_free):
    found = verdict(lambda _, states: states["x"][..., 2].fill(0.41), errors)
    assert ("x[1] never moved" in (found or "")) == is_free


def test_a_tail_that_is_visited_in_one_stretch_fails():
    def gather(draws, _):
        for chain in draws["sigma"].reshape(8, 500):
            chain[:] = chain[np.argsort(chain < np.quantile(chain, 0.05), kind="stable")]

    assert "sigma has R-hat" in verdict(gather)
