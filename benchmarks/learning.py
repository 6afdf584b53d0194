"""Unknown drifts: two wells by `Smooth` and by a network, and FitzHugh and Nagumo's neuron."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax

import sdejax as sj

from .measure import isolated, least_ess, main, show

SIGMA, POINTS = 0.6, np.linspace(-1.5, 1.5, 31)


class Scalar(sj.SDE):
    states = ("x",)
    f: sj.Param
    log_sigma: sj.Param

    def drift(self, t, x):
        return self.f(x)

    def diffusion(self, t, x):
        return jnp.exp(self.log_sigma) * jnp.ones((1, 1))


class Neuron(sj.SDE):
    states = ("v", "w")
    f: sj.Param
    g: sj.Param
    sigma: sj.Param

    def drift(self, t, x):
        return jnp.array([self.f(x), self.g(x)])

    def diffusion(self, t, x):
        return self.sigma * jnp.eye(2)


def two_wells(x):
    return x - x**3


def observed(sde):
    return sj.Model(sde, {"y": sj.obs.Normal("x", 0.1)}, {"x": dist.Normal(0, 1)})


def wells_table(seed):
    model = observed(Scalar(two_wells, np.log(SIGMA)))
    return sj.simulate(model, np.arange(100) / 5, units=20, seed=seed)


def _errors(drift, sigma):
    error = np.sqrt(np.mean((np.asarray(drift) - two_wells(POINTS)) ** 2))
    return {"drift's r.m.s. error": error, "noise / truth": float(sigma) / SIGMA}


def _by_smooth(seed):
    f = sj.Smooth(-3, 3, amplitude=dist.LogNormal(1, 1), length=dist.LogNormal(0, 0.5))
    model = observed(Scalar(f, dist.Normal(-1, 1)))
    fit = sj.fit(model, wells_table(seed), unit="unit", progress=False)
    draws, truth = fit.evaluate("f", POINTS), two_wells(POINTS)
    lower, upper = draws.quantile([0.05, 0.95], ("chain", "draw")).to_numpy()
    return _errors(draws.mean(("chain", "draw")), np.exp(fit.posterior["log_sigma"]).mean()) | {
        "in the 90% band": np.mean((lower < truth) & (truth < upper)),
        "least ESS": least_ess(fit),
        "warnings": len(fit.warnings),
    }


def trained(sde, likelihoods, steps):
    """Each step takes the next likelihood, which is of one group of units."""
    optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.05, steps)), 10)
    state = optimiser.init(eqx.filter(sde, eqx.is_inexact_array))

    @eqx.filter_jit
    def step(sde, state, likelihood, key):
        likelihood, noise = likelihood.about(sde), jax.random.normal(key, (likelihood.noise_size,))
        gradient = eqx.filter_grad(lambda sde: -likelihood(sde, noise))(sde)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(sde, updates), state, likelihood

    for number, key in enumerate(jax.random.split(jax.random.key(1), steps)):
        group = number % len(likelihoods)
        sde, state, likelihoods[group] = step(sde, state, likelihoods[group], key)
    return sde


def _by_network(seed, groups=1, width=16, depth=1):
    network = eqx.nn.MLP(1, 1, width, depth, jnp.tanh, key=jax.random.key(seed))
    sde, table = Scalar(network, jnp.zeros(())), wells_table(seed)
    parts = [part for _, part in table.groupby(table["unit"] % groups)]
    sde = trained(sde, [sj.Likelihood(observed(sde), part, unit="unit") for part in parts], 600)
    return _errors(jax.vmap(sde.f)(POINTS[:, None])[:, 0], jnp.exp(sde.log_sigma))


def wells():
    cases = {
        "Smooth": (_by_smooth,),
        "network": (_by_network,),
        "network, 4 minibatches": (_by_network, 4),
        "network of 64 x 64": (_by_network, 1, 64, 2),
    }
    rows = []
    for name, (function, *options) in cases.items():
        found, seconds, _ = isolated(function, 0, *options, cores=2)
        rows.append({"drift": name, "seconds": seconds} | found)
    show("Two wells from 20 series of 100 rows, cold on two cores", rows)


def coverage(repeats=20):
    rows = [{"seed": seed} | _by_smooth(seed) for seed in range(1, repeats + 1)]
    means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    show("Two wells by Smooth, over repeats", [*rows, means | {"seed": "mean"}])


def neuron_model(f, g, sigma):
    laws = {"V": sj.obs.Normal("v", 0.1), "W": sj.obs.Normal("w", 0.1)}
    return sj.Model(Neuron(f, g, sigma), laws, {"v": dist.Normal(0, 1), "w": dist.Normal(0, 1)})


def _neuron():
    truth = {
        "f": lambda x: x[0] - x[0] ** 3 / 3 - x[1] + 0.5,
        "g": lambda x: 0.08 * (x[0] + 0.7 - 0.8 * x[1]),
    }
    table = sj.simulate(neuron_model(**truth, sigma=0.01), np.arange(500) / 10)
    f, g = (
        sj.Smooth((-2.5, -1.5), (2.5, 2), amplitude=size, length=dist.LogNormal(1, 0.3))
        for size in (dist.LogNormal(1, 1), dist.LogNormal(-1, 1))
    )
    fit = sj.fit(neuron_model(f, g, dist.LogNormal(-4, 1)), table, progress=False)
    path = table[["v.latent", "w.latent"]].to_numpy()[::5]
    found = {"least ESS": least_ess(fit), "R-hat": fit.summary(states=True)["r_hat"].max()}
    for name, function in truth.items():
        error = fit.evaluate(name, path).mean(("chain", "draw")).to_numpy() - function(path.T)
        found[f"{name}'s r.m.s. error"] = np.sqrt(np.mean(error**2))
    return found | {"warnings": len(fit.warnings)}


def neuron():
    found, seconds, _ = isolated(_neuron, cores=2)
    show(
        "FitzHugh-Nagumo with all of its drift unknown, cold on two cores",
        [{"seconds": seconds} | found],
    )


if __name__ == "__main__":
    main(wells, neuron, coverage)
