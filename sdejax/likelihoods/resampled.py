"""A particle filter on guided paths, which resamples at the rows.

The guide's steps lean towards all later data. Resampling by the data so far would undo that, so it
also weighs each particle by what the guide expects of the rest. For a linear Gaussian model every
weight is then the same, and for any other the estimate of the likelihood stays unbiased.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .._compile.runtime import as_working, map_arrays
from .._compile.unroll import unrolled
from .._numerics.leaves import Leaf
from .._numerics.random import normal
from ..data.grid import fine_grid
from ..paths.guided import Constraints, guided_step
from ..paths.relative import deviation
from ..problem.problem import Point, Problem
from .guided.lane import Lane
from .guided.likelihood import GuidedLikelihood, Reference
from .particle.filter import run_filter


def _at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda part: part[index], tree)


def _filtered(lane: Lane, key: PRNGKeyArray, count: int, noises: int, trust: Scalar) -> Scalar:
    """The log of an unbiased estimate of a segment's likelihood. Particles are on the last axis."""
    sde, scheme, grid, exact = lane.unit.sde, lane.scheme, lane.grid, lane.exact
    evidence = lane.guide().evidence
    here = lane._replace(volatility=None).evidence()  # the volatility is that of the next row
    later = jax.tree.map(lambda a, b: grid.at_ends(a) - grid.at_ends(b), evidence, here)
    evidence, later = jax.tree.map(
        lambda part: jnp.where(jnp.isfinite(part), trust * part, 0.0), (evidence, later)
    )
    step_key, row_key = jr.split(key)

    def each(function: Any, *particles: Array) -> Any:
        return jax.vmap(unrolled(function), -1, -1)(*particles)

    def advance(index: Array, particles: tuple[Array, Array]) -> tuple[Array, Array]:
        step, ahead, pulls = _at((lane.steps, evidence, lane.pulls), index)
        constraints = exact and Constraints(exact.matrix, *_at(exact[1:], index))
        x, log_weights, jacobians = each(
            lambda x, z: guided_step(scheme, sde, x, step, ahead, pulls, z, constraints),
            particles[0],
            normal(jr.fold_in(step_key, index), (noises, count)),
        )
        return x, particles[1] + log_weights - jnp.log(jacobians)

    def through_row(particles: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (x, expected), (row, first, last) = particles, inputs
        step, rest = _at(lane.steps, last), _at(later, row)

        def arrival(y: Array) -> tuple[Scalar, Scalar]:
            density = lane.unit.log_density(scheme.region.state(sde, y), _at(lane.observed, row))
            is_defined = scheme.is_defined(sde, step.forcing, step.time + step.dt, y)
            outlook = rest.log_value(deviation(scheme.region, y, step.after))
            return jnp.where(is_defined, density, -jnp.inf), outlook

        x, log_weights = jax.lax.fori_loop(first, last + 1, advance, (x.T, -expected))
        density, outlook = each(arrival, x)
        if (slack := lane.slack) is not None:
            in_row = slack._replace(value=slack.value[row], variance=slack.variance[row])
            density += in_row.log_densities(x.T).sum(1)
        return (x.T, outlook), log_weights + density + outlook

    ends = jnp.asarray(grid.ends)
    rows = (jnp.arange(len(ends)), jnp.append(0, ends[:-1] + 1), ends)
    first = (jnp.tile(lane.start, (count, 1)), jnp.zeros(count))
    filtered = run_filter(through_row, first, rows, jr.uniform(row_key, (len(ends) + 1,)))
    return filtered.log_increments.sum() + lane.log_jacobian


class ParticleLikelihood(eqx.Module):
    """Estimates the scheme's likelihood. Its grids are those of `padded`."""

    likelihood: GuidedLikelihood
    reference: Reference
    trust: Float[Leaf, ""]  # the power to which the guide is raised: at zero, paths go blind
    particles: int = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        return self.likelihood.problem

    def sample(self, key: PRNGKeyArray, point: Point) -> Float[Array, " units"]:
        likelihood = self.likelihood

        def one(lane: Lane, key: PRNGKeyArray) -> Scalar:
            noises = likelihood.innovation_shapes[0][-1]
            return _filtered(lane, key, self.particles, noises, self.trust)

        blocks = likelihood.segments.blocks
        keys = [jr.split(jr.fold_in(key, i), len(block.unit)) for i, block in enumerate(blocks)]
        terms = likelihood.per_lane(one, point, self.reference, keys)
        return self.problem.total(self.problem.opening_terms(point)[0], blocks, terms)


def padded(likelihood: GuidedLikelihood, room: int) -> GuidedLikelihood:
    """A batch of one with room for so many times its steps, so that finer grids share a program.

    The filter does not take the empty steps.
    """
    grids, guesses = [], []
    for block, guess in zip(likelihood.segments.blocks, likelihood.guesses, strict=True):
        intervals = _at(block.intervals, 0)
        length = room * int(intervals.steps.sum(1).max())
        grids.append(map_arrays(lambda part: part[None], fine_grid(intervals, 0, length)))
        guesses.append(guess[:, :, np.minimum(np.arange(length + 1), guess.shape[2] - 1)])
    return dataclasses.replace(likelihood, grids=as_working(tuple(grids)), guesses=tuple(guesses))
