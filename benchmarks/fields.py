"""Other fields' standard analyses, set against their published answers."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sdejax as sj

from . import cases
from .measure import isolated, main, show


class Elimination(sj.SDE):
    """One compartment, whose clearance and volume are per kilogram."""

    states = ("amount",)
    clearance: sj.Param
    volume: sj.Param
    asphyxia: sj.Param
    weight: sj.Param = sj.Input("WGT")
    apgar: sj.Param = sj.Input("APGR")

    def litres(self):
        return self.volume * self.weight * (1 + self.asphyxia * (self.apgar < 5))

    def drift(self, t, x):
        return -self.clearance * self.weight / self.litres() * x

    def diffusion(self, t, x):
        return jnp.zeros((1, 1))


def phenobarbital_model():
    def varying(typical):
        return sj.Random(dist.LogNormal, loc=dist.Normal(typical, 1), scale=dist.HalfNormal(0.5))

    return sj.Model(
        Elimination(varying(-5), varying(0), dist.Uniform(-1, 2)),
        {"DV": sj.obs.Normal(lambda x, sde: x[0] / sde.litres(), dist.HalfNormal(0.3), power=1)},
        initial={"amount": 0.0},
        doses={"AMT": sj.Dose("amount")},
    )


# NONMEM 7.5.1's estimates and standard errors, and how ours are put on their scales.
NONMEM = {
    "clearance.loc": (0.00469555, 0.000210, np.exp),
    "volume.loc": (0.984258, 0.0269, np.exp),
    "asphyxia": (0.158920, 0.0838, np.asarray),
    "clearance.scale": (0.0293508, 0.0134, np.square),
    "volume.scale": (0.0279060, 0.00748, np.square),
    "DV.sd": (0.0132410, 0.00228, np.square),
}


def estimate_phenobarbital(path):
    table = sj.read_nonmem(path)
    return sj.estimate(phenobarbital_model(), table, time="TIME", unit="ID", progress=False)


class CrossLagged(sj.SDE):
    """Two attitudes, each drawn towards its mean by both."""

    states = ("anomia", "authoritarianism")
    effects: sj.Param
    means: sj.Param
    noise_sd: sj.Param
    noise_correlation: sj.Param
    start_means: sj.Param
    start_sd: sj.Param
    start_correlation: sj.Param

    def drift(self, t, x):
        return self.effects @ (x - self.means)

    def covariance(self, t, x):
        return _covariance(self.noise_sd, self.noise_correlation)

    def start(self):
        return dist.MultivariateNormal(
            self.start_means, _covariance(self.start_sd, self.start_correlation)
        )


def _covariance(sd, correlation):
    return jnp.outer(sd, sd) * jnp.array([[1, correlation], [correlation, 1]])


def estimate_panel(path):
    means, sd = dist.Normal(2.5, 1).expand([2]), dist.HalfNormal(1).expand([2])
    effects, correlation = dist.Normal(-0.5 * np.eye(2), 0.5), dist.Uniform(-1, 1)
    sde = CrossLagged(effects, means, sd, correlation, means, sd, correlation)
    observe = {state: sj.obs.Exact(state) for state in sde.states}
    model = sj.Model(sde, observe, initial=lambda sde: sde.start(), t0=0)
    return sj.estimate(model, path, unit="id", progress=False)


def beside_nonmem(estimate):
    rows = {
        name: (float(scale(estimate.summary().loc[name, "estimate"])), value, se)
        for name, (value, se, scale) in NONMEM.items()
    }
    return pd.DataFrame(rows, ["sdejax", "NONMEM", "se"]).T.rename_axis("parameter")


def _cold(function, name):
    if (path := cases.outside(f"field/{name}")) is None:
        return print(f"SDEJAX_DATA has no field/{name}")
    (table, notes), seconds, _ = isolated(function, path, cores=2)
    show(f"{name}: {notes}; {seconds:.0f} s from a cold start", table)


def _deviance(estimate, published):
    return f"-2 log likelihood {-2 * estimate.log_likelihood:.3f}, published {published}"


def _phenobarbital(path):
    estimate = estimate_phenobarbital(path)
    return beside_nonmem(estimate), _deviance(estimate, 871.147)


def _panel(path):
    estimate = estimate_panel(path)
    return estimate.summary(), _deviance(estimate, 23415.929)


def phenobarbital():
    _cold(_phenobarbital, "phenobarbital.csv")


def panel():
    _cold(_panel, "anomauth.csv")


if __name__ == "__main__":
    main(phenobarbital, panel)
