"""Simulation-based calibration of the exact samplers, and the coverage of confidence intervals."""

import contextlib
import warnings
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import sdejax as sj
from sdejax._compile import runtime
from sdejax.problem import priors

from . import cases, disguised, hard
from .measure import main, show

SAMPLERS = ("hmc", "pmmh", "cpmmh", "acpmmh", "innovation")
_KEPT = 19  # draws that a rank is taken among, so far apart that they are as good as independent


def hidden_predator():
    sde = cases.Predation(*(dist.LogNormal(np.log(rate), 0.2) for rate in (0.5, 0.0025, 0.3)))
    law = sj.obs.Normal("prey", dist.LogNormal(2, 0.7))
    return sj.Model(sde, {"y": law}, {"prey": 100, "predator": 100}, t0=0), {"times": [1, 2, 3, 4]}


def _growth(rate):
    sde = sj.models.Logistic(1.0, rate, dist.LogNormal(-2, 0.3))
    law = sj.obs.Normal("size", dist.LogNormal(-3, 0.5))
    design = {"times": [0.5, 1, 1.5], "unit": "unit", "units": 3}
    return sj.Model(sde, {"y": law}, {"size": 0.2}, t0=0), design


def mixed_growth():
    return _growth(
        sj.Random(dist.LogNormal, loc=dist.Normal(0, 0.3), scale=dist.LogNormal(-1.5, 0.4))
    )


def shared_growth():
    """Several units with no effects, where a filter's noise has a move to itself."""
    return _growth(dist.LogNormal(0, 0.3))


