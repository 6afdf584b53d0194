"""The one loop of a particle filter: move, weigh, resample. Its users differ only in the move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._compile.resampling import systematic

Particles = PyTree[Array]
"""Each array has a leading axis of particles."""


class Filtered(NamedTuple):
    log_increments: Float[Array, " rows"]  # -inf from where every particle died
    lineage: PyTree[Array]  # by row: what was kept of one particle, drawn by the final weights
    origin: Int[Array, ""]  # its ancestor among the first particles


def run_filter(
    move: Callable[[Particles, Any], tuple[Particles, Float[Array, " n"]]],
    particles: Particles,
    rows: Any,
    uniforms: Float[Array, " rows+1"],
    keep: Callable[[Particles], PyTree[Array]] = lambda particles: particles,
    order: Callable[[Particles], Int[Array, " n"]] | None = None,
) -> Filtered:
    """`move(particles, row)` takes them to the next row, and gives their log weights.

    The sum of the increments is the log of an unbiased estimate. `order` sorts the particles before
    they are resampled, which keeps that estimate close to continuous in the noise.
    """
    count = len(jax.tree.leaves(particles)[0])

    def chosen(tree: Any, index: Array) -> Any:
        return jax.tree.map(lambda part: part.at[index].get(mode="promise_in_bounds"), tree)

    def advance(particles: Particles, inputs: tuple) -> tuple[Particles, tuple]:
        row, uniform = inputs
        moved, log_weights = move(particles, row)
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
        peak = jax.lax.stop_gradient(log_weights.max())
        weights = jnp.exp(jnp.where(peak > -jnp.inf, log_weights - peak, 0.0))
        if order is None:
            parents = systematic(weights, uniform)
        else:
            ranked = order(moved)
            parents = ranked[systematic(weights[ranked], uniform)].astype(jnp.int32)
        return chosen(moved, parents), (peak + jnp.log(weights.mean()), keep(moved), parents)

    increments, history, parents = jax.lax.scan(advance, particles, (rows, uniforms[:-1]))[1]

    def retrace(index: Array, row: Array) -> tuple[Array, Array]:
        return parents[row, index], parents[row, index]

    last = jnp.minimum(uniforms[-1] * count, count - 1).astype(jnp.int32)
    numbers = jnp.arange(len(increments))
    origin, indices = jax.lax.scan(retrace, last, numbers, reverse=True)
    return Filtered(increments, jax.tree.map(lambda part: part[numbers, indices], history), origin)
