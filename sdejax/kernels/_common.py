"""What kernels share: the random walk, the accept step, and blackjax's interface."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._numerics.split_mix import bulk_normal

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
    # Importing blackjax starts JAX's backend, and flags or `jax.distributed` must come first.
    from blackjax.base import build_sampling_algorithm

    return build_sampling_algorithm(
        kernel, init, target, init_args, kernel_args, pass_rng_key_to_init=keyed
    )


def random_step(
    key: PRNGKeyArray, root: Float[Array, "*batch d d"], shape: tuple[int, ...]
) -> Float[Array, "*batch d"]:
    """A symmetric step with about the covariance `root @ root.T`.

    It is a normal step whose length is drawn towards the typical one. In few dimensions a normal
    step is often too short to matter or too long to be accepted (Yang and Rodríguez 2013).
    """
    return step_from(bulk_normal(key, shape), root)


def step_from(noise: Float[Array, "*batch d"], root: Float[Array, "*batch d d"]) -> Array:
    """`random_step`, from standard normal draws."""
    length = jnp.sqrt((noise**2).mean(-1, keepdims=True))
    return (root * (noise * (jnp.sqrt(jnp.sqrt(length)) / length))[..., None, :]).sum(-1)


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
