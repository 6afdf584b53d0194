"""The other packages' side of the race. It runs in their environment, and does not import sdejax.

    python peers.py PEER TASK.npz RESULT.npz

Each peer is handed the posterior's mean and covariance for its start and its proposals, free of
charge, and works in float64.
"""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.stats import norm

jax.config.update("jax_enable_x64", True)
MOST_PARTICLES = 12_800


class Network:
    """A task on a reaction network, as a function of the log parameters."""

    def __init__(self, task):
        self.y, self.steps, self.start = task["y"], int(task["steps"]), task["start"].astype(float)
        self.centre, self.covariance, self.errors = (
            task["centre"],
            task["covariance"],
            task["errors"],
        )
        self.is_gene, self.times = len(self.start) == 4, np.arange(1.0, len(self.y) + 1)
        self.changes = np.array([[1, -1, 0], [0, 1, -1]], float)
        if self.is_gene:
            self.changes = np.array(
                [
                    [0, 0, 1, 0, 0, 0, -1, 0],
                    [0, 0, 0, 1, -2, 2, 0, -1],
                    [-1, 1, 0, 0, 1, -1, 0, 0],
                    [-1, 1, 0, 0, 0, 0, 0, 0],
                ],
                float,
            )
        self.root = 2.56 * np.linalg.cholesky(self.covariance / len(self.centre))

    def hazards(self, logs, x):
        c = [jnp.exp(log) for log in logs]
        if not self.is_gene:
            return jnp.stack([c[0] * x[0], c[1] * x[0] * x[1], c[2] * x[1]])
        rna, p, p2, dna = x
        dimers = 0.05 * p * jnp.maximum(p - 1, 0)
        return jnp.stack(
            [
                0.1 * p2 * dna,
                c[0] * (10 - dna),
                c[1] * dna,
                0.2 * rna,
                dimers,
                c[2] * p2,
                c[3] * rna,
                0.1 * p,
            ]
        )

    def sd(self, logs):
        return jnp.exp(logs[3])[None] if np.isnan(self.errors).any() else jnp.asarray(self.errors)

    def log_observation(self, logs, x, y):
        density = norm.logpdf(y, x[..., : y.shape[-1]], self.sd(logs)).sum()
        return jnp.where(jnp.isnan(density), -1e10, density)  # a particle that left the region

    def log_prior(self, logs):
        if self.is_gene:
            return jnp.where((jnp.abs(logs) < 5).all(), 0.0, -jnp.inf)
        return -(logs[:3] ** 2).sum() / 200 + (logs[3:] - jnp.exp(2 * logs[3:]) / 200).sum()


def in_chunks(advance, state, limit):
    """`advance(key, state)` gives a state and draws. The first call, which compiles, is dropped."""
    state, draws = advance(jr.key(0), state)
    jax.block_until_ready(draws)
    chunks, began = [], time.perf_counter()
    while time.perf_counter() - began < limit:
        state, draws = advance(jr.key(len(chunks) + 1), state)
        chunks.append(np.asarray(draws))
    return np.concatenate(chunks), time.perf_counter() - began


def tuned_particles(estimates):
    """Enough for the log likelihood's estimate to have an s.d. of 1.5."""
    count = 100
    while (variance := float(np.var(estimates(count), ddof=1))) > 2 * 1.5**2 or np.isnan(variance):
        if count == MOST_PARTICLES:
            sys.exit(f"over {MOST_PARTICLES} particles")
        count = min(count * (4 if variance < 50 else 128), MOST_PARTICLES)
    return max(20, int(count * variance / 1.5**2))


def random_walk(task, filter_with, limit):
    """`filter_with(particles)` gives a function of a key and the parameters."""
    keys, centre = jr.split(jr.key(1), 16), jnp.asarray(task.centre)
    particles = tuned_particles(
        lambda n: jax.lax.map(lambda key: filter_with(n)(key, centre), keys)
    )
    log_likelihood = filter_with(particles)

    def step(state, key):
        keys = jr.split(key, 3)
        proposal = state[0] + task.root @ jr.normal(keys[0], centre.shape)
        density = log_likelihood(keys[1], proposal) + task.log_prior(proposal)
        accept = jnp.log(jr.uniform(keys[2])) < density - state[1]
        state = (jnp.where(accept, proposal, state[0]), jnp.where(accept, density, state[1]))
        return state, state[0]

    advance = jax.jit(lambda key, state: jax.lax.scan(step, state, jr.split(key, 10)))
    return in_chunks(advance, (centre, jnp.array(-jnp.inf, float)), limit)


