"""The studies of the mixed-effects paper."""

import itertools

import formulaic
import numpy as np
import pandas as pd

import sdejax as sj

from . import cases
from .measure import isolated, least_ess, main, save, show, speed

APHID_NAMES = ["birth.intercept", "death.intercept", "count.sd", "death.coef[block[2]]"]


def _moments(fit, names):
    return {name: "{mean:.4g} ({sd:.2g})".format(**fit.summary().loc[name]) for name in names}


def _aphid_fit(method, **options):
    model, path = cases.aphid_model(), cases.outside("aphids.csv")
    return sj.fit(model, path, unit="plot", method=method, substeps=20, progress=False, **options)


def fit_aphids(method):
    options = {"hmc": {"ess": 1000}, "lna": {"draws": 150}}.get(method, {"draws": 200})
    fit = _aphid_fit(method, **{"draws": 400} | options)
    while method == "hmc" and (ess := least_ess(fit)) < 1000:  # of the states too
        fit = sj.extend(fit, int(fit.posterior.sizes["draw"] * (1050 / ess - 1)), progress=False)
    return {"method": method, **_moments(fit, APHID_NAMES), "ESS": least_ess(fit), **fit.timings}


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


def _predictions(fit, table):
    """How the counts lie in their predictive laws, and the limits of a repeated experiment."""
    rows = ["plot", "time"]
    within = fit.predict(draws=1000).merge(table, on=rows, suffixes=("", " seen"))
    levels = (within["count"] < within["count seen"]).groupby([within[key] for key in rows]).mean()
    again = fit.predict(given="effects", draws=1000).groupby(rows)["N.latent"]
    shares = {f"in {mass:.0%}": ((levels - 0.5).abs() < mass / 2).mean() for mass in (0.5, 0.95)}
    return shares, again.quantile([0.025, 0.5, 0.975]).unstack()


def _birth_rates(fit, table):
    design = formulaic.model_matrix(cases.APHID_FORMULA, table.drop_duplicates("plot"))
    intercept, coef = (
        np.concatenate(fit.posterior[f"birth.{x}"].data) for x in ("intercept", "coef")
    )
    return np.column_stack([intercept, coef]) @ design.to_numpy().T


def aphid_figures():
    """Figures 5 to 8, which set the approximation beside the SDE."""
    if (path := cases.outside("aphids.csv")) is None:
        return print("SDEJAX_DATA has no aphids.csv")
    fits = {"hmc": _aphid_fit("hmc", draws=400), "lna": _aphid_fit("lna", draws=400)}
    rows, limits, plots = [], {}, [1, 6, 11, 16, 21, 26]
    for method, fit in fits.items():
        shares, limits[method] = _predictions(fit, pd.read_csv(path))
        rows.append(
            {"method": method, **_moments(fit, APHID_NAMES), "ESS": least_ess(fit)} | shares
        )
        for number, given in ((6, "data"), (7, "effects")):
            figure = sj.plots.predictive(fit, units=plots, given=given, level=0.95)
            save(figure, f"aphids-figure-{number}-{method}.png")
    save(sj.plots.posteriors(fits, APHID_NAMES), "aphids-figure-5.png")
    show("Figures 5 and 6", rows)
    ratios = limits["lna"] / limits["hmc"]
    show(
        "Figure 7: lna's quantiles over hmc's, in the median plot", ratios.groupby("time").median()
    )
    exact, approximate = (_birth_rates(fit, pd.read_csv(path)) for fit in fits.values())
    shifts = pd.Series((approximate.mean(0) - exact.mean(0)) / exact.std(0))
    show("Figure 8: each plot's birth rate by lna less that by hmc, in s.d.", [shifts.describe()])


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
        aphid_figures,
        orange_trees,
        orange_trees_otherwise,
        simulated_aphids,
    )
