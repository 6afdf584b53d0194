"""Lotka-Volterra with error s.d. 10, beside a sampler that is specialised by hand in C."""

import runpy
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

import sdejax as sj
from sdejax.diagnostics.convergence import ess_bulk

from . import cases
from .measure import c_yardstick, isolated, least_ess, main, show, speed, timed_fit


def _speed(method, **options):
    fit = timed_fit(*cases.lotka_volterra(10), method=method, substeps=5, **options)
    # Draws that alternate about the mean flatter the usual figure, so spreads get one too.
    draws = np.concatenate([np.atleast_3d(values) for values in fit.posterior.values()], axis=-1)
    squares = np.moveaxis(draws - draws.mean((0, 1)), -1, 0)[draws.std((0, 1)) > 0] ** 2
    return speed(fit), ess_bulk(squares).min() / fit.timings["sampling"]


def against_c():
    _, ess, seconds = isolated(c_yardstick)[0]
    rows = [{"sampler": "C", "cores": 1, "ESS/s": ess / seconds}]
    for method, cores, chains in (
        ("hmc", 1, 4),
        ("hmc", 2, 4),
        ("hmc", 1, 8),
        ("hmc", 2, 8),
        ("acpmmh", 1, 4),
    ):
        (rate, of_squares), _, peak = isolated(_speed, method, cores=cores, chains=chains)
        rows.append(
            {
                "sampler": f"{method}, {chains} chains",
                "cores": cores,
                "ESS/s": rate,
                "against C": rate * seconds / ess,
                "of squares": of_squares,
                "GB": peak,
            }
        )
    show(f"Least ESS per second of sampling, jax {jax.__version__}", rows)


def finer_grids():
    rows = []
    for substeps in (5, 20, 80):
        fit = sj.fit(*cases.lotka_volterra(10), substeps=substeps, draws=2000, progress=False)
        gradients = float(fit.sample_stats["n_steps"].sum()) * fit._details["thin"]
        rows.append({"steps": substeps, "ESS per gradient": least_ess(fit) / gradients})
    show("The default method as the grid is refined", rows)


def _to_ess(noise=10):
    began = time.perf_counter()
    model, table = cases.lotka_volterra(10)[0], cases.lotka_volterra(noise)[1]
    fit = sj.fit(model, table, substeps=5, draws=400, ess=1000, progress=False)
    return {"in the call": time.perf_counter() - began, **fit.timings}


def _second_fit():
    _to_ess()
    return _to_ess(5)


def _demo():
    runpy.run_module("sdejax.demo", run_name="__main__")


def cold_starts():
    with tempfile.TemporaryDirectory() as cache:
        runs = {name: isolated(_to_ess, cache=cache) for name in ("cold", "warm cache")}
    rows = [
        {"process": name, "seconds": seconds, **timings}
        for name, (timings, seconds, _) in runs.items()
    ]
    rows.append({"process": "second fit, new data", **isolated(_second_fit)[0]})
    rows.append({"process": "demo, two cores", "seconds": isolated(_demo, cores=2)[1]})
    show("Time to an ESS of 1,000", rows)
    code = (
        "import equinox, jax, numpyro.distributions, pandas, time, xarray; t = time.time(); "
        "import sdejax; print(time.time() - t)"
    )
    print(
        "Seconds that importing sdejax adds:",
        subprocess.check_output([sys.executable, "-c", code], text=True),
    )


def _long_run(moves):
    chains = sj.fit(
        *cases.lotka_volterra(10), method="acpmmh", substeps=5, draws=4, progress=False
    )._run.run.chains
    with jax.enable_x64(True):
        chains.advance(10, moves // 10)


def memory():
    show(
        "aCPMMH, keeping ten draws",
        [{"moves": n, "GB": isolated(_long_run, n)[2]} for n in (1000, 100_000)],
    )


if __name__ == "__main__":
    main(against_c, finer_grids, cold_starts, memory)
