"""The studies of the mixed-effects paper."""

import itertools

import pandas as pd

import sdejax as sj

from . import cases
from .measure import isolated, least_ess, main, show, speed


def _moments(fit, names):
    return {name: "{mean:.4g} ({sd:.2g})".format(**fit.summary().loc[name]) for name in names}


def fit_aphids(method):
    options = {"hmc": {"ess": 1000}, "lna": {"draws": 150}}.get(method, {"draws": 200})
    fit = sj.fit(
        cases.aphid_model(),
        cases.outside("aphids.csv"),
        unit="plot",
        method=method,
        substeps=20,
        progress=False,
        **{"draws": 400} | options,
    )
    while method == "hmc" and (ess := least_ess(fit)) < 1000:  # of the states too
        fit = sj.extend(fit, int(fit.posterior.sizes["draw"] * (1050 / ess - 1)), progress=False)
    names = ["birth.intercept", "death.intercept", "count.sd", "death.coef[block[2]]"]
    return {"method": method, **_moments(fit, names), "ESS": least_ess(fit), **fit.timings}


def aphids(methods=("hmc",)):
    if cases.outside("aphids.csv") is None:
        return print("SDEJAX_DATA has no aphids.csv")
    for method in methods:
        row, seconds, peak = isolated(fit_aphids, method, cores=2)
        show("Aphids, from a cold start", [row | {"seconds": seconds, "GB": peak}])


def aphids_by_lna():
    aphids(["lna"])


def aphids_by_innovation():
    aphids(["innovation"])


def _orange(method):
    fit = sj.fit(
        *cases.orange_study(),
        unit="unit",
        method=method,
        draws=500 if method == "hmc" else 150,
        progress=False,
    )
    return {
        "method": method,
        **_moments(fit, cases.ORANGE_TRUTH),
        "ESS/s": speed(fit, False),
        **fit.timings,
    }


def orange_trees(runs=(("hmc", 1), ("hmc", 2))):
    for method, cores in runs:
        row = isolated(_orange, method, cores=cores)[0]
        show(f"100 simulated trees. Truth: {cases.ORANGE_TRUTH}", [row | {"cores": cores}])


def orange_trees_otherwise():
    orange_trees([(method, 2) for method in ("lna", "innovation")])


def simulated_aphids():
    truth = {
        "birth.intercept": 1.75,
        "death.intercept": 0.00095,
        "birth.coef": [-0.1154, -0.0225],
        "death.coef": [-0.0004, 0.0002],
    }
    design = pd.DataFrame(itertools.product((1, 2, 3), range(5)), columns=["block", "time"])
    for sigma in (0, 0.5, 1, 5):
        simulated = cases.aphid_model("C(block)", sigma, start=5.0)
        table = sj.simulate(simulated, design, unit="block", parameters=truth, substeps=20, seed=2)
        model = cases.aphid_model("C(block)", None if sigma else 0, start=5.0)
        fits = {
            m: sj.fit(model, table, unit="block", method=m, substeps=20, ess=400, progress=False)
            for m in ("hmc", "lna")
        }
        summaries = {name: fit.summary()[["mean", "sd", "r_hat"]] for name, fit in fits.items()}
        show(f"Supplement C at σ = {sigma}. Truth: {truth}", pd.concat(summaries, axis=1))


if __name__ == "__main__":
    main(
        aphids,
        aphids_by_lna,
        aphids_by_innovation,
        orange_trees,
        orange_trees_otherwise,
        simulated_aphids,
    )