def jsmfsb(task, limit):
    import jsmfsb

    task = Network(task)

    def step(key, x, t, duration, logs):
        before, after = np.maximum(-task.changes.T, 0), np.maximum(task.changes.T, 0)
        net = jsmfsb.Spn(None, None, before, after, lambda x, t: task.hazards(logs, x), task.start)
        return net.step_cle(1 / task.steps + 1e-9)(key, x, t, duration)  # or it takes an extra step

    def filter_with(particles):
        data = jnp.column_stack([task.times, task.y])
        return jsmfsb.pf_marginal_ll(
            particles,
            lambda *_: jnp.asarray(task.start),
            0.0,
            step,
            lambda x, t, y, logs: task.log_observation(logs, x, y),
            data,
        )

    return random_walk(task, filter_with, limit)


def pypomp(task, limit):
    import pandas as pd
    import pypomp

    task = Network(task)
    names, states = (
        [f"p{i}" for i in range(len(task.centre))],
        [f"x{i}" for i in range(len(task.start))],
    )
    table = pd.DataFrame(task.y, task.times, [f"y{i}" for i in range(task.y.shape[1])])

    def vector(values, keys):
        return jnp.stack([values[key] for key in keys])

    def rinit(theta_, key, covars, t0):
        return dict(zip(states, task.start, strict=True))

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        x = vector(X_, states)
        events = task.hazards(vector(theta_, names), x) * dt
        moved = x + task.changes @ (events + jnp.sqrt(events) * jr.normal(key, events.shape))
        return dict(zip(states, moved, strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        return task.log_observation(
            vector(theta_, names), vector(X_, states), vector(Y_, table.columns)
        )

    theta = pypomp.PompParameters(dict(zip(names, map(float, task.centre), strict=True)))
    model = pypomp.Pomp(
        ys=table,
        theta=theta,
        statenames=states,
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=task.steps,
    ).to_struct()

    def filter_with(particles):
        return lambda key, logs: pypomp.functional.pfilter(
            model, logs[None], particles, key[None, None]
        )["logLik"][0, 0]

    return random_walk(task, filter_with, limit)


def _dynestyx_log_likelihood(task, logs, *handlers, square=False):
    import contextlib

    import dynestyx
    import numpyro
    import numpyro.distributions as dist

    def root(x, u, t):
        wide = task.changes * jnp.sqrt(jnp.abs(task.hazards(logs, x)))
        return jnp.linalg.cholesky(wide @ wide.T) if square else wide  # as its Kalman filter needs

    def model():
        size = len(task.start)
        evolution = dynestyx.ContinuousTimeStateEvolution(
            drift=lambda x, u, t: task.changes @ task.hazards(logs, x),
            diffusion=dynestyx.FullDiffusion(root, size if square else task.changes.shape[1]),
        )
        seen = dynestyx.LinearGaussianObservation(
            H=jnp.eye(size)[: task.y.shape[1]], R=jnp.diag(task.sd(logs) ** 2)
        )
        dynamics = dynestyx.DynamicalModel(
            dist.MultivariateNormal(task.start, 1e-10 * jnp.eye(size)), evolution, seen
        )
        # Its series begin with an observation. Of a known state, that says next to nothing.
        values = jnp.vstack([task.start[: task.y.shape[1]], task.y])
        dynestyx.sample("f", dynamics, obs_times=jnp.append(0.0, task.times), obs_values=values)

    with contextlib.ExitStack() as stack:
        for handler in handlers:
            stack.enter_context(handler)
        density = numpyro.infer.util.log_density(numpyro.handlers.seed(model, 0), (), {}, {})[0]
    return density + jnp.log(task.sd(logs)).sum()


def dynestyx(task, limit):
    import diffrax
    import dynestyx
    from dynestyx.inference.configs.discretizer import DiffraxSampleConfig
    from dynestyx.inference.configs.filter import PFConfig

    task = Network(task)
    solver = dynestyx.SDESimulatorConfig(
        source="diffrax",
        solver=diffrax.Euler(),
        dt0=1 / task.steps + 1e-9,
        max_steps=task.steps + 1,
    )

    def filter_with(particles):
        return lambda key, logs: _dynestyx_log_likelihood(
            task,
            logs,
            dynestyx.Filter(PFConfig(n_particles=particles, crn_seed=key)),
            dynestyx.Discretizer(DiffraxSampleConfig(solver)),
        )

    return random_walk(task, filter_with, limit)


def nuts(log_density, start, kept, limit, warm_up=300, inverse_mass=None):
    from numpyro.infer.hmc import hmc

    init, kernel = hmc(lambda position: -log_density(position), algo="NUTS")
    options = {"dense_mass": inverse_mass is not None, "inverse_mass_matrix": inverse_mass}
    state = init(
        start,
        warm_up,
        step_size=0.05,
        adapt_mass_matrix=inverse_mass is None,
        rng_key=jr.key(0),
        **options,
    )

    @jax.jit
    def advance(_, state):
        return jax.lax.scan(lambda state, _: (new := kernel(state), kept(new.z)), state, length=10)

    for _ in range(warm_up // 10 - 1):
        state = advance(jr.key(0), state)[0]
    return in_chunks(advance, state, limit)


def dynestyx_ekf(task, limit):
    import dynestyx
    from dynestyx.inference.configs.filter import ContinuousTimeEKFConfig

    task = Network(task)

    def log_density(logs):
        config = ContinuousTimeEKFConfig(diffeqsolve_dt0=0.5, diffeqsolve_max_steps=16)
        return task.log_prior(logs) + _dynestyx_log_likelihood(
            task, logs, dynestyx.Filter(config), square=True
        )

    return nuts(
        log_density,
        jnp.asarray(task.centre),
        lambda logs: logs,
        limit,
        30,
        jnp.asarray(task.covariance),
    )


def _between(ends, steps):
    """Inner points on straight lines, with axes (..., interval, point, state)."""
    shares = np.arange(1, steps)[:, None] / steps
    return ends[..., :-1, None, :] * (1 - shares) + ends[..., 1:, None, :] * shares


def _path(inner, ends):
    points = jnp.concatenate([ends[..., :-1, None, :], inner, ends[..., 1:, None, :]], axis=-2)
    return points[..., :-1, :], points[..., 1:, :]


def _numpyro_orange(task, limit):
    steps, ends = int(task["steps"]), task["y"][..., None]

    def log_density(position):
        (common, effects, inner), dt = position, 100 / steps
        (before, after), (asymptote, timescale) = _path(inner, ends), effects[..., None, None, None]
        drift = before * (asymptote - before) / (asymptote * timescale)
        total = norm.logpdf(
            after, before + drift * dt, jnp.exp(common[4]) * jnp.sqrt(before * dt)
        ).sum()
        total += norm.logpdf(effects, jnp.exp(common[:2, None]), jnp.exp(common[2:4, None])).sum()
        total += (common[:4] - jnp.exp(2 * common[:4]) / 2e4).sum()
        return total - 2 * common[4] - 0.01 * jnp.exp(-2 * common[4])

    start = (task["centre"], task["effects"], _between(ends, steps))
    return nuts(
        log_density, jax.tree.map(jnp.asarray, start), lambda position: position[0], limit, 150
    )


def numpyro(task, limit):
    """NUTS on the parameters and every point of the Euler path."""
    import numpyro.distributions as dist

    if "effects" in task:
        return _numpyro_orange(task, limit)
    states, task = task["states"], Network(task)
    exact = not task.errors.any()

    def log_density(position):
        logs, inner, free = position
        ends = jnp.vstack([task.start, task.y if exact else free])
        before, after = (part.reshape(-1, len(task.start)) for part in _path(inner, ends))
        events = task.hazards(logs, before.T).T / task.steps
        covariance = jnp.einsum("ir,nr,jr->nij", task.changes, events, task.changes)
        total = (
            dist.MultivariateNormal(
                before + events @ task.changes.T, covariance, validate_args=False
            )
            .log_prob(after)
            .sum()
        )
        total += task.log_prior(logs) + (0 if exact else task.log_observation(logs, free, task.y))
        return jnp.where((events >= 0).all(), total, -jnp.inf)

    start = (
        task.centre,
        _between(np.vstack([task.start, states]), task.steps),
        states[: 0 if exact else None],
    )
    return nuts(
        log_density,
        jax.tree.map(jnp.asarray, start),
        lambda position: jnp.append(position[0], position[2]),
        limit,
    )


if __name__ == "__main__":
    peer, task, result = sys.argv[1:]
    task = dict(np.load(task))
    draws, seconds = globals()[peer](task, float(task["limit"]))
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
    np.savez(result, draws=draws, seconds=seconds, peak=peak)
