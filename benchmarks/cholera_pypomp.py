"""pypomp on its own copy of the cholera model: its filter, and iterations of its search."""

import time

import jax
import numpy as np
import pypomp
from pypomp.models.dacca import dhaka, theta

PARTICLES, RUNS, ITERATIONS = 5000, 4, 2
FREE = ("gamma", "epsilon", "m", "sigma", "tau", "bs", "omegas")

if __name__ == "__main__":
    model, began = dhaka(), time.perf_counter()
    model.pfilter(J=PARTICLES, reps=RUNS, key=jax.random.key(0))
    values = np.ravel(np.asarray(model.results_history[-1].logLiks))
    print(
        f"{RUNS} filters: {values.mean():.2f} ± {values.std(ddof=1) / RUNS**0.5:.2f}, "
        f"in {time.perf_counter() - began:.0f} s"
    )
    steps = pypomp.RWSigma({name: 0.02 * name.startswith(FREE) for name in theta})
    for seed in range(2):  # the first compiles
        began = time.perf_counter()
        model.mif(J=PARTICLES, M=ITERATIONS, rw_sd=steps, key=jax.random.key(seed))
    print(f"IF2: {(time.perf_counter() - began) / ITERATIONS:.1f} s an iteration")
