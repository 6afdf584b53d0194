"""The figures of the bridges paper, the cost of an iteration, and the splice's bias."""

import jax
import jax.numpy as jnp
import jax.random as jr
import pandas as pd

import sdejax as sj
from sdejax._numerics.random import key_from, normal, seeds

from . import cases
from .measure import OUTPUT, best_time, isolated, main, save, show

QUANTILES = ("5%", "50%", "95%")
KNOWN = ["mdb", "lb", "rb", "rb-", "gp-n", "gp-s", "gp", "gp-mdb"]
FIGURES = {
    1: ("birth-death", "duration", {1: (18.49, 24.62, 31.68), 2: (6.97, 12.00, 18.35)}, KNOWN),
    4: (
        "lotka-volterra",
        "duration",
        {
            1: ((82.47, 62.78), (96.82, 71.93), (112.13, 81.58)),
            2: ((107.35, 57.95), (133.35, 70.75), (162.28, 84.63)),
            3: ((142.00, 60.02), (182.64, 77.36), (228.82, 97.12)),
            4: ((185.04, 71.23), (242.08, 97.23), (308.58, 128.76)),
        },
        [name for name in KNOWN if name not in ("gp-n", "gp-s")],
    ),
    6: (
        "aphid",
        "noise",
        {5: (726.75, 786.09, 841.82), 10: (724.57, 815.51, 856.36), 50: (762.36, 774.41, 910.86)},
        ["em", "rb", "rb-", "gp", "gp-mdb"],
    ),
}


def _sweep(figure, substeps):
    name, varied, ends, constructs = FIGURES[figure]
    sde, start = cases.BRIDGED[name]
    swept = [
        {"duration": 1.28, varied: value, "end": end, "quantile": quantile}
        for value, own in ends.items()
        for quantile, end in zip(QUANTILES, own, strict=True)
    ]
    observe = [sj.obs.Normal("N", 1.0)] if varied == "noise" else None
    return sj.sweep_bridges(
        sde, start=start, cases=swept, constructs=constructs, substeps=substeps, observe=observe
    )


def _fifty_steps():
    return {figure: _sweep(figure, 50) for figure in FIGURES}


def figures():
    tables, seconds, peak = isolated(_fifty_steps, cores=2)
    print(
        f"The {sum(map(len, tables.values()))} cases of 50 steps took {seconds:.0f} s and "
        f"{peak:.2f} GB"
    )
    for figure, table in tables.items():
        by = [FIGURES[figure][1], "quantile"]
        show(f"Figure {figure}", table.pivot(index=by, columns="construct", values="acceptance"))
    seconds = pd.concat({k: own.groupby("construct")["seconds"].min() for k, own in tables.items()})
    costs = seconds.unstack()
    show("Table 1: costs beside RB's", costs.div(costs["rb"], axis=0).rename_axis("figure"))
    lowest = tables[4].query("quantile == '5%'").eval("rate = ess / seconds")
    rates = lowest.pivot(index="duration", columns="construct", values="rate")
    show("Section 4.2: ESS/s beside GP's, at the 5% end point", rates.div(rates["gp"], axis=0))
    first = pd.concat([_sweep(1, [5, 20]), tables[1]])
    save(sj.plots.acceptance(first, "substeps", panels=["duration", "quantile"]), "figure-1.png")
    save(sj.plots.acceptance(tables[4], "duration", panels="quantile"), "figure-4.png")
    save(sj.plots.acceptance(tables[6], "noise", panels="quantile"), "figure-6.png")
    pd.concat({**tables, 1: first}, names=["figure", "row"]).to_csv(OUTPUT / "bridges.csv")


def bands():
    """Figures 2, 3, 5 and 7: the proposals beside the conditioned process."""
    for name, sweep, value, quantile in (
        ("2", 1, 1, "50%"),
        ("3", 1, 2, "95%"),
        ("5-short", 4, 1, "95%"),
        ("5-long", 4, 4, "95%"),
        ("7-precise", 6, 5, "50%"),
        ("7-noisy", 6, 50, "50%"),
    ):
        model, varied, ends, _ = FIGURES[sweep]
        (sde, start), is_noisy = cases.BRIDGED[model], varied == "noise"
        figure = sj.plots.bridges(
            sde,
            start=start,
            end=ends[value][QUANTILES.index(quantile)],
            duration=1.28 if is_noisy else value,
            constructs=["em" if is_noisy else "mdb", "rb", "rb-", "gp-mdb"],
            observe=[sj.obs.Normal("N", float(value))] if is_noisy else None,
        )
        save(figure, f"figure-{name}.png")


