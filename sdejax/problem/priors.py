"""Priors on the unconstrained scale on which the samplers work."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Scalar
from numpyro.distributions import constraints

from .._numerics import linalg
from ..model.unconstrained import free_shape as free_shape
from ..model.unconstrained import location_and_scale as location_and_scale
from ..model.unconstrained import transform_of as transform_of


def is_unbounded(distribution: dist.Distribution) -> bool:
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real)) and not hasattr(
        distribution, "own_transform"
    )


def constrain(
    distribution: dist.Distribution, free: Float[Array, " n"]
) -> tuple[Array, Scalar, Scalar]:
    """The value, its log density, and the log Jacobian of the map from `free`."""
    transform, free = transform_of(distribution), free.reshape(free_shape(distribution))
    value = jnp.asarray(transform(free))
    return (
        value,
        jnp.sum(distribution.log_prob(value)),
        jnp.sum(transform.log_abs_det_jacobian(free, value)),
    )


def is_inside(distribution: Any, value: Array) -> Array:
    return jnp.all(distribution.support(value))


def unconstrain(distribution: dist.Distribution, value: Array) -> Float[Array, " n"]:
    """NaN or infinite where the value is outside the support."""
    value = jnp.broadcast_to(value, distribution.shape())
    inside = is_inside(distribution, value)
    return jnp.where(inside, jnp.ravel(transform_of(distribution).inv(value)), jnp.nan)


def standardise(distribution: dist.Distribution, free: Float[Array, " n"]) -> Float[Array, " n"]:
    """`free` in units of the normal stand-in."""
    if (
        isinstance(distribution, dist.MultivariateNormal)
        and math.prod(distribution.batch_shape) == 1
    ):
        return linalg.solve_lower(jnp.asarray(distribution.scale_tril), free - distribution.loc)
    centre, spread = location_and_scale(distribution)
    return (free - centre) / spread
