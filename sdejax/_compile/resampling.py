"""Systematic resampling, on whichever back end runs."""

import jax
from jaxtyping import Array, Float, Int, Scalar

from .native.machine import is_wanted
from .native.resampling import by_xla, parents


def systematic(weights: Float[Array, " n"], uniform: Scalar) -> Int[Array, " n"]:
    """Each new particle's parent, in order. It counts offspring, and so needs no search."""
    count = len(weights)
    offspring = jax.lax.stop_gradient(weights * (count / weights.sum()))
    offset = jax.lax.stop_gradient(uniform).astype(offspring.dtype)
    return (parents if count > 1 and is_wanted() else by_xla)(offspring, offset)
