"""Every general method targets the same posterior."""

import numpy as np
import numpyro.distributions as dist
import pytest

import sdejax as sj
from benchmarks import cases

from . import linear
from .checks import assert_reference, assert_same_posterior

slow = pytest.mark.slow
EXACT = ["pmmh", "cpmmh", "acpmmh", "innovation"]


def _case(method, errors=(0.2, 0.3), name=None, marks=slow):
    return pytest.param(method, errors, id=name or f"{method}-{errors}", marks=marks)


@pytest.mark.parametrize(
    ("method", "errors"),
    [
        _case(sj.methods.PMMH(particles=2), name="pmmh-2", marks=()),
        _case("acpmmh", marks=()),
        *(_case(method) for method in ("pmmh", "cpmmh", "innovation", "lna")),
        *(_case(method, (0, 0.3)) for method in ("hmc", *EXACT)),
        _case(sj.methods.CPMMH("rb-", sort="euclidean", tuning="lna"), name="cpmmh-options"),
        _case(sj.methods.ACPMMH("lb", 2, 0.0, "lna", False), name="acpmmh-options"),
    ],
)
def test_the_posterior_is_the_kalman_filters(method, errors):
    fit = sj.fit(
        linear.model(errors),
        linear.TABLE,
        method=method,
        substeps=linear.STEPS,
        draws=2000,
        progress=False,
    )
    linear.assert_exact(fit.posterior, errors, None if method == "lna" else linear.STEPS)
    assert ("approximation" in repr(fit)) == (method == "lna")


@slow
@pytest.mark.parametrize(
    "method",
    # The myopic construct is so poor that the innovation scheme has to correlate its blocks.
    ["acpmmh", "innovation", sj.methods.Innovation("em"), sj.methods.Innovation("linearised")],
    ids=["acpmmh", "innovation", "correlated blocks", "linearised"],
)
@pytest.mark.parametrize("errors", [(0.2, 0.3), (0, 0.3)])
def test_intervals_may_have_unequal_steps(method, errors):
    model, steps = linear.model(errors), (2, 2, 3, 2, 3, 3, 4, 2)
    fit = sj.fit(model, linear.TABLE, method=method, max_step=0.28, draws=2000, progress=False)
    linear.assert_exact(fit.posterior, errors, steps)


LOG_RATES = {
    (1, 5): [(-0.7203, 0.0348), (-6.0197, 0.0340), (-1.2354, 0.0345)],
    (5, 5): [(-0.7286, 0.0365), (-6.0281, 0.0356), (-1.2412, 0.0367)],
    (10, 5): [(-0.7479, 0.0385), (-6.0424, 0.0364), (-1.2620, 0.0388)],
    (10, 20): [(-0.7461, 0.0384), (-6.0422, 0.0363), (-1.2618, 0.0388)],
    ("prey", 5): [(-0.774, 0.073), (-5.987, 0.081), (-1.189, 0.094)],
}


@pytest.mark.parametrize(
    ("method", "noise", "substeps", "precision"),
    [
        ("hmc", 10, 5, "float32"),
        *(pytest.param("hmc", *row, None, marks=slow) for row in LOG_RATES),
        *(
            pytest.param(method, noise, 5, None, marks=slow)
            for method in EXACT
            for noise in (1, 10)
        ),
    ],
)
def test_the_lotka_volterra_references(method, noise, substeps, precision):
    fit = sj.fit(
        *cases.lotka_volterra(noise),
        method=method,
        substeps=substeps,
        precision=precision,
        ess=1500,
        progress=False,
    )
    for name, moments in zip(cases.RATES, LOG_RATES[noise, substeps], strict=True):
        assert_reference(np.log(fit.posterior[name]), *moments)
    if noise == "prey":
        assert_reference(np.log(fit.posterior["prey.sd"]), 2.274, 0.169)


@slow
@pytest.mark.parametrize("method", ["hmc", "acpmmh", "pmmh"])
def test_the_lotka_volterra_reference_without_error(method):
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    model = sj.Model(
        cases.Predation(flat, flat, flat),
        {name: sj.obs.Exact(name) for name in ("prey", "predator")},
    )
    fit = sj.fit(
        model, cases.OWN_DATA / "lv_exact.csv", method=method, substeps=5, ess=1500, progress=False
    )
    for name, moments in zip(
        cases.RATES, [(0.4875, 0.0172), (0.002432, 0.0000843), (0.2915, 0.0103)], strict=True
    ):
        assert_reference(fit.posterior[name], *moments)


def gene_series():
    # These paths come near zero, where the papers' samplers have only this law.
    return cases.gene_network(20, "kill")


@pytest.fixture(scope="module")
def genes():
    return sj.fit(*gene_series(), substeps=5, progress=False)


@slow
@pytest.mark.parametrize("method", EXACT)
def test_the_gene_network_agrees_with_hmc(method, genes):
    fit = sj.fit(*gene_series(), method=method, substeps=5, draws=500, progress=False)
    for name in cases.GENE_RATES:
        assert_same_posterior(
            np.log(fit.posterior[name].values), np.log(genes.posterior[name].values)
        )
    assert_same_posterior(fit.posterior["P"].values[..., 10], genes.posterior["P"].values[..., 10])
