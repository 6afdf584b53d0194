"""The studies of Baltazar-Larios, Bladt and Sørensen."""

import functools
import itertools
import time
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.optimize
from scipy import special, stats

import sdejax as sj
from tests import oracles

from . import cases
from .measure import isolated, main, save, show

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
        with mock.patch("sdejax.mle.em.Gibbs", gibbs):  # `estimate` has no such option
            result = sj.estimate(model, table, **options, method=method, init=STARTS[kind])
    print(*result.warnings, sep="\n")
    save(sj.plots.traces(result, list(STARTS[kind])), f"{kind}-{method}-{bridge}-{size[0]}.png")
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
@mock.patch("sdejax.mcmc.chains.Chains.choose_thinning", mock.Mock())
def bridges_compared(size=(50, 20)):
    """On a tenth of the paper's data, as the exact splice costs a dozen paths for each bridge."""
    for kind in STARTS:
        rows = []
        for method, bridge in itertools.product(("gibbs", "em"), BRIDGES):
            began = time.process_time()
            row = {"method": method, "bridge": bridge} | _study(kind, method, bridge, size, 500)
            rows.append(row | {"CPU seconds": time.process_time() - began})
            print(kind, rows[-1], flush=True)
        show(f"{kind}: {size[0]} units at {size[1]} times", rows)


def _exact_neuron_posterior(volts, step):
    """Each interval is an autoregression, whose level integrates out. Importance sampling."""
    before, after, count = volts[:, :-1], volts[:, 1:], volts.shape[1] - 1
    x, y, xx, xy, yy = (s.sum(1) for s in (before, after, before**2, before * after, after**2))

    def log_density(logs):
        rate, sigma, loc, scale = np.exp(logs)
        decay, gain = np.exp(-rate * step), -np.expm1(-rate * step) / rate
        noise, mean = sigma**2 * (1 - decay**2) / (2 * rate), (y - decay * x) / count
        within = (yy - 2 * decay * xy + decay**2 * xx - count * mean**2) / noise
        between = stats.norm.logpdf(mean, gain * loc, np.sqrt(noise / count + (gain * scale) ** 2))
        prior = logs @ [1, -2, 1, -2] - 5 * rate - 0.02 / sigma**2 - 400 * loc - 0.35 / scale**2
        return prior + np.sum(between - (within + (count - 1) * np.log(noise)) / 2)

    start = np.log([25, 0.01, 0.25, 0.06])
    centre = scipy.optimize.minimize(lambda z: -log_density(z), start, method="Nelder-Mead").x
    covariance = np.diag([0.03, 0.003, 0.03, 0.06]) ** 2
    for seed in range(4):
        proposal = stats.multivariate_t(centre, covariance, df=6, seed=seed)
        logs = proposal.rvs(10_000)
        weights = special.softmax([log_density(z) for z in logs] - proposal.logpdf(logs))
        centre, covariance = weights @ logs, np.cov(logs.T, aweights=weights)
    means, sds = weights @ np.exp(logs), np.diag(np.cov(np.exp(logs).T, aweights=weights)) ** 0.5
    names = pd.Index(["rate", "sigma", "level.loc", "level.scale"], name="parameter")
    return pd.DataFrame({"mean": means, "sd": sds, "ess": 1 / (weights @ weights)}, names)


def _neurons_by_gibbs(every, intervals, draws):
    if (path := cases.outside("neuronal.csv.gz")) is None:
        return print("SDEJAX_DATA has no neuronal.csv.gz")
    table = pd.read_csv(path).eval("time = time_ms / 1000").eval("volts = potential_mv / 1000")
    table = table[table.groupby("interval").cumcount() % every == every - 1]
    table = table[table["interval"].isin(table["interval"].unique()[:: 240 // intervals])]
    title = f"{intervals} intervals, every {0.15 * every:g} ms"
    volts = table.pivot(index="interval", columns="time", values="volts").to_numpy()
    show(f"{title}: the closed form", _exact_neuron_posterior(volts, every * 0.15e-3))
    if not draws:
        return None
    level = sj.Random(dist.Normal, loc=dist.Exponential(400), scale=sj.GammaPrecision(1, 0.35))
    sde = sj.models.OrnsteinUhlenbeck(dist.Exponential(5), sj.GammaPrecision(1, 0.02), level)
    model = sj.Model(sde, {"volts": sj.obs.Exact("x")})
    # The rate times a gap is under 0.1, so one step leaves it a bias of under 0.1%.
    fit = sj.fit(
        model, table, unit="interval", method="gibbs", substeps=1, draws=draws, progress=False
    )
    print(fit.timings, *fit.warnings, sep="\n")
    show(f"{title}: Gibbs", fit.summary().filter(regex=r"^[^\[]*$", axis=0))


def neurons_by_gibbs():
    """Section 7, with its priors, in volts and seconds."""
    _neurons_by_gibbs(every=20, intervals=240, draws=1500)
    _neurons_by_gibbs(every=1, intervals=12, draws=1500)
    _neurons_by_gibbs(every=1, intervals=240, draws=0)  # by Gibbs, twenty times the work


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
