"""The studies of Baltazar-Larios, Bladt and Sørensen."""

import functools
import itertools
import time
from unittest import mock

import numpyro.distributions as dist
import pandas as pd
import scipy.optimize

import sdejax as sj
from tests import oracles

from . import cases
from .measure import isolated, main, show

BRIDGES = ("brownian", "bs-approximate", "bs")
STARTS = {"ou": {"sigma": 3.0, "rate.rate": 5.0}, "t": {"sigma": 0.2, "rate.rate": 2.0}}


def _cells(summary):
    return {
        name: f"{row.iloc[0]:.5g} ({row.iloc[1]:.3g})"
        for name, row in summary.iterrows()
        if "[" not in name
    }


def _study(kind, method, bridge="brownian", size=(100, 100), draws=250):
    model, table, _ = cases.mixed_diffusion(kind, *size)
    options = {"unit": "unit", "substeps": 20, "progress": False}
    gibbs = functools.partial(sj.methods.Gibbs, bridge)
    if method == "gibbs":
        result = sj.fit(model, table, **options, method=gibbs(), draws=draws)
    else:
        with mock.patch("sdejax.estimation.em.Gibbs", gibbs):  # `estimate` has no such option
            result = sj.estimate(model, table, **options, method=method, init=STARTS[kind])
    print(*result.warnings, sep="\n")
    return _cells(result.summary()) | {"warnings": len(result.warnings)}


def studies():
    for kind in STARTS:
        rows = []
        for method in ("gibbs", "em"):
            row, seconds, _ = isolated(_study, kind, method, cores=2)
            rows.append({"method": method, **row, "seconds": seconds})
        _, table, truth = cases.mixed_diffusion(kind)
        if kind == "ou":
            paths = table.pivot(index="unit", columns="time", values="y").to_numpy()
            exact = scipy.optimize.minimize(
                lambda x, paths=paths: -oracles.mixed_ou_log_likelihood(*x, paths),
                [1, 1],
                method="Nelder-Mead",
            )
            rows.append({"method": "quadrature", "rate.rate": exact.x[0], "sigma": exact.x[1]})
        show(f"100 units at 100 times, from a cold start. Truth: {truth}", rows)


# The paper's Gibbs sampler keeps each of 1,000 sweeps.
@mock.patch("sdejax.sampling.chains.Chains.choose_thinning", mock.Mock())
def bridges_compared(size=(10, 20)):
    """On a smaller design than the paper's, as the exact splice costs a hundred paths a bridge."""
    for kind in STARTS:
        rows = []
        for method, bridge in itertools.product(("gibbs", "saem"), BRIDGES):
            began = time.process_time()
            row = {"method": method, "bridge": bridge}
            row |= _study(kind, method, bridge, size)
            rows.append(row | {"CPU seconds": time.process_time() - began})
            print(kind, rows[-1], flush=True)
        show(f"{kind}: {size[0]} units at {size[1]} times", rows)


def neurons_by_gibbs(name="neuronal_thinned.csv", draws=500):
    """Section 7, with its priors, in volts and seconds."""
    if (path := cases.outside(name)) is None:
        return print(f"SDEJAX_DATA has no {name}")
    table = pd.read_csv(path).eval("time = time_ms / 1000").eval("volts = potential_mv / 1000")
    level = sj.Random(dist.Normal, loc=dist.Exponential(400), scale=sj.GammaPrecision(1, 0.35))
    sde = sj.models.OrnsteinUhlenbeck(dist.Exponential(5), sj.GammaPrecision(1, 0.02), level)
    model = sj.Model(sde, {"volts": sj.obs.Exact("x")})
    # The rate times a gap is under 0.1, so one step leaves it a bias of under 0.1%.
    fit = sj.fit(
        model, table, unit="interval", method="gibbs", substeps=1, draws=draws, progress=False
    )
    show(name, fit.summary().filter(regex=r"^[^\[]*$", axis=0))


def _neurons(name, method, substeps):
    found = sj.estimate(
        cases.neuron_model(),
        cases.outside(name),
        time="time_ms",
        unit="interval",
        method=method,
        substeps=substeps,
        progress=False,
    )
    return _cells(found.summary()) | {
        "log likelihood": f"{found.log_likelihood:.2f}",
        "warnings": len(found.warnings),
    }


def _show_neurons(*case):
    if cases.outside(case[0]) is None:
        return print(f"SDEJAX_DATA has no {case[0]}")
    row, seconds, peak = isolated(_neurons, *case, cores=2)
    show(case, [row | {"seconds": seconds, "GB": peak}])


def neurons():
    for method in ("laplace", "em"):
        _show_neurons("neuronal_thinned.csv", method, 40)


def all_neurons():
    _show_neurons("neuronal.csv.gz", "laplace", 2)


if __name__ == "__main__":
    main(studies, bridges_compared, neurons, neurons_by_gibbs, all_neurons)