def _iteration_cost():
    sde, start = cases.BRIDGED["lotka-volterra"]

    def bare(key):
        def step(x, noise):
            eaten = 0.0025 * x[0] * x[1]
            first = jnp.sqrt(0.5 * x[0] + eaten)
            cross = -eaten / first
            second = jnp.sqrt(eaten + 0.3 * x[1] - cross**2)
            prey = x[0] + (0.5 * x[0] - eaten) / 50 + first * noise[0] / 50**0.5
            return (
                prey,
                x[1] + (eaten - 0.3 * x[1]) / 50 + (cross * noise[0] + second * noise[1]) / 50**0.5,
            ), None

        return jax.lax.scan(step, tuple(jnp.full(64, x) for x in start), normal(key, (50, 2, 64)))[
            0
        ]

    with jax.enable_x64(True):
        euler = jax.jit(lambda seed: jax.lax.map(bare, jr.split(key_from(seed), 100_000 // 64)))
        seconds = {"Euler": best_time(lambda: jax.block_until_ready(euler(seeds(0, 0))))}
    runs = [
        sj.compare_bridges(
            sde, start=start, end=(96.82, 71.93), duration=1, constructs=["mdb", "rb", "gp"]
        )
        for _ in range(3)
    ]
    seconds |= pd.concat(runs).groupby("construct")["seconds"].min().to_dict()
    return [
        {"path": name, "iterations a second": 1e5 / own, "against Euler": own / seconds["Euler"]}
        for name, own in seconds.items()
    ]


def iteration_cost():
    show("Lotka-Volterra, 50 steps, one core", isolated(_iteration_cost)[0])


def aphid_comparison():
    sde, start = sj.models.Aphid(1.75, 0.00095), {"N": 829.08, "C": 1406.07}
    law = sj.obs.Normal("N", 1.0, power=0.5)
    median = sj.simulate(sj.Model(sde, {"y": law}, start, t0=0), [1.0], draws=20_000, substeps=20)[
        "y"
    ].median()
    case = {"start": list(start.values()), "end": median, "duration": 1, "substeps": 20}
    case |= {"constructs": ["rb", "mdb"], "observe": [law]}
    table = sj.compare_bridges(sde, **case)
    save(sj.plots.bridges(sde, **case), "aphids-figure-4.png")
    show(f"The mixed-effects paper's comparison, at the median {median:.1f}", table)


def splice_bias():
    def moments(exact, start, duration):
        transform = sj.paths.Lamperti(sj.models.OrnsteinUhlenbeck(1.0, 1.0), start)

        def chain(key):
            def move(residual, key):
                return sj.bridges.BladtSorensen(exact).move(
                    key, transform, 0 * start, duration, residual
                )

            residual, info = jax.lax.scan(move, jnp.zeros(31), jr.split(key, 20 if exact else 2))
            return residual[15] + start, info.fell_back[-1]

        middles, fell_back = jax.vmap(chain)(jr.split(jr.key(0), 10_000))
        standard = (middles - start / jnp.cosh(duration / 2)) / jnp.sqrt(jnp.tanh(duration / 2) / 2)
        return {
            "mean error in s.d.": standard.mean(),
            "s.d. ratio": standard.std(),
            "fell back": fell_back.mean(),
        }

    run = jax.jit(moments, static_argnums=0)
    rows = [
        {"exact": exact, "duration": duration, **jax.tree.map(float, run(exact, 1.0, duration))}
        for exact in (False, True)
        for duration in (0.25, 1.0, 4.0, 8.0)
    ]
    show("The midpoint of bridges from 1 to 1 under dX = -X dt + dW, with errors of 0.01", rows)


if __name__ == "__main__":
    main(figures, bands, iteration_cost, aphid_comparison, splice_bias)
