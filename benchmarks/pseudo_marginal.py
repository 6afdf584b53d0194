"""The three examples of Golightly and Sherlock (2022), under each sampler."""

import pandas as pd

from sdejax import methods

from . import cases
from .measure import isolated, least_ess, main, show, speed, timed_fit

SAMPLERS = {
    "PMMH": methods.PMMH(),
    "CPMMH": methods.CPMMH(),
    **{
        f"aCPMMH ρ={rho} N={n}": methods.ACPMMH(rho=rho, particles=n)
        for rho in (0.0, 0.99)
        for n in (1, 2)
    },
    "HMC": methods.HMC(),
}


def _example(build, levels, seconds=3):
    rows = []
    for level in levels:
        model, table = build(level)
        for name, method in SAMPLERS.items():
            # A filter is slow, and thinning for its states would throw good parameters away.
            budget = (4 * seconds, 10) if isinstance(method, methods.PMMH) else (seconds,)
            fit = timed_fit(model, table, *budget, method=method, substeps=5)
            noise = getattr(fit._run.run.chains.states, "noise", None)
            rows.append(
                {
                    "level": level,
                    "sampler": name,
                    "particles": noise and noise[0].innovations.shape[-1],
                    "ESS/s": speed(fit, False),
                    "ESS": least_ess(fit, False),
                    "with states": speed(fit),
                }
            )
            print(level, name, f"{rows[-1]['ESS/s']:.4g}", flush=True)
    return pd.DataFrame(rows)


def birth_death():
    show("Birth-death, by error s.d.", isolated(_example, cases.birth_death, (1.0, 5.0))[0])


def lotka_volterra():
    show(
        "Lotka-Volterra, by error s.d.",
        isolated(_example, cases.lotka_volterra, (1.0, 5.0, 10.0))[0],
    )


def gene_network():
    show("The gene network, by rows", isolated(_example, cases.gene_network, (50,), 15)[0])


if __name__ == "__main__":
    main(birth_death, lotka_volterra, gene_network)
