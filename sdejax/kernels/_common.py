"""What every kernel shares: the accept step, and blackjax's interface."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm
else:
    SamplingAlgorithm = "blackjax.base.SamplingAlgorithm"


def sampling_algorithm(
    kernel: Callable, init: Callable, target: Any, init_args: tuple, kernel_args: tuple, *, keyed: bool = False
) -> SamplingAlgorithm:
    # Importing blackjax starts JAX's backend, after which flags and `jax.distributed` come too late.
    from blackjax.base import build_sampling_algorithm

    return build_sampling_algorithm(kernel, init, target, init_args, kernel_args, pass_rng_key_to_init=keyed)


def acceptance_rate(gain: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """A proposal whose log ratio is NaN has blown up, and is rejected."""
    return jnp.where(jnp.isnan(gain), 0.0, jnp.exp(jnp.minimum(gain, 0.0)))


def metropolis(
    key: PRNGKeyArray, gain: Float[Array, "*batch"]
) -> tuple[Bool[Array, "*batch"], Float[Array, "*batch"]]:
    """Independent decisions on log acceptance ratios, and the probability of each."""
    rate = acceptance_rate(gain)
    return jr.uniform(key, jnp.shape(gain), rate.dtype) < rate, rate
