"""A distribution's map from the unconstrained scale, and its rough location and scale there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import Transform, biject_to

_LOCATION_SCALE = (
    dist.Normal,
    dist.LogNormal,
    dist.StudentT,
    dist.Cauchy,
    dist.Laplace,
    dist.Logistic,
)


def transform_of(distribution: dist.Distribution) -> Transform:
    return getattr(distribution, "own_transform", None) or biject_to(distribution.support)


def free_shape(distribution: dist.Distribution) -> tuple[int, ...]:
    return tuple(transform_of(distribution).inverse_shape(distribution.shape()))


def _inner(distribution: dist.Distribution) -> Any:
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def _typical(distribution: Any) -> tuple[Array, Array]:
    """A central value and a spread, on the constrained scale. They may be NaN."""
    distribution = _inner(distribution)
    if isinstance(distribution, dist.HalfNormal | dist.HalfCauchy):
        return 0.7 * jnp.asarray(distribution.scale), 0.7 * jnp.asarray(distribution.scale)
    if type(distribution) in _LOCATION_SCALE and not isinstance(distribution, dist.LogNormal):
        return jnp.asarray(distribution.loc, float), jnp.asarray(distribution.scale, float)
    if isinstance(distribution, dist.TransformedDistribution):
        centre, spread = _typical(distribution.base_dist)
        for transform in distribution.transforms:
            centre, spread = jax.jvp(
                transform, (centre,), (jnp.broadcast_to(spread, centre.shape),)
            )
        return centre, jnp.abs(spread)
    try:
        return jnp.asarray(distribution.mean, float), jnp.sqrt(distribution.variance)
    except NotImplementedError:
        if (
            not hasattr(distribution, "base_dist")
            or not hasattr(distribution, "support")
            or distribution.event_shape
        ):
            return jnp.asarray(jnp.nan), jnp.asarray(jnp.nan)
        centre, spread = _typical(distribution.base_dist)
        low, high = getattr(distribution, "low", -jnp.inf), getattr(distribution, "high", jnp.inf)
        margin = jnp.minimum(spread, high - low) / 4
        return jnp.clip(centre, low + margin, high - margin), spread


def location_and_scale(
    distribution: dist.Distribution,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """A rough normal approximation on the unconstrained scale; N(0, 1) if none is known."""
    shape, inner = free_shape(distribution), _inner(distribution)
    if hasattr(distribution, "stand_in"):
        centre, spread = inner.stand_in
    elif type(inner) in _LOCATION_SCALE and not hasattr(distribution, "own_transform"):
        centre, spread = inner.loc, inner.scale
    elif shape == distribution.shape():
        typical = [jnp.broadcast_to(part, shape) for part in _typical(distribution)]
        centre, spread = jax.jvp(transform_of(distribution).inv, typical[:1], typical[1:])
    else:
        centre, spread = 0.0, 1.0
    centre, spread = (
        jnp.broadcast_to(jnp.asarray(x, float), shape).ravel() for x in (centre, spread)
    )
    usable = jnp.isfinite(spread) & (spread != 0)
    return jnp.where(jnp.isfinite(centre), centre, 0.0), jnp.where(usable, jnp.abs(spread), 1.0)
