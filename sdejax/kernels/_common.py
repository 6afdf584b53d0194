"""What every kernel shares: the accept step, and blackjax's interface."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm
else:
    SamplingAlgorithm = "blackjax.base.SamplingAlgorithm"


def sampling_algorithm(
    kernel: Callable,
    init: Callable,
    target: Any,
    init_args: tuple,
    kernel_args: tuple,
    *,
    keyed: bool = False,
) -> SamplingAlgorithm:
    # Importing blackjax starts JAX's backend, after which flags and `jax.distributed` come too
    # late.
    from blackjax.base import build_sampling_algorithm

    return build_sampling_algorithm(
        kernel, init, target, init_args, kernel_args, pass_rng_key_to_init=keyed
    )


class MetropolisInfo(NamedTuple):
    acceptance_rate: Float[Array, "*batch"]
    is_accepted: Bool[Array, "*batch"]
    is_undefined: Bool[Array, "*batch"]  # the proposal blew up, or has density zero


def metropolis(
    key: PRNGKeyArray, proposed: Float[Array, "*batch"], current: Float[Array, "*batch"]
) -> MetropolisInfo:
    """Independent decisions between pairs of log densities."""
    defined = jnp.isfinite(proposed)
    rate = jnp.where(defined, jnp.exp(jnp.fmin(proposed - current, 0.0)), 0.0)
    return MetropolisInfo(rate, jr.uniform(key, rate.shape, rate.dtype) < rate, ~defined)
