"""The studies of Baltazar-Larios, Bladt and Sørensen."""

import scipy.optimize

import sdejax as sj
from tests import oracles

from . import cases
from .measure import isolated, main, show

STARTS = {"ou": {"sigma": 3.0, "rate.rate": 5.0}, "t": {"sigma": 0.2, "rate.rate": 2.0}}


def _cells(summary):
    return {
        name: f"{row.iloc[0]:.5g} ({row.iloc[1]:.3g})"
        for name, row in summary.iterrows()
        if "[" not in name
    }


def _study(kind, method):
    model, table, _ = cases.mixed_diffusion(kind)
    options = {"unit": "unit", "method": method, "substeps": 20, "progress": False}
    if method == "gibbs":
        result = sj.fit(model, table, **options, draws=250)
    else:
        result = sj.estimate(model, table, **options, init=STARTS[kind])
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
    main(studies, neurons, all_neurons)
