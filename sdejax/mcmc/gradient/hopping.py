"""Metropolis moves of each unit's effects, which cross gaps that a trajectory does not.

Given the common parameters the units are independent, so each accepts or rejects by itself. A step
is a multiple of the difference between two draws of warm-up (ter Braak and Vrugt 2008). Once those
have been to two modes, it leads from one to the other.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

ARCHIVED = 128  # draws
_MULTIPLES = np.log([0.15, 6.0])  # long steps find a mode that the archive lacks

Effects = Float[Array, "units q"]


def hopped(
    key: PRNGKeyArray,
    effects: Effects,
    log_densities: Callable[[Effects], Float[Array, " units"]],
    archive: Float[Array, "archived units q"],
    count: Int[Array, ""],
) -> Effects:
    units = jnp.arange(len(effects))

    def hop(index: Array, carry: tuple[Effects, Array]) -> tuple[Effects, Array]:
        effects, here = carry
        first, second, kind, size, threshold = jr.uniform(jr.fold_in(key, index), (5, len(units)))
        a, b = (archive[(uniform * len(archive)).astype(int), units] for uniform in (first, second))
        multiple = jnp.exp((kind < 0.5) * (_MULTIPLES[0] + size * np.ptp(_MULTIPLES)))
        # The first pass stays in place and finds the densities, so that they are compiled once.
        proposal = effects + ((index > 0) * multiple.astype(effects.dtype))[:, None] * (a - b)
        there = log_densities(proposal)
        accept = (jnp.log(threshold) < there - here) | (index == 0)
        return jnp.where(accept[:, None], proposal, effects), jnp.where(accept, there, here)

    return jax.lax.fori_loop(0, count + 1, hop, (effects, jnp.zeros(len(units))))[0]
