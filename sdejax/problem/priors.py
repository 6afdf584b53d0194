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


def is_unbounded(law: dist.Distribution) -> bool:
    support = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real)) and not hasattr(law, "own_transform")


def constrain(law: dist.Distribution, free: Float[Array, " n"]) -> tuple[Array, Scalar, Scalar]:
    """The value, its log density, and the log Jacobian of the map from `free`."""
    transform, free = transform_of(law), free.reshape(free_shape(law))
    value = jnp.asarray(transform(free))
    return value, jnp.sum(law.log_prob(value)), jnp.sum(transform.log_abs_det_jacobian(free, value))


def is_inside(law: Any, value: Array) -> Array:
    return jnp.all(law.support(value))


def unconstrain(law: dist.Distribution, value: Array) -> Float[Array, " n"]:
    """NaN or infinite where the value is outside the support."""
    value = jnp.broadcast_to(value, law.shape())
    inside = is_inside(law, value)
    return jnp.where(inside, jnp.ravel(transform_of(law).inv(value)), jnp.nan)


def standardise(law: dist.Distribution, free: Float[Array, " n"]) -> Float[Array, " n"]:
    """`free` in units of the normal stand-in."""
    if isinstance(law, dist.MultivariateNormal) and math.prod(law.batch_shape) == 1:
        return linalg.solve_lower(jnp.asarray(law.scale_tril), free - law.loc)
    centre, spread = location_and_scale(law)
    return (free - centre) / spread
