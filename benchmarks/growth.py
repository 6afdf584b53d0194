"""The logistic-growth paper's studies, and a genome-wide screen."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj
from sdejax.models import logistic_growth

from . import cases
from .measure import isolated, main, save, show

FITS = {
    "SLGM+N": ("hmc", "normal"),
    "SLGM+L": ("hmc", "lognormal"),
    "RRTR": ("rrtr", "lognormal"),
    "LNAM": ("lnam", "lognormal"),
    "LNAA": ("lnaa", "normal"),
}
NAMES = ["capacity", "rate", "inoculum", "density.sd", "sigma"]


def figure_1():
    sde, times = sj.models.Logistic(0.11, 4.0, 0.05), np.linspace(0.05, 6, 120)
    model = sj.Model(sde, {"y": sj.obs.Exact("size")}, {"size": 5e-5}, t0=0)
    paths = sj.simulate(model, times, draws=2000, substeps=200).groupby("time")["y"]
    curves = {"SLGM": (paths.mean().to_numpy(), paths.std().to_numpy())}
    with jax.enable_x64(True):
        mean, _, variance = jax.vmap(lambda t: sj.lna.moments(sde, np.array([5e-5]), t))(times)
        curves["LNAA"] = np.ravel(mean), np.sqrt(np.ravel(variance))
        for name, form in (("LNAM", sde._lnam), ("RRTR", sde._rrtr)):
            _, centre, _, variance = map(np.ravel, jax.vmap(form, (None, 0))(np.log([5e-5]), times))
            mean = np.exp(centre + variance / 2)
            curves[name] = mean, mean * np.sqrt(np.expm1(variance))
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for panel, index, label in zip(axes, (0, 1), ("mean", "s.d."), strict=True):
        for name, curve in curves.items():
            panel.plot(times, curve[index], label=name)
        panel.set(xlabel="time", ylabel=label)
    axes[0].legend()
    save(figure, "logistic-figure-1.png")
    show(
        "Figure 1, at time 6",
        [{"model": name, "mean": mean[-1], "s.d.": sd[-1]} for name, (mean, sd) in curves.items()],
    )


def _fit_all(table, name):
    method, error = FITS[name]
    table = table if error == "normal" else table[table["density"] > 0]
    return sj.fit_each(
        logistic_growth("density", error),
        table,
        by="culture",
        method=method,
        max_step=0.01,
        progress=False,
    )


def table_1():
    truths = [
        (0.15, 3, 1e-4, 0.005, 0.01),
        (0.11, 4, 5e-5, 0.001, 0.05),
        (0.3, 6, 2e-5, 0.01, 0.02),
    ]
    for number, error, exact in ((2, "lognormal", "SLGM+L"), (3, "normal", "SLGM+N")):
        model, times = logistic_growth("density", error), np.linspace(0, 6, 27)
        tables = [
            sj.simulate(
                model, times, parameters=dict(zip(NAMES, truth, strict=True)), substeps=1000, seed=i
            ).assign(culture=i)
            for i, truth in enumerate(truths)
        ]
        rows, table = {}, pd.concat(tables)
        fits = {name: _fit_all(table, name) for name in (exact, "RRTR", "LNAM", "LNAA")}
        _draw_forward(number, fits, table)
        for name, own in fits.items():
            for row in own.summary().itertuples():
                rows.setdefault((row.culture, name + " (flagged)" * bool(row.flag)), {})[
                    row.parameter
                ] = f"{row.mean:.4g} ({row.sd:.2g})"
        rows |= {
            (i, "truth"): dict(zip(NAMES, truth, strict=True)) for i, truth in enumerate(truths)
        }
        show(f"Table 1, {error} error", pd.DataFrame(rows).T.sort_index())


def _forward(name, posterior, times, rng):
    """Trajectories with measurement error, under the model that was fitted."""
    capacity, rate, start, sd, sigma = (posterior[key].to_numpy().ravel()[::2] for key in NAMES)
    method, error = FITS[name]
    anchor = x = start if method in ("hmc", "lnaa") else np.log(start)
    rows = []
    for duration in np.diff(times, prepend=0):
        if method == "hmc":
            steps = int(np.ceil(duration / 0.01))
            for _ in range(steps):
                x = x * (
                    1
                    + rate * (1 - x / capacity) * duration / steps
                    + sigma * rng.normal(size=len(x)) * (duration / steps) ** 0.5
                )
        else:
            end, centre, slope, variance = (
                np.ravel(part)
                for part in _transition(method, capacity, rate, sigma, anchor, duration)
            )
            anchor, x = (
                end,
                centre + slope * (x - anchor) + np.sqrt(variance) * rng.normal(size=len(x)),
            )
        size, noise = x if method in ("hmc", "lnaa") else np.exp(x), sd * rng.normal(size=len(x))
        rows.append(size + noise if error == "normal" else size * np.exp(noise))
    return np.transpose(rows)


def _draw_forward(number, fits, table):
    cultures, rng = list(table.groupby("culture")), np.random.default_rng(0)
    shape = (len(cultures), len(fits))
    figure, axes = plt.subplots(
        *shape, figsize=(3 * shape[1], 2.5 * shape[0]), layout="constrained", squeeze=False
    )
    for panels, (culture, own) in zip(axes, cultures, strict=True):
        times = own["time"].to_numpy()
        for panel, (name, fit) in zip(panels, fits.items(), strict=True):
            paths = _forward(name, fit.posterior.sel(culture=culture), times, rng)
            panel.plot(times, paths[::10].T, color="C0", alpha=0.1)
            panel.plot(times, own["density"], "k.")
            panel.set(title=name, ylim=(0, 2 * own["density"].max()))
    save(figure, f"logistic-figure-{number}.png")


def _transition(method, capacity, rate, sigma, anchor, duration):
    def one(capacity, rate, sigma, anchor):
        sde = sj.models.Logistic(capacity, rate, sigma)
        if method != "lnaa":
            return getattr(sde, f"_{method}")(anchor[None], duration)
        moments = sde.lna_moments(0.0, anchor[None], duration)
        return moments[0], *moments

    with jax.enable_x64(True):
        return jax.vmap(one)(capacity, rate, sigma, anchor)


def table_2():
    if (path := cases.outside("yeast_qfa_10.csv")) is None:
        return print("SDEJAX_DATA has no yeast_qfa_10.csv")
    table, rows, rng = pd.read_csv(path), [], np.random.default_rng(0)
    fitted, first = {name: _fit_all(table, name) for name in FITS}, table["culture"].iloc[0]
    _draw_forward(4, fitted, table[table["culture"] == first])
    summaries = {name: fits.summary() for name, fits in fitted.items()}
    show("Table 1, for one real culture", pd.concat(summaries).query("culture == @first"))
    for name, fits in fitted.items():
        totals = []
        for culture, own in table.groupby("culture"):
            paths = _forward(name, fits.posterior.sel(culture=culture), own["time"].to_numpy(), rng)
            totals.append(((paths - own["density"].to_numpy()) ** 2).mean(1).sum())
        rows.append(
            {
                "model": name,
                "total MSE": sum(totals),
                "s.d.": np.std(totals, ddof=1),
                "flagged": len(fits.flagged),
            }
        )
    show("Table 2: 1,000 trajectories for each of ten cultures", rows)


def fit_screen(copies):
    table = cases.yeast()
    if copies < 1:
        table = table[table["culture"].isin(table["culture"].unique()[:: round(1 / copies)])]
    table = pd.concat(
        [table.assign(culture=table["culture"] + f"/{i}") for i in range(int(max(copies, 1)))]
    )
    fits = sj.fit_each(
        logistic_growth(), table, by="culture", method="lnaa", keep="summary", progress=False
    )
    return {"curves": len(fits), "converged": 1 - len(fits.flagged) / len(fits), **fits.timings}


def screen(copies=1):
    if cases.yeast() is None:
        return print("SDEJAX_DATA has no yeast screen")
    row, seconds, peak = isolated(fit_screen, copies, cores=2)
    show("The screen, from a cold start", [row | {"seconds": seconds, "GB": peak}])


def tenth_of_the_screen():
    screen(0.1)


def tenfold_screen():
    screen(10)


def plate():
    if (table := cases.yeast()) is None:
        return print("SDEJAX_DATA has no yeast screen")
    table = table[table["plate"] == table["plate"].iloc[0]]

    def by_gene(median):
        return sj.Random(
            dist.LogNormal,
            loc=sj.Linear("gene", dist.Normal(np.log(median), 1), dist.Normal(0, 0.5)),
            scale=dist.HalfNormal(0.5),
        )

    model = logistic_growth(capacity=by_gene(0.15), rate=by_gene(5))
    fit = sj.fit(model, table, unit="culture", method="lnaa", progress=False)
    summary = fit.summary()
    print(
        f"{table['culture'].nunique()} cultures of {table['gene'].nunique()} genes",
        fit.timings,
        fit.warnings,
    )
    show(
        f"Largest R-hat {summary['r_hat'].max():.3f}, least ESS {summary['ess_bulk'].min():.0f}",
        summary[~summary.index.str.contains("[", regex=False)],
    )


if __name__ == "__main__":
    main(figure_1, table_1, table_2, screen, tenth_of_the_screen, tenfold_screen, plate)
