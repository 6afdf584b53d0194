"""Systematic resampling, on whichever back end runs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from .native.machine import is_wanted
from .native.resampling import parents

_FEW = 64  # particles, for which comparing all pairs is quicker than a scatter


def systematic(weights: Float[Array, " n"], uniform: Scalar) -> Int[Array, " n"]:
    """Each new particle's parent, in order. It counts offspring, and so needs no search."""
    count = len(weights)
    offspring = jax.lax.stop_gradient(weights * (count / weights.sum()))
    if count > 1 and is_wanted():
        return parents(offspring, jax.lax.stop_gradient(uniform).astype(offspring.dtype))
    born = jnp.floor(jnp.cumsum(offspring[:-1]) + uniform).astype(jnp.int32)
    if count <= _FEW:
        return (born <= jnp.arange(count)[:, None]).sum(1, dtype=jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[born].add(1, mode="drop"))
