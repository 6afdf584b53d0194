"""Other fields' standard analyses, set against their published answers."""

import equinox as eqx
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


class NoisyElimination(Elimination):
    """With white noise in the rate of elimination."""

    noise: sj.Param = eqx.field(kw_only=True)

    def diffusion(self, t, x):
        return jnp.diag(self.noise * x)


def _varying(typical):
    return sj.Random(dist.LogNormal, loc=dist.Normal(typical, 1), scale=dist.HalfNormal(0.5))


def phenobarbital_model(noise=None):
    own = _varying(-5), _varying(0), dist.Uniform(-1, 2)
    return sj.Model(
        Elimination(*own) if noise is None else NoisyElimination(*own, noise=noise),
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


def estimate_phenobarbital(path, noise=None):
    model, table = phenobarbital_model(noise), sj.read_nonmem(path)
    return sj.estimate(model, table, time="TIME", unit="ID", progress=False)


def estimate_noisy_phenobarbital(path):
    return estimate_phenobarbital(path, dist.HalfNormal(0.05))


class Absorption(sj.SDE):
    """One compartment, which fills from the gut."""

    states = ("gut", "amount")
    absorption: sj.Param
    clearance: sj.Param
    volume: sj.Param

    def drift(self, t, x):
        absorbed = self.absorption * x[0]
        return jnp.array([-absorbed, absorbed - self.clearance / self.volume * x[1]])

    def diffusion(self, t, x):
        return jnp.zeros((2, 1))


def warfarin_model():
    error = dist.HalfNormal(1), dist.HalfNormal(0.3)
    return sj.Model(
        Absorption(_varying(0), _varying(-2), _varying(2)),
        {"DV": sj.obs.Combined(lambda x, sde: x[1] / sde.volume, *error)},
        initial={"gut": 0.0, "amount": 0.0},
        doses={"AMT": sj.Dose("gut", lag=_varying(-1))},
    )


def estimate_warfarin(path):
    return sj.estimate(
        warfarin_model(), sj.read_nonmem(path), time="TIME", unit="ID", progress=False
    )


def fit_warfarin(path):
    return sj.fit(warfarin_model(), sj.read_nonmem(path), time="TIME", unit="ID", progress=False)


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


class LogVariance(sj.SDE):
    """The Ornstein-Uhlenbeck process that is, from day to day, stochvol's autoregression."""

    states = ("h",)
    mu: sj.Param
    phi: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return jnp.log(self.phi) * (x - self.mu)

    def covariance(self, t, x):
        return jnp.full((1, 1), -2 * jnp.log(self.phi) * self.sigma**2 / (1 - self.phi**2))


class Return(sj.obs.Law):
    def distribution(self, value):
        return dist.Normal(0, jnp.exp(value / 2))


# The posterior means and s.d. of Kastner (2016).
STOCHVOL = {"mu": (-10.131, 0.228), "phi": (0.9936, 0.00282), "sigma": (0.0654, 0.01005)}


def fit_volatility(path):
    returns = np.diff(np.log(pd.read_csv(path)["usd_per_eur"]))
    table = pd.DataFrame({"time": 1 + np.arange(len(returns)), "y": returns - returns.mean()})
    stretch = dist.transforms.AffineTransform(-1, 2, domain=dist.constraints.unit_interval)
    phi = dist.TransformedDistribution(dist.Beta(20, 1.1), stretch)
    sde = LogVariance(dist.Normal(-10, 1), phi, dist.HalfNormal(0.1**0.5))
    return sj.fit(sj.Model(sde, {"y": Return("h")}, sj.Stationary(), t0=0), table, progress=False)


REPRESSILATOR = {"eff": 20.0, "n": 2.0, "KM": 40.0, "tau_mRNA": 2.0, "tau_prot": 10.0}


def fit_repressilator(path, seed=0):
    """Five rates, from the three proteins of one cell, seen every five minutes for five hours."""
    centres = {"eff": 10, "n": 2.5, "KM": 60, "tau_mRNA": 3, "tau_prot": 15}
    priors = {name: dist.LogNormal(np.log(centre), 0.5) for name, centre in centres.items()}
    network, initial = sj.read_sbml(path, priors)
    observe = {name: sj.obs.Normal(name, 30.0) for name in ("PX", "PY", "PZ")}
    model = sj.Model(network, observe, initial, t0=0)
    table = sj.simulate(model, np.arange(5, 301, 5), parameters=REPRESSILATOR, seed=seed)
    return sj.fit(model, table, seed=seed, progress=False)


def beside_nonmem(estimate):
    rows = {
        name: (float(scale(estimate.summary().loc[name, "estimate"])), value, se)
        for name, (value, se, scale) in NONMEM.items()
    }
    return pd.DataFrame(rows, ["sdejax", "NONMEM", "se"]).T.rename_axis("parameter")


def beside_stochvol(fit):
    published = pd.DataFrame(STOCHVOL, ["stochvol", "its sd"]).T
    return fit.summary().loc[list(STOCHVOL), ["mean", "sd", "ess_bulk"]].join(published)


def _cold(function, name):
    if (path := cases.outside(f"field/{name}")) is None:
        return print(f"SDEJAX_DATA has no field/{name}")
    (table, notes), seconds, _ = isolated(function, path, cores=2)
    show(f"{name}: {notes}; {seconds:.0f} s from a cold start", table)


def _deviance(estimate, published):
    return f"-2 log likelihood {-2 * estimate.log_likelihood:.3f}, published {published}"


def _warnings(result):
    return " ".join(result.warnings) or "no warning"


def _phenobarbital(path):
    estimate = estimate_phenobarbital(path)
    return beside_nonmem(estimate), _deviance(estimate, 871.147)


def _noisy_phenobarbital(path):
    estimate = estimate_noisy_phenobarbital(path)
    return estimate.summary(), f"{_deviance(estimate, '871.147 with none')}; {_warnings(estimate)}"


def _warfarin(path):
    estimate = estimate_warfarin(path)
    return estimate.summary(), _warnings(estimate)


def _warfarin_posterior(path):
    fit = fit_warfarin(path)
    return fit.summary().head(10), _warnings(fit)


def _panel(path):
    estimate = estimate_panel(path)
    return estimate.summary(), _deviance(estimate, 23415.929)


def _volatility(path):
    fit = fit_volatility(path)
    return beside_stochvol(fit), _warnings(fit)


def _repressilator(path):
    fit = fit_repressilator(path)
    return fit.summary().assign(truth=pd.Series(REPRESSILATOR)), _warnings(fit)


def phenobarbital():
    _cold(_phenobarbital, "phenobarbital.csv")


def noisy_phenobarbital():
    _cold(_noisy_phenobarbital, "phenobarbital.csv")


def warfarin():
    _cold(_warfarin, "warfarin_pk.csv")
    _cold(_warfarin_posterior, "warfarin_pk.csv")


def panel():
    _cold(_panel, "anomauth.csv")


def volatility():
    _cold(_volatility, "eurusd.csv")


def repressilator():
    _cold(_repressilator, "sbml/BIOMD0000000012.xml")


if __name__ == "__main__":
    main(phenobarbital, noisy_phenobarbital, warfarin, panel, volatility, repressilator)
