"""Each family of methods' likelihood, for a model whose parameters are all numbers.

This tests what a method targets at a fraction of the cost of a fit.
"""

import jax
import numpy as np

import sdejax as sj
from sdejax._compile.runtime import call, map_arrays
from sdejax.data.building import build_dataset
from sdejax.data.rows import Layout, read_rows
from sdejax.likelihoods.bridged.likelihood import FilteredLikelihood
from sdejax.likelihoods.guided.likelihood import guided_likelihood
from sdejax.mcmc.bridged import blocked
from sdejax.mcmc.gradient.hmc import HMC
from sdejax.mcmc.gradient.lna import has_closed_form, lna_likelihood
from sdejax.planning.plan import outlined
from sdejax.problem.problem import Point
from sdejax.problem.resolution import single


def dataset_of(model, table, **layout):
    return build_dataset(model, read_rows(model, table, Layout(**layout)))


def _prepare(model, table, **layout):
    batch = single(model, dataset_of(model, table, **layout), None, 0)
    return batch, Point(np.zeros(0), np.zeros((len(batch.datasets[0].labels), 0)))


def _first(tree):
    return map_arrays(lambda part: part[0], tree)


def _guided(likelihood, point, innovations):
    def move(_, reference):
        return likelihood.approximate(point, reference, True, 1.0)[1]

    reference = jax.lax.fori_loop(0, 4, move, likelihood.first_reference(point))
    return jax.vmap(lambda u: likelihood.log_weights(point, u, reference)[0].sum())(innovations)


def guided_log_weights(model, table, count=4000, width=1.0, planned=False, **layout):
    """What "hmc" and "laplace" build on. Each is an unbiased estimate of the likelihood.

    A `width` over one covers tails that are heavier than the guide's. If `planned`, the scheme is
    the one that "hmc" would start with, and not Euler's with paths killed at the bounds.
    """
    with jax.enable_x64(True):
        batch, point = _prepare(model, table, **layout)
        batch = outlined(HMC(), batch).batch if planned else batch
        likelihood = _first(guided_likelihood(batch))
        innovations = np.random.default_rng(0).normal(size=(count, likelihood.innovation_count))
        correction = (np.log(width) - (width**2 - 1) * innovations**2 / 2).sum(1)
        return call(_guided, likelihood, point, width * innovations) + correction


def _filtered(likelihood, point, noise):
    return jax.vmap(lambda noise: likelihood.estimate(point, noise)[0].sum())(noise)


def filter_log_estimates(model, table, particles=16, sort=None, count=2000, **layout):
    """What "pmmh" and "cpmmh" build on. Its bridges are those of "acpmmh" and "innovation" too."""
    with jax.enable_x64(True):
        (batch, point), rng = _prepare(model, table, **layout), np.random.default_rng(0)
        problem, data = guided_likelihood(batch).problem, batch.datasets[0]
        guess, start = batch.guess(_first(problem), data), [model.initial[s] for s in model.states]
        around = np.where(np.isnan(guess), start, guess)[None]
        segments = batch.stack(lambda _, data: batch.blocks(data))
        likelihood = _first(
            FilteredLikelihood(
                problem, segments, around, blocked.bridging(batch, "mdb", False), sort, False
            )
        )
        noise = jax.tree.map(
            lambda s: rng.normal(size=(count, *s.shape)), likelihood.noise_shapes(particles)
        )
        return call(_filtered, likelihood, point, noise)


def _lna(likelihood, point):
    return likelihood.log_likelihood(point).sum()


def lna_log_likelihood(model, table, restart=True, on_log_scale=None, **layout):
    with jax.enable_x64(True):
        batch, point = _prepare(model, table, **layout)
        solver = None if has_closed_form(batch) else sj.lna.Solver(steps=20)
        return float(
            call(_lna, _first(lna_likelihood(batch, solver, restart, on_log_scale)), point)
        )
