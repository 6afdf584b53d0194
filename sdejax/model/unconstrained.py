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


def transform_of(law: dist.Distribution) -> Transform:
    return getattr(law, "own_transform", None) or biject_to(law.support)


def free_shape(law: dist.Distribution) -> tuple[int, ...]:
    return tuple(transform_of(law).inverse_shape(law.shape()))


def _inner(law: dist.Distribution) -> Any:
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def _typical(law: Any) -> tuple[Array, Array]:
    """A central value and a spread, on the law's own scale. They may be NaN."""
    law = _inner(law)
    if isinstance(law, dist.HalfNormal | dist.HalfCauchy):
        return 0.7 * jnp.asarray(law.scale), 0.7 * jnp.asarray(law.scale)
    if type(law) in _LOCATION_SCALE and not isinstance(law, dist.LogNormal):
        return jnp.asarray(law.loc, float), jnp.asarray(law.scale, float)
    if isinstance(law, dist.TransformedDistribution):
        centre, spread = _typical(law.base_dist)
        for transform in law.transforms:
            centre, spread = jax.jvp(
                transform, (centre,), (jnp.broadcast_to(spread, centre.shape),)
            )
        return centre, jnp.abs(spread)
    try:
        return jnp.asarray(law.mean, float), jnp.sqrt(law.variance)
    except NotImplementedError:
        if not hasattr(law, "base_dist") or not hasattr(law, "support") or law.event_shape:
            return jnp.asarray(jnp.nan), jnp.asarray(jnp.nan)
        centre, spread = _typical(law.base_dist)
        low, high = getattr(law, "low", -jnp.inf), getattr(law, "high", jnp.inf)
        margin = jnp.minimum(spread, high - low) / 4
        return jnp.clip(centre, low + margin, high - margin), spread


def location_and_scale(law: dist.Distribution) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """A rough normal stand-in for the law on the unconstrained scale; N(0, 1) if none is known."""
    shape, inner = free_shape(law), _inner(law)
    if hasattr(law, "stand_in"):
        centre, spread = inner.stand_in
    elif type(inner) in _LOCATION_SCALE and not hasattr(law, "own_transform"):
        centre, spread = inner.loc, inner.scale
    elif shape == law.shape():
        typical = [jnp.broadcast_to(part, shape) for part in _typical(law)]
        centre, spread = jax.jvp(transform_of(law).inv, typical[:1], typical[1:])
    else:
        centre, spread = 0.0, 1.0
    centre, spread = (
        jnp.broadcast_to(jnp.asarray(x, float), shape).ravel() for x in (centre, spread)
    )
    usable = jnp.isfinite(spread) & (spread != 0)
    return jnp.where(jnp.isfinite(centre), centre, 0.0), jnp.where(usable, jnp.abs(spread), 1.0)
