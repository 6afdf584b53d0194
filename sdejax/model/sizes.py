"""A jump's size as a function of standard normal noise, which a guide can tilt."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .._numerics.streams import Stream

_BY_QUANTILE = (dist.Cauchy, dist.Gumbel, dist.Logistic, dist.Pareto, dist.Uniform)
_ENTRYWISE = (dist.Normal, dist.Delta, dist.Exponential, dist.Laplace, *_BY_QUANTILE)


def _tail(z: Array) -> Array:
    return jax.lax.erfc(z * 0.5**0.5) / 2


def smooth_size(size: Any, noise: Float[Array, " d"]) -> Float[Array, " d"] | None:
    """None for a distribution that has no such form in plain arithmetic."""
    kind: Any = type(size)
    if not issubclass(kind, dist.Distribution):
        return jnp.asarray(size, float)
    if kind is dist.Normal:
        return size.loc + size.scale * noise
    if kind is dist.MultivariateNormal:
        return size.loc + size.scale_tril @ noise
    if kind is dist.Delta:
        return jnp.broadcast_to(jnp.asarray(size.v, float), noise.shape)
    if kind is dist.Exponential:
        return -jnp.log(_tail(noise)) / size.rate
    if kind is dist.Laplace:
        return size.loc - size.scale * jnp.sign(noise) * jnp.log(2 * _tail(jnp.abs(noise)))
    if kind in _BY_QUANTILE:
        return size.icdf(_tail(-noise))
    if kind in (dist.Independent, dist.ExpandedDistribution):
        return smooth_size(size.base_dist, noise) if type(size.base_dist) in _ENTRYWISE else None
    if kind.sample is not dist.TransformedDistribution.sample:
        return None
    value = smooth_size(size.base_dist, noise) if size.base_dist.shape() == noise.shape else None
    for transform in () if value is None else size.transforms:
        value = transform(value)
    return value


def size_from(
    size: Any, noise: Float[Array, " d"], stream: Stream, index: Int[Array, ""]
) -> Float[Array, " d"]:
    """What is no smooth function of `noise` is drawn from the stream, and is never tilted."""
    if (value := smooth_size(size, noise)) is not None:
        return value
    words = jnp.stack(stream.branch(index)).view(jnp.uint32)
    return jnp.asarray(size.sample(jr.wrap_key_data(words, impl="threefry2x32")), float)