@mock.patch("sdejax.api.fit_each._EFFORTS", (1,))  # a second try would select on the draws
def ranks(case, method, replicates=200):
    """The rank of each true value among its posterior's draws."""
    (model, design), substeps = case(), 8 if method == "gibbs" else 3
    # The Gibbs sampler targets the SDE itself, and the others its Euler scheme.
    table = sj.simulate(
        model, **design, draws=replicates, substeps=200 if method == "gibbs" else substeps
    )
    truth = {name: np.array(value) for name, value in table.attrs.pop("parameters").items()}
    with warnings.catch_warnings(action="ignore", category=sj.ConvergenceWarning):
        fits = sj.fit_each(
            model,
            table.rename(columns={"draw": "replicate"}),
            by="replicate",
            unit=design.get("unit"),
            method=method,
            substeps=substeps,
            draws=100,
            keep="all",
            progress=False,
        )
    truth |= {
        state: table[f"{state}.latent"].to_numpy().reshape(replicates, -1) for state in model.states
    }
    drawn = {
        name: np.concatenate(fits.posterior[name].to_numpy())[:: 400 // _KEPT][:_KEPT]
        for name in truth
    }
    for values in (truth, drawn):
        residuals = table["y"].to_numpy().reshape(replicates, -1) - values[model.states[0]]
        values["log likelihood"] = stats.norm.logpdf(residuals, 0, values["y.sd"][..., None]).sum(
            -1
        )
    assert all(np.isfinite(values).all() for values in drawn.values())
    return pd.DataFrame(
        {name: (drawn[name] < truth[name]).sum(0).reshape(replicates, -1)[:, -1] for name in truth}
    )


def _linear_replicates(kind, maps, centres, errors, times):
    def draw(rng):
        truth = {name: np.exp(rng.normal(np.log(centre), 0.4)) for name, centre in centres.items()}
        path = disguised.exact_path(kind(maps, **truth), np.diff(times), rng)
        values = path + rng.normal(size=path.shape) * [sd or 0 for sd in errors]
        priors = {name: dist.LogNormal(np.log(centre), 0.4) for name, centre in centres.items()}
        model, table = disguised.model_and_table(kind, maps, priors, errors, times, values)
        return model, table, truth | {"b": getattr(np, maps[1], np.asarray)(path[-3, 1])}

    return draw


def _square_root_replicate(rng):
    centres, values = {"rate": 1.0, "level": 0.3, "sigma": 1.0}, [0.3]
    truth = {name: np.exp(rng.normal(np.log(centre), 0.3)) for name, centre in centres.items()}
    rate, level, sigma = truth.values()
    scale = sigma**2 * -np.expm1(-rate / 2) / (4 * rate)
    for _ in range(11):
        shift = values[-1] * np.exp(-rate / 2) / scale
        values.append(scale * rng.noncentral_chisquare(4 * rate * level / sigma**2, shift))
    sde = hard.SquareRoot(*(dist.LogNormal(np.log(centre), 0.3) for centre in centres.values()))
    table = pd.DataFrame({"time": np.arange(12) / 2, "y": values})
    return sj.Model(sde, {"y": sj.obs.Exact("x")}), table, truth


def _wright_fisher_replicate(rng):
    """From a population of 2,000, whose limit the diffusion is, a generation at a time."""
    truth = {name: np.exp(rng.normal(-1.5, 0.5)) for name in ("gain", "loss")}
    size, path = 2000, [0.3]
    for _ in range(9 * size // 4):
        x = path[-1]
        chance = x + (truth["gain"] * (1 - x) - truth["loss"] * x) / size
        path.append(rng.binomial(size, chance) / size)
    path = np.array(path[:: size // 4])
    sde = hard.WrightFisher(*[dist.LogNormal(-1.5, 0.5)] * 2)
    table = pd.DataFrame({"time": np.arange(10) / 4, "y": rng.binomial(12, path)})
    return (
        sj.Model(sde, {"y": sj.obs.Binomial("x", 12)}, {"x": 0.3}),
        table,
        truth | {"x": path[-3]},
    )


_UNEVEN = np.cumsum([0, 0.02, 2, 0.2, 0.02, 1, 0.2, 2, 0.5])
_FOLLOWER = {"fast": 3.0, "slow": 0.5, "sigma": 0.8}
FROM_EXACT_TRANSITIONS = {
    "linear": (
        "kalman",
        _linear_replicates(disguised.Follower, ("same", "same"), _FOLLOWER, (0.2, None), _UNEVEN),
    ),
    "square root": ("mesh", _square_root_replicate),
    "Wright-Fisher": ("mesh", _wright_fisher_replicate),
    "curved": (
        "hmc",
        _linear_replicates(disguised.Follower, ("sinh", "exp"), _FOLLOWER, (0.2, 0.2), _UNEVEN),
    ),
    "smooth": (
        "hmc",
        _linear_replicates(
            disguised.Spring,
            ("same", "sinh"),
            {"damping": 0.7, "sigma": 0.8},
            (0.0, None),
            np.arange(9) / 2,
        ),
    ),
}


@mock.patch("sdejax.api.fit_each._EFFORTS", (1,))
def default_ranks(name, replicates=200):
    """As `ranks`, with the defaults, on data that no scheme of sdejax made."""
    (method, draw), rng = FROM_EXACT_TRANSITIONS[name], np.random.default_rng(0)
    models, tables, truths = zip(*(draw(rng) for _ in range(replicates)), strict=True)
    table, truth = (
        pd.concat(dict(enumerate(tables)), names=["replicate", None]),
        pd.DataFrame(truths),
    )
    with warnings.catch_warnings(action="ignore", category=sj.ConvergenceWarning):
        fits = sj.fit_each(models[0], table, by="replicate", draws=100, keep="all", progress=False)
    assert fits.method == method
    found = {}
    for quantity in truth:
        drawn = np.concatenate(fits.posterior[quantity].to_numpy())[:: 400 // _KEPT][:_KEPT]
        assert np.isfinite(drawn).all()
        found[quantity] = (
            (drawn if drawn.ndim == 2 else drawn[..., -3]) < truth[quantity].to_numpy()
        ).sum(0)
    return pd.DataFrame(found)


def defaults():
    rows = [{"model": name, **p_values(default_ranks(name))} for name in FROM_EXACT_TRANSITIONS]
    show("p-values over 200 replicates from exact transitions", rows)


def p_values(ranks):
    """For each quantity, the test that its ranks' normal scores have the right mean and spread."""
    scores = stats.norm.ppf((np.arange(_KEPT + 1) + 0.5) / (_KEPT + 1))
    statistic = sum(
        (f[ranks.to_numpy()].mean(0) - f.mean()) ** 2 / f.var() for f in (scores, scores**2)
    )
    return pd.Series(stats.chi2.sf(len(ranks) * statistic, 2), ranks.columns)


@contextlib.contextmanager
def without_the_priors_jacobian():
    constrain = priors.constrain
    runtime._executable.cache_clear()
    with mock.patch.object(priors, "constrain", lambda *own: (*constrain(*own)[:2], 0.0)):
        yield
    runtime._executable.cache_clear()


def samplers():
    for case, methods in (
        (hidden_predator, SAMPLERS),
        (mixed_growth, (*SAMPLERS, "gibbs")),
        (shared_growth, ("pmmh", "cpmmh")),
    ):
        table = {}
        for method in methods:
            table[method] = p_values(ranks(case, method))
            print(f"{method}: the least p-value is {table[method].min():.3g}", flush=True)
        with without_the_priors_jacobian():
            table["hmc, broken"] = p_values(ranks(case, "hmc"))
        show(
            f"p-values over 200 replicates of {case.__name__}",
            pd.DataFrame(table).rename_axis("quantity"),
        )


@mock.patch("sdejax.mle.maximum._BUDGET", 1e5)  # intervals do not use the check
def coverage(replicates=200):
    rate = sj.Random(dist.LogNormal, loc=dist.Normal(0, 1), scale=dist.HalfNormal(1))
    model = sj.Model(
        sj.models.Logistic(1.0, rate, dist.HalfNormal(1)),
        {"y": sj.obs.Exact("size")},
        {"size": 0.1},
        t0=0,
    )
    truth = pd.Series({"rate.loc": 0.0, "rate.scale": 0.4, "sigma": 0.1})
    tables = sj.simulate(
        model, np.arange(1, 9) / 4, units=40, parameters=dict(truth), draws=replicates, substeps=100
    )
    tables.attrs.clear()
    rows = {}
    for method, count in (
        ("laplace", replicates),
        ("lna", replicates // 2),
        ("em", replicates // 4),
    ):
        found = [
            sj.estimate(
                model,
                tables[tables["draw"] == i],
                unit="unit",
                method=method,
                substeps=12,
                seed=i,
                progress=False,
            ).summary()
            for i in range(count)
        ]
        covered = pd.DataFrame(
            [(own["lower"] < truth[own.index]) & (truth[own.index] < own["upper"]) for own in found]
        )
        rows[method] = {**covered.mean(), "error": np.sqrt(0.95 * 0.05 / count)}
        print(method, rows[method], flush=True)
    show("Coverage of 95% intervals", pd.DataFrame(rows).T.rename_axis("method"))


if __name__ == "__main__":
    main(defaults, samplers, coverage)
