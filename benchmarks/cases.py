"""The models and data of the papers' studies. The tests use them too."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

OWN_DATA = Path(__file__).parents[1] / "tests" / "data"
RATES = ("birth", "predation", "death")


def outside(name):
    """The path of one of the data sets that are not ours to distribute, or None."""
    path = Path(os.environ.get("SDEJAX_DATA", OWN_DATA)) / name
    return path if path.is_file() else None


class Predation(sj.SDE):
    """Lotka-Volterra as a user would write it."""

    states = ("prey", "predator")
    birth: sj.Param
    predation: sj.Param
    death: sj.Param

    def drift(self, t, x):
        eaten = self.predation * x[0] * x[1]
        return jnp.array([self.birth * x[0] - eaten, eaten - self.death * x[1]])

    def covariance(self, t, x):
        eaten = self.predation * x[0] * x[1]
        return jnp.array([[self.birth * x[0] + eaten, -eaten], [-eaten, eaten + self.death * x[1]]])


def lotka_volterra(noise):
    """`noise` is the error's s.d. (0, 1, 5 or 10), or "prey" for prey alone with an unknown s.d."""
    sde, start = Predation(*[dist.LogNormal(0, 10)] * 3), {"prey": 100, "predator": 100}
    if noise == "prey":
        observe, noise = {"prey": sj.obs.Normal("prey", dist.HalfNormal(10))}, 10
    else:
        observe = {state: sj.obs.Normal(state, noise) for state in start}
    table = pd.read_csv(OWN_DATA / (f"lv_noise{noise:g}.csv" if noise else "lv_exact.csv"))
    return sj.Model(sde, observe, start, t0=0), table


def birth_death(noise, prior=None):
    sde = sj.models.BirthDeath(*[prior or dist.LogNormal(0, 10)] * 2)
    model = sj.Model(sde, {"y": sj.obs.Normal("size", noise)}, {"size": 25}, t0=0)
    truth = {"birth": 0.05, "death": 0.06}
    return model, sj.simulate(model, np.arange(1, 101), parameters=truth, substeps=5, seed=3)


GENE_RATES = {"unbinding": 0.7, "transcription": 0.35, "dissociation": 0.9, "rna_decay": 0.3}


def gene_network(rows=100, boundary="natural"):
    sde = sj.models.GeneNetwork(*[dist.LogUniform(np.exp(-5), np.exp(5))] * 4)
    errors = dict(zip(sde.states, (1, 1, 1, 0.5), strict=True))
    observe = {f"{state} seen": sj.obs.Normal(state, sd) for state, sd in errors.items()}
    start = dict(zip(sde.states, (8, 8, 8, 5), strict=True))
    model = sj.Model(sde, observe, start, t0=0, boundary=boundary)
    times = np.arange(1, rows + 1)
    return model, sj.simulate(model, times, parameters=GENE_RATES, substeps=5, seed=1)


ORANGE_TRUTH = {
    "asymptote.loc": 195,
    "timescale.loc": 350,
    "asymptote.scale": 25,
    "timescale.scale": 52.5,
    "sigma": 0.08,
}


def orange_study(trees=100):
    def effect():
        # The paper's Gamma(1, 0.01) on the precision has a spike at 0.1 that outweighs these data.
        return sj.Random(dist.Normal, loc=dist.Normal(0, 100), scale=dist.HalfNormal(100))

    sde = sj.models.OrangeTree(effect(), effect(), sj.GammaPrecision(1, 0.01))
    model = sj.Model(sde, {"girth": sj.obs.Exact("size")}, {"size": 30})
    times = 100.0 * np.arange(16)
    return model, sj.simulate(model, times, units=trees, parameters=ORANGE_TRUTH, seed=1)


APHID_FORMULA = "(C(water, contr.treatment('low')) + nitrogen + C(block)) ** 2"


def aphid_model(formula=APHID_FORMULA, sd=None, start=None):
    birth, death = (sj.Linear(formula, dist.LogNormal(0, 10), dist.Normal(0, 10)) for _ in range(2))
    law = sj.obs.Normal("N", sj.GammaPrecision(1, 1) if sd is None else sd, power=0.5)
    initial = {"N": dist.Normal(24, 90**0.5) if start is None else start, "C": "N"}
    return sj.Model(sj.models.Aphid(birth, death), {"count": law}, initial)


def mixed_diffusion(kind, units=100, times=100):
    """The Gibbs and EM studies: "ou" or "t". The rate of each unit is exponential."""
    family, sigma, priors = {
        "ou": (sj.models.OrnsteinUhlenbeck, 1.0, (0.5, 2.0)),
        # The paper's δ = 5 is taken as a scale. As a rate, it would raise σ by a tenth.
        "t": (sj.models.TDiffusion, 0.1, (0.2, 0.75)),
    }[kind]
    sde = family(
        sj.Random(dist.Exponential, rate=dist.Gamma(1, priors[1])), sj.GammaPrecision(1, priors[0])
    )
    truth, observe = {"rate.rate": 1.0, "sigma": sigma}, {"y": sj.obs.Exact("x")}
    simulated = sj.Model(sde, observe, {"x": 0.0}, t0=0)
    table = sj.simulate(
        simulated, np.arange(1, times + 1), units=units, parameters=truth, substeps=500, seed=1
    )
    return sj.Model(sde, observe), table, truth


def neuron_model():
    level = sj.Random(dist.Normal, loc=dist.Normal(0, 1), scale=dist.HalfNormal(1))
    sde = sj.models.OrnsteinUhlenbeck(dist.LogNormal(-3, 2), dist.LogNormal(0, 2), level)
    return sj.Model(sde, {"potential_mv": sj.obs.Exact("x")})


BRIDGED = {
    "birth-death": (sj.models.BirthDeath(0.1, 0.8), [50.0]),
    "lotka-volterra": (sj.models.LotkaVolterra(0.5, 0.0025, 0.3), [71.0, 79.0]),
    "aphid": (sj.models.Aphid(1.45, 0.0009), [347.55, 398.94]),
}


def bridge_references():
    """Acceptance rates from an independent C program, with `end` as numbers."""
    table = pd.read_csv(OWN_DATA / "bridge_acceptance.csv", dtype={"end_point": str})
    return table.assign(end=[tuple(map(float, end.split(";"))) for end in table["end_point"]])


def yeast():
    """Both screens, or None. A time a few minutes before inoculation is taken as zero."""
    paths = {name: outside(f"yeast_qfa_{name}.csv") for name in ("ura3", "cdc13")}
    if not all(paths.values()):
        return None
    table = pd.concat(
        {name: pd.read_csv(path) for name, path in paths.items()}, names=["screen", "line"]
    ).reset_index()
    return table.assign(
        culture=table["screen"] + " " + table["culture"].astype(str),
        time=table["time"].clip(lower=0),
    )
