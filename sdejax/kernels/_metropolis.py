"""The accept step that every kernel shares."""

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray


def acceptance_rate(gain: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """A proposal whose log ratio is NaN has blown up, and is rejected."""
    return jnp.where(jnp.isnan(gain), 0.0, jnp.exp(jnp.minimum(gain, 0.0)))


def metropolis(
    key: PRNGKeyArray, gain: Float[Array, "*batch"]
) -> tuple[Bool[Array, "*batch"], Float[Array, "*batch"]]:
    """Independent decisions on log acceptance ratios, and the probability of each."""
    rate = acceptance_rate(gain)
    return jr.uniform(key, jnp.shape(gain), rate.dtype) < rate, rate
