"""The three examples of Golightly and Sherlock (2022), under each sampler."""

import time

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj
from sdejax._compile.runtime import working_precision
from sdejax.diagnostics.convergence import ess_bulk
from sdejax.mcmc.chains import joined

from . import cases
from .measure import main, save, show

SAMPLERS = ("pmmh", "cpmmh", "acpmmh")


class Trial:
    """Chains after their method's own warm-up, with the CPU time of what they draw next."""

    def __init__(self, model, table, method):
        fit = sj.fit(model, table, method=method, substeps=5, draws=4, progress=False)
        self.chains, self.is_filter = fit._run.run.chains, fit.method in SAMPLERS[:2]
        self.records, self.seconds = [], 0.0

    def advance(self, until):
        # The fit's own thinning suits its slowest quantity, and would waste the others' draws.
        thin = max(self.chains.thin // 4, min(self.chains.thin, 3))
        with working_precision(None):
            self.chains.advance(1, 1)  # finds the compiled program
            while self.seconds < until:
                began = time.process_time()
                self.records.append(
                    self.chains.advance(min(self.chains.capacity, 300 // thin), thin)
                )
                self.seconds += time.process_time() - began

    def row(self):
        """With the least effective sample sizes for a second."""
        draw, sampler, now = joined(self.records).draw, self.chains.sampler, self.chains.states
        parameters, states = (
            float(ess_bulk(np.moveaxis(part.reshape(*part.shape[:2], -1), -1, 0)).min())
            for part in (draw.point.common[0], draw.states[0, :, :, 1:])
        )
        return {
            "particles": (now.noise[0] if self.is_filter else now.chain).innovations.shape[-1],
            "rho": float(np.ravel(sampler.rho)[0]),
            "ESS": parameters,
            "parameters": parameters / self.seconds,
            "states": states / self.seconds,
        }


def compare(case, methods, seconds):
    """The samplers take turns, so that a change in the machine's load falls on all alike."""
    trials = [Trial(*case, method) for method in methods]
    for until in np.linspace(0, seconds, 7)[1:]:
        for trial in trials:
            trial.advance(until if trial.is_filter else until / 3)
    table = pd.DataFrame([trial.row() for trial in trials])
    return table.assign(ratio=table["parameters"] / table["parameters"][0])


def _example(title, build, levels, samplers=SAMPLERS, seconds=12):
    for level in levels:
        show(f"{title} {level}", compare(build(level), samplers, seconds).assign(sampler=samplers))


def birth_death():
    _example("Birth-death, error s.d.", cases.birth_death, (1.0, 5.0))


def birth_death_without_the_tail():
    """At error 5 these data let the birth rate vanish. This prior does not."""
    settings = ((4, 0.99), (8, 0.99), (8, 0.95), (16, 0.95), (16, 0.8))
    given = [sj.methods.CPMMH(particles=count, rho=rho) for count, rho in settings]
    table = compare(cases.birth_death(5.0, dist.LogNormal(-3, 0.5)), [*SAMPLERS, *given], 8)
    show("Birth-death, error 5, narrow priors", table.assign(sampler=[*SAMPLERS, *["given"] * 5]))


def lotka_volterra():
    _example("Lotka-Volterra, error s.d.", cases.lotka_volterra, (1.0, 5.0, 10.0))


def gene_network():
    """As in the paper, without PMMH."""
    _example("The gene network, rows:", cases.gene_network, (50,), SAMPLERS[1:], 15)


def variants():
    """The paper's other settings of aCPMMH, with its own moves of the states."""
    settings = ({}, {"rho": 0.0}, {"particles": 2}, {"tuning": "lna"})
    methods = [sj.methods.ACPMMH(**own, carry_states=False) for own in settings]
    table = compare(cases.lotka_volterra(10), methods, 9)
    show("Lotka-Volterra with error s.d. 10", table.assign(tuning=[m.tuning for m in methods]))


def approximation():
    """Figures 2, 4 and 6: aCPMMH's posterior, and the linear noise approximation's."""
    for name, case in (
        ("birth-death-1", cases.birth_death(1.0)),
        ("birth-death-5", cases.birth_death(5.0)),
        ("lotka-volterra-10", cases.lotka_volterra(10.0)),
        ("gene-network", cases.gene_network(50)),
    ):
        fits = {m: sj.fit(*case, method=m, substeps=5, progress=False) for m in ("acpmmh", "lna")}
        save(sj.plots.posteriors(fits), f"acpmmh-{name}.png")
        tables = {m: fit.summary()[["mean", "sd", "ess_bulk", "r_hat"]] for m, fit in fits.items()}
        show(name, pd.concat(tables, axis=1))


if __name__ == "__main__":
    main(
        birth_death,
        birth_death_without_the_tail,
        lotka_volterra,
        gene_network,
        variants,
        approximation,
    )
