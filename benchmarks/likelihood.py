"""The cost of a gradient of `sj.Likelihood` under a user's `jit`, beside that in our samplers."""

import jax
import jax.numpy as jnp
import numpy as np

import sdejax as sj
from sdejax._compile.runtime import bind, map_arrays

from . import cases, waits
from .measure import best_time, isolated, main, show

CHAINS, REPEATS = 4, 200
CASES = {
    "lynx, by Kalman's filter": waits._lynx,
    "Lotka-Volterra": lambda: cases.lotka_volterra(10),
    "Lotka-Volterra, exact": lambda: cases.lotka_volterra(0),
    "gene network": cases.gene_network,
    "20 orange trees": lambda: cases.orange_study(20),
}


def _repeated(function, first):
    """Each gradient needs the last, as in a sampler."""

    def step(_, x):
        return jax.tree.map(lambda x, g: x + 1e-300 * g, x, jax.vmap(jax.grad(function))(x))

    return jax.lax.fori_loop(0, REPEATS, step, first)


def _in_a_sampler(sampler, positions):
    return _repeated(lambda position: sampler.log_ratio(position)[0], positions)


def _seconds(name):
    jax.config.update("jax_enable_x64", True)
    model, table = CASES[name]()
    options = {"unit": "unit"} if "unit" in table else {}
    fit = sj.fit(model, table, draws=20, progress=False, **options)
    sampler = map_arrays(lambda part: part[0], fit._run.run.chains.sampler)
    size = sampler.whitening.size + getattr(sampler.likelihood, "innovation_count", 0)
    ours = best_time(bind(_in_a_sampler, sampler, np.zeros((CHAINS, size))))

    likelihood = sj.Likelihood(model, table, **options)
    values = {
        name: fit.posterior[name].to_numpy()[:CHAINS, -1] for name in fit._details["parameters"]
    }
    first = values, jnp.zeros((CHAINS, likelihood.noise_size))
    run = jax.jit(lambda first: _repeated(lambda x: likelihood(*x), first))
    theirs = best_time(lambda: jax.block_until_ready(run(first)))
    return fit.method, *(1e6 * seconds / REPEATS / CHAINS for seconds in (ours, theirs))


def gradients():
    rows = []
    for name in CASES:
        method, ours, theirs = isolated(_seconds, name)[0]
        rows.append(
            {
                "model": name,
                "method": method,
                "sampler": ours,
                "user": theirs,
                "ratio": theirs / ours,
            }
        )
    show("Microseconds for a gradient, on one core", rows)


if __name__ == "__main__":
    main(gradients)
